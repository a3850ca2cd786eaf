import logging
import os
import random
import signal
from functools import cache

import numpy as np
import pytest
import torch
from detectron2.data import DatasetCatalog, MetadataCatalog

import tiny
from cd_buffer_d2 import METHOD_REGISTRY
from cd_buffer_d2.config.loading import apply_overrides

# These libraries call home unless told before they are imported.
os.environ.update(YOLO_OFFLINE="true", HF_HUB_OFFLINE="1")

OWN_METHOD = """
from cd_buffer_d2 import METHOD_REGISTRY, Method
from cd_buffer_d2.statistics import BoxHeadTap

@METHOD_REGISTRY.register()
class Own(Method):
    name = "own"
    defaults = {"OPTIONS": {"WEIGHT": 0.5}}
    head_gradients = True

    def setup(self):
        self.head = BoxHeadTap(self.model)
        self.hooks += self.head.hooks

    def trainable(self):
        return [site.norm.bias for site in self.layout.norms]

    def losses(self, result):
        return {"background": self.cfg.TTA.OPTIONS.WEIGHT * self.head.take()[1][:, -1].mean()}
"""


@pytest.fixture(scope="session", autouse=True)
def _isolated(tmp_path_factory):
    """Keep out of the user's cache. Tiny tensors are fastest on one thread."""
    os.environ.update(XDG_CACHE_HOME=str(tmp_path_factory.mktemp("cache")), OMP_NUM_THREADS="1")
    torch.set_num_threads(1)
    # A background shell ignores Ctrl-C, and the commands that the tests interrupt would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)


def seed_all(seed):
    for seed_one in (random.seed, np.random.seed, torch.default_generator.manual_seed):
        seed_one(seed)


@pytest.hookimpl(tryfirst=True)
def pytest_fixture_setup():
    """No fixture's draws, and no test's, depend on luck or on what ran before."""
    seed_all(0)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_call():
    seed_all(1)


@pytest.fixture(scope="module", autouse=True)
def _own_catalogs():
    """A dataset that one file registers would name the classes of the next file's models."""
    known = set(DatasetCatalog)
    yield
    for name in set(DatasetCatalog) - known:
        DatasetCatalog.remove(name)
        MetadataCatalog.data.pop(name, None)


@pytest.fixture(autouse=True)
def _logging_as_a_library():
    """A command takes over the loggers; hand them back."""
    yield
    for name in ("cd_buffer_d2", "detectron2", "fvcore"):
        logger = logging.getLogger(name)
        for handler in logger.handlers:
            handler.close()
        logger.handlers, logger.propagate = [], True


@pytest.fixture(scope="session")
def tiny_config(tmp_path_factory):
    """tiny_config("TTA.METHOD", "tent", variant="swin") is a config with weights on disk."""
    folder = tmp_path_factory.mktemp("weights")

    @cache
    def weights(variant):
        tiny.save_weights(variant, folder / f"{variant}.pth")
        return str(folder / f"{variant}.pth")

    def make(*overrides, variant="bn"):
        cfg = tiny.stock_config(variant)
        apply_overrides(cfg, ["MODEL.WEIGHTS", weights(variant), *overrides])
        return cfg

    return make


@pytest.fixture
def own_method(tmp_path, monkeypatch):
    """The file of a plugin whose method, `own`, has an option. It leaves the registry after the test."""
    monkeypatch.setattr(METHOD_REGISTRY, "_obj_map", dict(METHOD_REGISTRY))
    (tmp_path / "own.py").write_text(OWN_METHOD)
    return tmp_path / "own.py"
