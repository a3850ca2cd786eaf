"""The URLs of cameras, which hold passwords in many places and seldom escape them."""

import os
import re
from dataclasses import dataclass

from ..errors import UserError

_SCHEME = r"(?i:rtsps?|rtmp[est]?|https?|s?ftp|srt|rtp|udp|tcp|mms[ht]?)"
_PORT = r"(?::\d+)?"
_NUMERIC_HOST = rf"(?:\d+\.\d+\.\d+\.\d+|\[[\da-fA-F:.]+\]|localhost){_PORT}"
_ESCAPES = str.maketrans({"/": "%2F", "?": "%3F", "#": "%23"})
_LOGIN_WORDS = re.compile(r"pass|pwd|user|admin|login|auth|token|secret|key", re.IGNORECASE)
# Some cameras part their settings with underscores: /user=admin_password=x_channel=1.
_RENEWABLE = re.compile(
    r"(?<![a-z])(\w*?(?:pass|passw(?:or)?d|pwd|token)|pw|auth|sig|signature|expires|x-amz-[\w-]+)="
    r".*?(?=[&;/?]|[_,][a-z]+=|$)",
    re.IGNORECASE,
)


@dataclass(frozen=True, repr=False)
class Address:
    scheme: str
    login: str  # user:password
    host: str  # with its port
    rest: str  # path and query

    @classmethod
    def of(cls, url: str) -> "Address":
        scheme, _, after = url.partition("://")
        start = _start_of_host(after)
        host = re.split(r"[/?#]", after[start:])[0]
        return cls(scheme, after[: max(start - 1, 0)], host, after[start + len(host) :])

    @property
    def location(self) -> str:
        """For FFmpeg, which would take the part of a password before a slash for the server."""
        login = f"{self.login.translate(_ESCAPES)}@" if self.login else ""
        return f"{self.scheme}://{login}{self.host}{self.rest}"

    @property
    def name(self) -> str:
        """What may be shown and stored. Whatever could be part of a password is left out."""
        may_be_login = "@" in self.rest and ":" in self.login + self.host
        if not re.fullmatch(_NUMERIC_HOST, self.host) and (
            may_be_login or not re.fullmatch(rf"[\w.-]*{_PORT}", self.host)
        ):
            return f"{self.scheme}://..."
        path, password = re.split(r"[?#]", self.rest)[0], self.login.partition(":")[2]
        is_plain = re.fullmatch(r"[\w./ -]*", path) and not _LOGIN_WORDS.search(path)
        hides_nothing = is_plain and not may_be_login and not (password and password in path)
        return f"{self.scheme}://{self.host}{path if hides_nothing else '/...'}"

    @property
    def identity(self) -> str:
        """The same after a change of password or token, but not of channel. It is not fit to be shown."""
        return f"{self.scheme.lower()}://{self.host.lower()}{_RENEWABLE.sub('', self.rest)}"


def is_url(text: str) -> bool:
    return re.match(r"\w+://", text) is not None


def is_address(text: str) -> bool:
    """Whether this names a camera or a server, even with a slip such as rtsp:/ or no scheme at all."""
    return re.match(rf"\s*{_SCHEME}(:/|//)|[^/:\s]+:[^/].*@[\w.-]+(:\d+|/|\.\d+$)", text) is not None


def shown(text: str) -> str:
    """A name that a user gave, fit for a message."""
    if is_url(text):
        return Address.of(text).name
    return "that address" if is_address(text) else text


def refuse_address(text: str) -> None:
    if (is_url(text) or is_address(text)) and not os.path.exists(text):
        raise UserError(
            f"Cannot use {shown(text)} here: only --input takes a camera or a URL."
            " Record or download it, and give the file."
        )


def _start_of_host(text: str) -> int:
    """After the scheme. The standard ends the host at the first slash, which may be a password's."""
    authority = re.split(r"[/?#]", text)[0]
    standard = authority.rfind("@") + 1
    later = [at.end() for at in re.finditer("@", text) if at.start() > len(authority)]
    if not later or ":" not in authority or re.fullmatch(_NUMERIC_HOST, authority[standard:]):
        return standard
    for start in later:
        if re.match(rf"{_NUMERIC_HOST}([/?#]|$)", text[start:]):
            return start
    if re.fullmatch(rf"[\w-]+(\.[\w-]+)+{_PORT}", authority[standard:]):
        return standard
    for start in later:
        if re.match(r"[\w.-]+(:\d+|/)", text[start:]):
            return start
    return standard if re.fullmatch(rf"[\w-]+{_PORT}", authority[standard:]) else later[-1]
