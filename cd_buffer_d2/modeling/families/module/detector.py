"""The detector around a module. Families whose insides are known subclass it.

A list of RGB tensors (3, H, W) in 0 to 1 goes in, and for each a dict of boxes, scores and labels comes out.
"""

import logging
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import torch
from detectron2.config import CfgNode
from detectron2.modeling import META_ARCH_REGISTRY
from detectron2.structures import Boxes, Instances, RotatedBoxes
from torch import Tensor, nn
from torch.nn import functional as F

from ....config.model import MODULE_ARCHITECTURE
from ....errors import UserError
from ...canvas import Placement, pattern
from ...copying import independent_copy
from ...detector import ForwardPass, Inputs, original_size, plain_weights, rescaled, save_checkpoint
from ...image_sizes import ImageSizes, Size
from ...limits import Limits
from ...runtime import Part
from ...tracing import SIZE_REFUSALS
from ...wrapped import WrappedDetector
from ..registry import load_model
from .loss import detection_loss
from .python_file import Named

logger = logging.getLogger(__name__)

_OUTPUTS = ("boxes", "scores", "labels")
_CONVENTION = (
    "For a list of images it must return a list of dicts with boxes (N, 4), scores (N,) and labels (N,)."
)


class ModuleDetector(WrappedDetector):
    """Takes over `model`, and changes it. `pred_classes` are its labels."""

    input_format = "RGB"
    _kinds: ClassVar[list[type["ModuleDetector"]]] = []

    def __init_subclass__(cls) -> None:
        cls._kinds.insert(0, cls)  # the one that was defined last is asked first

    def __init__(self, model: Any, names: Any = None) -> None:
        super().__init__()
        self.module = model if isinstance(model, nn.Module) else _Shared(model)
        self.like = self.like.to(torch.promote_types(self._own_dtype(), torch.float32))
        self.num_classes = 0
        self.class_names = () if names is None else listed_names(names() if callable(names) else names)

    @classmethod
    def claims(cls, model: Any) -> bool:
        """Whether a subclass is the one for this model."""
        return False

    @classmethod
    def around(cls, model: Any) -> "ModuleDetector":
        """Of the kind that claims the model, around a copy: the caller's stays as it is."""
        names = getattr(model, "class_names", None)
        while isinstance(model, Named):
            model = model.model
        model = getattr(model, "_orig_mod", model)  # compiled code would skip new hooks
        return next((kind for kind in cls._kinds if kind.claims(model)), cls)(_private_copy(model), names)

    def allow(self, asked: Limits) -> None:
        logger.info("The limits apply to what the module returns, so they cannot loosen any inside it.")

    def limits_left(self) -> Limits:
        """Those that the module does not apply itself."""
        return self.limits

    def runtime_parts(self, fast: bool) -> list[Part]:
        plain = isinstance(self.module, nn.Module) and not isinstance(self.module, torch.jit.ScriptModule)
        return [Part(self.module)] if plain else []

    def training_loss(self, image: Tensor, labels: Instances, classes: Collection[int]) -> Tensor | None:
        def record(*_: Any) -> None:
            torch.set_grad_enabled(True)  # the model's own forward may have turned it off

        with torch.enable_grad(), ExitStack() as hooks:
            for layer in self.modules():
                if isinstance(layer, nn.Conv2d):
                    hooks.enter_context(layer.register_forward_pre_hook(record))
            [found] = self.outputs_for([{"image": image}])
        boxes, scores, kinds = (torch.as_tensor(found[key]) for key in _OUTPUTS)
        return detection_loss(boxes, scores, kinds, labels, classes)

    def export(self, cfg: CfgNode, folder: Path, record: dict[str, Any]) -> Path:
        return save_checkpoint(plain_weights(self.module), folder / "model.pth")

    def forward(self, inputs: Inputs) -> list[dict[str, Instances]]:
        pairs = zip(self.boxes_in(inputs), inputs, strict=True)
        return [{"instances": rescaled(found, original_size(entry))} for found, entry in pairs]

    def boxes_in(self, inputs: Inputs) -> list[Instances]:
        pairs = zip(self.outputs_for(inputs), inputs, strict=True)
        return [self._instances(output, entry) for output, entry in pairs]

    def outputs_for(self, inputs: Inputs) -> Sequence[Any]:
        """The module's own, with any gradients that they have."""
        outputs = self.module([self.as_taken(entry["image"].to(self.device)) for entry in inputs])
        if isinstance(self.module, torch.jit.ScriptModule) and isinstance(outputs, tuple):
            outputs = outputs[1]  # scripted, torchvision's models return their losses first
        if not isinstance(outputs, Sequence) or len(outputs) != len(inputs):
            raise UserError(f"The model returned a {type(outputs).__name__} of the wrong form. {_CONVENTION}")
        return outputs

    def sizes_of(self, inputs: Inputs) -> ImageSizes:
        if self.layout.canvas is None:
            return super().sizes_of(inputs)
        return ImageSizes.of_own(tuple((place.bottom, place.right) for place in self._placements(inputs)))

    def detect(
        self, inputs: Inputs, sizes: ImageSizes, precision: torch.dtype, head_gradients: bool
    ) -> ForwardPass:
        result = super().detect(inputs, sizes, precision, head_gradients)
        pairs = zip(self._placements(inputs), result.detections, strict=False)
        return replace(result, moved=[place.moved(found) for place, found in pairs])

    def expect_classes(self, count: int) -> None:
        self.num_classes = self.num_classes or count

    def preprocessing(self) -> list[float]:
        if (canvas := self.layout.canvas) is None:
            return []
        try:
            batches = [canvas.of(self.run_on, [pattern(size)]) for size in ((96, 96), (64, 512))]
        except SIZE_REFUSALS:
            return []
        moments = [float(f"{value.item():.2g}") for value in torch.std_mean(batches[0])]
        return [*(side for batch in batches for side in batch.shape[2:]), *moments]

    def as_taken(self, image: Tensor) -> Tensor:
        return (image.contiguous().to(self.like) / 255).to(self._own_dtype())

    def _own_dtype(self) -> torch.dtype:
        return next((x.dtype for x in self.parameters() if x.is_floating_point()), self.like.dtype)

    def _placements(self, inputs: Inputs) -> list[Placement]:
        canvas, sizes = self.layout.canvas, [tuple(entry["image"].shape[1:]) for entry in inputs]
        return [canvas.placement(self.run_on, size, len(set(sizes)) > 1) for size in sizes] if canvas else []

    def _instances(self, output: Any, entry: dict[str, Any]) -> Instances:
        if not isinstance(output, Mapping) or not all(key in output for key in _OUTPUTS):
            got = list(output) if isinstance(output, Mapping) else f"a {type(output).__name__}"
            raise UserError(f"The model returned {got} for an image. {_CONVENTION}")
        boxes, scores, labels = (self._tensor(output[key]) for key in _OUTPUTS)
        if (
            scores.ndim != 1
            or labels.shape != scores.shape
            or (boxes.numel() and boxes.shape != (len(scores), 4))
        ):
            shapes = ", ".join(str(tuple(values.shape)) for values in (boxes, scores, labels))
            raise UserError(f"The model returned the shapes {shapes}. {_CONVENTION}")
        if self.num_classes and ((labels < 0) | (labels >= self.num_classes)).any():
            raise UserError(
                f"The model gave labels from {labels.min():.0f} to {labels.max():.0f}, but it has "
                f"{self.num_classes} class names. Name every label in order, from 0, in class_names or "
                'MODEL.CLASS_NAMES; if labels start at 1, put "background" first.'
            )
        height, width = entry["image"].shape[1:]
        found = Instances((height, width), pred_boxes=Boxes(boxes), scores=scores, pred_classes=labels.long())
        size = original_size(entry)
        if "masks" in output:
            found.pred_masks = self.masks_at(torch.as_tensor(output["masks"], device=self.device), size)
        if "keypoints" in output:  # (N, K, 3)
            points = self._tensor(output["keypoints"])
            found.pred_keypoints = points * points.new_tensor([size[1] / width, size[0] / height, 1])
        if "rotated_boxes" in output:  # (N, 5), as Detectron2's RotatedBoxes
            rotated = RotatedBoxes(self._tensor(output["rotated_boxes"]))
            if size != (height, width):
                rotated.scale(size[1] / width, size[0] / height)
            found.pred_rotated_boxes = rotated.tensor
        if (limits := self.limits_left()) == Limits():
            return found
        return found[limits.passing(found.pred_boxes.tensor, found.scores, found.pred_classes)]

    def masks_at(self, masks: Tensor, size: Size) -> Tensor:
        """(N, H, W) bool, from (N, h, w) or (N, 1, h, w) in 0 to 1."""
        masks = masks[:, None] if masks.ndim == 3 else masks
        return F.interpolate(self._tensor(masks), size, mode="bilinear")[:, 0] > 0.5

    def _tensor(self, values: Any) -> Tensor:
        return torch.as_tensor(values).detach().to(self.like, copy=True)


class _Shared:
    """A callable, such as a runtime's session, is not ours to copy."""

    def __init__(self, function: Any) -> None:
        self.function = function

    def __call__(self, images: list[Tensor]) -> Any:
        return self.function(images)

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Shared":
        return self


def _build(cfg: CfgNode) -> ModuleDetector:
    return ModuleDetector.around(load_model(cfg))


_build.__name__ = MODULE_ARCHITECTURE  # by which Detectron2's registry knows it
META_ARCH_REGISTRY.register(_build)


def _private_copy(model: Any) -> Any:
    if not callable(model):
        raise UserError(f"The model must be a module or a callable, not {type(model).__name__}.")
    if not isinstance(model, nn.Module):
        return model
    try:
        return independent_copy(model)
    except (TypeError, RuntimeError) as error:
        if not model.state_dict():  # a shell around a runtime's session
            return model.__call__
        raise UserError(
            f"The module cannot be copied ({error}), and adapting would change it. "
            "Give `lambda images: module(images)` instead, to correct its frames only."
        ) from error


def listed_names(names: Any) -> tuple[str, ...]:
    """From a list, or from a dict by label."""
    if isinstance(names, Mapping) and all(isinstance(label, int) for label in names):
        names = [names.get(label, f"class {label}") for label in range(max(names, default=-1) + 1)]
    if isinstance(names, str | Mapping) or not all(isinstance(name, str) for name in names):
        raise UserError(f"class_names must be a list of names in the order of the labels, not {names!r}.")
    return tuple(map(str, names))
