"""Test-time adaptation for Detectron2. Importing this registers the models, methods and datasets.

docs/architecture.md lists the public API. Everything else may change between releases.
"""

from .config import add_cd_buffer_config, load_config
from .data import register_datasets
from .engine.predictor import AdaptivePredictor
from .engine.tta_trainer import TTATrainer
from .errors import UserError
from .methods import METHOD_REGISTRY, Method
from .modeling import CDBufferMeta

__version__ = "0.1.0"
__all__ = [
    "METHOD_REGISTRY",
    "AdaptivePredictor",
    "CDBufferMeta",
    "Method",
    "TTATrainer",
    "UserError",
    "add_cd_buffer_config",
    "load_config",
]

register_datasets()
