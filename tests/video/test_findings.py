"""What a model found, as JSON and as a picture."""

import json

import numpy as np
import pytest
import torch
from detectron2.evaluation.coco_evaluation import instances_to_coco_json
from detectron2.structures import Boxes, Instances
from pycocotools import mask as coco_mask

from cd_buffer_d2.prediction.findings import Findings
from cd_buffer_d2.prediction.tally import Tally
from cd_buffer_d2.video.lettering import label_picture

NAMES = ["car", "person"]


def instances(boxes=((10, 20, 50, 50), (60, 20, 90, 50)), scores=(0.9, 0.8), classes=(0, 1), **fields):
    known = {"scores": torch.tensor(scores), "pred_classes": torch.tensor(classes, dtype=torch.long)}
    return Instances((60, 100), pred_boxes=Boxes(torch.tensor(boxes)), **known, **fields)


def two_masks():
    masks = torch.zeros(2, 60, 100, dtype=torch.bool)
    masks[0, 25:45, 15:45] = masks[1, 25:45, 65:85] = True
    return masks


def drawn(outputs):
    canvas = np.zeros((60, 100, 3), np.uint8)
    Findings.of(outputs, NAMES).draw(canvas, 0.5)
    return canvas


def described(outputs):
    return json.loads(json.dumps(Findings.of(outputs, NAMES).as_json()))


def test_masks_and_keypoints_are_stored_as_detectron2_stores_them_for_coco():
    torch.manual_seed(0)
    found = instances(pred_masks=torch.rand(2, 60, 100) > 0.5, pred_keypoints=50 * torch.rand(2, 17, 3))
    ours = described({"instances": found})["detections"]
    for mine, theirs in zip(ours, instances_to_coco_json(found, 0), strict=True):
        assert mine["segmentation"] == theirs["segmentation"]
        assert mine["keypoints"] == pytest.approx(theirs["keypoints"], abs=1e-3)


def test_torchvisions_soft_masks_are_cut_at_a_half():
    soft = 0.2 + 0.6 * two_masks()[:, None]
    first, _ = described({"instances": instances(pred_masks=soft)})["detections"]
    assert (coco_mask.decode(first["segmentation"]) == two_masks()[0].numpy()).all()


def test_a_custom_heads_outputs_are_stored_or_reported(caplog):
    found = instances(pred_depth=torch.tensor([7.5, 2.0]), pred_huge=torch.zeros(2, 100, 100))
    _, person = described({"instances": found})["detections"]
    assert person == {"box": [60, 20, 90, 50], "score": 0.8, "class": "person", "pred_depth": 2.0}
    assert "pred_huge" in caplog.text


def test_a_frame_without_detections():
    found = instances(pred_masks=two_masks(), pred_keypoints=torch.zeros(2, 17, 3))[torch.tensor([False] * 2)]
    assert described({"instances": found}) == {"detections": []}
    assert not drawn({"instances": found}).any()


def test_each_mask_is_tinted_in_its_boxs_colour():
    canvas = drawn({"instances": instances(pred_masks=two_masks())})
    for inside, edge in (((35, 30), (49, 30)), ((35, 75), (49, 75))):
        assert canvas[inside] == pytest.approx(0.4 * canvas[edge], abs=1)
    assert (canvas[35, 30] != canvas[35, 75]).any() and not canvas[47, 30].any()


def test_a_track_id_is_stored_where_there_is_one():
    tracked, loose = described({"instances": instances(track_ids=torch.tensor([7, -1]))})["detections"]
    assert tracked == {"box": [10, 20, 50, 50], "score": 0.9, "class": "car", "track_id": 7}
    assert loose.keys() == {"box", "score", "class"}


def test_an_object_has_its_own_colour_and_its_id_in_its_label():
    first = drawn({"instances": instances(classes=(0, 0), track_ids=torch.tensor([7, 8]))})
    swapped = drawn({"instances": instances(classes=(1, 1), track_ids=torch.tensor([8, 7]))})
    assert (first[49, 30] != first[49, 75]).any() and (first[49, 30] == swapped[49, 75]).all()
    plate = label_picture("car #7 90%", 10, tuple(first[49, 30].tolist()), (0, 0, 0))
    assert (first[7:20, 10 : 10 + plate.shape[1]] == plate).all()


def test_the_tally_counts_an_object_once_under_its_last_class(monkeypatch):
    monkeypatch.setattr("cd_buffer_d2.prediction.tally._REMEMBERED", 3)
    tally = Tally(0.5, 0.05)
    for video, parked in (("a", "bus"), ("a", "car"), ("b", "car")):
        for _ in range(10):
            seen = [(parked, 1, 0.9), ("person", 10 + tally.frames // 2, 0.9), ("dog", 2, 0.4)]
            detections = [{"class": name, "track_id": track, "score": score} for name, track, score in seen]
            tally.add({"video": video, "corrections": [], "reason": "", "detections": detections})
    assert tally.objects_text() == "17 (person 15, car 2)" and len(tally._class_of) == 3


def test_seen_keypoints_are_joined():
    keypoints = torch.zeros(2, 17, 3)
    keypoints[0, 5], keypoints[0, 6] = torch.tensor([20, 35, 1]), torch.tensor([40, 35, 1])  # the shoulders
    keypoints[0, 7] = torch.tensor([20, 45, 0.01])
    canvas = drawn({"instances": instances(pred_keypoints=keypoints)})
    assert canvas[35, 20:41].any(axis=1).all() and not canvas[40:48, 15:25].any()


def test_panoptic_output_is_stored_in_cocos_form_and_drawn():
    ids = torch.zeros(60, 100, dtype=torch.int32)
    ids[25:45, 15:45], ids[52:] = 1, 300
    segments = [
        {"id": 1, "isthing": True, "category_id": 0, "score": 0.9},
        {"id": 300, "isthing": False, "category_id": 4},
    ]
    outputs = {"instances": instances(), "panoptic_seg": (ids, segments)}
    assert described(outputs)["segments_info"] == [
        {"id": 1, "category_id": 0, "isthing": True, "class": "car", "area": 600, "bbox": [15, 25, 30, 20]},
        {"id": 300, "category_id": 4, "isthing": False, "area": 800, "bbox": [0, 52, 100, 8]},
    ]
    assert (Findings.of(outputs, NAMES).segment_picture() @ [65536, 256, 1] == ids.numpy()).all()
    assert drawn(outputs)[56, 50].any() and not drawn(outputs)[51, 55].any()


def test_semantic_output_is_stored_by_class():
    logits = torch.zeros(3, 60, 100)
    logits[2, 30:] = 1
    _, road = described({"instances": instances(), "sem_seg": logits})["sem_seg"]
    assert road["category_id"] == 2
    assert coco_mask.toBbox(road["segmentation"]).tolist() == [0, 30, 100, 30]


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_the_stronger_label_lies_on_top(order):
    both = instances(boxes=((10, 20, 50, 50), (14, 14, 50, 50)))
    plate = np.s_[7:20, 10:45]
    assert (drawn({"instances": both[order]})[plate] == drawn({"instances": both[[0]]})[plate]).all()


@pytest.mark.parametrize("pair", ["éè", "жю", "λφ", "بت", "אב", "车人", "あい", "한글"])
def test_letters_of_many_scripts_are_drawn_and_not_as_one_empty_box(pair, caplog):
    first, second = (label_picture(letter, 16, (255,) * 3, (0,) * 3) for letter in pair)
    assert first.min() < 100 and not np.array_equal(first, second)
    assert not caplog.text


def test_the_tally_says_what_the_method_did():
    tally = Tally(0.5, 0.05)
    for corrections in [["contrast", "haze"]] + [["contrast"]] * 149 + [[]] * 50:
        detections = [{"class": "car", "score": 0.9}, {"class": "bus", "score": 0.5}]
        tally.add({"corrections": corrections, "reason": "clear", "detections": detections, "dropped": 1})
    tally.add({"error": "damaged"})
    assert tally.frames_text() == "200, 1 unreadable, 200 dropped to keep up with the input"
    assert tally.detections_text() == "200 with a score above 0.5 (car 200)"
    assert tally.method_text() == (
        "contrast on 75% of frames, haze on under 1% of frames, stood aside on 25% of frames (clear)"
    )
