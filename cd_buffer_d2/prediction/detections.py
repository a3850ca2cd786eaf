"""What the predictor returns, and the same for the library supervision."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from detectron2.structures import Instances

from ..modeling.detector import frame_outputs, with_frame_outputs
from .findings import masks_of


class Detections(Instances):
    """Instances that also answer to the keys of DefaultPredictor's dict, as in `found["instances"]`."""

    @classmethod
    def of(cls, found: Instances, class_names: Sequence[str]) -> Instances:
        detections = cls(found.image_size, **found.get_fields())
        detections._class_names = class_names
        return with_frame_outputs(detections, frame_outputs(found))

    def to(self, *args: Any, **kwargs: Any) -> Instances:
        return self.of(super().to(*args, **kwargs), self._class_names)

    def __getitem__(self, item: Any) -> Any:
        if isinstance(item, str):
            return self._outputs()[item]
        return self.of(super().__getitem__(item), self._class_names)

    def __contains__(self, key: str) -> bool:
        return key in self._outputs()

    def _outputs(self) -> dict[str, Any]:
        return {"instances": self, **frame_outputs(self)}


def to_supervision(instances: Instances) -> Any:
    """supervision's `Detections`, with ids, masks, and in `data` "class_name", "seen" and "model_score"."""
    import supervision  # which only its users have

    found = instances.to("cpu")
    data: dict[str, Any] = {}
    if found.has("seen"):
        data |= {"seen": found.seen.numpy(), "model_score": found.model_scores.numpy()}
    if isinstance(found, Detections):
        data["class_name"] = np.array(
            [found._class_names[index] for index in found.pred_classes.tolist()], str
        )
    return supervision.Detections(
        xyxy=found.pred_boxes.tensor.numpy(),
        mask=masks_of(found) if found.has("pred_masks") else None,
        confidence=found.scores.numpy(),
        class_id=found.pred_classes.numpy(),
        tracker_id=found.track_ids.numpy() if found.has("track_ids") else None,
        data=data,
    )
