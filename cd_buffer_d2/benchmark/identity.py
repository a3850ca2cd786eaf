"""Names a cell's folder by what decides its score, so that equal cells are shared."""

import re
from functools import cache
from pathlib import Path
from typing import Any

from detectron2.config import CfgNode, get_cfg

from ..config import add_cd_buffer_config
from ..config.loading import decisive_settings
from ..config.plugins import import_plugin
from ..data.identity import json_digest
from ..methods.cd_buffer import CDBuffer
from ..methods.registry import METHOD_REGISTRY
from ..modeling.model_config import file_digest, model_identity
from ..storage.upgrades import cell_rule

_MODEL_PATHS = ("MODEL.SPEC", "MODEL.LAZY_CONFIG")  # a model counts by its content, so that it may move


def folder_name(cfg: CfgNode) -> str:
    """A readable start and a hash. `cfg` has its method's defaults filled in."""
    settings = {key: value for key, value in changed_settings(cfg).items() if key not in _MODEL_PATHS}
    settings |= {"MODEL.WEIGHTS": model_identity(cfg)} | _statistics_identity(cfg) | _code_identity(cfg)
    if Path(cfg.TTA.STATE).is_file():
        settings["TTA.STATE"] = file_digest(Path(cfg.TTA.STATE))
    settings = cell_rule(settings, issubclass(METHOD_REGISTRY.get(cfg.TTA.METHOD), CDBuffer))
    start = re.sub(r"[^A-Za-z0-9_]+", "-", f"{cfg.TTA.METHOD}-{Path(cfg.DATASETS.TEST[0]).name}")
    return f"{start[:80]}-seed{cfg.SEED}-{json_digest(settings)[:12]}"


def changed_settings(cfg: CfgNode) -> dict[str, Any]:
    """Only what differs from the defaults, so that a key added to the plugin orphans no cell."""
    defaults = _default_settings()
    return {key: value for key, value in decisive_settings(cfg).items() if value != defaults.get(key)}


@cache
def _default_settings() -> dict[str, Any]:
    cfg = get_cfg()
    add_cd_buffer_config(cfg)
    return decisive_settings(cfg)


def _statistics_identity(cfg: CfgNode) -> dict[str, str]:
    """With a source set, the file only caches what the settings already decide."""
    if cfg.DATASETS.TRAIN or not cfg.TTA.STATS:
        return {}
    path = Path(cfg.TTA.STATS)
    return {"TTA.STATS": file_digest(path) if path.is_file() else cfg.TTA.STATS}


def _code_identity(cfg: CfgNode) -> dict[str, list[str]]:
    """Editing a plugin reruns the user's own methods, and keeps the cells of the shipped ones."""
    if METHOD_REGISTRY.get(cfg.TTA.METHOD).__module__.startswith("cd_buffer_d2."):
        return {}
    files = filter(None, map(import_plugin, cfg.TTA.PLUGINS))
    return {"TTA.PLUGINS": sorted(set(map(file_digest, files)))}
