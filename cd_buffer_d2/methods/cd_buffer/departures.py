"""How a run differs from the paper, in words for a log or a caption."""

from detectron2.config import CfgNode

from .keys import KEYS, is_relative

# The paper's protocol, by key of TTA.
_PROTOCOL = {
    "LR": 1e-4,
    "BATCH_SIZE": 16,
    "UPDATE_EVERY": 1,
    "PAUSE_BATCHES": 0,
    "PRECISION": "float32",
    "NORM_BLOCKS": False,
    "GUARD": False,
    "TRACK": False,
    "FAST": False,
}


def departures(cfg: CfgNode, papers_stages: tuple[int, ...]) -> list[str]:
    """Of a resolved config. Empty for the paper's method under the paper's protocol."""
    tta, options, found = cfg.TTA, cfg.TTA.CD_BUFFER, []
    if is_relative(cfg):
        found.append("relative alignment, which rests in clear weather")
        found += ["a contrast buffer"] * (options.CONTRAST and options.ADDITIVE)
        found += ["1x1 adapters"] * (options.ADAPTER is None and options.ADDITIVE)
    if not options.LITERAL:
        found += ["only spare channels are masked", "adapters start at zero"]
    if (sorted(tta.STAGES) or [1, 2, 3, 4]) != list(papers_stages):
        found.append(f"STAGES {list(tta.STAGES) or 'all'} (paper: {list(papers_stages)})")
    papers = {key: KEYS[key] for key in KEYS if key not in ("LITERAL", "RELATIVE", "CONTRAST")}
    for node, usual in ((tta, _PROTOCOL), (options, papers | {"ADAPTER": "full"})):
        found += [
            f"{key} {node[key]} (paper: {value})"
            for key, value in usual.items()
            if node[key] not in (None, value)
        ]
    if tta.BATCH_SIZE == 1:
        found.append("a batch of one, which has no variance at a location")
    return found
