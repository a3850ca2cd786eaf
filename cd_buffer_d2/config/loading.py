"""From a file name and KEY VALUE pairs to a config, with errors that say what to mend."""

import json
import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from difflib import get_close_matches
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

import detectron2
import torch
import yaml
from detectron2.config import CfgNode, get_cfg
from detectron2.config.compat import guess_version

from ..errors import UserError, unknown_name
from .bounds import check_sizes
from .examples import wrong_type
from .keys import add_cd_buffer_config
from .lazy import check_applies, merge_lazy
from .limits import note_limit
from .plugins import names_in
from .slips import mend_slips, read_with_bases

logger = logging.getLogger(__name__)

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the configs inside the package; a checkout keeps them beside it.
SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
ZOO = Path(detectron2.__file__).parent / "model_zoo" / "configs"
_POINT_REND = "detectron2.projects.point_rend"
_INCIDENTAL = ("OUTPUT_DIR", "MODEL.DEVICE", "DATALOADER.", "TTA.STATS", "TTA.PLUGINS", "TTA.SAVE_PERIOD")
OPTIONS_PREFIX = "TTA.OPTIONS."


def find_config(name: str | Path, shipped: Path = SHIPPED) -> Path:
    """A file's path, or the name of a shipped one such as "acdc_night"."""
    if Path(name).is_file():
        return Path(name)
    by_name = {path.stem: path for path in shipped.glob("*.yaml")}
    stem = Path(name).name.removesuffix(".yaml")
    if stem in by_name and Path(name).parent.name in ("", shipped.name):
        return by_name[stem]
    error = unknown_name("config", stem, by_name)
    raise UserError(f"There is no file {name}. {error}")


def default_config() -> CfgNode:
    cfg = get_cfg()
    add_cd_buffer_config(cfg)
    cfg.MODEL.DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
    return cfg


def load_config(name: str | Path, overrides: Sequence[Any] = ()) -> CfgNode:
    """Read a config and apply KEY VALUE overrides.

    `name` is a YAML or lazy .py file, a shipped config's name, or one of Detectron2's model zoo.
    """
    cfg, in_zoo = default_config(), _find_in_zoo(name)
    path = in_zoo or find_config(name)
    if path.suffix == ".py":
        load_plugins(cfg, overrides)
        merge_lazy(cfg, path)
    else:
        _merge_yaml(cfg, path, overrides)
    if in_zoo and "MODEL.WEIGHTS" not in overrides[::2]:
        cfg.MODEL.WEIGHTS = _zoo_weights(in_zoo)  # the file itself names ImageNet's
    apply_overrides(cfg, overrides)
    return cfg


def load_plugins(cfg: CfgNode, overrides: Sequence[Any], listed: Sequence[str] = ()) -> None:
    """Import the plugins that the overrides name, or else those `listed`, and let them add their keys.

    As Detectron2's projects do, a plugin adds keys in a function named add_<something>_config.
    """
    scratch = changed(default_config(), {"TTA.PLUGINS": tuple(listed)})
    for key, value in zip(overrides[::2], overrides[1::2], strict=False):
        if key == "TTA.PLUGINS":
            apply_overrides(scratch, [key, value])
    for plugin in scratch.TTA.PLUGINS:
        for name, add_keys in names_in(plugin).items():
            if re.fullmatch(r"add_\w+_config", name) and add_keys is not add_cd_buffer_config:
                add_keys(cfg)


def implied_plugins(cfg: CfgNode) -> list[str]:
    """PointRend comes with Detectron2, but registers its heads only when it is imported."""
    names = (str(value) for key, value in config_items(cfg) if key.endswith(".NAME"))
    return [_POINT_REND] if any("PointRend" in name for name in names) else []


def listed_plugins(name: str | Path) -> Sequence[str]:
    """The TTA.PLUGINS of a config, without importing them."""
    path = _find_in_zoo(name) or find_config(name)
    return () if path.suffix == ".py" else _read_yaml(path)[1]


def _read_yaml(path: Path) -> tuple[CfgNode, Sequence[str]]:
    """Its keys, and the plugins that it lists."""
    try:
        given = read_with_bases(path, default_config())
    except UserError:
        raise
    except (yaml.YAMLError, ValueError, AssertionError, OSError, AttributeError, TypeError) as error:
        raise UserError(f"{path} is not a valid Detectron2 config: {' '.join(str(error).split())}") from error
    return given, given.get("TTA", {}).get("PLUGINS", ())


def _merge_yaml(cfg: CfgNode, path: Path, overrides: Sequence[Any]) -> None:
    given, listed = _read_yaml(path)
    load_plugins(cfg, (), implied_plugins(given))
    load_plugins(cfg, overrides, listed)
    if adopted := _adopt_keys(cfg, given, path):
        logger.warning("%s has keys that no loaded project declares: %s", path, ", ".join(adopted))
    try:
        if (given.get("VERSION") or guess_version(given, str(path))) == cfg.VERSION:
            cfg.merge_from_other_cfg(given)
        else:  # Detectron2 converts
            cfg.merge_from_file(str(path))
    except (KeyError, ValueError, AssertionError, AttributeError) as error:
        key = str(error).rpartition(" ")[2]
        known, written = dict(config_items(cfg)), dict(config_items(given))
        if str(error).startswith("Type mismatch") and key in known and key in written:
            raise UserError(f"{path}: {wrong_type(key, known[key], written[key], quoted=False)}") from error
        raise UserError(f"{path} is not a valid Detectron2 config: {error}") from error


def _adopt_keys(known: CfgNode, given: CfgNode, path: Path, prefix: str = "") -> list[str]:
    """Declare the keys that some project added to a file, and refuse those that look mistyped."""
    adopted = []
    for key, value in given.items():
        if isinstance(known.get(key), CfgNode) and isinstance(value, CfgNode):
            adopted += _adopt_keys(known[key], value, path, f"{prefix}{key}.")
        elif key not in known and not known.is_new_allowed():
            # A dumped config has the stock key too, beside a project's similar one.
            if prefix.startswith("TTA.") or get_close_matches(key, set(known) - set(given), cutoff=0.8):
                error = unknown_name("config key", prefix + key, (prefix + name for name in known))
                raise UserError(f"{path}: {error} If it is a project's key, name the project in TTA.PLUGINS.")
            known[key] = _decoded(value)
            adopted.append(prefix + key)
    return adopted


def _decoded(value: Any) -> Any:
    """As yacs will read it, to whom "(1, 2)" is a tuple."""
    if isinstance(value, CfgNode):
        return CfgNode({key: _decoded(item) for key, item in value.items()})
    return CfgNode._decode_cfg_value(value)


def _find_in_zoo(name: str | Path) -> Path | None:
    """A name such as "COCO-Detection/retinanet_R_50_FPN_3x", with or without its ending."""
    if Path(name).is_file() or Path(name).is_absolute():
        return None
    return next(filter(Path.is_file, (ZOO / f"{name}{ending}" for ending in ("", ".yaml", ".py"))), None)


def _zoo_weights(path: Path) -> str:
    """The address of the trained weights, if there are any."""
    try:
        from detectron2 import model_zoo

        return model_zoo.get_checkpoint_url(path.relative_to(ZOO).as_posix())
    except (ImportError, RuntimeError) as error:
        logger.warning("Detectron2 names no trained weights for %s (%s). Give --weights.", path.name, error)
        return ""


def apply_overrides(cfg: CfgNode, overrides: Sequence[Any]) -> None:
    for word in overrides[::2]:
        if "=" in str(word):  # as Detectron2's lazyconfig_train_net.py takes them
            raise UserError(
                f"Overrides come as KEY VALUE pairs, such as MODEL.WEIGHTS model.pth, but got: {word}. "
                "A lazy config's own entries are changed in its file."
            )
    if len(overrides) % 2:
        given = " ".join(map(str, overrides))
        raise UserError(f"Overrides come as KEY VALUE pairs after the flags, but got: {given}")
    known = dict(config_items(cfg))
    for key, value in zip(overrides[::2], overrides[1::2], strict=True):
        if key not in known and _is_new_option(cfg, str(key)):
            known[key] = cfg.TTA.OPTIONS[key.removeprefix(OPTIONS_PREFIX)] = None
        if key not in known:
            raise unknown_name("config key", key, known)
        check_applies(cfg, key)
        try:
            cfg.merge_from_list([key, _spelled_for(known[key], value)])
        except (ValueError, TypeError) as error:
            raise wrong_type(key, known[key], value) from error
        note_limit(cfg, key)
    mend_slips(cfg, default_config())
    check_sizes(cfg)


def changed(cfg: CfgNode, values: Mapping[str, Any]) -> CfgNode:
    """A copy that can be changed, with these values for these dotted keys."""
    cfg = cfg.clone()
    cfg.defrost()
    for key, value in values.items():
        *parents, name = key.split(".")
        reduce(getitem, parents, cfg)[name] = value
    return cfg


def decisive_settings(cfg: CfgNode) -> dict[str, Any]:
    """The keys that a run's scores depend on, with their values as they read back from JSON."""
    return json.loads(
        json.dumps({key: value for key, value in config_items(cfg) if not key.startswith(_INCIDENTAL)})
    )


def seed_of(cfg: CfgNode) -> int:
    """Detectron2's default of -1 asks for a random seed; adaptation is always repeatable."""
    return max(cfg.SEED, 0)


def check_choice(key: str, value: str, choices: Sequence[str]) -> str:
    if value not in choices:
        raise unknown_name(f"{key} value", str(value), choices)
    return value


def check_range(key: str, value: Any, low: float, high: float = float("inf")) -> None:
    if not isinstance(value, int | float) or not low <= value <= high:
        wanted = f"at least {low}" if high == float("inf") else f"from {low} to {high}"
        raise UserError(f"{key} must be a number, {wanted}; it is {value!r}.")


def _is_new_option(cfg: CfgNode, key: str) -> bool:
    """TTA.OPTIONS takes any key until the method is known, which then checks them."""
    return f"{key.rpartition('.')[0]}." == OPTIONS_PREFIX and cfg.TTA.OPTIONS.is_new_allowed()


def _spelled_for(current: Any, value: Any) -> Any:
    """yacs refuses 0 for a float, "true" for a bool, and a folder named 2024 for a string."""
    if isinstance(current, bool) and isinstance(value, str):
        return value.capitalize()
    if isinstance(current, float) and str(value).lstrip("-").isdigit():
        return float(value)
    if isinstance(current, str) and isinstance(value, str | Path) and not str(value).startswith(("'", '"')):
        return repr(str(value))
    return value


def config_items(node: CfgNode, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each key in its dotted form, with its value."""
    for key, value in node.items():
        if isinstance(value, CfgNode):
            yield from config_items(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
