"""Any module or callable with torchvision's calling convention.

A list of RGB tensors (3, H, W) in 0 to 1 goes in, and for each a dict of boxes, scores and labels comes out.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from detectron2.config import CfgNode, configurable
from detectron2.modeling import META_ARCH_REGISTRY
from detectron2.structures import Boxes, Instances, RotatedBoxes
from torch import Tensor, nn
from torch.nn import functional as F
from torchvision.models import detection

from ...errors import UserError
from ..canvas import Placement, pattern
from ..copying import independent_copy
from ..detector import ForwardPass, Inputs, original_size, rescaled
from ..image_sizes import ImageSizes, Size
from ..tracing import SIZE_REFUSALS
from ..wrapped import WrappedDetector
from . import torchvision_models
from .library import LibraryModel, listed_names
from .limits import Limits
from .python_file import Named
from .registry import load_model
from .yolo import refuse_library_object

_CONVENTION = (
    "For a list of images it must return a list of dicts with boxes (N, 4), scores (N,) and labels (N,)."
)


@META_ARCH_REGISTRY.register()
class ModuleDetector(WrappedDetector):
    """Takes over `model`, and changes it. `pred_classes` are its labels."""

    input_format = "RGB"

    @configurable
    def __init__(self, *, model: Any) -> None:
        super().__init__()
        names = getattr(model, "class_names", None)
        while isinstance(model, Named):
            model = model.model
        if isinstance(model, nn.Module):
            self.module = getattr(model, "_orig_mod", model)  # compiled code would skip new hooks
            self.like = self.like.to(torch.promote_types(self._own_dtype(), torch.float32))
        else:
            self.module = _Shared(model)
        self.limits = Limits()
        if isinstance(self.module, LibraryModel):
            self.limits = self.module.limits
        elif torchvision_models.is_torchvision(self.module):
            self.limits = torchvision_models.own_limits(self.module)
        self.num_classes = torchvision_models.label_count(self.module)
        self.class_names = () if names is None else listed_names(names() if callable(names) else names)
        coco = detection.FasterRCNN_ResNet50_FPN_Weights.COCO_V1.meta["categories"]
        if not self.class_names and self.num_classes == len(coco):
            self.class_names = tuple(coco)

    @classmethod
    def from_config(cls, cfg: CfgNode) -> dict[str, Any]:
        return {"model": private_copy(load_model(cfg))}  # a builder may return the same module each time

    def set_limits(self, limits: Limits) -> None:
        self.limits = limits
        if isinstance(self.module, LibraryModel):
            self.module.limits = limits
        elif torchvision_models.is_torchvision(self.module):
            torchvision_models.set_limits(self.module, limits)

    @property
    def resizes(self) -> bool:
        """Whether the model is known to scale its frames itself, which `resize_to` can then change."""
        return isinstance(self.module, LibraryModel) or torchvision_models.is_torchvision(self.module)

    def resize_to(self, side: int) -> None:
        if isinstance(self.module, LibraryModel):
            self.module.resize_to(side)
        else:
            torchvision_models.resize_to(self.module, side)

    def keep_to_boxes(self) -> None:
        if isinstance(self.module, LibraryModel):
            self.module.boxes_only = True

    def forward(self, inputs: Inputs) -> list[dict[str, Instances]]:
        pairs = zip(self.boxes_in(inputs), inputs, strict=True)
        return [{"instances": rescaled(found, original_size(entry))} for found, entry in pairs]

    def boxes_in(self, inputs: Inputs) -> list[Instances]:
        pairs = zip(self.outputs_for(inputs), inputs, strict=True)
        return [self._instances(output, entry) for output, entry in pairs]

    def outputs_for(self, inputs: Inputs) -> Sequence[Any]:
        """The module's own, with any gradients that they have."""
        images = [self._as_taken(entry["image"].to(self.device, non_blocking=True)) for entry in inputs]
        with torchvision_models.classes_masked(self.module, self.limits):
            outputs = self.module(images)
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

    def _as_taken(self, image: Tensor) -> Tensor:
        if isinstance(self.module, LibraryModel):
            return image if image.dtype == torch.uint8 else image / 255
        return (image.contiguous().to(self.like) / 255).to(self._own_dtype())

    def _own_dtype(self) -> torch.dtype:
        return next((x.dtype for x in self.parameters() if x.is_floating_point()), self.like.dtype)

    def _placements(self, inputs: Inputs) -> list[Placement]:
        canvas, sizes = self.layout.canvas, [tuple(entry["image"].shape[1:]) for entry in inputs]
        return [canvas.placement(self.run_on, size, len(set(sizes)) > 1) for size in sizes] if canvas else []

    def _instances(self, output: Any, entry: dict[str, Any]) -> Instances:
        if not isinstance(output, Mapping) or not all(key in output for key in ("boxes", "scores", "labels")):
            got = list(output) if isinstance(output, Mapping) else f"a {type(output).__name__}"
            raise UserError(f"The model returned {got} for an image. {_CONVENTION}")
        boxes, scores, labels = (self._tensor(output[key]) for key in ("boxes", "scores", "labels"))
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
            found.pred_masks = self._masks(torch.as_tensor(output["masks"], device=self.device), size)
        if "keypoints" in output:  # (N, K, 3)
            points = self._tensor(output["keypoints"])
            found.pred_keypoints = points * points.new_tensor([size[1] / width, size[0] / height, 1])
        if "rotated_boxes" in output:  # (N, 5), as Detectron2's RotatedBoxes
            rotated = RotatedBoxes(self._tensor(output["rotated_boxes"]))
            if size != (height, width):
                rotated.scale(size[1] / width, size[0] / height)
            found.pred_rotated_boxes = rotated.tensor
        return self._limited(found)

    def _masks(self, masks: Tensor, size: Size) -> Tensor:
        """(N, H, W) bool, from (N, h, w) or (N, 1, h, w) in 0 to 1."""
        masks = masks[:, None] if masks.ndim == 3 else masks
        if masks.dtype != torch.bool or not isinstance(self.module, LibraryModel):
            return F.interpolate(self._tensor(masks), size, mode="bilinear")[:, 0] > 0.5
        if masks.shape[2:] != size:  # there may be hundreds, too many to hold as floats
            masks = F.interpolate(masks.view(torch.uint8), size, mode="nearest-exact").view(torch.bool)
        return masks[:, 0]

    def _limited(self, found: Instances) -> Instances:
        """Apply the limits that the model cannot take itself."""
        limits = self.limits
        if torchvision_models.is_torchvision(self.module):
            limits = Limits(classes=limits.classes)  # its class head may be one of the user's
        if limits == Limits() or isinstance(self.module, LibraryModel):
            return found
        return found[limits.passing(found.pred_boxes.tensor, found.scores, found.pred_classes)]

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


def private_copy(model: Any) -> Any:
    """What a ModuleDetector can take over without changing the caller's model."""
    if isinstance(model, Named):
        return Named(private_copy(model.model), model.class_names)
    if not callable(model):
        raise UserError(f"The model must be a module or a callable, not {type(model).__name__}.")
    if not isinstance(model, nn.Module):
        return model
    refuse_library_object(model)
    try:
        return independent_copy(model)
    except (TypeError, RuntimeError) as error:
        if not model.state_dict():  # a shell around a runtime's session
            return Named(model.__call__, getattr(model, "class_names", None))
        raise UserError(
            f"The module cannot be copied ({error}), and adapting would change it. "
            "Give `lambda images: module(images)` instead, to correct its frames only."
        ) from error
