"""The predict command: what it writes, and that nothing is lost however it ends."""

import json
import os
import shutil
import signal
import subprocess
import sys
from itertools import count
from unittest.mock import Mock

import cv2
import numpy as np
import pytest
from filelock import FileLock
from pycocotools import mask as coco_mask

import footage
import tiny
from cd_buffer_d2 import AdaptivePredictor, UserError
from cd_buffer_d2.modeling.detector import frame_outputs
from cd_buffer_d2.prediction import watching
from cd_buffer_d2.storage.detections import DetectionsWriter
from cd_buffer_d2.video import read_detections
from cd_buffer_d2.video.encoding import VideoWriter

# A method whose every detection depends on all the frames before it.
LEARNING = ("--method", "dua")


def stored(folder):
    return json.loads((folder / "detections.json").read_text())


def files_in(folder):
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


def at_call(number, action, monkeypatch):
    """Do `action` as the predictor gets its frame of that number."""
    calls, real = count(), AdaptivePredictor.follow

    def follow(*arguments):
        if next(calls) == number:
            action()
        return real(*arguments)

    monkeypatch.setattr(AdaptivePredictor, "follow", follow)


def test_a_video_gives_the_predictors_detections_and_a_summary(predict, tiny_config, video, tmp_path, capsys):
    written = predict(
        video, "out", "--side-by-side", "--source", tiny.SOURCE, "--threshold", 0.15, variant="mask"
    )
    summary = capsys.readouterr().out
    assert (written["version"], written["classes"], written["complete"]) == (2, ["car", "pedestrian"], True)
    assert files_in(tmp_path / "out") == ["detections.json", "state.safetensors", "video.mp4"]

    predictor, strong = AdaptivePredictor(tiny_config(variant="mask"), source=tiny.SOURCE), 0
    pairs = zip(written["frames"], footage.pictures_in(video), strict=True)
    for index, (entry, (moment, image)) in enumerate(pairs):
        found = predictor(image, time=moment)
        assert (entry["frame"], entry["time"], entry["shift"]) == (str(index), moment, predictor.shift)
        assert [each["score"] for each in entry["detections"]] == pytest.approx(
            found.scores.tolist(), abs=1e-4
        )
        assert (*entry["corrections"], entry["reason"]) == (
            *predictor.status.corrections,
            predictor.status.reason,
        )
        masks = coco_mask.decode([each["segmentation"] for each in entry["detections"]])
        assert (masks.transpose(2, 0, 1) == found.pred_masks.numpy()).all()
        strong += int((found.scores > 0.15).sum())
    assert strong and f"Detections  {strong} with a score above 0.15" in summary
    assert "Method      auto: " in summary
    assert "Frames      8\n" in summary and "frames/s" in summary and "Stopped" not in summary

    pictures = footage.pictures_in(tmp_path / "out/video.mp4")
    assert [image.shape for _, image in pictures] == [(96, 512, 3)] * 8
    assert all(np.median(pictures[0][1][:12, left : left + 50]) < 60 for left in (0, 256))  # the captions
    assert footage.loud_span(tmp_path / "out/video.mp4") == pytest.approx([0.2, 0.4], abs=0.01)


def test_a_panoptic_models_segments_and_keypoints_are_stored(predict, tiny_config, frames, tmp_path):
    settings = {
        "MODEL.WEIGHTS": "random",
        "MODEL.META_ARCHITECTURE": "PanopticFPN",
        "MODEL.SEM_SEG_HEAD.CONVS_DIM": 32,
        "MODEL.PANOPTIC_FPN.COMBINE.STUFF_AREA_LIMIT": 1,
        "MODEL.KEYPOINT_ON": True,
        "MODEL.ROI_KEYPOINT_HEAD.CONV_DIMS": (4,),
        "TEST.DETECTIONS_PER_IMAGE": 2,
        "TTA.METHOD": "none",
    }
    cv2.imwrite(str(tmp_path / "a.png"), frames[0])
    (entry,) = predict(tmp_path / "a.png", "out", *tiny.pairs(settings), variant="mask")["frames"]
    found = AdaptivePredictor(tiny_config(*tiny.pairs(settings), variant="mask"))(frames[0])
    ids, segments = frame_outputs(found)["panoptic_seg"]
    assert (cv2.imread(str(tmp_path / "out" / entry["panoptic"])) @ [65536, 256, 1] == ids.numpy()).all()
    assert (
        [each["area"] for each in entry["segments_info"]] == [(ids == s["id"]).sum() for s in segments] != []
    )
    keypoints = np.reshape([each["keypoints"] for each in entry["detections"]], (2, 17, 3))
    assert keypoints + np.array([0.5, 0.5, 0]) == pytest.approx(found.pred_keypoints.numpy(), abs=1e-3)


def test_a_folder_goes_past_broken_files_into_subfolders(predict, frames, video, tmp_path):
    (tmp_path / "in/sub").mkdir(parents=True)
    cv2.imwrite(str(tmp_path / "in/a.png"), frames[0])
    (tmp_path / "in/b.png").write_bytes(b"no picture")
    (tmp_path / "in/c.mp4").write_bytes(b"no video")
    shutil.copy(video, tmp_path / "in/d.mov")
    cv2.imwrite(str(tmp_path / "in/sub/a.jpg"), frames[1][:81, :101])
    entries = predict(tmp_path / "in", "in/out", *LEARNING)["frames"]
    assert ["error" in entry for entry in entries] == [False, True, True] + [False] * 9
    assert [entry.get("video", entry["frame"]) for entry in entries[2:]] == [
        "c.mp4",
        *["d.mov"] * 8,
        "sub/a.jpg",
    ]
    assert cv2.imread(str(tmp_path / "in/out/images/sub/a.jpg")).shape == (81, 101, 3)
    assert len(footage.pictures_in(tmp_path / "in/out/videos/d.mov.mp4")) == 8
    predict(tmp_path / "in", "in/out", *LEARNING, "--overwrite", "--max-frames", 1)
    for limit in (3, 6, 11):  # after the broken video, within the whole one, and at its very end
        predict(tmp_path / "in", "in/out", *LEARNING, "--resume", "--max-frames", limit)
    assert predict(tmp_path / "in", "in/out", *LEARNING, "--resume")["frames"] == entries
    assert len(footage.pictures_in(tmp_path / "in/out/videos/d.mov.mp4")) == 8


def test_a_video_as_the_source_equals_a_folder_of_its_frames(predict, video, tmp_path):
    (tmp_path / "clear").mkdir()
    for index, (_, image) in enumerate(footage.pictures_in(video)):
        cv2.imwrite(str(tmp_path / f"clear/{index}.png"), image)
    flags = ["--method", "cd_buffer_plus", "--max-frames", 2]
    from_video = predict(video, "a", *flags, "--source", video)
    assert (
        from_video
        == predict(video, "b", *flags, "--source", tmp_path / "clear")
        != predict(video, "c", *flags)
    )


def test_classes_are_named_or_chosen(predict, video, capsys):
    def classes(output, *flags):
        entries = predict(video, output, "--method", "none", "--max-frames", 2, *flags)["frames"]
        return [each["class"] for entry in entries for each in entry["detections"]]

    unnamed = classes("a")
    assert "--classes car,person" in capsys.readouterr().out
    named = classes("b", "--classes", "车,人")
    assert named == [{"class 0": "车", "class 1": "人"}[name] for name in unnamed] and len(set(named)) == 2
    assert "--classes" not in capsys.readouterr().out
    known = ["MODEL.CLASS_NAMES", "('车', '人')"]
    assert classes("c", *known, "--classes", "人") == ["人"] * named.count("人")
    with pytest.raises(SystemExit, match="Unknown class 'bus'"):
        classes("d", *known, "--classes", "bus")
    with pytest.raises(SystemExit, match="Name each once"):
        classes("d", "--classes", "car")


def test_whatever_is_on_the_disk_at_any_moment_can_be_read_and_resumed(
    predict, frames, tmp_path, monkeypatch
):
    """The folder is copied as a kill would leave it: before each sync and picture, also of a resumed run."""
    video = footage.write_video(tmp_path / "in.mp4", frames[:5], sound=(1, 0.2))
    expected, copies = predict(video, "unbroken", *LEARNING), []

    def copying_first(function):
        def wrapper(*arguments):
            if files_in(tmp_path / "out"):
                copies.append(shutil.copytree(tmp_path / "out", tmp_path / f"copy{len(copies)}"))
            return function(*arguments)

        return wrapper

    with monkeypatch.context() as patch:
        patch.setattr(watching, "SAVE_SECONDS", 1e9)
        patch.setattr(watching.Recording, "add", lambda self, result: self._write(result))  # no thread
        for owner, name in ((os, "fsync"), (VideoWriter, "write")):
            patch.setattr(owner, name, copying_first(getattr(owner, name)))
        predict(video, "out", *LEARNING, "--max-frames", 2)
        predict(video, "out", *LEARNING, "--resume")
    assert len(copies) > 15
    for copy in copies:
        if (copy / "detections.json").exists():
            entries = stored(copy)["frames"]
            assert entries == expected["frames"][: len(entries)]
            assert len(entries) < 2 or len(footage.pictures_in(copy / "video.mp4")) >= len(entries) - 1
        assert predict(video, copy.name, *LEARNING, "--resume") == expected
        assert files_in(copy) == files_in(tmp_path / "unbroken")
        assert [moment for moment, _ in footage.pictures_in(copy / "video.mp4")] == [n / 10 for n in range(5)]
        assert footage.loud_span(copy / "video.mp4") == pytest.approx([0.2, 0.4], abs=0.01)


def test_a_killed_process_resumes_to_the_same_detections(predict, tiny_config, frames, tmp_path):
    video, out = footage.write_video(tmp_path / "in.mp4", frames * 3), tmp_path / "out"
    arguments = tiny.command("predict", tiny_config(), tmp_path, "--input", video, "--output", out)
    script = "from cd_buffer_d2.prediction import watching as w; w.SAVE_SECONDS = 0; w._SAVING_SHARE = 1"
    script += (
        "; import os; write = w.Recording._write; w.Recording._write = "
        "lambda self, result: os.kill(os.getpid(), 9) if result.frame.index == 10 else write(self, result)"
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", f"{script}; import cd_buffer_cli; cd_buffer_cli.main()", *arguments]
    assert subprocess.run(command, env=environment, check=False).returncode == -9
    kept = read_detections(out / "detections.json")
    assert not kept["complete"] and "killed" in kept["stopped"]
    assert len(footage.pictures_in(out / "video.mp4")) >= len(kept["frames"]) - 1 > 5
    with pytest.raises(SystemExit, match=r"--resume to go on with it, or --overwrite"):
        predict(video, "out")
    assert predict(video, "out", "--resume") == predict(video, "unbroken")
    resumed, unbroken = (footage.pictures_in(tmp_path / name / "video.mp4") for name in ("out", "unbroken"))
    for (first_time, first), (second_time, second) in zip(resumed, unbroken, strict=True):
        assert first_time == second_time and cv2.absdiff(first, second).mean() < 8


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_a_signal_completes_the_files_and_says_so(predict, video, tmp_path, monkeypatch, capsys, name):
    expected, times = predict(video, "unbroken", *LEARNING), 2 if name == "SIGHUP" else 1
    earlier = signal.signal(signal.SIGHUP, signal.SIG_DFL)  # the tests may be running under nohup
    at_call(2, lambda: [signal.raise_signal(getattr(signal, name)) for _ in range(times)], monkeypatch)
    with pytest.raises(SystemExit, match="130"):
        predict(video, "out", *LEARNING)
    signal.signal(signal.SIGHUP, earlier)
    assert "Stopped early: it was interrupted. Add --resume" in capsys.readouterr().out
    stopped = {"frames": expected["frames"][:3], "complete": False, "stopped": "it was interrupted"}
    assert stored(tmp_path / "out") == expected | stopped
    assert len(footage.pictures_in(tmp_path / "out/video.mp4")) == 3
    assert predict(video, "out", *LEARNING, "--resume") == expected
    assert "Frames      8\n" in capsys.readouterr().out


@pytest.mark.parametrize("place", ["model", "disk"])
def test_a_failure_keeps_the_frames_before_it(predict, video, tmp_path, monkeypatch, place):
    expected, real = predict(video, "unbroken", *LEARNING), DetectionsWriter.write
    fail = Mock(side_effect=OSError("No space left"))
    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="No space left"):
        if place == "model":
            at_call(3, fail, patch)
        else:
            patch.setattr(DetectionsWriter, "write", lambda s, e: fail() if e["frame"] == "3" else real(s, e))
        predict(video, "out", *LEARNING)
    assert stored(tmp_path / "out")["frames"] == expected["frames"][:3]
    assert len(footage.pictures_in(tmp_path / "out/video.mp4")) >= 3
    assert predict(video, "out", *LEARNING, "--resume") == expected


def test_a_video_that_is_cut_short_fails_but_keeps_its_frames(predict, frames, tmp_path):
    path = footage.write_video(tmp_path / "in.avi", frames, codec="mjpeg")
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(SystemExit, match="cut short"):
        predict(path, "out", *LEARNING)
    written = stored(tmp_path / "out")
    assert "cut short" in written["stopped"]
    assert len(footage.pictures_in(tmp_path / "out/video.mp4")) == len(written["frames"]) > 5


def test_an_earlier_run_is_replaced_only_on_request(predict, frames, video, tmp_path, capsys):
    first = predict(video, "out", *LEARNING, "--max-frames", 2)
    (tmp_path / "out/notes.txt").write_text("mine")
    other = footage.write_video(tmp_path / "other.mp4", frames[:3])
    for source, flags, complaint in [
        (video, [], "not empty"),
        (other, ["--resume", *LEARNING], "had other --input"),
        (video, ["--resume", "--method", "norm"], r"had other TTA\.METHOD"),
        (video, ["--overwrite", "--weights", "missing.pth"], r"missing\.pth"),
        (tmp_path / "out/video.mp4", ["--overwrite"], "would be overwritten"),
    ]:
        with pytest.raises(SystemExit, match=complaint):
            predict(source, "out", *flags)
        assert stored(tmp_path / "out") == first
    with FileLock(tmp_path / "out/resume/lock"), pytest.raises(SystemExit, match="Another run"):
        predict(video, "out", "--overwrite")
    replaced = predict(other, "out", *LEARNING, "--overwrite", "--max-frames", 3)
    assert replaced["complete"] and len(replaced["frames"]) == 3
    assert files_in(tmp_path / "out") == ["detections.json", "notes.txt", "state.safetensors", "video.mp4"]
    assert predict(other, "out", *LEARNING, "--resume") == replaced
    assert "nothing to resume" in capsys.readouterr().out


def test_a_folder_that_is_not_a_runs_is_never_emptied(predict, video, tmp_path):
    (tmp_path / "photos/images").mkdir(parents=True)
    (tmp_path / "photos/images/a.jpg").touch()
    for flag, complaint in (("--overwrite", "not from an earlier run"), ("--resume", "not empty")):
        with pytest.raises(SystemExit, match=complaint):
            predict(video, "photos", flag)
    assert files_in(tmp_path / "photos") == ["images/a.jpg"]
    with pytest.raises(SystemExit, match="pattern in quotes"):
        predict(video, "new", video)
    with pytest.raises(SystemExit, match="Unknown"):
        predict(video, "new", "--method", "nrom")
    assert not (tmp_path / "new").exists()


def test_an_rtsp_camera_is_reconnected_and_resumed_with_its_sound(predict, tmp_path, capsys):
    with footage.serving(footage.Rtsp, length=40, pause=0.01) as address:
        url = f"rtsp://me:secret@{address}/camera"
        first = predict(url, "out", "--method", "none", "--max-frames", 5)
        entries = predict(url, "out", "--method", "none", "--resume", "--max-frames", 50)["frames"]
    printed = capsys.readouterr().out
    assert entries[:5] == first["frames"] and "Reconnecting" in printed
    assert "secret" not in printed + (tmp_path / "out/resume/progress.json").read_text()
    dropped = sum(entry.get("dropped", 0) for entry in entries)
    assert int(entries[-1]["frame"]) == 49 + dropped and (not dropped or f"{dropped} dropped" in printed)
    times = [moment for moment, _ in footage.pictures_in(tmp_path / "out/video.mp4")]
    assert times == pytest.approx([entry["time"] for entry in entries], abs=1e-3)
    start, end = footage.loud_span(tmp_path / "out/video.mp4")
    assert start < 0.1 and end == pytest.approx(times[-1], abs=0.2)


def test_a_camera_that_drops_out_loses_nothing(predict, frames, tmp_path, monkeypatch):
    reads = [(True, frame.copy()) for frame in frames[:4]] + [(False, None)]
    camera = Mock(**{"isOpened.return_value": True, "read.side_effect": reads})
    monkeypatch.setattr(cv2, "VideoCapture", {0: camera}.get)
    with pytest.raises(SystemExit, match="stopped after 4 frames"):
        predict(0, "out", *LEARNING, "--reconnect", 0)
    entries = stored(tmp_path / "out")["frames"]
    assert sum(1 + entry.get("dropped", 0) for entry in entries) == 4
    assert len(footage.pictures_in(tmp_path / "out/video.mp4")) == len(entries)


def test_detections_of_version_1_read_whole_and_newer_ones_are_refused(tmp_path):
    path = tiny.ROOT / "tests/fixtures/v1/detections.json"
    raw, read = json.loads(path.read_text()), read_detections(path)
    assert (raw["version"], read["classes"], read["complete"]) == (1, raw["classes"], None)
    assert ["error" in entry for entry in read["frames"]] == [False, True, False] and raw["frames"][0][
        "detections"
    ]
    for old, new in zip(raw["frames"], read["frames"], strict=True):
        assert old.items() <= new.items() and new["time"] is None
    (tmp_path / "new.json").write_text('{"version": 3, "classes": [], "frames": [\n]}')
    with pytest.raises(UserError, match="Upgrade"):
        read_detections(tmp_path / "new.json")


def test_a_write_that_is_torn_anywhere_leaves_the_whole_entries(tmp_path):
    path, first = tmp_path / "detections.json", {"frame": "0", "detections": []}
    writer, second = DetectionsWriter(path, ["car"]), {"frame": "1", "detections": [{"score": 1}]}
    writer.write(first)
    before, start = path.read_bytes(), writer.size
    writer.write(second)
    writer.close(None)
    after = path.read_bytes()
    for end in range(start, len(after)):
        path.write_bytes(after[:end] + before[end:])
        assert read_detections(path)["frames"] in ([first], [first, second])
