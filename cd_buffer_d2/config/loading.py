"""From a file name and KEY VALUE pairs to a config, with errors that say what to mend."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
import yaml
from detectron2.config import CfgNode, get_cfg

from ..errors import UserError, unknown_name
from .keys import add_cd_buffer_config

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the configs inside the package; a checkout keeps them beside it.
SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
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


def load_config(name: str | Path, overrides: Sequence[Any] = ()) -> CfgNode:
    """Read a config file, or a shipped config by name, and apply KEY VALUE overrides."""
    cfg = get_cfg()
    add_cd_buffer_config(cfg)
    cfg.MODEL.DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
    path = find_config(name)
    if path.suffix == ".py":
        raise UserError(f"{path} is a lazy config, which is not supported. Give a YAML config.")
    try:
        cfg.merge_from_file(str(path))
    except KeyError as error:
        key = error.args[0].rpartition(" ")[2]
        raise UserError(f"{path}: {unknown_name('config key', key, _keys(cfg))}") from error
    except (yaml.YAMLError, ValueError, AssertionError, OSError, AttributeError) as error:
        raise UserError(f"{path} is not a valid Detectron2 config: {error}") from error
    apply_overrides(cfg, overrides)
    return cfg


def apply_overrides(cfg: CfgNode, overrides: Sequence[Any]) -> None:
    if len(overrides) % 2:
        given = " ".join(map(str, overrides))
        raise UserError(f"Overrides come as KEY VALUE pairs after the flags, but got: {given}")
    known = dict(config_items(cfg))
    for key, value in zip(overrides[::2], overrides[1::2], strict=True):
        if key not in known and _is_new_option(cfg, str(key)):
            known[key] = cfg.TTA.OPTIONS[key.removeprefix(OPTIONS_PREFIX)] = None
        if key not in known:
            raise unknown_name("config key", key, known)
        try:
            cfg.merge_from_list([key, _spelled_for(known[key], value)])
        except ValueError as error:
            raise UserError(f"{key} takes a value like {known[key]!r}, not {value!r}.") from error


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


def _keys(cfg: CfgNode) -> list[str]:
    """Every key, and every group of keys."""
    leaves = [key for key, _ in config_items(cfg)]
    return sorted({*leaves, *(key.rpartition(".")[0] for key in leaves if "." in key)})
