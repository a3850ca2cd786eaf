"""Takes a value that is left empty, or a name that looks like a number, as it is meant."""

import io
import os
from functools import cache
from pathlib import Path
from typing import Any

import yaml
from detectron2.config import CfgNode, get_cfg
from detectron2.utils.file_io import PathManager

from ..errors import UserError
from .examples import wrong_type
from .keys import add_cd_buffer_config
from .yaml_files import MAX_LENGTH, checked_tree

MAX_FILES = 64  # of one config, with its bases
_NAMES = ("MODEL.CLASS_NAMES", "DATASETS.CLASS_MAP", "DATASETS.TRAIN", "DATASETS.TEST", "TTA.PLUGINS")
_NONE_HAS_A_MEANING = ("SOLVER.WEIGHT_DECAY_NORM", "SOLVER.BIAS_LR_FACTOR")


def read_with_bases(path: Path) -> CfgNode:
    """Detectron2's reading of a config and its _BASE_ files, with each file checked first."""
    opened: list[str] = []

    class Checked(CfgNode):
        @classmethod
        def _open_cfg(cls, filename: str) -> io.StringIO:
            opened.append(os.path.realpath(filename))
            if len(opened) > MAX_FILES:
                circle = f"round in a circle through {os.path.basename(filename)}"
                cause = circle if opened.count(opened[-1]) > 1 else f"to more than {MAX_FILES} files"
                raise UserError(f"{path}: _BASE_ leads {cause}. Remove one _BASE_.")
            with PathManager.open(filename, "rb") as file:
                tree = checked_tree(file.read(MAX_LENGTH + 1), filename, ("CLASS_NAMES", "CLASS_MAP"))
            if not isinstance(tree, yaml.MappingNode):
                raise UserError(f"{filename} is not a valid Detectron2 config: it has no KEY: VALUE lines.")
            _drop_empty_sections(tree, _defaults())
            return io.StringIO(yaml.serialize(tree))

    return CfgNode(Checked.load_yaml_with_base(str(path), allow_unsafe=True))


def mend_slips(node: CfgNode, defaults: CfgNode | None = None, prefix: str = "") -> None:
    """In place. yacs takes None for any key, and anything inside a list."""
    for name, default in (_defaults() if defaults is None else defaults).items():
        if name not in node or default is None:
            continue
        key, value = prefix + name, node[name]
        if isinstance(default, CfgNode):
            if not isinstance(value, CfgNode):
                raise UserError(f"{key} is a section of keys, and cannot be {value!r}.")
            mend_slips(value, default, f"{key}.")
        elif value is None and key not in _NONE_HAS_A_MEANING:
            if not isinstance(default, str) and key not in _NAMES and default != ():
                raise wrong_type(key, default, value, quoted=False)
            node[name] = type(default)()
        elif key in _NAMES:
            names = CfgNode._decode_cfg_value(value)
            if not isinstance(names, list | tuple | None):
                raise wrong_type(key, default, names, quoted=False)
            node[name] = tuple(map(_as_text if key == "DATASETS.CLASS_MAP" else str, names or ()))


def _as_text(value: Any) -> Any:
    return type(value)(map(_as_text, value)) if isinstance(value, list | tuple) else str(value)


def _drop_empty_sections(node: yaml.MappingNode, defaults: CfgNode) -> None:
    """One whose keys are all commented out would replace the base's section with None."""
    for key, value in list(node.value):
        if isinstance(section := defaults.get(key.value), CfgNode):
            if isinstance(value, yaml.MappingNode):
                _drop_empty_sections(value, section)
            elif value.tag.endswith(":null"):
                node.value.remove((key, value))


@cache
def _defaults() -> CfgNode:
    add_cd_buffer_config(cfg := get_cfg())
    return cfg
