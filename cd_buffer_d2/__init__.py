"""Test-time adaptation for Detectron2. Importing this registers the models, methods and datasets.

docs/architecture.md lists the public API. Everything else may change between releases.
"""

from . import openmp, quiet_import  # noqa: F401 - these must come first
from .benchmark.studies import write_report
from .config import add_cd_buffer_config, load_config
from .data.mapper import FrameMapper, register_shipped_datasets
from .engine import SourceTrainer, TTATrainer, build_adaptive_model, inspect_buffers
from .errors import UserError
from .learning.api import learn
from .methods import METHOD_REGISTRY, Method
from .methods.cd_buffer import CDBuffer, LayerMoments
from .modeling import MODEL_FAMILIES, CDBufferMeta, ModuleDetector
from .modeling.model_config import load_model_config
from .prediction.detections import to_supervision
from .prediction.predictor import AdaptivePredictor

__version__ = "0.4.0"
__all__ = [
    "METHOD_REGISTRY",
    "MODEL_FAMILIES",
    "AdaptivePredictor",
    "CDBuffer",
    "CDBufferMeta",
    "FrameMapper",
    "LayerMoments",
    "Method",
    "ModuleDetector",
    "SourceTrainer",
    "TTATrainer",
    "UserError",
    "add_cd_buffer_config",
    "build_adaptive_model",
    "inspect_buffers",
    "learn",
    "load_config",
    "load_model_config",
    "to_supervision",
    "write_report",
]

register_shipped_datasets()
