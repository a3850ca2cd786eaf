"""Follows objects along a stream. Every process keeps the same tracks, from all processes' frames."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from detectron2.structures import Instances
from detectron2.utils import comm
from torch import Tensor

from ..methods.adapter import Adapter
from ..methods.restoration import as_bgr
from ..modeling.detector import original_size
from ..modeling.selection import min_score
from ..tensor_files import prefixed, under
from ..tracking import Followed, Follower, Glimpse, LookAhead
from ..tracking.sightings import SIGHTING
from .stream_log import Detections, from_rows, to_rows


class StreamTracking:
    def __init__(self, adapter: Adapter) -> None:
        self._adapter = adapter
        self._follower = Follower(min_score(adapter.model))
        self._ahead: LookAhead[int] = LookAhead(adapter.cfg.TTA.LOOK_AHEAD or 0)

    def followed(self, inputs: Mapping[int, dict[str, Any]], detect: Callable[[], Detections]) -> Detections:
        """The batch's detections, and any earlier ones that the batch has revised.

        `inputs` are this process's, by record index. `detect` gives the detections of all processes.
        """
        own = {index: self._glimpse(entry) for index, entry in inputs.items()}
        glimpses = {index: each for share in comm.all_gather(own) for index, each in share.items()}
        passages = self._follower.passages(list(glimpses.values()))
        self._adapter.set_min_score(self._follower.lowest_score(passages))
        detections, final = detect(), []
        for (index, glimpse), passage in zip(glimpses.items(), passages, strict=True):
            found = from_rows(detections[index], glimpse.size)
            final += self._ahead.push(index, self._follower.follow(found, glimpse, passage))
        # Those that still wait count as they stand, since the stream may end here.
        return {index: to_rows(each.result()) for index, each in (*final, *self._ahead.so_far())}

    def state(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        tensors, values = self._follower.state()
        waiting = []
        for index, each in self._ahead.waiting:
            assert each.sightings is not None
            tensors |= prefixed("waiting", {str(index): torch.tensor(each.sightings.view("f8"))})
            waiting.append([index, each.found.image_size, each.seconds])
        return tensors, values | {"waiting": waiting}

    def load_state(self, tensors: dict[str, Tensor], values: dict[str, Any]) -> None:
        self._follower.load_state(tensors, values)
        for index, size, seconds in values["waiting"]:
            sightings = under("waiting", tensors)[str(index)].numpy().view(SIGHTING)
            no_boxes: Instances = from_rows(torch.empty(0, 6), tuple(size))  # the sightings hold them all
            self._ahead.waiting.append((index, Followed(no_boxes, sightings, self._follower.cut, seconds)))

    def _glimpse(self, entry: dict[str, Any]) -> Glimpse:
        picture = Glimpse.of(as_bgr(entry["image"], self._adapter.model.input_format))
        return Glimpse(picture.grey, original_size(entry))
