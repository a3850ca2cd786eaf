"""ONNX Runtime's sessions, in float32 and in 8 bits."""

import logging
import os
import tempfile
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from ...libraries import optional_library

logger = logging.getLogger(__name__)

CALIBRATION_FRAMES = 8  # raising it clips fewer values, and starts the 8 bits later
REVIEW_PERIOD = 32  # passes. Raising it saves passes in float32, and follows the weather later.
MAX_ERROR = 0.15  # of an output's norm. Raising it keeps the 8 bits more often, at a cost in AP.
_QUANTISED = ["Conv", "Relu", "Add", "MaxPool", "Resize"]


def open_session(graph: bytes | Path) -> Any:
    """On the CPU, with as many threads as PyTorch has."""
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # read when the library starts
    onnxruntime = optional_library("onnxruntime", "The CPU runtime")
    onnxruntime.disable_telemetry_events()  # in case it had started already
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 4
    options.enable_mem_pattern = False  # it would keep a plan for every size
    options.add_session_config_entry("session.force_spinning_stop", "1")  # PyTorch needs the cores next
    return onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])


def run(session: Any, inputs: dict[str, Tensor]) -> list[Tensor]:
    return [torch.from_numpy(x) for x in session.run(None, _feed(session, inputs))]


def _feed(session: Any, inputs: dict[str, Tensor]) -> dict[str, Any]:
    return {each.name: inputs[each.name].contiguous().numpy() for each in session.get_inputs()}


class EightBits:
    """Calibrated on the stream's own frames, and again whenever its error has doubled."""

    def __init__(self, graph: bytes, exact: Any) -> None:
        self.graph, self.exact = graph, exact
        self.session: Any = None
        self.feeds: list[dict[str, Any]] = []
        self.passes, self.error = 0, 0.0  # the error just after the calibration

    def run(self, inputs: dict[str, Tensor]) -> list[Tensor]:
        self.passes += 1
        if self.session and self.passes % REVIEW_PERIOD:
            return run(self.session, inputs)
        exact = run(self.exact, inputs)
        if len(self.feeds) == CALIBRATION_FRAMES:
            self.session, self.feeds = self._calibrated(), []
            self.error = self._error(inputs, exact)
            if self.error > MAX_ERROR:
                logger.warning(
                    "TTA.FAST stays in float32: 8 bits change features by %.0f%%.", 100 * self.error
                )
                self.session = None
        elif self.error <= MAX_ERROR and (not self.session or self._error(inputs, exact) > 2 * self.error):
            self.session = None
            self.feeds.append({name: x.copy() for name, x in _feed(self.exact, inputs).items()})
        return exact

    def _error(self, inputs: dict[str, Tensor], exact: list[Tensor]) -> float:
        return max(float(x.dist(y) / y.norm()) for x, y in zip(run(self.session, inputs), exact, strict=True))

    def _calibrated(self) -> Any:
        import onnx
        from onnxruntime.quantization import QuantType, quant_utils, quantize_static

        model = onnx.load_from_string(self.graph)
        quant_utils.add_pre_process_metadata(model)  # the export has folded the norms already
        frames = SimpleNamespace(get_next=partial(next, iter(self.feeds), None))
        # Without VNNI instructions, sums of full 8-bit products saturate.
        settings = {"per_channel": True, "reduce_range": True, "activation_type": QuantType.QUInt8}
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "graph.onnx")
            onnx.save(model, file)  # older releases fail on a model in memory
            quantize_static(file, file, frames, op_types_to_quantize=_QUANTISED, **settings)
            return open_session(file.read_bytes())
