"""--output, --export and --stride, and that neither a user's files nor a password get lost."""

import csv
import json
import re
import shutil
from pathlib import Path

import cv2
import numpy as np
import pytest
import yaml
from pycocotools.coco import COCO
from ultralytics.data.utils import img2label_paths

import footage
import zoo
from cd_buffer_cli import main

PLAIN = ("--method", "none")
EXPORT = ("--export", "coco,yolo,csv,mot")


def contents(folder):
    names = ("coco.json", "coco/**/*", "yolo/**/*", "detections.csv", "mot.txt", "mot/*")
    files = (path for name in names for path in folder.glob(name) if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def test_a_named_video_is_written_with_a_stride_and_resumed(predict, video, tmp_path, capsys):
    flags = (*PLAIN, "--stride", 3)
    predict(video, "out.mp4", *flags, "--max-frames", 1)
    with pytest.raises(SystemExit, match="had other --stride"):
        predict(video, "out.mp4", *PLAIN, "--resume")
    entries = predict(video, "out.mp4", *flags, "--resume")["frames"]
    assert [(each["frame"], each["time"]) for each in entries] == [("0", 0), ("3", 0.3), ("6", 0.6)]
    assert {(each["width"], each["height"]) for each in entries} == {(256, 96)}
    assert [moment for moment, _ in footage.pictures_in(tmp_path / "out.mp4")] == [0, 0.3, 0.6]
    assert footage.loud_span(tmp_path / "out.mp4") == pytest.approx([0.2, 0.4], abs=0.01)
    assert f"Results     {tmp_path}/out.mp4, and detections.json" in capsys.readouterr().out


def test_images_become_one_video_or_one_picture(predict, frames, tmp_path):
    (tmp_path / "in").mkdir()
    for number in range(5):
        cv2.imwrite(str(tmp_path / f"in/{number}.png"), frames[number])
    for flags in (("--max-frames", 2), ("--resume", "--export", "mot")):
        entries = predict(tmp_path / "in", "in/out.mp4", *PLAIN, "--stride", 2, *flags)["frames"]
    assert [entry["frame"] for entry in entries] == ["0.png", "2.png", "4.png"]
    assert [moment for moment, _ in footage.pictures_in(tmp_path / "in/out.mp4")] == [0, 0.08, 0.16]
    assert set(np.loadtxt(tmp_path / "in/out_results/mot.txt", delimiter=",")[:, 0]) == {1, 3, 5}
    predict(tmp_path / "in/0.png", "out.jpg", *PLAIN)
    assert cv2.imread(str(tmp_path / "out.jpg")).shape == frames[0].shape


def test_an_output_that_cannot_be_written_or_would_replace_a_file_is_refused(predict, video, tmp_path):
    before = shutil.copy(video, tmp_path / "mine.mp4").read_bytes()
    for source, output, flags, complaint in [
        (video, "mine.mp4", [], "exists. Add --overwrite"),
        (video, "mine.mp4", ["--resume"], "exists. Add --overwrite"),
        (video, "in.mp4", ["--overwrite"], "would be overwritten"),
        (video, "out.avi", [], r"End --output in \.mp4"),
        (video, "out.jpg", [], "can hold one picture"),
        (tmp_path, "out.mp4", [], "has 2 files"),
    ]:
        with pytest.raises(SystemExit, match=complaint):
            predict(source, output, *flags)
    assert video.read_bytes() == (tmp_path / "mine.mp4").read_bytes() == before
    assert not list(tmp_path.glob("*_results"))


def test_exports_hold_the_whole_run_whenever_they_were_asked_for(predict, frames, tmp_path):
    source = tmp_path / "in"
    (source / "sub").mkdir(parents=True)
    footage.write_video(source / "v.mp4", frames[:2])
    for number, name in enumerate(("a.jpg", "a.png", "sub/b.png")):
        cv2.imwrite(str(source / name), frames[number])
    entries = predict(source, "whole", *PLAIN, *EXPORT)["frames"]
    coco = COCO(tmp_path / "whole/coco.json")
    names = ["a.jpg.jpg", "a.png.jpg", "sub/b.png", "v.mp4_000000.jpg", "v.mp4_000001.jpg"]
    assert [image["file_name"] for image in coco.imgs.values()] == names
    assert [each["score"] for each in coco.anns.values()] == [
        each["score"] for entry in entries for each in entry["detections"]
    ]
    assert np.array_equal(cv2.imread(str(tmp_path / "whole/coco/sub/b.png")), frames[2])
    assert {"mot/images.txt", "mot/sub.txt", "mot/v.mp4.txt", "yolo/labels/a.png.txt"} < contents(
        tmp_path / "whole"
    ).keys()

    predict(source, "parts", *PLAIN, "--max-frames", 4, "--export", "mot")
    predict(source, "parts", *PLAIN, "--resume", "--export", "coco,yolo")
    predict(source, "parts", *PLAIN, "--resume", "--export", "csv")  # by now it is complete
    assert contents(tmp_path / "parts") == contents(tmp_path / "whole")


def test_ultralytics_finds_the_labels_of_an_input_with_folders_named_images(predict, frames, tmp_path):
    for name in ("a/images/1.jpg", "b/images/images/2.jpg", "c/3.jpg"):
        (tmp_path / "in" / name).parent.mkdir(parents=True)
        cv2.imwrite(str(tmp_path / "in" / name), frames[0])
    [count] = {len(each["detections"]) for each in predict(tmp_path / "in", "out", *PLAIN, *EXPORT)["frames"]}
    labels = img2label_paths(list(map(str, (tmp_path / "out/yolo/images").rglob("*.jpg"))))
    assert count and [len(Path(label).read_text().splitlines()) for label in labels] == [count] * 3


def test_the_longest_names_of_files_work_in_every_output(predict, frames, video, tmp_path):
    (tmp_path / "in").mkdir()
    for name in ("车" * 83 + "ab.bmp", "车" * 83 + "ac.bmp"):
        cv2.imwrite(str(tmp_path / "in" / name), frames[0])
    shutil.copy(video, tmp_path / "in" / ("v" * 251 + ".mov"))
    assert len(predict(tmp_path / "in", "out", *PLAIN, *EXPORT)["frames"]) == 10
    counts = {"images": 2, "videos": 1, "mot": 2, "coco": 10, "yolo/images": 10, "yolo/labels": 10}
    assert {name: len(list((tmp_path / "out" / name).iterdir())) for name in counts} == counts


def test_a_picture_too_wide_for_jpeg_and_video_keeps_its_size_in_the_dataset(
    predict, frames, tmp_path, capsys
):
    cv2.imwrite(str(tmp_path / "wide.bmp"), cv2.resize(frames[0], (66_000, 40)))
    [entry] = predict(tmp_path / "wide.bmp", "out", *PLAIN, "--export", "coco")["frames"]
    assert entry["width"] == cv2.imread(str(tmp_path / "out/coco/wide.bmp.png")).shape[1] == 66_000
    assert cv2.imread(str(tmp_path / "out/images/wide.bmp.jpg")).shape[1] == 65_500
    predict(tmp_path / "wide.bmp", "wide.mp4", *PLAIN)
    assert footage.pictures_in(tmp_path / "wide.mp4")[0][1].shape[1] == 16_384
    assert capsys.readouterr().out.count("scaled down from 66000x40") == 2


@pytest.mark.parametrize(
    ("given", "names"),
    [([30, 50], ["30", "50"]), (["car\n", "人\r\n"], ["car", "人"]), (["سيارة", "a\nb"], ["سيارة", "a\nb"])],
)
def test_unusual_class_names_are_drawn_and_exported_as_text(predict, video, tmp_path, given, names):
    flags = (*PLAIN, *EXPORT, "--max-frames", 2, "--threshold", 0, "MODEL.CLASS_NAMES", repr(given))
    assert predict(video, "out", *flags)["classes"] == names
    with (tmp_path / "out/detections.csv").open(encoding="utf-8-sig", newline="") as file:
        assert {row["class"] for row in csv.DictReader(file)} == set(names)
    assert list(yaml.safe_load((tmp_path / "out/yolo/data.yaml").read_bytes())["names"].values()) == names


def test_each_family_is_drawn_from_its_usual_cut(predict, video, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("YOLO_CONFIG_DIR", str(tmp_path))
    predict(video, "out", *PLAIN, "--max-frames", 1)
    assert "drawn above 0.5 (--threshold)" in capsys.readouterr().out
    words = ["--model", zoo.smallest_yolo(tmp_path), "--input", video, "--output", tmp_path / "yolo"]
    main(["predict", *map(str, words), "--max-frames", "1"])
    assert "drawn above 0.25 (--threshold), stored from 0.05" in capsys.readouterr().out


def test_resuming_in_8_bits_says_that_results_will_differ(predict, video, capsys):
    for mode in ([], ["--resume"]):
        predict(video, "out", *PLAIN, "--max-frames", 1 + len(mode), *mode, "TTA.FAST", True)
        assert ("differ a little from an unbroken run" in capsys.readouterr().out) == bool(mode)


def test_overwriting_removes_our_exports_and_spares_the_users(predict, video, tmp_path):
    flags = (*PLAIN, "--stride", 8)
    predict(video, "out", *flags, "--export", "mot")
    with pytest.raises(SystemExit, match="did not keep 1 of its frames"):
        predict(video, "out", *flags, "--resume", "--export", "coco")
    (tmp_path / "out/detections.csv").write_text("mine")
    with pytest.raises(SystemExit, match=r"detections\.csv is not from an earlier run"):
        predict(video, "out", *flags, "--overwrite", "--export", "csv")
    predict(video, "out", *flags, "--overwrite")
    assert contents(tmp_path / "out") == {"detections.csv": b"mine"}


def test_resume_refuses_a_namesake_of_the_same_size_and_takes_a_moved_input(predict, frames, tmp_path):
    for folder, image in (("first", frames[0]), ("other", frames[1])):
        (tmp_path / folder).mkdir()
        for name in ("a.bmp", "b.bmp"):
            cv2.imwrite(str(tmp_path / folder / name), image)
    predict(tmp_path / "first", "out", *PLAIN, "--max-frames", 1)
    with pytest.raises(SystemExit, match="had other --input"):
        predict(tmp_path / "other", "out", *PLAIN, "--resume")
    assert predict((tmp_path / "first").rename(tmp_path / "moved"), "out", *PLAIN, "--resume")["complete"]


def test_a_password_reaches_no_message_and_no_file(predict, video, tmp_path, capsys):
    said = []
    with footage.serving(footage.MotionJpeg, lengths=[3, 3], pause=0.02) as address:
        in_login, in_path = (
            f"http://me:QZ/XJ@{address}/live",
            f"http://{address}/user=me&password=QZXJ&channel=1",
        )
        for source, output, flags in [
            (in_login, "a", ["--reconnect", 0]),
            (in_path, "b", ["--reconnect", 0, *EXPORT]),
            (in_path, "c", []),
            (in_path[:-1] + "2", "b", ["--resume"]),
            (in_login.replace("//", "/"), "c", []),
            (video, "c", ["--source", in_login]),
            (video, "c", ["--state", in_login]),
            (video, "c", [in_login]),
            (video, "c", [f"--camera={in_login}"]),
        ]:
            with pytest.raises(SystemExit) as ending:
                predict(source, output, *PLAIN, *flags)
            said.append(str(ending.value))
    assert all("stopped after 3 frames" in text for text in said[:2]) and "had other --input" in said[3]
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    texts = [path.read_text() for path in files if path.suffix in (".json", ".csv", ".txt", ".yaml")]
    assert not re.findall(
        ".{0,60}(?:QZ|XJ)", json.dumps([*said, *capsys.readouterr(), *texts, *map(str, files)])
    )
