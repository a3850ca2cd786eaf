"""Finds a method by its name, and fills in its defaults."""

from collections.abc import Mapping
from typing import Any

from detectron2.config import CfgNode
from detectron2.utils.registry import Registry

from ..config.loading import OPTIONS_PREFIX, apply_overrides, changed, config_items
from ..config.plugins import import_plugin
from ..errors import UserError, unknown_name
from ..modeling import Detector
from ..statistics.probes import Probe
from ..storage.formats import STATISTICS
from ..storage.upgrades import statistics_rules
from .base import Method


class MethodRegistry(Registry):
    """Detectron2's registry, keyed by each class's `name` rather than by its class name."""

    def _do_register(self, name: str, obj: type[Method]) -> None:
        key = vars(obj).get("name")
        if key is None or key in self:
            raise UserError(f'{name} needs a name of its own, as in: name = "my_method".')
        super()._do_register(key, obj)

    def get(self, name: str) -> type[Method]:
        if name not in self:
            raise unknown_name("method", name, (known for known, _ in self))
        return super().get(name)


METHOD_REGISTRY = MethodRegistry("TTA_METHOD")


def resolved(cfg: CfgNode, settings: Mapping[str, Any] | None = None) -> CfgNode:
    """A frozen copy with these settings, and with its method's defaults. Each run starts by making one."""
    for plugin in cfg.TTA.PLUGINS:
        import_plugin(plugin)
    stored = {} if cfg.DATASETS.TRAIN else statistics_rules(STATISTICS.header_of(cfg.TTA.STATS))
    cfg = changed(cfg, {**stored, **(settings or {})})
    method = METHOD_REGISTRY.get(cfg.TTA.METHOD or "cd_buffer")
    defaults = {"METHOD": method.name, **Method.defaults, **method.defaults_for(cfg)}
    _fill_options(cfg, defaults.pop("OPTIONS", {}))
    for key, value in defaults.items():
        if key not in cfg.TTA:
            raise UserError(
                f"The defaults of {method.name} name TTA.{key}, which does not exist. "
                f'Declare a setting of its own as "OPTIONS": {{"{key}": {value!r}}}.'
            )
        if cfg.TTA[key] is None:
            cfg.TTA[key] = value
    cfg.freeze()
    return cfg


def required_probes(cfg: CfgNode, model: Detector) -> list[type[Probe]]:
    """What the method measures on the source set. If it cannot apply, this names those that can."""
    method = METHOD_REGISTRY.get(cfg.TTA.METHOD)
    if reason := _obstacle(method, model):
        able = sorted(name for name, other in METHOD_REGISTRY if not _obstacle(other, model))
        raise UserError(f"{method.name} {reason}. Set TTA.METHOD to one of: {', '.join(able)}.")
    return method.probes(cfg, model)


def _obstacle(method: type[Method], model: Detector) -> str | None:
    return next(filter(None, (need(model) for need in method.needs)), None)


def _fill_options(cfg: CfgNode, declared: dict[str, Any]) -> None:
    """A method that declares none drops those given: they are for another method of the same run."""
    given = list(config_items(cfg.TTA.OPTIONS, OPTIONS_PREFIX))
    cfg.TTA.OPTIONS = CfgNode(declared)
    if declared:
        apply_overrides(cfg, [item for pair in given for item in pair])
