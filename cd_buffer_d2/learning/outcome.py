"""What a run of `learn` came to."""

from dataclasses import dataclass
from typing import Any

from .judge import Verdict
from .scoring import Scores

NO_GUARD = "It has no guard: it runs on any frame, by day and on other cameras too, where it may do worse."


@dataclass(frozen=True)
class Outcome:
    verdict: Verdict
    frames: int
    held_out: int
    objects: dict[str, int]  # tracks with a sure label, by class
    steps: int
    recognised: float  # the share of the held-out frames that the others' appearance would have admitted
    conditions: list[str]  # in the state, by their footage
    state: str  # the paths of the results
    model: str
    scores: Scores | None  # with --labels

    @property
    def gained(self) -> bool:
        return self.verdict.objection is None

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "Outcome":
        pairs = {name: pair and tuple(pair) for name, pair in content["verdict"].items()}
        parts: dict[str, Any] = {
            "verdict": Verdict(**pairs),
            "scores": content["scores"] and Scores(**content["scores"]),
        }
        return cls(**{name: value for name, value in content.items() if name != "version"} | parts)

    def rows(self) -> dict[str, str]:
        """For the terminal and the page."""
        rows = {
            "Footage": f"{self.frames} frames, of which {self.held_out} were held out; {self.steps} steps",
            "Tracks": ", ".join(f"{name} {count}" for name, count in self.objects.items()),
            "Judge": f"AP50 on the teacher's tracks {_change(self.verdict.on_teachers_tracks)}, "
            f"on the model's own {_change(self.verdict.on_own_tracks)}",
        }
        if scores := self.scores:
            rows["Labelled"] = f"AP50 {_change((scores.before, scores.after))}"
            if scores.student != scores.after:
                rows["Labelled"] += f"; the student on every frame, {scores.student:.1f}"
        used = f"for frames like those of {', '.join(self.conditions)}"
        rows["State"] = f"{self.state}, {used if self.conditions else 'which changes nothing'}"
        if self.gained and self.recognised < 0.9:
            rows["State"] += (
                f". The view or light varies: it may fit only {self.recognised:.0%} of new frames"
            )
        rows["Model"] = f"{self.model}. {NO_GUARD if self.gained else 'It has the weights it had before.'}"
        return rows


def _change(pair: tuple[float, float] | None) -> str:
    return "unknown" if pair is None else "{:.1f} -> {:.1f}".format(*pair)
