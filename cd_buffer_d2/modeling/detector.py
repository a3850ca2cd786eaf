"""The seam: all that the step, the probes and the methods know of a model."""

import copy
import hashlib
import io
from collections import OrderedDict
from collections.abc import Callable, Collection
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from detectron2.config import CfgNode
from detectron2.structures import Boxes, Instances
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from ..config.limits import LIMIT_KEYS
from ..errors import UserError
from ..storage.files import write_bytes
from .copying import computed_tensors, rebind_functions
from .image_sizes import ImageSizes
from .layout import Layout
from .limits import Limits
from .runtime import Part, Runtime

# Each has "image" (C, H, W) in 0 to 255, uint8 or float, and may have the frame's own "height" and "width".
Inputs = list[dict[str, Any]]
# Takes this process's frames, each (3, H, W), and returns new ones of the same sizes, or None to leave them.
FrameHook = Callable[[list[Tensor]], list[Tensor] | None]
# A library's own predictor, which takes an (H, W, 3) BGR uint8 frame.
StockPredictor = Callable[[np.ndarray], Any]

# BN counts its batches and FrozenBN does not; no output depends on the count.
COUNTER = "num_batches_tracked"
SURE = 0.5  # the score from which a label counts as an object. One below it may or may not be one.
IGNORED = -1.0  # the score of a label whose box is to teach nothing, such as one that a crop cuts off
RECORD = "origin"  # the key under which an exported model tells where it came from
_KNOWN_CODE = (
    *("cd_buffer_d2.", "detectron2.", "timm.layers.", "torch.nn.modules.", "ultralytics."),
    *(f"torchvision.{part}" for part in ("ops.", "models.resnet", "models.detection.", "models._utils")),
)


@dataclass(frozen=True)
class ForwardPass:
    """What one pass computed, for this process's images. Boxes are in input pixels."""

    features: dict[str, Tensor]  # the backbone's outputs that are known, each (N, C, H, W), padding included
    proposals: list[Instances]  # empty unless the model is a CDBufferMeta
    detections: list[Instances]
    moved: list[Instances] = field(default_factory=list)  # `rois`, if the model resizes its inputs

    @property
    def rois(self) -> list[Instances]:
        """The detections in the pixels that the trunk sees, which a site's stride refers to."""
        return self.moved or self.detections


class Detector(nn.Module):
    """Each folder of `families` has a subclass. Nothing above it knows which family a model is of."""

    input_format: str  # as INPUT.FORMAT
    num_classes: int  # 0 if unknown
    like: Tensor  # has the model's device and floating-point type, which is float32 at least
    layout: Layout  # opened when it is first read, which must be after the weights are loaded
    runtime: Runtime | None = None  # None keeps every pass in PyTorch
    runtime_unasked = False  # whether the runtime is used without TTA.RUNTIME
    resizes = False  # whether it scales its frames itself, which `resize_to` can then change
    cut = 0.0  # the lowest score that the user wants to see, whatever `set_min_score` has done
    usual_cut: float = 0.5  # the score from which its family usually shows a box
    limit_keys = LIMIT_KEYS  # the config keys of its score cut, its NMS and its count

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("like", torch.zeros(()), persistent=False)
        self._frame_hooks: OrderedDict[int, FrameHook] = OrderedDict()

    def detect(
        self, inputs: Inputs, sizes: ImageSizes, precision: torch.dtype, head_gradients: bool
    ) -> ForwardPass:
        """The model alone. Without inputs it runs a placeholder, so that every process calls the hooks."""
        raise NotImplementedError

    def open_layout(self) -> Layout:
        """Make the trunk's norms adaptable."""
        return Layout(self, (), ())

    def lay_out_kernels(self) -> bool:
        """Channels-last is faster, but only for code known to take it: a user's may rely on `Tensor.view`."""
        if known := is_known(self):
            for layer in self.modules():
                if isinstance(layer, nn.Conv2d):
                    layer.weight.data = layer.weight.data.to(memory_format=torch.channels_last)
        return known

    def preprocessing(self) -> list[float]:
        """Numbers that change with any resizing and normalising that the config does not show."""
        return []

    def expect_classes(self, count: int) -> None:
        """How many classes have names, for a family that cannot know how many its model has."""

    def keep_to_boxes(self) -> None:
        """Spare the work of masks and keypoints, where the family can."""

    def resize_to(self, side: int) -> None:
        """Scale frames so that their longer side has this many pixels."""
        raise UserError("This model leaves sizing to the config. Set INPUT.MAX_SIZE_TEST, not LONGER_SIDE.")

    def own_limits(self) -> Limits:
        return Limits()

    def allow(self, asked: Limits) -> None:
        """Make way for the limits that the user has set, or refuse one that cannot take effect."""

    def apply_limits(self) -> None:
        """Hand `limits` to the parts that select the detections."""

    def runtime_parts(self, fast: bool) -> list[Part]:
        """What ONNX Runtime can take. With `fast`, a part that keeps its score in 8 bits may use them."""
        return []

    def training_loss(self, image: Tensor, labels: Instances, classes: Collection[int]) -> Tensor | None:
        """Of one input (C, H, W), for these classes. None if there is nothing to learn from.

        `labels` have `gt_boxes`, `gt_classes`, and in `gt_scores` the scores that the model should give.
        """
        raise NotImplementedError

    def export(self, cfg: CfgNode, folder: Path, record: dict[str, Any]) -> Path:
        """Write it in its family's own format, with as much of the record as that has room for."""
        raise NotImplementedError

    def stock_predictor(self, cfg: CfgNode) -> StockPredictor | None:
        """The library's own, if it has one for this config."""
        return None

    @property
    def all_classes(self) -> range:
        """A model that does not tell how many it has may give any label."""
        return range(self.num_classes or 10_000)

    @property
    def network(self) -> Any:
        """What a checkpoint's weights belong to."""
        return self

    @cached_property
    def limits(self) -> Limits:
        """Those in force."""
        return self.own_limits()

    def select(self, asked: Limits) -> None:
        """Change the user's limits. Dropped classes are out before a box takes its best class, and NMS."""
        self.limits = asked.over(self.limits)
        self.cut = self.limits.min_score or 0.0
        self.apply_limits()

    def show_every_class(self) -> None:
        """For training, in which a class that gives no boxes would drift unseen."""
        self.limits = replace(self.limits, classes=None)
        self.apply_limits()

    def set_min_score(self, value: float) -> None:
        """Return the detections down to this score. A plain module still applies any cut inside it."""
        if value != (self.limits.min_score or 0.0):
            self.limits = replace(self.limits, min_score=value)
            self.apply_limits()

    @property
    def device(self) -> torch.device:
        return self.like.device

    @property
    def takes_batches(self) -> bool:
        """False for a model that loops over its images: hooks then fit `sizes` only if it is given one."""
        return self.layout.canvas is None or not self.layout.canvas.looped

    def __getattr__(self, name: str) -> Any:
        # As a property, Python would hide an AttributeError of the user's `forward` behind one of its own.
        if name != "layout":
            return super().__getattr__(name)
        self.layout = self.open_layout()
        self._first_attached_hook = RemovableHandle.next_id
        return self.layout

    @cached_property
    def weights_digest(self) -> str:
        """Of the weights when it is first read, which must be before they adapt."""
        digest = hashlib.sha256()
        for name, value in sorted(self.state_dict().items()):
            if isinstance(value, Tensor) and not name.endswith(COUNTER):
                digest.update(name.encode())
                value = value.float() if value.is_floating_point() else value
                digest.update(value.cpu().contiguous().view(-1).view(torch.uint8).numpy().data)
        return digest.hexdigest()

    def stored_tensors(self) -> dict[str, Tensor]:
        """Views of the parameters and stored buffers. A state dict may hold other objects too."""
        stored = self.state_dict()
        buffers = {name: value for name, value in self.named_buffers() if name in stored}
        return buffers | {name: value.detach() for name, value in self.named_parameters()}

    @torch.no_grad()
    def restore_tensors(self, weights: dict[str, Tensor]) -> None:
        """Return to a copy of `stored_tensors()`. A buffer that the model has remade is its own cache."""
        for name, parameter in self.named_parameters():
            parameter.copy_(weights[name])
        for name, buffer in self.named_buffers():
            if name in weights and buffer.shape == weights[name].shape and not buffer.is_inference():
                buffer.copy_(weights[name])

    def on_frames(self, hook: FrameHook) -> RemovableHandle:
        """Watch or correct the frames at the start of each `run`. Hooks run in the order they were added.

        Frames are in 0 to 255, uint8 or float, on the model's device and in its colour order; a grey one
        is repeated to three channels. They may be the caller's tensors, so never write to them.
        """
        handle = RemovableHandle(self._frame_hooks)
        self._frame_hooks[handle.id] = hook
        return handle

    def sizes_of(self, inputs: Inputs) -> ImageSizes:
        """The batch's unpadded sizes as the trunk sees them. Every process must call it."""
        return ImageSizes.gather(inputs)

    def run(
        self,
        inputs: Inputs,
        sizes: ImageSizes,
        precision: torch.dtype = torch.float32,
        head_gradients: bool = False,
    ) -> ForwardPass:
        """Detect objects. The caller's gradient mode holds in the trunk and, if asked, the RoI heads."""
        inputs = self._corrected(inputs)
        with (
            self.runtime.standing_in(precision) if self.runtime and inputs else nullcontext(precision) as used
        ):
            return self.detect(inputs, sizes, used, head_gradients)

    def to_original_sizes(self, result: ForwardPass, inputs: Inputs) -> list[Instances]:
        """The detections in each frame's own pixels. This may change `result`."""
        return [
            rescaled(found, original_size(entry))
            for found, entry in zip(result.detections, inputs, strict=False)
        ]

    def autocast(self, precision: torch.dtype) -> torch.autocast:
        reduced = precision != torch.float32
        return torch.autocast(self.device.type if reduced else "cpu", precision if reduced else None, reduced)

    def _corrected(self, inputs: Inputs) -> Inputs:
        if not self._frame_hooks:
            return inputs
        given = frames = [
            entry["image"].to(self.device, non_blocking=True).expand(3, -1, -1) for entry in inputs
        ]
        for hook in self._frame_hooks.values():
            frames = hook(frames) or frames
        if frames is not given and self.input_format == "L":
            frames = [frame.to(self.like).mean(0, keepdim=True) for frame in frames]
        return [
            entry | {"image": frame[: len(entry["image"])]}
            for entry, frame in zip(inputs, frames, strict=True)
        ]

    def __deepcopy__(self, memo: dict[int, Any]) -> "Detector":
        """An independent model with the current weights, and without the hooks of methods and probes."""
        first = getattr(self, "_first_attached_hook", RemovableHandle.next_id)
        tables = [
            table for part in self.modules() for table in (part._forward_pre_hooks, part._forward_hooks)
        ]
        memo |= {id(table): OrderedDict() for table in (*tables, self._frame_hooks)}
        memo |= computed_tensors(self)
        twin = memo[id(self)] = object.__new__(type(self))
        try:
            twin.__dict__.update(copy.deepcopy(self.__dict__, memo))
        except (TypeError, RuntimeError) as error:  # such as a lock or a file that its first pass has made
            raise UserError(
                f"The model cannot be copied once it has run ({error}). Leave that object out in its "
                "__getstate__, or give `lambda images: module(images)` instead, to correct its frames only."
            ) from error
        for table in tables:  # the hooks that the model came with
            memo[id(table)] |= {key: copy.deepcopy(hook, memo) for key, hook in table.items() if key < first}
        rebind_functions(twin, memo)
        return twin


def plain_weights(network: nn.Module) -> dict[str, Any]:
    """A state dict on the CPU, with the layers' versions, which loading goes by."""
    weights = network.state_dict()
    for name, value in weights.items():
        weights[name] = value.cpu().contiguous() if isinstance(value, Tensor) else value
    return weights


def save_checkpoint(content: Any, path: Path) -> Path:
    """By way of memory, since PyTorch's own writer hides a full disk behind a RuntimeError."""
    torch.save(content, buffer := io.BytesIO())
    write_bytes(path, buffer.getvalue())
    return path


def is_known(module: nn.Module) -> bool:
    """Whether all of its layers are of libraries whose structure we know."""
    return all(type(layer).__module__.startswith(_KNOWN_CODE) for layer in module.modules())


def original_size(entry: dict[str, Any]) -> tuple[int, int]:
    return entry.get("height", entry["image"].shape[1]), entry.get("width", entry["image"].shape[2])


def detections_of(size: tuple[int, int], boxes: Any, scores: Any, classes: Any) -> Instances:
    """From tensors, arrays or lists."""
    found = Instances(size, pred_boxes=Boxes(torch.as_tensor(boxes)), scores=torch.as_tensor(scores).float())
    found.pred_classes = torch.as_tensor(classes).long()
    return found


def rescaled(found: Instances, size: tuple[int, int]) -> Instances:
    """The same detections with their boxes in an image of another size. Other fields stay as they are."""
    boxes = Boxes(found.pred_boxes.tensor.clone())
    boxes.scale(size[1] / found.image_size[1], size[0] / found.image_size[0])
    return with_frame_outputs(
        Instances(size, **found.get_fields() | {"pred_boxes": boxes}), frame_outputs(found)
    )


def has_boxes_only(found: Instances) -> bool:
    """Whether it has no masks, keypoints or other outputs, which nothing after the model can make."""
    return found.get_fields().keys() == {"pred_boxes", "scores", "pred_classes"} and not frame_outputs(found)


def frame_outputs(found: Instances) -> dict[str, Any]:
    """A model's outputs for the whole frame, such as "panoptic_seg". Indexing and `to` leave them behind."""
    return getattr(found, "_frame_outputs", {})


def with_frame_outputs(found: Instances, outputs: dict[str, Any]) -> Instances:
    found._frame_outputs = outputs  # a field would need one entry per detection
    return found
