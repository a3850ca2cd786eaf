"""GeneralizedRCNN, with an inference pass that an adaptation step can learn from."""

from typing import Any

import torch
from detectron2.config import CfgNode
from detectron2.modeling import META_ARCH_REGISTRY, GeneralizedRCNN
from detectron2.structures import Boxes, ImageList, Instances
from torch import Tensor

from ....config.loading import changed
from ...backbones import CDBufferBackbone, build_cd_buffer_backbone
from ...detector import ForwardPass, Inputs
from ...image_sizes import ImageSizes
from ...layout import Layout
from .family import Detectron2Family
from .proposals import RememberedAnchors, SparingRPN


@META_ARCH_REGISTRY.register()
class CDBufferMeta(GeneralizedRCNN, Detectron2Family):
    """It has GeneralizedRCNN's state-dict keys, and calling it gives GeneralizedRCNN's outputs."""

    backbone: Any
    proposal_generator: Any
    roi_heads: Any
    pixel_mean: Tensor
    pixel_std: Tensor
    _channels_last = False

    @classmethod
    def from_config(cls, cfg: CfgNode) -> dict[str, Any]:
        cfg = changed(cfg, {})
        backbone = cfg.MODEL.BACKBONE
        if build_cd_buffer_backbone.__name__ != backbone.NAME:
            backbone.WRAPPED, backbone.NAME = backbone.NAME, build_cd_buffer_backbone.__name__
        proposals, anchors = cfg.MODEL.PROPOSAL_GENERATOR, cfg.MODEL.ANCHOR_GENERATOR
        if (proposals.NAME, anchors.NAME, cfg.MODEL.DEVICE) == ("RPN", "DefaultAnchorGenerator", "cpu"):
            proposals.NAME, anchors.NAME = SparingRPN.__name__, RememberedAnchors.__name__
        return super().from_config(cfg)

    @property
    def num_classes(self) -> int:  # type: ignore[override]
        return self.roi_heads.num_classes

    def open_layout(self) -> Layout:
        def run_backbone(images: list[Tensor]) -> None:
            inputs = [{"image": image[: len(self.pixel_mean)]} for image in images]
            self.backbone(GeneralizedRCNN.preprocess_image(self, inputs).tensor)

        self._channels_last = self.lay_out_kernels()
        return CDBufferBackbone.of(self.backbone).open_layout(run_backbone)  # a lazy config's is still stock

    def keep_to_boxes(self) -> None:
        self.roi_heads.mask_on = self.roi_heads.keypoint_on = False

    def detect(
        self, inputs: Inputs, sizes: ImageSizes, precision: torch.dtype, head_gradients: bool
    ) -> ForwardPass:
        images = self._batch(inputs, sizes)
        with self.autocast(precision):
            reduced = self.backbone(images.tensor)
        # Box coordinates need more digits than a 16-bit number has. Only our own RPN sees to that itself.
        features = {name: feature.to(images.tensor.dtype) for name, feature in reduced.items()}
        ours = isinstance(self.proposal_generator, SparingRPN)
        with torch.no_grad(), self.autocast(precision if ours else torch.float32):
            proposals, _ = self.proposal_generator(images, reduced if ours else features)
        if not inputs:  # the placeholder has no objects
            proposals = [proposals[0][:0]]
        with torch.set_grad_enabled(head_gradients and torch.is_grad_enabled()):
            detections, _ = self.roi_heads(images, features, proposals)
        return ForwardPass(features, proposals, [_detached(found) for found in detections])

    def to_original_sizes(self, result: ForwardPass, inputs: Inputs) -> list[Instances]:
        sizes = [found.image_size for found in result.detections]
        outputs = GeneralizedRCNN._postprocess(result.detections, inputs, sizes)
        return [output["instances"] for output in outputs]

    def _batch(self, inputs: Inputs, sizes: ImageSizes) -> ImageList:
        """Normalise and pad as Detectron2 does, but to the size of the global batch."""
        rules = self.backbone.padding_constraints
        multiple = max(rules.get("size_divisibility", self.backbone.size_divisibility), 1)
        canvas = [-(-max(side, rules.get("square_size", 0)) // multiple) * multiple for side in sizes.largest]
        batch = self.like.new_zeros(max(len(inputs), 1), *canvas, len(self.pixel_mean))
        for slot, entry, (height, width) in zip(batch, inputs, sizes.own, strict=False):
            slot[:height, :width] = entry["image"].to(self.device, non_blocking=True).permute(1, 2, 0)
            # As whole rows (H, W * C): an innermost axis of three values would defeat vectorising.
            mean, std = (values.flatten().repeat(width) for values in (self.pixel_mean, self.pixel_std))
            slot[:height, :width].flatten(1).sub_(mean).div_(std)
        batch = batch.permute(0, 3, 1, 2)
        return ImageList(
            batch if self._channels_last else batch.contiguous(), list(sizes.own or [sizes.largest])
        )


def _detached(instances: Instances) -> Instances:
    fields = {
        name: Boxes(value.tensor.detach()) if isinstance(value, Boxes) else value.detach()
        for name, value in instances.get_fields().items()
    }
    return Instances(instances.image_size, **fields)
