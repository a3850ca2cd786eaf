"""The registered backbone builders."""

from typing import Any

from detectron2.config import CfgNode
from detectron2.layers import ShapeSpec
from detectron2.modeling import BACKBONE_REGISTRY, FPN, Backbone, SwinTransformer
from detectron2.modeling.backbone.fpn import LastLevelMaxPool

from ..errors import unknown_name
from .canvas import Runner
from .layout import Layout
from .norms import mixed_class
from .tracing import trace_layout
from .trunks import known_layout


class CDBufferBackbone:
    """Mixed into any backbone, which keeps its outputs and its state-dict keys."""

    @classmethod
    def of(cls, backbone: Any) -> Any:
        if not isinstance(backbone, cls):
            kinds: Any = cls, type(backbone)
            backbone.__class__ = mixed_class(*kinds)
        return backbone

    def open_layout(self: Any, run: Runner) -> Layout:
        """The places to hook. Call it after the weights are loaded; `run` must pass images through it."""
        return known_layout(self) or trace_layout(self, run)


@BACKBONE_REGISTRY.register()
def build_cd_buffer_backbone(cfg: CfgNode, input_shape: ShapeSpec) -> Backbone:
    """MODEL.BACKBONE.WRAPPED as a `CDBufferBackbone`."""
    name = cfg.MODEL.BACKBONE.WRAPPED
    if name not in BACKBONE_REGISTRY:
        raise unknown_name("backbone", name, (known for known, _ in BACKBONE_REGISTRY))
    return CDBufferBackbone.of(BACKBONE_REGISTRY.get(name)(cfg, input_shape))


@BACKBONE_REGISTRY.register()
def build_swin_fpn_backbone(cfg: CfgNode, input_shape: ShapeSpec) -> Backbone:
    """Detectron2's Swin Transformer under an FPN with the levels p2 to p6."""
    swin = cfg.MODEL.SWIN
    trunk = SwinTransformer(
        in_chans=input_shape.channels,
        embed_dim=swin.EMBED_DIM,
        depths=swin.DEPTHS,
        num_heads=swin.NUM_HEADS,
        window_size=swin.WINDOW_SIZE,
        drop_path_rate=swin.DROP_PATH_RATE,
        out_indices=range(len(swin.DEPTHS)),
    )
    return FPN(
        bottom_up=trunk,
        in_features=list(trunk.output_shape()),
        out_channels=cfg.MODEL.FPN.OUT_CHANNELS,
        norm=cfg.MODEL.FPN.NORM,
        top_block=LastLevelMaxPool(),
        fuse_type=cfg.MODEL.FPN.FUSE_TYPE,
    )
