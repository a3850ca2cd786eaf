"""The adapting detector as a plain module, for Detectron2's own loops."""

from pathlib import Path
from typing import Any

from detectron2.config import CfgNode
from torch import nn

from ..data.stream import is_informative
from ..methods.registry import required_probes
from ..methods.source_statistics import load_source
from ..modeling import Inputs
from ..modeling.building import build_source_model
from ..modeling.detector import frame_outputs
from ..pipeline import Pipeline
from .starting import load_start, log_departures, with_start


class AdaptiveModel(nn.Module):
    """Called as Detectron2's models are at test time. Each call is one batch, which it also adapts to."""

    def __init__(self, cfg: CfgNode) -> None:
        super().__init__()
        self.cfg = with_start(cfg)
        self.detector = build_source_model(self.cfg)
        source = load_source(self.cfg) if required_probes(self.cfg, self.detector) else None
        self.pipeline = Pipeline(self.cfg, self.detector, source)
        log_departures(self.cfg)
        self.eval()
        load_start(self.pipeline)

    def forward(self, batched_inputs: Inputs) -> list[dict[str, Any]]:
        inputs = [
            {key: entry[key] for key in ("image", "height", "width") if key in entry}  # and no labels
            | {"informative": is_informative(entry["image"].expand(3, -1, -1).permute(1, 2, 0).cpu().numpy())}
            for entry in batched_inputs
        ]
        found = [each.result() for each in self.pipeline(inputs, self.cfg.TTA.FROZEN)]
        return [{"instances": each} | frame_outputs(each) for each in found]

    def train(self, mode: bool = True) -> "AdaptiveModel":
        """The method alone decides which layers learn."""
        self.training = mode
        return self

    def reset(self) -> None:
        """Return to the source model, or to TTA.STATE."""
        self.pipeline.restart()
        load_start(self.pipeline)

    def save(self, path: str | Path) -> None:
        self.pipeline.save(path)


def build_adaptive_model(cfg: CfgNode) -> AdaptiveModel:
    """MODEL.WEIGHTS under TTA.METHOD, with DATASETS.TRAIN as the source set."""
    return AdaptiveModel(cfg)
