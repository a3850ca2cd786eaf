"""Each function brings a file of the version in its name to the next, in place, as it is read.

Behaviour that has changed since becomes an explicit setting, so that the rest knows only today's.
"""

import hashlib
import json
import os
import re
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

Tensors = dict[str, Tensor]
Header = dict[str, Any]

LITERAL, NORM_BLOCKS = "TTA.CD_BUFFER.LITERAL", "TTA.NORM_BLOCKS"
RELATIVE, _ADAPTER = "TTA.CD_BUFFER.RELATIVE", "TTA.CD_BUFFER.ADAPTER"
_FIRST_RULES = {LITERAL: True, NORM_BLOCKS: True}
_SUFFIXES_ADDED_IN_PROGRESS_2 = (
    ".264 .265 .3g2 .av1 .avc .dav .divx .dv .f4v .heic .heics .heif .heifs .hif .ivf .m1v .m2t .m2v .mj2 "
    ".mpv .nut .obu .qt .rm .rmvb .tod .trp .vob .wtv .y4m"
)


def statistics_rules(header: Header) -> Header:
    """CD-Buffer's statistics of the first three releases, with no images to add, serve its raw form."""
    probes = header.get("probes", {})
    return {RELATIVE: False} if "norm_inputs" in probes and "cell_inputs" not in probes else {}


def adapted_state_1(tensors: Tensors, header: Header) -> None:
    header["former_layout"] = True
    _guard_1(tensors, "")


def adapted_state_2(tensors: Tensors, header: Header) -> None:
    header.setdefault("tracks", None)
    header.setdefault("learnt", [])
    header["settings"] = {"TTA.METHOD": header["model"].pop("TTA.METHOD")}
    if any(name.endswith("scores.scores") for name in tensors):
        header["settings"] |= {LITERAL: "spare_limit" not in json.dumps(header["values"]), RELATIVE: False}
    header["sums_have_rois"] = True
    header["settings"][NORM_BLOCKS] = header.pop("former_layout")


def run_state_1(tensors: Tensors, header: Header) -> None:
    _guard_1(tensors, "detector/")


def run_state_2(tensors: Tensors, header: Header) -> None:
    # Version 2 went on with a run of version 1 by leaving the key out.
    header["rules"] = _FIRST_RULES if header["next_step"] and LITERAL not in header["settings"] else {}
    header["rules"] = header["rules"] | {RELATIVE: False, _ADAPTER: header["settings"][_ADAPTER]}
    values, tracks = header.pop("detector"), header.pop("tracks", None)
    header["pipeline"] = values and {"values": values, "shift": None, "tracks": tracks, "learnt": []}
    header["waiting"] = tracks.pop("waiting") if tracks else []
    for name in [name for name in tensors if name.startswith(("detector/", "tracks/"))]:
        moved = f"pipeline/{name.removeprefix('detector/')}".replace("pipeline/tracks/waiting/", "waiting/")
        tensors[moved] = tensors.pop(name)


def detections_1(content: Header) -> None:
    for entry in content["frames"]:
        entry["time"] = None
        if "error" not in entry:
            entry.update(corrections=None, reason=None)
    content.update(complete=None, stopped=None)


def prediction_progress_1(content: Header) -> None:
    content["settings"] = {"--stride": 1, "--output": None} | content["settings"]
    content["unread_suffixes"] = _SUFFIXES_ADDED_IN_PROGRESS_2.split()


def prediction_progress_2(content: Header) -> None:
    del content["settings"][_ADAPTER]  # its default was "full". The state's shapes check it.


def input_digest_1(clips: Iterable[Any]) -> str:
    """The setting "--input" of version 1 of `predict`'s progress, which knew files by name and size."""
    files = [
        (
            re.sub(r"(?<=://)[^/]*@|\?.*", "", clip.location) if clip.kind == "url" else clip.name,
            os.path.isfile(clip.location) and os.path.getsize(clip.location),
        )
        for clip in clips
    ]
    return hashlib.sha256(json.dumps(files).encode()).hexdigest()


def cell_rule(settings: Header, is_cd_buffer: bool) -> Header:
    """A benchmark cell's settings as its folder's name counts them: each rule once had no key."""
    literal, relative = settings.pop(LITERAL, False), settings.pop(RELATIVE, True)
    if not is_cd_buffer or literal:
        return settings
    return settings | {LITERAL: False} | ({RELATIVE: True} if relative else {})


def _guard_1(tensors: Tensors, prefix: str) -> None:
    if f"{prefix}guard/sums" in tensors:
        added = {name: torch.zeros(()) for name in ("empties", "on_video", "continued")}
        # Its votes were cast as if the detector's best score were this.
        added |= {"best_score": torch.tensor(0.95), "previous": torch.zeros(64, 128)}
        for name, value in added.items():
            tensors.setdefault(f"{prefix}guard/{name}", value)
