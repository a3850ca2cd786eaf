"""Takes a value that is left empty, or a name that looks like a number, as it is meant."""

import io
from pathlib import Path

import yaml
from detectron2.config import CfgNode

from ..errors import UserError
from .examples import wrong_type
from .yaml_files import read_yaml

MAX_FILES = 64  # of one config, with its bases
_NAMES = ("MODEL.CLASS_NAMES", "DATASETS.TRAIN", "DATASETS.TEST", "TTA.PLUGINS")
_NONE_HAS_A_MEANING = ("SOLVER.WEIGHT_DECAY_NORM", "SOLVER.BIAS_LR_FACTOR")


def read_with_bases(path: Path, defaults: CfgNode) -> CfgNode:
    """Detectron2's reading of a config and its _BASE_ files, with each file checked first."""
    allowance = iter(range(MAX_FILES))

    class Checked(CfgNode):
        @classmethod
        def _open_cfg(cls, filename: str) -> io.StringIO:
            if next(allowance, None) is None:
                raise UserError(f"{path}: _BASE_ leads round in a circle, or to more than {MAX_FILES} files.")
            tree = read_yaml(filename, ("CLASS_NAMES", "CLASS_MAP"), lambda tree: tree)
            if not isinstance(tree, yaml.MappingNode):
                raise UserError(f"{filename} is not a valid Detectron2 config: it has no KEY: VALUE lines.")
            _drop_empty_sections(tree, defaults)
            return io.StringIO(yaml.serialize(tree))

    given = CfgNode(Checked.load_yaml_with_base(str(path), allow_unsafe=True))
    mend_slips(given, defaults, f"{path}: ")
    return given


def mend_slips(node: CfgNode, defaults: CfgNode, where: str = "", prefix: str = "") -> None:
    """In place. yacs takes None for any key, and anything inside a list."""
    for name in filter(node.__contains__, defaults):
        key, value, default = prefix + name, node[name], defaults[name]
        if isinstance(default, CfgNode):
            if not isinstance(value, CfgNode):
                raise UserError(f"{where}{key} is a section of keys, and cannot be {value!r}.")
            mend_slips(value, default, where, f"{key}.")
        elif key in _NAMES and isinstance(names := CfgNode._decode_cfg_value(value), list | tuple):
            node[name] = tuple(map(str, names))
        elif value is None and (isinstance(default, str) or default == ()):
            node[name] = type(default)()
        elif key in _NAMES or (value is None and default is not None and key not in _NONE_HAS_A_MEANING):
            raise UserError(f"{where}{wrong_type(key, default, value, quoted=False)}")


def _drop_empty_sections(node: yaml.MappingNode, defaults: CfgNode) -> None:
    """One whose keys are all commented out would replace the base's section with None."""
    for key, value in list(node.value):
        if isinstance(section := defaults.get(str(key.value)), CfgNode):
            if isinstance(value, yaml.MappingNode):
                _drop_empty_sections(value, section)
            elif ":null" in value.tag:
                node.value.remove((key, value))
