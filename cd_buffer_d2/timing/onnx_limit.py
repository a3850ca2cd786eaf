"""The unadapted detector in ONNX Runtime: how fast it can be if nothing has to reach inside it."""

import io
import os
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from detectron2.config import CfgNode
from torch import Tensor, nn

from ..config.model import is_module
from ..errors import UserError
from .stock import Predictor, stock_network, stock_preparation


class _Exported(nn.Module):
    """From a uint8 image (C, H, W) to boxes, scores and labels."""

    def __init__(self, network: nn.Module, takes_lists: bool) -> None:
        super().__init__()
        self.network, self.takes_lists = network, takes_lists

    def forward(self, image: Tensor) -> tuple[Tensor, ...]:
        if self.takes_lists:
            [found] = self.network([image.float() / 255])
            return found["boxes"], found["scores"], found["labels"]
        found = self.network([{"image": image.float()}])[0]["instances"]
        return found.pred_boxes.tensor, found.scores, found.pred_classes


def onnx_predictor(cfg: CfgNode, frames: Sequence[np.ndarray]) -> Predictor:
    """The graph is traced on the first of the frames."""
    if len({frame.shape for frame in frames}) > 1 or cfg.MODEL.DEVICE != "cpu":
        raise UserError("--onnx times frames of one size on the CPU. Choose such a target, or leave it out.")
    runtime, image_of = _runtime(), stock_preparation(cfg)
    graph: Any = io.BytesIO()
    network, example = _Exported(stock_network(cfg), is_module(cfg)).eval(), (image_of(frames[0]),)
    try:
        with torch.no_grad(), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of values that the trace takes for constants
            torch.onnx.export(network, example, graph, input_names=["image"], opset_version=17, dynamo=False)
    except RuntimeError as error:
        reason = str(error).partition("\n")[0]
        raise UserError(f"PyTorch cannot export this model to ONNX ({reason}). Leave out --onnx.") from error
    options = runtime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 3
    options.add_session_config_entry("session.force_spinning_stop", "1")  # or it would slow the next in turn
    session = runtime.InferenceSession(graph.getvalue(), options, providers=["CPUExecutionProvider"])
    return lambda frame: session.run(None, {"image": image_of(frame).contiguous().numpy()})


def _runtime() -> Any:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    try:
        import onnx  # noqa: F401  (the exporter needs it)
        import onnxruntime
    except ImportError as error:
        raise UserError("--onnx needs two more packages: pip install onnx onnxruntime") from error
    onnxruntime.disable_telemetry_events()
    return onnxruntime
