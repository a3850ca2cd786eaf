"""Trains the model's vectors: its norms' scales and shifts, and its biases.

They are too few to learn a teacher's single mistakes by heart, so the student can pass its teacher.
"""

import time
from collections.abc import Sequence
from pathlib import Path
from threading import Event
from typing import Any

import numpy as np
import torch
from detectron2.config import CfgNode
from detectron2.structures import Boxes, Instances
from torch import Tensor, nn
from tqdm import tqdm

from ..config.loading import seed_of
from ..data.configured import stream_mapper
from ..errors import UserError
from ..modeling import Detector
from ..modeling.building import seeded_draws
from ..modeling.families.module.loss import NO_GRADIENTS
from ..storage.formats import STUDENT
from ..storage.tensor_files import prefixed, under
from .boxes import BOX
from .folder import if_whole
from .lessons import Lesson
from .teacher import for_boxes

LEARNING_RATE = 4e-3  # at its peak. Raising it fits the labels sooner, and their mistakes too.
_WARM_UP_STEPS = 5
SAVE_SECONDS = 10.0


class Student:
    def __init__(self, cfg: CfgNode, source_model: Detector) -> None:
        self._model = for_boxes(source_model, every_class=True).float()
        self._vectors = {name: value for name, value in self._model.named_parameters() if value.ndim == 1}
        if not self._vectors:
            raise UserError(NO_GRADIENTS)
        for vector in self._vectors.values():
            vector.requires_grad_(True)
        self._optimizer = torch.optim.Adam(self._vectors.values(), betas=(0.8, 0.99))
        self._mapper, self._seed = stream_mapper(cfg), seed_of(cfg)
        self.steps, self._seconds = 0, 0.0

    def check_gradients(self, frame: np.ndarray) -> None:
        """Refuse a model that cannot learn, before the teacher's long work."""
        with seeded_draws(self._seed, self._model.device):
            self._loss_on(frame, np.zeros(0, BOX))

    def train(
        self, lessons: Sequence[Lesson], steps: int, seconds: float, checkpoint: Path, stop: Event
    ) -> dict[str, Tensor]:
        """The weights after so many steps or seconds, whichever end first. The lessons take turns."""
        if stored := if_whole(STUDENT, checkpoint):
            self._load(*stored)
        start, saved = time.monotonic() - self._seconds, time.monotonic()
        shape = "{l_bar}{bar}| {elapsed}<{remaining}"
        with tqdm(desc="Training", total=1, bar_format=shape, leave=False, disable=None) as bar:
            while (done := max(self.steps / steps, self._seconds / seconds)) < 1 and not stop.is_set():
                bar.update(done - bar.n)
                rate = LEARNING_RATE * min((self.steps + 1) / _WARM_UP_STEPS, 1) * (1 - done)
                self._step(lessons[self.steps % len(lessons)], rate)
                self.steps, self._seconds = self.steps + 1, time.monotonic() - start
                if time.monotonic() - saved >= SAVE_SECONDS:
                    self._save(checkpoint)
                    saved = time.monotonic()
        self._save(checkpoint)
        if stop.is_set():
            raise KeyboardInterrupt
        return {name: vector.detach().cpu().clone() for name, vector in self._vectors.items()}

    def _step(self, lesson: Lesson, rate: float) -> None:
        random = np.random.default_rng([self._seed, self.steps])  # so that a resumed run draws the same
        with seeded_draws(int(random.integers(2**31)), self._model.device):
            loss = self._loss_on(*lesson(random))
        if loss is None or not loss.isfinite():
            return
        loss.backward()
        if nn.utils.clip_grad_norm_(self._vectors.values(), 1.0).isfinite():
            self._optimizer.param_groups[0]["lr"] = rate
            self._optimizer.step()
        self._optimizer.zero_grad()

    def _loss_on(self, picture: np.ndarray, labels: np.ndarray) -> Tensor | None:
        image = self._mapper.prepare(picture)["image"]
        labels["box"] *= np.tile(np.divide(image.shape[:0:-1], picture.shape[1::-1]), 2)
        boxes, classes, scores = (torch.tensor(labels[name].copy()) for name in ("box", "label", "score"))
        truth = Instances(image.shape[1:], gt_boxes=Boxes(boxes), gt_classes=classes, gt_scores=scores)
        return self._model.training_loss(image, truth, self._model.all_classes)

    def _save(self, path: Path) -> None:
        tensors = prefixed("weights", self._vectors)
        for index, moments in self._optimizer.state_dict()["state"].items():
            tensors |= prefixed(f"optimizer/{index}", moments)
        STUDENT.save(path, tensors, {"steps": self.steps, "seconds": self._seconds})

    @torch.no_grad()
    def _load(self, tensors: dict[str, Tensor], header: dict[str, Any]) -> None:
        for name, vector in self._vectors.items():
            vector.copy_(tensors[f"weights/{name}"])
        state = {n: own for n in range(len(self._vectors)) if (own := under(f"optimizer/{n}", tensors))}
        self._optimizer.load_state_dict(self._optimizer.state_dict() | {"state": state})
        self.steps, self._seconds = header["steps"], header["seconds"]
