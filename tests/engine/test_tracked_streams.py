"""The trainer tracks as the predictor does, and a video benchmark reports it."""

import csv
import json

import cv2
import pytest
import yaml

import tiny
from cd_buffer_cli import main
from cd_buffer_d2 import TTATrainer, load_model_config
from cd_buffer_d2.benchmark.reporting.video_scores import ScoredVideo
from cd_buffer_d2.engine.hooks.checkpointing import Checkpointing
from cd_buffer_d2.evaluation.matches import ap50_of
from scripted import HEIGHT, WIDTH, car, street

FRAMES, FAINT = 14, (6, 9)
# It finds the red patch, and scores it by how red it is.
MODULE = """
import torch

class_names = ["car"]

def build():
    def find(image):
        redness = image[0] - image[2]
        rows, columns = (redness >= redness.max() / 2).nonzero().T
        box = torch.stack([columns.min(), rows.min(), columns.max() + 1, rows.max() + 1])
        return {"boxes": box[None].float(), "scores": redness.max()[None], "labels": torch.tensor([0])}

    return lambda images: list(map(find, images))
"""


@pytest.fixture
def video(tmp_path):
    images, labels = [], []
    for step in range(FRAMES):
        frame, (left, top, right, bottom) = street(), car(step)[:4]
        frame[top:bottom, left:right] = (0, 0, 25 if step in FAINT else 230)
        cv2.imwrite(str(tmp_path / f"{step:02}.png"), frame)
        images.append({"id": step, "file_name": f"{step:02}.png", "width": WIDTH, "height": HEIGHT})
        box = {"bbox": [left, top, 30, 20], "area": 600, "iscrowd": 0}
        labels.append({"id": step + 1, "image_id": step, "category_id": 1, **box})
    truth = {"images": images, "annotations": labels, "categories": [{"id": 1, "name": "car"}]}
    (tmp_path / "labels.json").write_text(json.dumps(truth))
    (tmp_path / "finder.py").write_text(MODULE)
    return tmp_path


def trainer_of(video, name, batch_size, resume=False):
    settings = [
        "TTA.METHOD",
        "auto",
        "TTA.LOOK_AHEAD",
        3,
        "TTA.BATCH_SIZE",
        batch_size,
        "TTA.SAVE_PERIOD",
        0.0,
    ]
    settings += ["DATASETS.TEST", (str(video / "labels.json"),), "OUTPUT_DIR", video / name]
    return TTATrainer(load_model_config(f"{video}/finder.py:build", settings), resume)


def test_neither_the_batch_size_nor_a_stop_changes_the_tracks(video, monkeypatch):
    trainer_of(video, "whole", 1).train()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        save = Checkpointing.after_step

        def stop_in_a_gap(hook):
            save(hook)
            if hook.trainer.iter == 1:
                raise KeyboardInterrupt

        patch.setattr(Checkpointing, "after_step", stop_in_a_gap)
        trainer_of(video, "stopped", 5).train()
    trainer_of(video, "stopped", 5, resume=True).train()
    whole = tiny.detections_in(video / "whole")
    assert tiny.detections_in(video / "stopped") == whole
    tracked, plain = (ScoredVideo.read(video / "whole" / method / "labels") for method in ("auto", "none"))
    assert (tracked.flicker(), plain.flicker()) == ((0, FRAMES - 1), (2 * len(FAINT), FRAMES - 1))


def test_a_video_benchmark_counts_flicker_and_compares_with_byte_track(video):
    description = {"video": True, "model": "finder.py:build", "methods": ["none", "auto"]}
    description["conditions"] = {"rest": f"{video}/labels.json+skip=2"}
    (video / "mine.yaml").write_text(yaml.dump(description))
    main(["benchmark", str(video / "mine.yaml"), "--output", str(video / "out")])
    cells = [set(row) for row in csv.reader((video / "out/mine/tables.csv").read_text().splitlines())]
    assert any({"none", "4 of 11"} <= row for row in cells) and any(
        {"auto", "0 of 11"} <= row for row in cells
    )
    plain = ScoredVideo.read(next(video.glob("out/cells/none*/none/*")))
    # It gives an id from an object's second frame on.
    followed = [box for box in plain.detections if box["image_id"] >= 3]  # it starts late
    assert plain.ap50_after_byte_track() == ap50_of(plain.truth, followed) < 100
    assert any("ByteTrack, its defaults" in row for row in cells)
