"""Labels as annotation tools export them read like clean ones, and nothing is passed over without a word."""

import json
import re
import shutil
import tracemalloc
from pathlib import Path

import pytest
import yaml

import dataset_trees as trees
from cd_buffer_d2 import load_config
from cd_buffer_d2.data import load_dataset, match_classes, read_frame
from cd_buffer_d2.data.configured import class_names
from cd_buffer_d2.errors import UserError
from dataset_trees import OBJECTS, objects_in, picture, write

EXPECTED = list(OBJECTS.values())
LINE, BOX = "0 0.5 0.5 0.2 0.4", (80, 30, 120, 70)  # on a 200x100 image
TRAINING = {"t": [("car", 1, 1, 9, 9)]}
file_for_each_image = pytest.mark.parametrize(
    ("writer", "images", "labels"),
    [
        (trees.write_yolo, "images/val", "labels/val"),
        (trees.write_voc, "JPEGImages", "Annotations"),
        (trees.write_own_kitti, "image_2", "label_2"),
    ],
)


def clean(spec):
    dataset = load_dataset(spec)
    assert dataset.problems == ()
    return objects_in(dataset)


def one_image(root, line=LINE, settings="val: images/val\nnames: [car]", name="data.yaml"):
    write(root / "images/val/a.png", picture((200, 100)))
    write(root / "labels/val/a.txt", line)
    return write(root / name, settings)


def move(path, to):
    to.parent.mkdir(parents=True, exist_ok=True)
    return path.rename(to)


def flatten(written, folder):
    """Put the images and their label files side by side."""
    for file in [*written.rglob("*.png"), *written.rglob("*.txt"), *written.rglob("*.xml")]:
        move(file, folder / file.name)
    shutil.rmtree(written)
    return folder


@pytest.mark.parametrize(
    ("shape", "rest"),
    [
        ("[2, 2]", " 0.2 0.6 0.55 0.4"),
        ("[2, 3]", " 0.2 0.6 2 0 0 0"),
        ("[1, 3]", " 0.2 0.6 2 17"),
        ("[2, 2]", ""),
        ("null", " 17"),
    ],
)
def test_keypoints_and_track_numbers_leave_the_box_alone(tmp_path, shape, rest):
    path = one_image(tmp_path, LINE + rest, f"val: images/val\nnames: [car]\nkpt_shape: {shape}")
    assert clean(path) == [[("car", *BOX)]]


@pytest.mark.parametrize(("shape", "rest"), [("[2, 2]", " 0.2 0.6"), ("", " 0.2 0.6 2 0 0 0"), ("", " 0.93")])
def test_numbers_that_fit_no_form_are_refused(tmp_path, shape, rest):
    with pytest.raises(UserError, match=r"a\.txt, line 1: .*kpt_shape"):
        load_dataset(one_image(tmp_path, LINE + rest, f"val: images/val\nnames: [car]\nkpt_shape: {shape}"))


@pytest.mark.parametrize(
    ("settings", "name"),
    [
        ("val: images/val\nnc: 1", "class_0"),
        ("val: images/val\nnc: '1.0'\nnames:", "class_0"),
        ("train: gone\nvalidation: images/val\nnames: {'0': 7}", "7"),
        ("path: null\ntrain: ~\nval: [images/val]\ntest: null\nnames: [car]", "car"),
        ("path: ../datasets/other\nval: ./images/val/\nnames: [car]", "car"),
        ("val: /content/drive/set/images/val\nnames: [car]", "car"),
        ("val: C:\\work\\images\\val\nnames: [car]", "car"),
        ("val: .\nnames: [car]", "car"),
        ("train: images/val\nnames: [car]", "car"),
    ],
)
def test_forms_of_the_yaml_file(tmp_path, settings, name):
    one_image(tmp_path, settings=settings, name="fog.yaml")
    write(tmp_path / "hyperparameters.yaml", "lr0: 0.01")
    assert clean(tmp_path) == [[(name, *BOX)]]


@pytest.mark.parametrize("start", ["working", "datasets"])
def test_the_yaml_path_may_start_from_the_working_or_the_datasets_folder(tmp_path, monkeypatch, start):
    one_image(tmp_path / start / "fog").unlink()
    (tmp_path / "working").mkdir(exist_ok=True)
    monkeypatch.chdir(tmp_path / "working")
    monkeypatch.setenv("DETECTRON2_DATASETS", str(tmp_path / "datasets"))
    path = write(tmp_path / "cfg/sets/fog.yaml", "path: fog\ntrain: gone\nminival: images/val\nnames: [car]")
    assert clean(f"{path}+split=minival") == [[("car", *BOX)]]


def test_yolo_boxes_are_those_that_ultralytics_reads(tmp_path):
    utils = pytest.importorskip("ultralytics.data.utils")
    for line, points in ((LINE + " 0.2 0.6 0.55 0.4", 2), ("0 0.1 0.2 0.5 0.1 0.6 0.7 0.2 0.9", 0)):
        path = one_image(tmp_path, line, f"val: images/val\nnames: [car]\nkpt_shape: [{points}, 2]")
        (record,) = load_dataset(path).records
        files = record["file_name"], *utils.img2label_paths([record["file_name"]])
        ((_, x, y, width, height),) = utils.verify_image_label((*files, "", points > 0, 1, points, 2, False))[
            1
        ]
        box = [200 * (x - width / 2), 100 * (y - height / 2), 200 * (x + width / 2), 100 * (y + height / 2)]
        assert record["annotations"][0]["bbox"] == pytest.approx(box, abs=1e-4)


@file_for_each_image
@pytest.mark.parametrize("moved", ["c", "abc"])
def test_subfolders_are_read(tmp_path, writer, images, labels, moved):
    writer(tmp_path, {"a": OBJECTS["a"], "b": [], "c": OBJECTS["b"]})
    for folder, subfolder in ((images, "fog/dense"), (labels, "Fog/dense")):
        for file in list((tmp_path / folder).glob(f"[{moved}].*")):
            move(file, file.parent / subfolder / file.name)
    (tmp_path / images / "fog/circle").symlink_to("..")
    assert clean(tmp_path) == [OBJECTS["a"], [], OBJECTS["b"]]


@pytest.mark.parametrize("writer", [trees.write_yolo, trees.write_voc])
def test_a_name_may_repeat_in_subfolders_with_labels_beside_the_images(tmp_path, writer):
    for folder, labels in (("fog", OBJECTS["a"]), ("rain", OBJECTS["b"])):
        writer(tmp_path / "old", {"a": labels})
        flatten(tmp_path / "old", tmp_path / folder)
    if writer is trees.write_yolo:
        write(tmp_path / "classes.txt", "car\npedestrian")
    assert clean(tmp_path) == EXPECTED[:2]
    assert [record["image_id"] for record in load_dataset(tmp_path).records] == ["fog/a", "rain/a"]


def test_a_subfolder_named_like_a_split_does_not_hide_the_images_beside_it(tmp_path):
    trees.write_yolo(tmp_path).unlink()
    write(tmp_path / "classes.txt", "car\npedestrian")
    for file in list(tmp_path.glob("*/val/a.*")):
        move(file, file.parents[1] / file.name)
    assert (clean(tmp_path), clean(f"{tmp_path}+split=val")) == (EXPECTED, EXPECTED[1:])


def test_plain_images_in_subfolders_and_of_types_that_cannot_be_read(tmp_path):
    for name in ("a.png", "fog/a.png", "__MACOSX/a.png", "fog/b.DNG"):
        write(tmp_path / name, picture((9, 6)))
    dataset = load_dataset(tmp_path)
    assert [record["image_id"] for record in dataset.records] == ["a.png", "fog/a.png"]
    assert ["b.DNG" in problem for problem in dataset.problems] == [True]


@file_for_each_image
@pytest.mark.parametrize(
    ("image", "label"),
    [
        ("A_1.PNG", "a_1"),
        ("a\u00e9.png", "ae\u0301"),
        ("a 1.png", "a%201"),
        ("a.png", "a.png"),
        ("a.jfif", "a"),
    ],
)
def test_names_that_differ_in_spelling_are_paired(tmp_path, writer, images, labels, image, label):
    writer(tmp_path)
    move(tmp_path / images / "a.png", tmp_path / images / image)
    file = next((tmp_path / labels).glob("a.*"))
    move(file, file.with_name(label + file.suffix))
    assert clean(tmp_path) == EXPECTED


@file_for_each_image
def test_a_label_file_without_an_image_is_listed(tmp_path, writer, images, labels):
    writer(tmp_path)
    (tmp_path / images / "b.png").unlink()
    assert [bool(re.search(r"/b\.", problem)) for problem in load_dataset(tmp_path).problems] == [True]


def test_a_label_file_that_fits_two_images_is_refused(tmp_path):
    trees.write_yolo(tmp_path, {"ab": OBJECTS["a"]})
    move(tmp_path / "images/val/ab.png", tmp_path / "images/val/AB.png")
    write(tmp_path / "images/val/ab .png", picture((9, 6)))
    with pytest.raises(UserError, match="Cannot tell how"):
        load_dataset(tmp_path)


def test_coco_and_cityscapes_list_what_has_no_partner(official):
    path = trees.write_coco(official / "coco")
    write(path, path.read_text().replace('"file_name"', '"width": 100, "height": 50, "file_name"'))
    (official / "coco/images/b.png").unlink()
    assert ["b.png" in problem for problem in load_dataset(path).problems] == [True]
    image = next(official.glob("cityscapes/leftImg8bit/val/*/*0_000019*"))
    move(image, image.with_name("other_leftImg8bit.png"))
    missing, unlabelled = load_dataset("cityscapes_boxes_val").problems
    assert image.name in missing and "other_leftImg8bit.png has no label" in unlabelled


def test_cvat_yolo_1_1(tmp_path):
    for subset, objects in (("train", TRAINING), ("valid", OBJECTS)):
        trees.write_yolo(tmp_path / "old", objects)
        flatten(tmp_path / "old", tmp_path / f"obj_{subset}_data")
        write(tmp_path / f"{subset}.txt", "".join(f"data/obj_{subset}_data/{stem}.png\n" for stem in objects))
    write(tmp_path / "obj.names", "car\npedestrian\n")
    settings = "classes = 2\ntrain = data/train.txt\nvalid = data/valid.txt\nnames = data/obj.names\n"
    path = write(tmp_path / "obj.data", settings + "backup = backup/\n")
    assert clean(tmp_path) == clean(path) == clean(f"{tmp_path}+split=val") == EXPECTED
    assert clean(f"{tmp_path}+split=train") == [TRAINING["t"]]
    path.unlink()
    assert clean(tmp_path) == EXPECTED


@pytest.mark.parametrize("subset", ["val", "Validation", "night shots"])
def test_cvat_ultralytics(tmp_path, subset):
    trees.write_yolo(tmp_path)
    (tmp_path / "labels/val/c.txt").unlink()
    for folder in ("images", "labels"):
        move(tmp_path / folder / "val", tmp_path / folder / subset)
    write(tmp_path / f"{subset}.txt", "".join(f"data/images/{subset}/{stem}.png\n" for stem in OBJECTS))
    settings = {"names": {0: "car", 1: "pedestrian"}, "path": ".", subset: f"{subset}.txt"}
    assert clean(write(tmp_path / "data.yaml", yaml.dump(settings))) == EXPECTED
    (tmp_path / "images" / subset / "a.png").unlink()
    dataset = load_dataset(tmp_path)
    assert (objects_in(dataset), len(dataset.problems)) == (EXPECTED, 1)


def test_the_labels_of_images_in_another_list_are_no_problem(tmp_path):
    trees.write_yolo(tmp_path)
    write(tmp_path / "val.txt", "./images/val/B.PNG")
    assert clean(write(tmp_path / "data.yaml", "val: val.txt\nnames: [car, pedestrian]")) == [OBJECTS["b"]]


def test_cvat_coco_and_voc_with_their_own_split_names(tmp_path):
    path = trees.write_coco(tmp_path / "coco")
    move(move(tmp_path / "coco/images", tmp_path / "away"), tmp_path / "coco/images/Validation")
    write(move(path, path.with_name("instances_Validation.json")).with_name("instances_Train.json"), {})
    write(trees.write_voc(tmp_path / "voc") / "ImageSets/Main/Validation.txt", "A\nb.png\nfolder/c")
    assert clean(f"{tmp_path}/coco+split=val") == clean(f"{tmp_path}/voc+split=val") == EXPECTED


@pytest.mark.parametrize("score", ["", " 1.0"])
@pytest.mark.parametrize("name", ["traffic light", "speed limit 30", "no u turn", "#", "# 1", "7"])
def test_kitti_names_with_spaces_and_digits(tmp_path, name, score):
    trees.write_images(tmp_path / "default/image_2", ["a"])
    lines = f"# a comment\n{name} 0.0 0 -1 10 20 30 40 -1 -1 -1 -1 -1 -1 -1{score}"
    write(tmp_path / "default/label_2/a.txt", lines)
    assert clean(tmp_path) == [[(name, 10, 20, 30, 40)]]


@pytest.mark.parametrize("start", ["0 3 Car 0 0", "Car 0.0 0 0.0 0", "traffic light 0"])
def test_kitti_lines_of_another_length_are_not_taken_for_long_names(tmp_path, start):
    trees.write_images(tmp_path / "image_2", ["a"])
    write(tmp_path / "label_2/a.txt", f"{start} -1 10 20 30 40 1 1 1 1 1 1 1")
    with pytest.raises(UserError, match="15 fields"):
        load_dataset(tmp_path)


def test_a_class_or_an_image_may_start_with_a_hash(tmp_path):
    one_image(tmp_path, "2" + LINE[1:], "#\n#1\ncar\n", "classes.txt")
    assert clean(tmp_path) == [[("car", *BOX)]]
    write(tmp_path / "classes.txt", "# my classes\n#\n#1\ncar\n")
    dataset = load_dataset(tmp_path)
    assert dataset.class_names == ("#", "#1", "car") and "taken for a comment" in dataset.problems[0]
    write(trees.write_voc(tmp_path / "voc", {"#1": OBJECTS["a"]}) / "ImageSets/val.txt", "# comment\n#1")
    assert clean(f"{tmp_path}/voc+split=val") == EXPECTED[:1]


def roboflow_coco(folder, objects):
    path = trees.write_coco(folder.with_name("old"), objects)
    content = json.loads(path.read_text())
    categories = [category | {"supercategory": "streets"} for category in content["categories"]]
    content["categories"] = [{"id": 0, "name": "streets", "supercategory": "none"}, *categories]
    write(flatten(folder.with_name("old"), folder) / "_annotations.coco.json", content)


def roboflow_voc(folder, objects):
    flatten(trees.write_voc(folder.with_name("old"), objects), folder)


def roboflow_darknet(folder, objects):
    flatten(trees.write_yolo(folder.with_name("old"), objects).parent, folder)
    write(folder / "_darknet.labels", "car\npedestrian")


def roboflow_keras(folder, objects):
    lines = [
        " ".join([f"{stem}.png", *(",".join(map(str, (*box, int(name != "car")))) for name, *box in labels)])
        for stem, labels in objects.items()
    ]
    write(trees.write_images(folder, objects) / "_annotations.txt", "\n".join(lines))
    write(folder / "_classes.txt", "car\npedestrian")


def roboflow_ultralytics(folder, objects):
    trees.write_yolo(folder.with_name("old"), objects)
    for kind in ("images", "labels"):
        move(folder.with_name("old") / kind / "val", folder / kind)
    settings = "train: ../train/images\nval: ../valid/images\nnames: [car, pedestrian]"
    write(folder.with_name("data.yaml"), settings)


@pytest.mark.parametrize(
    "export", [roboflow_coco, roboflow_voc, roboflow_darknet, roboflow_keras, roboflow_ultralytics]
)
def test_roboflow_exports(tmp_path, export):
    export(tmp_path / "train", TRAINING)
    export(tmp_path / "valid", OBJECTS)
    write(tmp_path / "README.roboflow.txt", "Exported.")
    for spec in ("", "+split=valid", "+split=val", "/valid"):
        assert clean(f"{tmp_path}{spec}") == EXPECTED
    assert clean(f"{tmp_path}+split=train") == [TRAINING["t"]]
    assert objects_in(match_classes(load_dataset(tmp_path), ["pedestrian", "car"])) == EXPECTED
    with pytest.raises(UserError, match="Unknown split 'test'"):
        load_dataset(f"{tmp_path}+split=test")


def test_roboflows_project_category_stays_if_it_has_objects(tmp_path):
    roboflow_coco(tmp_path / "valid", OBJECTS)
    assert load_dataset(tmp_path).category_ids == (3, 7)
    path = tmp_path / "valid/_annotations.coco.json"
    write(path, path.read_text().replace('"category_id": 7', '"category_id": 0'))
    assert load_dataset(tmp_path).class_names == ("streets", "car", "pedestrian")


@pytest.mark.parametrize("names", [["car", "pedestrian"], ["streets", "car", "pedestrian"]])
def test_a_model_may_have_been_trained_with_or_without_roboflows_project_category(tmp_path, names):
    roboflow_coco(tmp_path / "valid", OBJECTS)
    dataset = load_dataset(tmp_path)
    assert class_names(load_config("demo_fog", ["MODEL.ROI_HEADS.NUM_CLASSES", len(names)]), dataset) == names
    assert objects_in(match_classes(dataset, names)) == EXPECTED


def test_a_box_list_with_odd_names_and_with_faults(tmp_path):
    roboflow_keras(tmp_path, {"#my car.jpg, 2": OBJECTS["a"]})
    assert clean(tmp_path / "_annotations.txt") == EXPECTED[:1]
    for line, message in (
        ("a.png 1,2,3,4", "a box is"),
        ("a.png 1,2,3,4,5", "class 5"),
        ("a", "a line starts"),
    ):
        with pytest.raises(UserError, match=f"line 1: {message}"):
            load_dataset(write(tmp_path / "_annotations.txt", line))


def test_labels_in_a_format_that_is_not_read_are_named(tmp_path):
    write(trees.write_images(tmp_path / "valid") / "boxes.csv", "")
    assert "boxes.csv is not read as labels" in load_dataset(tmp_path / "valid").problems[0]
    write(tmp_path / "valid/_annotations.csv", "")
    for folder in (tmp_path, tmp_path / "valid"):
        with pytest.raises(UserError, match=r"_annotations\.csv may hold labels"):
            load_dataset(folder)
        assert clean(f"{folder}+format=images") == [[], [], []]


@pytest.mark.parametrize("key", ["crowd", "Crowd", "Ignored"])
def test_bdd_crowds_in_either_spelling(tmp_path, key):
    path = trees.write_bdd(tmp_path, {"b": OBJECTS["b"]})
    write(path, path.read_text().replace('"category"', f'"attributes": {{"{key}": true}}, "category"'))
    assert objects_in(load_dataset(path), crowd=True) == [OBJECTS["b"]]


@pytest.mark.parametrize("folder", ["labels/100k/val", "images/100k/val"])
def test_bdd_with_a_file_for_each_image(tmp_path, folder):
    path = trees.write_bdd(tmp_path)
    expected = load_dataset(path)
    for frame in json.loads(path.read_text()):
        name, objects = Path(frame["name"]).stem, [*(frame["labels"] or ()), {"category": "lane/crosswalk"}]
        content = {"name": name, "frames": [{"objects": objects}], "attributes": frame["attributes"]}
        write(tmp_path / folder / f"{name}.json", content)
    path.unlink()
    for spec in (folder, f"{folder}/..", folder.split("/")[0], "+split=val"):
        dataset = load_dataset(f"{tmp_path}/{spec}")
        assert (dataset.records, dataset.class_names) == (expected.records, expected.class_names)
    assert clean(f"{tmp_path / folder}+weather=rainy") == EXPECTED[:2]
    assert read_frame(load_dataset(tmp_path / folder / "b.json").records[0]).shape == (50, 100, 3)


def test_running_out_of_memory_is_explained(tmp_path, monkeypatch):
    def exhausted(*_, **__):
        raise MemoryError

    path = trees.write_coco(tmp_path)
    monkeypatch.setattr(json, "loads", exhausted)
    for spec in (path, tmp_path):
        with pytest.raises(UserError, match="not enough memory"):
            load_dataset(spec)


@pytest.mark.parametrize(("points", "times"), [(0, 10), (60, 3)])
def test_a_json_file_needs_no_more_memory_than_stated(tmp_path, points, times):
    path = trees.write_coco(tmp_path)
    box = {
        "image_id": 0,
        "category_id": 3,
        "bbox": [10.25, 10.25, 20.25, 20.25],
        "area": 410.06,
        "iscrowd": 0,
    }
    boxes = [{"id": index, **box, "segmentation": [[12.25] * points]} for index in range(3000)]
    write(path, json.dumps(json.loads(path.read_text()) | {"annotations": boxes}))
    tracemalloc.start()
    load_dataset(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < times * path.stat().st_size
