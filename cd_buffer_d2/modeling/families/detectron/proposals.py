"""Detectron2's RPN with the same proposals, but less work at test time."""

from typing import Any

import torch
from detectron2.modeling import ANCHOR_GENERATOR_REGISTRY, PROPOSAL_GENERATOR_REGISTRY
from detectron2.modeling.anchor_generator import DefaultAnchorGenerator
from detectron2.modeling.proposal_generator import RPN
from detectron2.structures import Boxes, Instances
from torch import Tensor


@ANCHOR_GENERATOR_REGISTRY.register()
class RememberedAnchors(DefaultAnchorGenerator):
    """A camera's frames have one size, and so the same anchors."""

    _made_for: Any = None

    def forward(self, features: list[Tensor]) -> list[Boxes]:
        if torch.jit.is_tracing():
            return super().forward(features)
        grids = [(x.shape[-2:], x.device, x.dtype) for x in features]
        if grids != self._made_for:
            with torch.inference_mode(False):
                self._made_for, self._anchors = grids, super().forward(features)
        return self._anchors


@PROPOSAL_GENERATOR_REGISTRY.register()
class SparingRPN(RPN):
    """Decodes only the boxes that their scores let through: about one in a hundred."""

    def predict_proposals(
        self, anchors: list[Boxes], logits: list[Tensor], deltas: list[Tensor], image_sizes: list[Any]
    ) -> list[Instances]:
        logits = [x.to(torch.promote_types(x.dtype, torch.float32)) for x in logits]  # the head may be 16-bit
        self._best = [x.topk(min(x.shape[1], self.pre_nms_topk[self.training])).indices for x in logits]
        return super().predict_proposals(anchors, logits, deltas, image_sizes)

    def _decode_proposals(self, anchors: list[Boxes], deltas: list[Tensor]) -> list[Tensor]:
        """Per level (N, H * W * A, 4), with zeros for the boxes that will not be read."""
        images = torch.arange(len(deltas[0]), device=deltas[0].device)[:, None]
        levels = list(zip(anchors, deltas, self._best, strict=True))
        decoded = self.box2box_transform.apply_deltas(
            torch.cat([level[images, best] for _, level, best in levels], 1).flatten(0, 1),
            torch.cat([boxes.tensor[best] for boxes, _, best in levels], 1).flatten(0, 1),
        )
        parts = decoded.view(len(images), -1, 4).split([best.shape[1] for best in self._best], 1)
        return [
            part.new_zeros(level.shape).index_put_((images, best), part)
            for part, (_, level, best) in zip(parts, levels, strict=True)
        ]
