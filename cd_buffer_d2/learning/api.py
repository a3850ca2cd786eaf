"""`cd-buffer learn` as a function."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from detectron2.config import CfgNode

from ..config.bounds import check_device
from ..modeling.model_config import load_any_config
from ..storage.run_folder import Mode

if TYPE_CHECKING:
    from .outcome import Outcome


def learn(
    model: CfgNode | str | Path,
    footage: str | Path,
    output: str | Path,
    *,
    classes: Sequence[str | int] = (),
    teacher: str | Path | None = None,
    teacher_weights: str | Path | None = None,
    state: str | Path | None = None,
    labels: str | Path | None = None,
    train_labels: str | Path | None = None,
    keep: str | Path | None = None,
    name: str | None = None,
    export: str | None = None,
    minutes: float | None = None,
    frames: int | None = None,
    steps: int | None = None,
    mode: Mode = "new",
    overrides: Sequence[Any] = (),
) -> "Outcome":
    """Learn from a camera's unlabelled footage. `AdaptivePredictor.load` takes the outcome's `state`.

    The arguments are the command's flags. The outcome also has `gained`, and the path of the plain `model`.

    Args:
        model: a config, which is not changed; or whatever --config-file or --model takes.
        footage: whatever --input takes.
        classes: the only ones to learn, by name or index.
        mode: "resume" goes on with the run in `output`, and "overwrite" replaces it.
        overrides: KEY VALUE pairs for the config, such as ["MODEL.WEIGHTS", "your.pth"].
    """

    from .job import LearningJob, run_job  # which loads FFmpeg

    def configure() -> CfgNode:
        pairs = [*overrides, *(["MODEL.KEPT_CLASSES", tuple(classes)] if classes else [])]
        check_device(cfg := load_any_config(model, pairs))
        return cfg

    paths = {"teacher": teacher, "teacher_weights": teacher_weights, "state": state, "labels": labels}
    paths |= {"train_labels": train_labels, "keep": keep, "name": name, "export": export}
    names: dict[str, Any] = {key: str(path) for key, path in paths.items() if path is not None}
    job = LearningJob(
        str(footage), str(output), minutes=minutes, frames=frames, steps=steps, mode=mode, **names
    )
    return run_job(job, configure)
