"""A small study: a discrepancy, an evaluator and a hook of your own, against cd_buffer and none.

python docs/examples/study.py demo_fog output/study [KEY VALUE ...]
"""

import sys

from detectron2.config import CfgNode
from detectron2.engine import HookBase
from detectron2.evaluation import DatasetEvaluator
from torch import Tensor

from cd_buffer_d2 import (
    METHOD_REGISTRY,
    CDBuffer,
    LayerMoments,
    TTATrainer,
    inspect_buffers,
    load_config,
    write_report,
)


@METHOD_REGISTRY.register()
class SpreadBuffer(CDBuffer):
    """A channel's discrepancy is how far its standard deviation has moved."""

    name = "spread_buffer"

    def discrepancy(self, layer: LayerMoments) -> Tensor:
        gap = layer.variance.clamp(min=0).sqrt() - layer.source_variance.sqrt()  # (1, C, h, w)
        return gap.abs().mean((0, 2, 3))


class BoxCounter(DatasetEvaluator):
    """Its results go into each row of results.json, under "evaluator"."""

    def reset(self) -> None:
        self.counts: list[int] = []

    def process(self, inputs: list[dict], outputs: list[dict]) -> None:
        self.counts += [len(output["instances"]) for output in outputs]

    def evaluate(self) -> dict[str, float]:
        return {"boxes_per_image": sum(self.counts) / len(self.counts)}


class Trainer(TTATrainer):
    @classmethod
    def build_evaluator(cls, cfg: CfgNode, dataset_name: str, output_folder: str | None = None) -> BoxCounter:
        return BoxCounter()


class ChannelsOff(HookBase):
    """Its scalar goes into metrics.json and TensorBoard."""

    def after_step(self) -> None:
        masks = [layer["mask"] for layer in inspect_buffers(self.trainer).values()]
        self.trainer.storage.put_scalar("channels_off", sum(int((mask == 0).sum()) for mask in masks))


def main(config: str, output: str, *overrides: str) -> None:
    folders = []
    for method in ("none", "cd_buffer", "spread_buffer"):
        for seed in (0, 1):
            cfg = load_config(config, overrides)
            cfg.SEED, cfg.OUTPUT_DIR = seed, f"{output}/{method}-{seed}"
            cfg.TTA.METHOD, cfg.TTA.COMPARE, cfg.TTA.SHUFFLE = method, False, True
            cfg.TTA.RECORD_BUFFERS = method != "none"
            trainer = Trainer(cfg, resume=True)
            if method != "none":
                trainer.register_hooks([ChannelsOff()])
            trainer.train()
            folders.append(cfg.OUTPUT_DIR)
    print(write_report(folders, f"{output}/report", reference="cd_buffer"))


if __name__ == "__main__":
    main(*sys.argv[1:])
