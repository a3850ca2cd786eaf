"""What the predictor returns."""

from typing import Any

from detectron2.structures import Instances

from ..modeling.detector import frame_outputs, with_frame_outputs


class Detections(Instances):
    """Instances that also answer to the keys of DefaultPredictor's dict, as in `found["instances"]`."""

    @classmethod
    def of(cls, found: Instances) -> Instances:
        return with_frame_outputs(cls(found.image_size, **found.get_fields()), frame_outputs(found))

    def __getitem__(self, item: Any) -> Any:
        return self._outputs()[item] if isinstance(item, str) else super().__getitem__(item)

    def __contains__(self, key: str) -> bool:
        return key in self._outputs()

    def _outputs(self) -> dict[str, Any]:
        return {"instances": self, **frame_outputs(self)}
