"""Our datasets in Detectron2's own loaders."""

import copy
import re
from typing import Any

from detectron2.config import CfgNode
from detectron2.data import DatasetMapper
from detectron2.data import transforms as T

from ..config.loading import SHIPPED, seed_of
from .builtin import BUILTINS
from .frames import read_frame
from .loading import register_datasets
from .stream import to_model_format, to_tensor


class FrameMapper(DatasetMapper):
    """Detectron2's mapper, for records that are cropped, resized or given weather as they are read.

    Making one registers the config's datasets, whatever their `+options`.
    """

    def __init__(self, cfg: CfgNode, is_train: bool = True, **settings: Any) -> None:
        super().__init__(cfg, is_train, **settings)
        self.seed = seed_of(cfg)
        register_datasets((*cfg.DATASETS.TRAIN, *cfg.DATASETS.TEST))

    def __call__(self, record: dict[str, Any]) -> dict[str, Any]:
        if not record.keys() & {"operations", "scene_seed"}:
            return super().__call__(record)
        sample = T.AugInput(to_model_format(read_frame(record, self.seed), self.image_format))
        transforms = self.augmentations(sample)
        record = copy.deepcopy(record) | {"image": to_tensor(sample.image)}
        if self.is_train and "annotations" in record:
            self._transform_annotations(record, transforms, sample.image.shape[:2])
        record.pop("annotations", None)
        return record


def register_shipped_datasets() -> None:
    """The built-in names, and the variants of them that the shipped configs name."""
    texts = "".join(path.read_text() for path in SHIPPED.rglob("*.yaml"))
    variants = [found[0] for found in re.finditer(r"([\w.]+)\+[\w.+=]+", texts) if found[1] in BUILTINS]
    register_datasets([*BUILTINS, *variants])
