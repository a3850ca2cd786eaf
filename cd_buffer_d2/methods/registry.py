"""Finds a method by its name, and fills in its defaults."""

import importlib.util
import runpy
from functools import cache
from pathlib import Path

from detectron2.config import CfgNode
from detectron2.utils.registry import Registry

from ..errors import UserError, unknown_name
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


def resolve_method(cfg: CfgNode) -> tuple[type[Method], CfgNode]:
    """The class that TTA.METHOD names, and a frozen copy of the config with its defaults filled in."""
    for plugin in cfg.TTA.PLUGINS:
        _import_plugin(plugin)
    method = METHOD_REGISTRY.get(cfg.TTA.METHOD or "cd_buffer")
    cfg = cfg.clone()
    cfg.defrost()
    for key, value in {"METHOD": method.name, **Method.defaults, **method.defaults}.items():
        if cfg.TTA[key] is None:
            cfg.TTA[key] = value
    cfg.freeze()
    return method, cfg


@cache
def _import_plugin(plugin: str) -> None:
    if Path(plugin).is_file():
        runpy.run_path(plugin)
    elif plugin.endswith(".py") or importlib.util.find_spec(plugin.partition(".")[0]) is None:
        raise UserError(f"TTA.PLUGINS: '{plugin}' is neither a file nor a module. Correct the path.")
    else:
        importlib.import_module(plugin)
