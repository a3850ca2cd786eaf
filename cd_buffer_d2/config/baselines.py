"""Config keys of the competing methods."""

from detectron2.config import CfgNode as CN


def add_baseline_keys(tta: CN) -> None:
    pass
