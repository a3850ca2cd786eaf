"""What only a checkpoint of Ultralytics can do: run in the runtime unasked, and go back to its library."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from detectron2.config import CfgNode
from torch import nn

from ....errors import UserError
from ....storage.files import atomic_path
from ...detector import StockPredictor, plain_weights
from ...runtime import Part
from ..library import LibraryDetector
from .checkpoint import Yolo


class YoloDetector(LibraryDetector):
    runtime_unasked = True
    usual_cut = 0.25

    @classmethod
    def claims(cls, model: Any) -> bool:
        parts = model.modules() if isinstance(model, nn.Module) else ()
        # YOLO(...) is a module too, but putting it in eval mode would start a training run.
        if any(kind.__module__ == "ultralytics.engine.model" for part in parts for kind in type(part).mro()):
            raise UserError(
                "An Ultralytics YOLO object does not have torchvision's convention. Give its file, "
                "as in --model yolo11n.pt or AdaptivePredictor('yolo11n.pt')."
            )
        return isinstance(model, Yolo)

    def runtime_parts(self, fast: bool) -> list[Part]:
        return [Part(self.module, "outputs")]

    def export(self, cfg: CfgNode, folder: Path) -> Path:
        fresh = _stock(cfg)  # a checkpoint holds the layers' classes, and ours must stay out
        fresh.model.load_state_dict(fresh.model.state_dict() | plain_weights(self.module.network))
        with atomic_path(
            path := folder / "model.pt"
        ) as scratch:  # the library's `save` would round to 16 bits
            torch.save(fresh.ckpt | {"model": fresh.model, "ema": None, "optimizer": None}, scratch)
        return path

    def stock_predictor(self, cfg: CfgNode) -> StockPredictor:
        yolo, threads = _stock(cfg), torch.get_num_threads()
        settings = {"conf": self.cut, "imgsz": self.module.size, "device": self.device, "verbose": False}

        def predict(frame: np.ndarray) -> Any:
            found = yolo.predict(frame, **settings)
            torch.set_num_threads(
                threads
            )  # its first call chooses a number of its own, for the whole process
            return found

        return predict


def _stock(cfg: CfgNode) -> Any:
    from ultralytics import YOLO

    return YOLO(Path(cfg.MODEL.SPEC).resolve())
