"""The one exception that means "the input is wrong", and how to word it."""

from collections.abc import Iterable
from difflib import get_close_matches


class UserError(ValueError):
    """Input that the user can mend. The message names the file or key, the cause and the mend."""


def unknown_name(kind: str, name: str, known: Iterable[str]) -> UserError:
    """The error for a mistyped name: it suggests the near ones, or lists all when they are few."""
    choices = sorted(known)
    by_lower_case = {choice.lower(): choice for choice in choices}
    near = [by_lower_case[match] for match in get_close_matches(name.lower(), by_lower_case, n=3)]
    message = f"Unknown {kind} '{name}'."
    if near:
        message += f" Did you mean {' or '.join(near)}?"
    if len(choices) <= 40:
        message += f" Choose from: {', '.join(choices)}."
    return UserError(message)
