"""Detector checkpoints: loaded strictly and saved atomically."""

import os
import pickle
from pathlib import Path
from typing import Any

import torch
from detectron2.checkpoint import DetectionCheckpointer
from safetensors import SafetensorError

from ...errors import UserError
from ...files import atomic_path, write_text
from ..detector import COUNTER
from .files import check_plain_pickle, read_checkpoint, with_model_entry

_UNREADABLE = (
    SafetensorError,
    RuntimeError,
    EOFError,
    pickle.UnpicklingError,
    OSError,
    KeyError,
    TypeError,
    IndexError,
)


class StrictCheckpointer(DetectionCheckpointer):
    """Refuses what Detectron2 only warns about: missing, surplus and misshapen tensors."""

    def load(self, path: str, *args: Any, **kwargs: Any) -> dict[str, Any]:
        if "://" not in path and not Path(path.partition("?")[0]).is_file():
            raise UserError(
                f"MODEL.WEIGHTS: there is no file '{path}'. Give the detector's checkpoint, "
                "or train one with `cd-buffer train`."
            )
        self._path = path
        try:
            return super().load(path, *args, **kwargs)
        except _UNREADABLE as error:
            cause = str(error).strip().partition("\n")[0] or type(error).__name__
            raise UserError(
                f"Cannot read the checkpoint {path} ({cause}). Copy or download it again."
            ) from error

    def _load_file(self, filename: str) -> dict[str, Any]:
        if filename.endswith(".pkl"):
            with self.path_manager.open(filename, "rb") as file:
                check_plain_pickle(file, filename)
        return super()._load_file(filename)

    def _torch_load(self, filename: str) -> dict[str, Any]:
        return with_model_entry(read_checkpoint(filename), set(self.model.state_dict()), filename)

    def _load_model(self, checkpoint: dict[str, Any]) -> None:
        self._check(super()._load_model(checkpoint))

    def _check(self, report: Any) -> None:
        shapes = report.incorrect_shapes
        misshapen = {key for key, _, _ in shapes}
        problems = {
            "of another shape": [f"{key} {saved} instead of {wanted}" for key, saved, wanted in shapes],
            "missing": [key for key in report.missing_keys if key not in misshapen],
            # Old checkpoints repeat the normalisation, which Detectron2 takes from the config.
            "not in the model": [
                key for key in report.unexpected_keys if key not in ("pixel_mean", "pixel_std")
            ],
        }
        found = [
            f"{len(keys)} {kind}, such as {keys[0]}"
            for kind, listed in problems.items()
            if (keys := [key for key in listed if not key.endswith(COUNTER)])
        ]
        if found:
            other_classes = any("cls_score" in key for key in misshapen)
            mend = "MODEL.ROI_HEADS.NUM_CLASSES" if other_classes else "config"
            raise UserError(
                f"{self._path} does not fit the model. Tensors: {'; '.join(found)}. "
                f"Use the {mend} that it was trained with."
            )

    def save(self, name: str, **extra: Any) -> None:
        if not self.save_to_disk:
            return
        parts = {"model": self.model, **self.checkpointables}
        with atomic_path(os.path.join(self.save_dir, f"{name}.pth")) as scratch:
            try:
                torch.save({key: part.state_dict() for key, part in parts.items()} | extra, scratch)
            except RuntimeError as error:
                raise OSError(f"Cannot write {name}.pth in {self.save_dir}. Is the disk full?") from error
        write_text(os.path.join(self.save_dir, "last_checkpoint"), f"{name}.pth")


class BackboneCheckpointer(StrictCheckpointer):
    """For the start of training: weights such as ImageNet's may lack the heads, but must fill the trunk."""

    def _check(self, report: Any) -> None:
        trunk = getattr(self.model.backbone, "bottom_up", self.model.backbone)
        unfilled = {*report.missing_keys, *(key for key, _, _ in report.incorrect_shapes)}
        kernels = {parameter for parameter in trunk.parameters() if parameter.ndim > 1}
        lacking = [
            name for name, value in self.model.named_parameters() if name in unfilled and value in kernels
        ]
        if lacking:
            raise UserError(
                f"{self._path} lacks {len(lacking)} of the backbone's weights, such as {lacking[0]}. "
                "Give weights of this architecture, or MODEL.WEIGHTS '' to train from scratch."
            )
        self._log_incompatible_keys(report)
