"""What the entries of detections.json add up to."""

from collections import Counter, OrderedDict

from ..storage.detections import Entry

_SHOWN = 5  # of classes, and of reasons
# An object that returns after so many others is counted again. Raising it costs memory on an endless input.
_REMEMBERED = 20_000


class Tally:
    def __init__(self, threshold: float, cut: float) -> None:
        """Detections are drawn above `threshold`, and stored from `cut`."""
        self.threshold, self.cut = threshold, cut
        self.frames = self.unreadable = self.dropped = 0
        self.tracked = 0  # frames with a track id
        self.weak = 0  # detections at or below the threshold
        self.classes: Counter[str] = Counter()  # detections above the threshold
        self.objects: Counter[str] = Counter()  # tracks that rose above it, by their latest class
        self._class_of: OrderedDict[tuple[str | None, int], str] = OrderedDict()  # by video and track
        # Above 0 if most tracks are faint. The faintest boxes are mostly noise, and count least.
        self.faintness = 0.0
        self.corrections: Counter[str] = Counter()  # frames with each
        self.reasons: Counter[str] = Counter()  # frames without any

    def add(self, entry: Entry) -> None:
        self.dropped += entry.get("dropped", 0)
        if "error" in entry:
            self.unreadable += 1
            return
        self.frames += 1
        self.tracked += any("track_id" in detection for detection in entry["detections"])
        for detection in entry["detections"]:
            if "track_id" in detection and (own := detection.get("model_score")):
                self.faintness += -1 if own > self.threshold else own / self.threshold
            if detection["score"] > self.threshold:
                self.classes[detection["class"]] += 1
                if "track_id" in detection:
                    self._see((entry.get("video"), detection["track_id"]), detection["class"])
            else:
                self.weak += 1
        self.corrections.update(entry["corrections"])
        if not entry["corrections"]:
            self.reasons[entry["reason"]] += 1

    def frames_text(self) -> str:
        others = {"unreadable": self.unreadable, "dropped to keep up with the input": self.dropped}
        return ", ".join([str(self.frames), *(f"{count} {what}" for what, count in others.items() if count)])

    def detections_text(self) -> str:
        return f"{self.classes.total()} with a score above {self.threshold:g}{_by_class(self.classes)}"

    def objects_text(self) -> str:
        return f"{self.objects.total()}{_by_class(+self.objects)}"

    def method_text(self) -> str:
        parts = [f"followed objects on {self._share(self.tracked)}"] if self.tracked else []
        parts += [f"{name} on {self._share(count)}" for name, count in self.corrections.most_common()]
        if self.reasons:
            why = "; ".join(reason for reason, _ in self.reasons.most_common(_SHOWN))
            who = "its corrections of the picture " if self.tracked else ""
            parts.append(f"{who}stood aside on {self._share(self.reasons.total())} ({why})")
        return ", ".join(parts)

    def _see(self, track: tuple[str | None, int], name: str) -> None:
        if track in self._class_of:
            self.objects[self._class_of.pop(track)] -= 1
        self.objects[name] += 1
        self._class_of[track] = name
        if len(self._class_of) > _REMEMBERED:
            self._class_of.popitem(last=False)

    def _share(self, count: int) -> str:
        share = count / self.frames
        rounded = "under 1%" if share < 0.01 else "over 99%" if 0.99 < share < 1 else f"{share:.0%}"
        return f"{rounded} of frames"


def _by_class(counts: Counter[str]) -> str:
    listed = [f"{name} {count}" for name, count in counts.most_common(_SHOWN)]
    return f" ({', '.join(listed)}{', ...' if len(counts) > _SHOWN else ''})" if listed else ""
