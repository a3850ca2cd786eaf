"""What a predictor tells its user about the latest frame."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Status:
    corrections: tuple[str, ...]  # empty where the source model answered
    reason: str

    def __str__(self) -> str:
        doing = f"Correcting {', '.join(self.corrections)}" if self.corrections else "Standing aside"
        return f"{doing}: {self.reason}."
