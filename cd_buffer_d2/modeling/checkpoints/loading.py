"""Detector checkpoints: loaded strictly and saved atomically."""

import logging
import os
import pickle
from typing import Any

import torch
from detectron2.checkpoint import DetectionCheckpointer
from detectron2.config import CfgNode
from safetensors import SafetensorError

from ...config.loading import decisive_settings
from ...errors import UserError, unknown_name
from ...storage.files import atomic_path, write_text
from ..detector import COUNTER
from .files import check_plain_pickle, read_checkpoint, with_model_entry
from .hub import weights_file

logger = logging.getLogger(__name__)

_MATCH_NAMES = "matching_heuristics=True"
# What weights take for granted, and no tensor's shape shows.
_CONVENTIONS = ("INPUT.FORMAT", "MODEL.PIXEL_MEAN", "MODEL.PIXEL_STD", "MODEL.RESNETS.STRIDE_IN_1X1")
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

    # What may follow a question mark in MODEL.WEIGHTS.
    options: tuple[str, ...] = ("matching_heuristics=False", _MATCH_NAMES)

    def load(self, path: str, *args: Any, **kwargs: Any) -> dict[str, Any]:
        name, _, query = path.partition("?")
        for option in filter(None, query.split("&")):
            if option not in self.options:
                raise unknown_name("option of MODEL.WEIGHTS", option, self.options)
        self._path = path
        file = name if "://" in name else str(weights_file(name))
        try:
            return super().load(f"{file}?{_MATCH_NAMES}" if _MATCH_NAMES in query else file, *args, **kwargs)
        except _UNREADABLE as error:
            cause = str(error).strip().partition("\n")[0] or type(error).__name__
            raise UserError(
                f"Cannot read the checkpoint {path} ({cause}). Copy or download it again."
            ) from error

    def load_for(self, cfg: CfgNode, path: str) -> None:
        """Load the weights alone. The checkpoints of `cd-buffer train` tell what they were trained with."""
        trainer = self.load(path, checkpointables=[]).get("trainer")
        trained = trainer.get("settings", {}) if isinstance(trainer, dict) else {}
        present = decisive_settings(cfg)
        keys = [key for key in _CONVENTIONS if trained.get(key, present[key]) != present[key]]
        if keys and not cfg.MODEL.LAZY_CONFIG:
            logger.warning(
                "%s was trained with %s. Under this config's values its detections may be nonsense.",
                path,
                " ".join(as_override(key, trained[key]) for key in keys),
            )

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
            setting = "MODEL.ROI_HEADS.NUM_CLASSES" if other_classes else "config"
            mend = f"Use the {setting} that it was trained with."
            if {name for name, _ in self.model.named_parameters()} <= set(report.missing_keys):
                mend += " If it is only a backbone, first train a detector from it with `cd-buffer train`."
            raise UserError(f"{self._path} does not fit the model. Tensors: {'; '.join(found)}. {mend}")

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


def as_override(key: str, value: Any) -> str:
    """As it is typed in a shell."""
    return f'{key} "{value}"' if isinstance(value, list) else f"{key} {value}"
