"""Ultralytics' ONNX exports, run by ONNX Runtime. Their names, size and task are in the file's metadata."""

import ast
import hashlib
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from detectron2.config import CfgNode
from torch import Tensor, nn

from ....errors import UserError
from ....libraries import optional_library
from ...limits import Limits
from ...runtime import open_session
from ..registry import MODEL_FAMILIES, first_line
from .steps import YoloSteps, check_task

logger = logging.getLogger(__name__)

_GPU = "CUDAExecutionProvider"
_EXPORT_AGAIN = "Export it again with Ultralytics"
_LITERALS = ("names", "imgsz", "stride", "args", "end2end", "kpt_shape")


@MODEL_FAMILIES.register()
def ultralytics_export(path: Path, cfg: CfgNode) -> nn.Module | None:
    if path.suffix.lower() != ".onnx":
        return None
    optional_library("onnxruntime", path)
    graph = _Graph(path, torch.device(cfg.MODEL.DEVICE))
    if not {"names", "stride"} <= graph.metadata.keys():
        raise UserError(
            f"{path} lacks the metadata of an Ultralytics export, so its outputs are unknown. "
            f"{_EXPORT_AGAIN}, or add a family for it as docs/examples/onnx_family.py does."
        )
    optional_library("ultralytics", path)
    return YoloExport(graph, cfg.MODEL.ROI_HEADS.SCORE_THRESH_TEST)


class _Graph:
    """A session. It holds no state, so copies of a model share it."""

    def __init__(self, path: Path, device: torch.device) -> None:
        try:
            self.session = open_session(path)
            given = self.session.get_modelmeta().custom_metadata_map
            self.metadata = given | {key: ast.literal_eval(given[key]) for key in _LITERALS if key in given}
        except Exception as error:  # ONNX Runtime's errors have no narrower base
            raise UserError(f"Cannot load {path} ({first_line(error)}). {_EXPORT_AGAIN}.") from error
        self.path, self.input = path, self.session.get_inputs()[0]
        if device.type != "cpu":
            self._move_to(device)

    def _move_to(self, device: torch.device) -> None:
        import onnxruntime

        if device.type == "cuda" and _GPU in onnxruntime.get_available_providers():
            self.session.set_providers([(_GPU, {"device_id": device.index or 0}), "CPUExecutionProvider"])
        if _GPU not in self.session.get_providers():
            logger.warning("%s runs on the CPU. For CUDA, run: pip install onnxruntime-gpu", self.path)

    def __call__(self, batch: Tensor) -> list[Tensor]:
        """For any number of images, though the graph may take only a certain number."""
        arguments = self.metadata.get("args", {})
        fixed = self.input.shape[0] if isinstance(self.input.shape[0], int) else 0
        # A graph with NMS inside loops over the images, and so was traced for a number too.
        count = fixed or (arguments.get("batch", 1) if arguments.get("nms") else len(batch))
        images = batch.cpu().numpy().astype(np.float16 if "float16" in self.input.type else np.float32)
        images = np.resize(images, (len(images) + -len(images) % count, *images.shape[1:]))
        parts = [
            self.session.run(None, {self.input.name: images[start : start + count]})
            for start in range(0, len(images), count)
        ]
        joined = (np.concatenate(outputs)[: len(batch)] for outputs in zip(*parts, strict=True))
        return [torch.from_numpy(output).to(batch.device) for output in joined]

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Graph":
        return self


class YoloExport(YoloSteps):
    def __init__(self, graph: _Graph, threshold: float) -> None:
        metadata, (_, channels, *sides) = graph.metadata, graph.input.shape
        task, any_size = metadata.get("task", "detect"), not all(isinstance(side, int) for side in sides)
        check_task(graph.path, task, channels)
        self._has_nms = bool(metadata.get("args", {}).get("nms"))
        # Earlier releases name neither the head nor its kind.
        head = metadata.get("head") or metadata.get("description", "").replace("-", "").upper()
        end2end = metadata.get("end2end", graph.session.get_outputs()[0].shape[1:] == [300, 6])
        super().__init__(
            metadata["names"],
            task,
            metadata.get("imgsz", 640) if any_size else sides,
            stride=metadata["stride"],
            channels=channels,
            queries="RTDETR" in head,
            selects=self._has_nms or end2end,
            threshold=threshold,
        )
        self.graph, self.any_size, self.keypoint_shape = graph, any_size, metadata.get("kpt_shape", ())
        # Stands for the weights, so that a state that was saved with another file is refused.
        digest = hashlib.sha256(graph.path.read_bytes()).digest()
        self.register_buffer("digest", torch.tensor(list(digest), dtype=torch.uint8))

    def resize_to(self, side: int) -> None:
        if self.any_size:
            super().resize_to(side)
        elif side != max(self.size):
            raise UserError(
                f"{self.graph.path} takes only {self.size[1]}x{self.size[0]} pixels, so --imgsz {side} "
                f"cannot take effect. {_EXPORT_AGAIN}, with imgsz={side} or dynamic=True."
            )

    def allow(self, asked: Limits) -> None:
        rows = self.graph.session.get_outputs()[0].shape[1]
        if self.selects and isinstance(rows, int) and rows < (asked.max_count or 0):
            raise UserError(
                f"{self.graph.path} gives at most {rows} detections, so --max-det {asked.max_count} cannot "
                f"take effect. {_EXPORT_AGAIN}, with a higher max_det."
            )
        if self._has_nms and asked != Limits():
            logger.warning(
                "%s has a score cut and NMS inside, which settings can only tighten. To loosen them, "
                "export it without nms=True.",
                self.graph.path,
            )

    def outputs(self, batch: Tensor) -> Sequence[Tensor]:
        candidates, *prototypes = self.graph(batch)
        if "task" in self.graph.metadata:
            return [candidates, *prototypes]
        # The YOLOv5 repository's exports: (N, anchors, 5 + K), with an objectness before the classes.
        if candidates.shape[2] != 5 + len(self.class_names):
            raise UserError(f"{self.graph.path} names no task, and gives no plain boxes. {_EXPORT_AGAIN}.")
        return [torch.cat([candidates[..., :4], candidates[..., 4:5] * candidates[..., 5:]], 2).mT]
