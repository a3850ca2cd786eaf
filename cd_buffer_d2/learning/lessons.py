"""What a student is shown in one step: new labels, or pictures on which it must stay as it was."""

from collections.abc import Callable, Sequence

import numpy as np

from ..boxes import ious
from ..data import Dataset, read_frame
from ..errors import UserError
from ..modeling.detector import IGNORED
from .boxes import BOX, SAME_BOX, sure
from .footage import HELD_OUT
from .judge import MIN_TRUE_OBJECTS
from .labels import Boxes, joined
from .mosaics import Mosaics
from .teacher import Observer

Lesson = Callable[[np.random.Generator], tuple[np.ndarray, np.ndarray]]  # a BGR picture and its labels


class TrueLabels:
    """The user's own. One frame in HELD_OUT is the judge's, and crowds teach nothing."""

    def __init__(self, dataset: Dataset) -> None:
        self.records = dataset.records
        self.taught: Boxes = {}
        for index, record in enumerate(dataset.records):
            boxes = record["annotations"]
            rows = [(x["bbox"], IGNORED if x["iscrowd"] else 1, x["category_id"], 0, True) for x in boxes]
            self.taught[index] = np.array(rows, BOX)
        order = sorted(self.taught, key=lambda index: len(sure(self.taught[index])))  # both sides get objects
        self.held_out = {index: self.taught.pop(index) for index in order[HELD_OUT // 2 :: HELD_OUT]}
        if (count := len(sure(joined(self.held_out)))) < MIN_TRUE_OBJECTS:
            raise UserError(
                f"--train-labels has too few frames: those that are held out have {count} objects, and the "
                f"judge needs {MIN_TRUE_OBJECTS}. Label some more."
            )

    def frame(self, index: int) -> np.ndarray:
        return read_frame(self.records[index])


def teaching(mosaics: Mosaics, taught: Sequence[int], source: Observer) -> Lesson:
    """The other classes are held to the scores that the source model gives them."""

    def draw(random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        picture, labels = mosaics.draw(random)
        others = source(picture)
        misnamed = (ious(others["box"], sure(labels)["box"]) > SAME_BOX).any(1)
        return picture, np.concatenate([labels, others[~misnamed & ~np.isin(others["label"], taught)]])

    return draw


def rehearsing(pictures: Sequence[Callable[[], np.ndarray]], model: Observer) -> Lesson:
    """Whole pictures, with this model's own scores as the labels."""

    def draw(random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        picture = pictures[int(random.integers(len(pictures)))]()[:, :: random.choice([-1, 1])].copy()
        return picture, model(picture)

    return draw
