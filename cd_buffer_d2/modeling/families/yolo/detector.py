"""What only a checkpoint of Ultralytics can do: run in the runtime unasked, and go back to its library."""

import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from detectron2.config import CfgNode
from torch import nn

from ....errors import UserError
from ...detector import RECORD, StockPredictor, plain_weights, save_checkpoint
from ...runtime import Part, open_session
from ..library import LibraryDetector
from .checkpoint import Yolo


class YoloDetector(LibraryDetector):
    runtime_unasked = True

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

    def show_every_class(self) -> None:
        super().show_every_class()
        self.module.every_class = True

    def export(self, cfg: CfgNode, folder: Path, record: dict[str, Any]) -> Path:
        fresh = _stock(cfg.MODEL.SPEC)  # a checkpoint holds the layers' classes, and ours must stay out
        fresh.model.load_state_dict(fresh.model.state_dict() | plain_weights(self.module.network))
        fresh.model.names = dict(enumerate(record["class_names"]))
        size = self.module.size
        settings = fresh.ckpt.get("train_args", {}) | {"imgsz": size if size[0] != size[1] else size[0]}
        own = {"model": fresh.model, "ema": None, "optimizer": None, "train_args": settings, RECORD: record}
        return save_checkpoint(fresh.ckpt | own, folder / "model.pt")  # its `save` would round to 16 bits

    @torch.no_grad()
    def export_onnx(self, exported: Path, frames: list[np.ndarray]) -> Path:
        """Beside what `export` wrote. It must give this model's outputs on these BGR frames."""
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=exported.parent) as scratch:
            yolo, threads = _stock(shutil.copy(exported, scratch)), torch.get_num_threads()
            written = Path(yolo.export(format="onnx", dynamic=True, simplify=False))  # that needs a package
            torch.set_num_threads(threads)
            session = open_session(written.read_bytes())
            for frame in frames:
                batch = self.module.letterboxed([torch.from_numpy(frame).permute(2, 0, 1).flip(0)])
                ours = self.module.outputs(batch.to(self.device))[0].cpu().numpy()
                theirs = session.run(None, {"images": batch.contiguous().numpy()})[0]
                if self.module.selects:  # the order of its rows turns on the last digit, so only scores count
                    ours, theirs = ours[..., 4], theirs[..., 4]
                if ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=1e-2, atol=2e-3):
                    raise UserError(f"The ONNX file differs from {exported}. Add --resume, without --export.")
            return written.replace(exported.with_suffix(".onnx"))

    def stock_predictor(self, cfg: CfgNode) -> StockPredictor:
        yolo, threads = _stock(cfg.MODEL.SPEC), torch.get_num_threads()
        settings = {"conf": self.cut, "imgsz": self.module.size, "device": self.device, "verbose": False}

        def predict(frame: np.ndarray) -> Any:
            found = yolo.predict(frame, **settings)
            torch.set_num_threads(threads)  # its first call sets a number of its own for the process
            return found

        return predict


def _stock(path: str | Path) -> Any:
    from ultralytics import YOLO

    return YOLO(Path(path).resolve())
