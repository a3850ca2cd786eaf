"""Each export, as a reader that is not ours sees it."""

import csv
import json

import cv2
import numpy as np
import polars
import pytest
import supervision
import torch
import yaml
from detectron2.structures import Boxes, Instances
from pycocotools.coco import COCO
from trackeval.datasets import MotChallenge2DBox
from ultralytics.data.utils import img2label_paths, verify_image_label

from cd_buffer_d2.data import load_dataset
from cd_buffer_d2.prediction.exports.exporter import Exporter
from cd_buffer_d2.prediction.findings import Findings
from cd_buffer_d2.storage.detections import DetectionsWriter
from cd_buffer_d2.video.inputs import find_clips
from footage import frames_of, number_of, numbered, write_video

NAMES = ["car", "=1+1", 'a "b", 车']
BOXES = [[8.0, 6.0, 24.0, 30.0], [32.0, 12.0, 64.0, 48.0]]


def found(**fields):
    known = {"scores": torch.tensor([0.9, 0.25]), "pred_classes": torch.tensor([1, 2])}
    return Findings(Instances((48, 64), pred_boxes=Boxes(torch.tensor(BOXES)), **known, **fields), NAMES)


@pytest.fixture
def export(tmp_path):
    """export(findings) gives the folder of a run that found them in frames 0 and 2 of three."""

    def run(findings):
        path, out = write_video(tmp_path / "in.mp4", [numbered(n) for n in range(3)]), tmp_path / "out"
        writer = DetectionsWriter(out / "detections.json", NAMES)
        for frame in frames_of(path):
            heading = {"frame": str(frame.index), "time": frame.time, "width": 64, "height": 48}
            writer.write(heading | ({"detections": []} if frame.index == 1 else findings.as_json()))
        writer.write({"frame": "3", "time": 0.3, "error": "damaged"})
        writer.close(None)
        Exporter(out, find_clips(str(path)), ["coco", "yolo", "csv", "mot"]).write()
        return out

    return run


def as_ultralytics_reads(out, keypoints=0):
    """The first image's rows of class and box, its polygons and its keypoints."""
    image = str(out / "yolo/images/in.mp4_000000.jpg")
    read = verify_image_label((image, *img2label_paths([image]), "", bool(keypoints), 3, keypoints, 3, False))
    assert read[0], read[-1]
    return read[1], read[3], read[4]


def test_coco_and_yolo_are_whole_datasets_of_undrawn_frames(export):
    out = export(found())
    datasets = [
        supervision.DetectionDataset.from_coco(str(out / "coco"), str(out / "coco.json")),
        supervision.DetectionDataset.from_yolo(
            *(str(out / "yolo" / name) for name in ("images", "labels", "data.yaml"))
        ),
    ]
    for dataset in datasets:
        samples = sorted(dataset, key=lambda sample: sample[0])
        assert dataset.classes == NAMES and [number_of(image) for _, image, _ in samples] == [0, 1, 2]
        assert [labels.class_id.tolist() for *_, labels in samples] == [[1, 2], [], [1, 2]]
        assert samples[2][2].xyxy == pytest.approx(np.array(BOXES), abs=0.01)
    assert as_ultralytics_reads(out)[0][0] == pytest.approx([1, 0.25, 0.375, 0.25, 0.5])
    coco = COCO(out / "coco.json")
    assert [(each["frame"], each["time"], each["width"]) for each in coco.imgs.values()][2] == ("2", 0.2, 64)
    assert [(each["score"], each["area"]) for each in coco.imgToAnns[3]] == [(0.9, 384), (0.25, 1152)]
    assert len(load_dataset(out / "coco.json").records) == 3


def test_masks_keep_all_their_parts(export):
    masks = torch.zeros(2, 48, 64, dtype=torch.bool)
    masks[0, 6:12, 8:24] = masks[0, 16:20, 8:24] = masks[0, 24:30, 8:24] = True  # the second is empty
    out = export(found(pred_masks=masks))
    coco = COCO(out / "coco.json")
    assert np.array_equal([coco.annToMask(each) for each in coco.imgToAnns[1]], masks)
    outline = (as_ultralytics_reads(out)[1][0] * [64, 48]).round().astype(np.int32)
    filled = cv2.fillPoly(np.zeros((48, 64), np.uint8), [outline], 1)
    assert np.array_equal(filled[:, 9:], masks[0, :, 9:])  # the parts are joined along column 8


def test_keypoints_get_flags_in_place_of_scores(export):
    out = export(found(pred_keypoints=torch.tensor([[[16.5, 12.5, 0.9], [20, 20, 0.01]]] * 2)))
    coco = COCO(out / "coco.json")
    assert (coco.anns[1]["keypoints"], coco.anns[1]["num_keypoints"]) == ([16, 12, 2, 0, 0, 0], 1)
    assert len(coco.cats[1]["keypoints"]) == 2
    assert yaml.safe_load((out / "yolo/data.yaml").read_bytes())["kpt_shape"] == [2, 3]
    assert as_ultralytics_reads(out, keypoints=2)[2][0].tolist() == [[0.25, 0.25, 2], [0, 0, 0]]


def test_a_rotated_box_turns_counter_clockwise(export):
    rotated = torch.tensor([[32, 24, 40, 10, 30.0], [48, 30, 8, 8, 0]])
    findings = found(pred_rotated_boxes=rotated)
    out = export(findings)
    assert (
        json.loads((out / "detections.json").read_text())["frames"][0]["detections"][0]["rotated_box"][4]
        == 30
    )
    assert polars.read_csv(out / "detections.csv")["angle"].to_list() == [30, 0] * 2
    coco, canvas = COCO(out / "coco.json"), np.zeros((48, 64, 3), np.uint8)
    corners = as_ultralytics_reads(out)[1][0] * np.float32([64, 48])
    for x, y, is_inside in ((45, 16, True), (45, 32, False)):  # its right end is raised
        assert is_inside == coco.annToMask(coco.anns[1])[y, x]
        assert is_inside == (cv2.pointPolygonTest(corners, (x, y), False) > 0)
    findings.draw(canvas, 0.5)
    assert canvas[38, 17].any() and not canvas[29, 8].any()  # its lowest corner; the upright box's


def test_in_the_csv_a_formula_stays_text(export):
    out = export(found(track_ids=torch.tensor([7, -1])))
    table = polars.read_csv(out / "detections.csv")
    assert table["class"].to_list() == ["'=1+1", NAMES[2]] * 2
    assert table.row(2)[:13] == (None, 2, 0.2, 64, 48, "'=1+1", 0.9, *BOXES[0], 7, None)
    with (out / "detections.csv").open(encoding="utf-8", newline="") as file:
        assert next(csv.reader(file))[0] == "\ufeffvideo"  # by which Excel knows UTF-8


@pytest.mark.parametrize(("fields", "ids"), [({"track_ids": torch.tensor([7, -1])}, [7]), ({}, [-1, -1])])
def test_mot_holds_the_tracks_or_else_the_detections(export, fields, ids):
    rows, _ = MotChallenge2DBox._load_simple_text_file(str(export(found(**fields)) / "mot.txt"))
    assert list(rows) == ["1", "3"] and [int(row[1]) for row in rows["3"]] == ids
    assert list(map(float, rows["3"][0][2:])) == [9, 7, 16, 24, 0.9, -1, -1, -1]
