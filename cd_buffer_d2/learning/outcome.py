"""What a run of `learn` came to."""

from dataclasses import dataclass, field
from typing import Any

from .judge import ClassVerdict, Verdict
from .scoring import Scores

NO_GUARD = "It has no guard: it runs on any frame, by day and on other cameras too, where it may do worse."


@dataclass(frozen=True)
class Outcome:
    verdict: Verdict
    frames: int
    held_out: int
    objects: dict[str, int]  # the sure labels of the classes that were taught
    steps: int
    recognised: float  # the share of the held-out frames that the others' appearance would have admitted
    conditions: list[str]  # in the state, by their footage
    state: str  # the paths of the results
    model: str
    scores: Scores | None  # with --labels
    onnx: str | None = None  # with --export
    settings: dict[str, Any] = field(default_factory=dict)  # that the run was given

    @property
    def gained(self) -> bool:
        return self.verdict.objection is None

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "Outcome":
        verdict = _paired(content["verdict"])
        classes = {name: ClassVerdict(**_paired(each)) for name, each in verdict.pop("classes", {}).items()}
        scores = content["scores"] and Scores(**content["scores"])
        parts: dict[str, Any] = {"verdict": Verdict(**verdict, classes=classes), "scores": scores}
        return cls(**{name: value for name, value in content.items() if name != "version"} | parts)

    def rows(self) -> dict[str, str]:
        """For the terminal and the page."""
        labels = "the true labels" if self.settings.get("--train-labels") else "the teacher's labels"
        rows = {
            "Footage": f"{self.frames} frames, of which {self.held_out} were held out; {self.steps} steps",
            "Taught": ", ".join(f"{name} {count}" for name, count in self.objects.items()) or "no class",
            "Judge": f"AP50 on {labels} {_change(self.verdict.on_teachers_tracks)}, "
            f"on the model's own {_change(self.verdict.on_own_tracks)}",
        }
        classes = self.verdict.classes
        rows |= {f"  {name}": _described(each) for name, each in classes.items()}
        if not self.gained and any(each.gains and not each.is_harmed for each in classes.values()):
            rows["Next"] = "Some classes gained. If you need only those, name them with --classes"
        if scores := self.scores:
            rows["Labelled"] = f"AP50 {_change((scores.before, scores.after))}"
            if scores.student != scores.after:
                rows["Labelled"] += f"; the student on every frame, {scores.student:.1f}"
        used = f"for frames like those of {', '.join(self.conditions)}"
        rows["State"] = f"{self.state}, {used if self.conditions else 'which changes nothing'}"
        if self.gained and self.recognised < 0.9:
            rows["State"] += f". The light varies: it may fit only {self.recognised:.0%} of new frames"
        rows["Model"] = f"{self.model}. {NO_GUARD if self.conditions else 'Its weights are as they were.'}"
        if self.onnx:
            rows["ONNX"] = f"{self.onnx}, which matched the PyTorch model on held-out frames"
        return rows


def _paired(content: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(value) if isinstance(value, list) else value for name, value in content.items()}


def _described(own: ClassVerdict) -> str:
    text = "AP50 {}; boxes with no label {} -> {}".format(_change(own.on_labels), *own.false_boxes)
    if own.cut:
        text += f"; from {own.cut}, precision {own.precision:.0%} and recall {own.recall:.0%}"
    return text


def _change(pair: tuple[float, float] | None) -> str:
    return "unknown" if pair is None else "{:.1f} -> {:.1f}".format(*pair)
