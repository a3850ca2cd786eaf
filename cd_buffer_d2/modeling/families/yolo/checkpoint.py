"""Ultralytics' checkpoints, such as yolo11n.pt."""

import pickle
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from detectron2.config import CfgNode
from torch import Tensor, nn

from ....errors import UserError
from ....libraries import optional_library
from ...limits import Limits
from ..registry import MODEL_FAMILIES, first_line
from .steps import YoloSteps, check_task

_UNREADABLE = (TypeError, KeyError, AttributeError, RuntimeError, EOFError, ImportError, pickle.PickleError)


@MODEL_FAMILIES.register()
def ultralytics_checkpoint(path: Path, cfg: CfgNode) -> nn.Module | None:
    if path.suffix.lower() != ".pt":
        return None
    library = optional_library("ultralytics", path)
    try:
        yolo = library.YOLO(path.resolve())
    except _UNREADABLE as error:
        raise UserError(
            f"Ultralytics cannot load {path} ({first_line(error)}). For weights of another "
            "kind, give --model FILE.py:FUNCTION or --config-file, with --weights."
        ) from error
    check_task(path, yolo.task, _channels_of(yolo.model))
    return Yolo(yolo.model, cfg.MODEL.ROI_HEADS.SCORE_THRESH_TEST, yolo.task)


class Yolo(YoloSteps):
    def __init__(self, network: Any, threshold: float, task: str = "detect") -> None:
        from ultralytics.nn.modules import RTDETRDecoder
        from ultralytics.utils import DEFAULT_CFG

        head = network.model[-1]
        # Since `nms` defaults to None, `predict` takes the head with NMS, unless fusing has removed it.
        if DEFAULT_CFG.nms is None and getattr(head, "cv2", None) is not None:
            network.end2end = False
        if getattr(network, "clip_model", None) is not None:  # it only served to set YOLO-World's classes
            network.clip_model = None
        super().__init__(
            network.names,
            task,
            network.args.get("imgsz", DEFAULT_CFG.imgsz),
            stride=int(network.stride.max()),
            channels=_channels_of(network),
            queries=isinstance(head, RTDETRDecoder),
            selects=getattr(head, "end2end", False),
            threshold=threshold,
        )
        self.network: Any = network
        self.agnostic = type(network).__name__.startswith("YOLOE")  # as in its own `predict`
        self.keypoint_shape = tuple(getattr(head, "kpt_shape", ()))

    def allow(self, asked: Limits) -> None:
        head = self.network.model[-1]
        if self.selects and not self.queries and asked.max_count:
            head.max_det = max(head.max_det, asked.max_count)

    def outputs(self, batch: Tensor) -> Sequence[Tensor]:
        with _in_float32(self.network.model[-1], batch.device.type):
            decoded, raw = self.network(batch.to(next(self.network.parameters()).dtype))
        if self.queries:  # `decoded` has only the best of all classes
            return [torch.cat([raw[0][-1], raw[1][-1].sigmoid()], 2)]
        if self.task != "segment":
            return [decoded]
        return decoded if isinstance(decoded, tuple | list) else [decoded, raw[-1]]  # as earlier releases do


@contextmanager
def _in_float32(head: nn.Module, device: str) -> Iterator[None]:
    """The head's anchors take the type of its inputs, and past 1,024 pixels bfloat16 has steps of 8."""

    def enter(_: nn.Module, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
        stack.enter_context(torch.autocast(device, enabled=False))
        return [x.float() for x in inputs[0]], *(x if x is None else x.float() for x in inputs[1:])

    with ExitStack() as stack:
        if torch.is_autocast_enabled(device):
            stack.enter_context(head.register_forward_pre_hook(enter))
        yield


def _channels_of(network: Any) -> int:
    return network.yaml.get("channels", 3)
