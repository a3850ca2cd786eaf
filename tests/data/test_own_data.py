import json
import os
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from detectron2.data import DatasetCatalog, MetadataCatalog
from detectron2.data.datasets import register_coco_instances

import dataset_trees as trees
import tiny
from cd_buffer_d2.data import UnreadableImage, coco_ground_truth, load_dataset, parsing, read_frame
from cd_buffer_d2.data.dataset import objects_of
from cd_buffer_d2.errors import UserError
from cd_buffer_d2.evaluation.stream_log import evaluator_of
from dataset_trees import OBJECTS, objects_in, write

# Read on import, as each test is given a DETECTRON2_DATASETS of its own.
REAL_DATA = Path(
    os.environ.get("DETECTRON2_DATASETS") or Path(__file__).parents[3] / "shared/data"
).expanduser()
EXPECTED = list(OBJECTS.values())
each_format = pytest.mark.parametrize("writer", trees.OWN_DATA_WRITERS)


def edit(path, old, new):
    assert old in path.read_text()
    write(path, path.read_text().replace(old, new, 1))


def assert_the_truth_scores_100(dataset):
    detections = {
        index: torch.tensor([[*box["bbox"], 1.0, box["category_id"]] for box in objects_of(record)]).view(
            -1, 6
        )
        for index, record in enumerate(dataset.records)
    }
    evaluator = evaluator_of(dataset, tiny.from_rows(detections), None)
    scores = evaluator.headline(evaluator.evaluate())
    assert [scores["AP"], scores["AP50"]] == pytest.approx([100, 100])


def real_folder(name):
    if not (REAL_DATA / name).is_dir():
        pytest.skip(f"there is no {REAL_DATA / name}; set DETECTRON2_DATASETS to the folder with {name}/")
    return REAL_DATA / name


@each_format
def test_the_true_boxes_as_detections_score_100(tmp_path, writer):
    dataset = load_dataset(writer(tmp_path / "données d'été+2"))
    assert (objects_in(dataset), dataset.problems) == (EXPECTED, ())
    assert_the_truth_scores_100(dataset)


@pytest.mark.parametrize(
    "name",
    ["cityscapes_boxes_val", "foggy_cityscapes_0.02", "acdc_rain+split=train", "weather_kitti_fog_30m"],
)
def test_the_true_boxes_of_official_datasets_score_100(official, name):
    assert_the_truth_scores_100(load_dataset(name))


def test_objects_leave_out_crowds():
    car, crowd = {"iscrowd": 0}, {"iscrowd": 1}
    assert (objects_of({"annotations": [crowd, car]}), objects_of({})) == ([car], [])


@each_format
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_untidy_files_read_like_clean_ones(tmp_path, writer, encoding):
    path = writer(tmp_path)
    for file in [file for file in tmp_path.rglob("*") if file.is_file()]:
        if file.suffix != ".png":
            text = file.read_text().replace(" ", "\t") if file.suffix == ".txt" else file.read_text()
            write(file, text.replace("car", "CAR", 1).replace("\n", " \r\n\r\n").encode(encoding))
        write(file.with_name(f"._{file.name}"), b"\0\5\26\7")
        write(file.with_name(".DS_Store"), b"\0")
        if file.stem == "a":
            file.rename(file.with_suffix(file.suffix.upper()))
    dataset = load_dataset(path)
    assert (objects_in(dataset), dataset.problems) == (EXPECTED, ())


@each_format
def test_an_unreadable_image_keeps_its_place_and_labels(tmp_path, writer):
    path = writer(tmp_path)
    Path(load_dataset(path).records[0]["file_name"]).write_bytes(b"")
    dataset = load_dataset(f"{path}+resize=100x50")
    assert objects_in(dataset) == EXPECTED
    with pytest.raises(UnreadableImage, match="damaged"):
        read_frame(dataset.records[0])
    assert read_frame(dataset.records[1]).shape == (50, 100, 3)


@pytest.mark.parametrize("writer", [trees.write_coco, trees.write_yolo, trees.write_bdd])
def test_the_folder_stands_for_its_label_file(tmp_path, writer):
    assert load_dataset(writer(tmp_path)).records == load_dataset(tmp_path).records


@pytest.mark.parametrize(
    ("writer", "file", "old", "new", "message"),
    [
        (trees.write_own_kitti, "a.txt", "60.00", "60,00", "a.txt, line 2: left must be a number"),
        (trees.write_own_kitti, "a.txt", " -1.5\n", "\n", "a.txt, line 1: a KITTI label has 15 fields"),
        (trees.write_own_kitti, "a.txt", "50.00", "5.00", "line 1: the box from (10, 10) to (5, 30)"),
        (trees.write_yolo, "a.txt", "1 0.65", "2 0.65", "a.txt, line 2: class 2 has no name"),
        (trees.write_yolo, "a.txt", "0.65", "65", "a.txt, line 2: YOLO coordinates are fractions"),
        (trees.write_yolo, "a.txt", "0.65", "nan", "a.txt, line 2: each field must be a number"),
        (trees.write_yolo, "data.yaml", "images/val", "gone", "data.yaml, 'val': there is no"),
        (trees.write_yolo, "data.yaml", "names:", "names: [", "data.yaml, line 5: not valid YAML"),
        (trees.write_yolo, "data.yaml", "0: car", "0:", "the class with id 0 needs a name"),
        (trees.write_voc, "a.xml", "<xmax>70</xmax>", "", "a.xml, object 2: <xmax> must be a number"),
        (trees.write_voc, "a.xml", "</size>", "", "a.xml is not valid XML (mismatched tag: line 7"),
        (trees.write_voc, "a.xml", "<annotation>", '<!DOCTYPE a [<!ENTITY b "c">]><annotation>', "entities"),
        (trees.write_coco, "*.json", '"images":', '"images"', "val.json, line 2, column 11: not valid JSON"),
        (
            trees.write_coco,
            "*.json",
            '"image_id": 1',
            '"image_id": 9',
            "annotations[2]: no image has the id 9",
        ),
        (trees.write_coco, "*.json", '"id": 1', '"id": 0', "images[1]: the id 0 is used twice"),
        (trees.write_coco, "*.json", '"id": 1', '"id": "1"', "images[1]: the id '1' mixes strings"),
        (trees.write_coco, "*.json", '"bbox"', '"box"', "annotations[0]: 'bbox' is missing"),
        (trees.write_bdd, "*.json", '"x2": 69', '"x2": null', "frames[0].labels[1]: 'x2' must be a number"),
    ],
)
def test_broken_labels_name_the_place_and_cause(tmp_path, writer, file, old, new, message):
    path = writer(tmp_path)
    edit(next(tmp_path.rglob(file)), old, new)
    with pytest.raises(UserError, match=re.escape(message)):
        load_dataset(path)


def test_a_code_page_is_read_only_where_it_is_declared(tmp_path):
    label_file = trees.write_voc(tmp_path, {"a": [("vélo", 1, 1, 9, 9)]}) / "Annotations/a.xml"
    legacy = label_file.read_text(encoding="utf-8").encode("cp1252")
    write(label_file, legacy)
    with pytest.raises(UserError, match=r"a\.xml, line 3: not utf-8 text"):
        load_dataset(tmp_path)
    write(label_file, b'<?xml version="1.0" encoding="windows-1252"?>' + legacy)
    assert load_dataset(tmp_path).class_names == ("vélo",)


@pytest.mark.parametrize("name", ["deep.json", "deep.yaml"])
def test_deep_nesting_is_refused(tmp_path, name):
    with pytest.raises(UserError, match="nested"):
        load_dataset(write(tmp_path / name, "[\n" * 50_000))


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.json").open("wb") as file:
        file.truncate(parsing.MAX_JSON_BYTES + 1)  # sparse
    with pytest.raises(UserError, match="limit of 4096 MiB"):
        load_dataset(tmp_path / "huge.json")


def test_flaws_that_do_not_stop_loading_are_listed(tmp_path):
    trees.write_own_kitti(tmp_path, {"a": [("car", 5, 5, 5, 9), ("car", 50, 5, 150, 9)]})
    trees.write_images(tmp_path / "image_2", ["extra"])
    dataset = load_dataset(tmp_path)
    assert objects_in(dataset) == [[("car", 50, 5, 150, 9)]]
    assert re.search(
        "extra.png has no label.*line 1: .*no area.*line 2: .*outside", " ".join(dataset.problems)
    )


def test_coco_keeps_string_ids_and_orders_them_as_numbers(tmp_path):
    path = trees.write_coco(tmp_path)
    write(path, re.sub(r'id": (\d+)', r'id": "\1"', re.sub('id": 7', 'id": 10', path.read_text())))
    dataset = load_dataset(path)
    assert (dataset.category_ids, dataset.records[0]["image_id"], objects_in(dataset)) == (
        ("3", "10"),
        "0",
        EXPECTED,
    )
    assert_the_truth_scores_100(dataset)


@pytest.mark.parametrize("folder", ["annotations", "annotations/data", "val", "images/val"])
def test_coco_images_are_found_nearby(tmp_path, folder):
    path = trees.write_coco(tmp_path / "set")
    (tmp_path / "set/images").rename(tmp_path / "far+away")
    with pytest.raises(UserError, match=r"\+images=DIR"):
        load_dataset(path)
    assert (
        load_dataset(f"{path}+images={tmp_path}/far+away+limit=1").name
        == "instances_val+images=far+away+limit=1"
    )
    trees.write_images(tmp_path / "set" / folder)
    assert load_dataset(path).records[0]["file_name"] == str(tmp_path / "set" / folder / "a.png")


def test_of_two_folders_with_the_images_only_a_sure_one_is_chosen(tmp_path):
    path = trees.write_coco(tmp_path)
    (tmp_path / "img").symlink_to("images")
    assert objects_in(load_dataset(path)) == EXPECTED
    trees.write_images(tmp_path / "val", ["a", "b"])
    with pytest.raises(UserError, match=r"Both .*val and .*images hold.*\+images=DIR"):
        load_dataset(path)
    for folder in ("instances_val", "annotations"):
        trees.write_images(tmp_path / folder)
        assert load_dataset(path).records[0]["file_name"] == str(tmp_path / folder / "a.png")


@pytest.mark.parametrize("writer", [trees.write_coco, trees.write_bdd, trees.write_shift])
def test_names_match_in_another_case_and_unicode_form(tmp_path, writer):
    path = writer(tmp_path, {"\u00e9t\u00e9": OBJECTS["a"]})
    image = next(tmp_path.rglob("\u00e9t\u00e9*"))
    image.rename(image.with_name(f"E\u0301te\u0301{image.suffix}"))
    assert read_frame(load_dataset(path).records[0]).shape == (50, 100, 3)


def test_a_missing_image_does_not_borrow_its_namesake(tmp_path):
    path = trees.write_coco(tmp_path, {"a": OBJECTS["a"], "A": []})
    (tmp_path / "images/a.png").unlink()
    if not (tmp_path / "images/A.png").exists():
        pytest.skip("this file system ignores letter case")
    assert "a.png" in load_dataset(path).problems[0]


def test_voc_labels_inside_the_images_folder(tmp_path):
    trees.write_images((trees.write_voc(tmp_path / "old") / "Annotations").rename(tmp_path / "images"))
    assert objects_in(load_dataset(tmp_path)) == EXPECTED


def test_a_repeated_frame_name_gets_the_depth_map_of_its_own_video(tmp_path):
    spec = f"{trees.write_shift(tmp_path)}+depth={tmp_path}/maps"
    flat = trees.png(np.ones((50, 100), np.uint16))
    write(tmp_path / "maps/b/00000000_img_front.png", flat)
    with pytest.raises(UserError, match=r"no depth map a/00000000_img_front\.png"):
        load_dataset(f"{spec}+limit=1")
    maps = [str(write(tmp_path / f"maps/{video}/00000000_img_front.png", flat)) for video in OBJECTS]
    assert [record["depth_map"][1] for record in load_dataset(spec).records] == maps


def test_coco_names_from_another_machine(tmp_path):
    path = trees.write_coco(tmp_path)
    write(path, path.read_text().replace('"file_name": "', '"file_name": "C:\\\\photos\\\\'))
    assert load_dataset(path).records[0]["file_name"] == str(tmp_path / "images/a.png")


def coco_in_cities(root, written, stored):
    """The label file, which names each image as `written`, and the images, which lie at `stored`."""
    path, cities = trees.write_coco(root), {"a": "aachen", "b": "bonn", "c": "bonn"}
    content, images = json.loads(path.read_text()), []
    for entry, (stem, city) in zip(content["images"], cities.items(), strict=True):
        entry["file_name"] = written.format(city=city, stem=stem)
        picture = root / f"images/{stem}.png"
        images.append(str(write(root / stored.format(city=city, stem=stem), picture.read_bytes())))
        picture.unlink()
    return write(path, content), images


@pytest.mark.parametrize(
    ("written", "stored", "folder"),
    [
        ("/home/x/set/val/{city}/{stem}.png", "images/{city}/{stem}.png", None),
        ("/home/x/leftImg8bit/val/{city}/{stem}.png", "leftImg8bit/val/{city}/{stem}.png", None),
        ("D:\\set\\{city}\\{stem}.png", "images/val/{city}/{stem}.png", None),
        ("/home/x/{stem}/frame.png", "images/{stem}/frame.png", None),
        ("/mnt/{city}/clips/{stem}/frame.png", "far/{stem}/frame.png", "far"),
        ("/home/x/{stem}.png", "images/{city}/{stem}.png", None),
        ("{stem}.png", "far/val/{city}/{stem}.png", "far"),
    ],
)
def test_coco_images_in_subfolders_under_another_machines_names(tmp_path, written, stored, folder):
    path, images = coco_in_cities(tmp_path, written, stored)
    dataset = load_dataset(f"{path}+images={tmp_path / folder}" if folder else path)
    assert [record["file_name"] for record in dataset.records] == images
    assert (objects_in(dataset), dataset.problems) == (EXPECTED, ())


def test_namesakes_in_subfolders_are_not_guessed_at(tmp_path):
    path, _ = coco_in_cities(tmp_path, "{stem}.png", "images/train/{city}/{stem}.png")
    with pytest.raises(UserError, match="Cannot find the images"):  # the labels are those of val
        load_dataset(path)
    for weather in ("clear", "fog"):
        trees.write_images(tmp_path / "images" / weather)
    with pytest.raises(UserError, match=r"Both .*clear/a.png and .*fog/a.png.*\+images=DIR"):
        load_dataset(path)


def test_a_folder_with_two_json_files_needs_a_choice(tmp_path):
    write(trees.write_coco(tmp_path).with_name("instances_trainval.json"), {})
    with pytest.raises(UserError, match="which JSON file"):
        load_dataset(tmp_path)
    assert objects_in(load_dataset(f"{tmp_path}+split=val")) == EXPECTED
    assert not load_dataset(f"{tmp_path}+format=images").labelled


def test_voc_splits_and_difficult_objects(tmp_path):
    edit(trees.write_voc(tmp_path) / "Annotations/b.xml", "<difficult>0", "<difficult>1")
    write(tmp_path / "ImageSets/Main/test.txt", "c\nb\n")
    assert objects_in(load_dataset(f"{tmp_path}+split=test"), crowd=True) == [[], OBJECTS["b"]]


def test_an_image_of_another_size_than_stated_is_never_scored(tmp_path):
    write(trees.write_voc(tmp_path) / "JPEGImages/a.png", trees.picture((50, 100)))
    with pytest.raises(UnreadableImage, match="is 50x100, but its labels are for 100x50"):
        read_frame(load_dataset(f"{tmp_path}+resize=20x20").records[0])


@pytest.mark.parametrize(("images", "names"), [("", ""), ("images", ""), ("images", "images")])
def test_yolo_labels_beside_the_images_with_polygons(tmp_path, images, names):
    write(trees.write_images(tmp_path / images) / "a.txt", "1 0.1 0.2 0.5 0.4 0.3 0.8")
    with pytest.raises(UserError, match=r"classes\.txt"):
        load_dataset(tmp_path)
    write(tmp_path / names / "classes.txt", "car\ntraffic light\n")
    assert objects_in(load_dataset(tmp_path)) == [[("traffic light", 10, 10, 50, 40)], [], []]


def test_yolo_as_roboflow_exports_it(tmp_path):
    trees.write_images(tmp_path / "valid/images", ["a"])
    write(tmp_path / "valid/labels/a.txt", "0 0.5 0.5 1 1")
    write(tmp_path / "data.yaml", "val: ../valid/images\nnames: [no, yes]")
    assert objects_in(load_dataset(tmp_path)) == [[("no", 0, 0, 100, 50)]]


@pytest.mark.parametrize("writer", [trees.write_bdd, trees.write_shift])
def test_frames_are_filtered_by_condition(tmp_path, writer):
    path = writer(tmp_path)
    assert objects_in(load_dataset(f"{path}+weather=Rainy")) == EXPECTED[:2]
    assert objects_in(load_dataset(f"{path}+timeofday=night,daytime")) == EXPECTED[::2]
    dusk = load_dataset(f"{path}+weather=rainy+timeofday=dawn/dusk")
    assert (objects_in(dusk), "/" in dusk.name) == ([OBJECTS["b"]], False)
    with pytest.raises(UserError, match="Did you mean rainy"):
        load_dataset(f"{path}+weather=rain")
    with pytest.raises(UserError, match="is both clear and night"):
        load_dataset(f"{path}+weather=clear+timeofday=night")


def test_bdd_aliases_ignore_regions_and_lanes(tmp_path):
    path = trees.write_bdd(tmp_path, {"a": [("bike", 1, 2, 8, 9), ("trailer", 3, 4, 8, 9)]})
    frames = json.loads(path.read_text())
    frames[0]["labels"].append({"category": "lane", "poly2d": []})
    dataset = load_dataset(write(path, frames))
    assert dataset.category_ids == tuple(range(1, 11))
    assert objects_in(dataset) == [[("bicycle", 1, 2, 8, 9)]]
    assert objects_in(dataset, crowd=True) == [[("truck", 3, 4, 8, 9)]]


def test_a_plain_folder_is_unlabelled_and_in_frame_order(tmp_path):
    dataset = load_dataset(trees.write_images(tmp_path / "drive.2", ["f10", "f2"]))
    assert (dataset.name, dataset.labelled) == ("drive.2", False)
    assert [record["image_id"] for record in dataset.records] == ["f2.png", "f10.png"]


def test_a_dataset_registered_with_detectron2(tmp_path):
    expected = load_dataset(trees.write_coco(tmp_path))
    register_coco_instances("mine", {}, str(write(tmp_path / "x.json", coco_ground_truth(expected))), "")
    try:
        dataset = load_dataset("mine+limit=2")
    finally:
        DatasetCatalog.remove("mine")
        MetadataCatalog.remove("mine")
    assert (objects_in(dataset), dataset.category_ids) == (EXPECTED[:2], (3, 7))


def test_a_users_registration_wins_over_a_builtin_name(monkeypatch):
    records = load_dataset("scenes_val+fog=50+limit=1").records
    monkeypatch.setitem(DatasetCatalog.data, "scenes_train", lambda: records)
    MetadataCatalog.get("scenes_train").thing_classes = ["car", "pedestrian"]
    (record,) = load_dataset("scenes_train").records
    assert (read_frame(record) == read_frame(records[0])).all()


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("kiti_val+fog=3", "Unknown dataset 'kiti_val'. Did you mean kitti_val"),
        ("no/such+file.json+night", "no/such+file.json."),
        ("", "Unknown dataset ''"),
        ("coco_2017_val", "Cannot load dataset coco_2017_val"),
        ("scenes_val+fgo=3", "Did you mean fog"),
        ("scenes_val+fog=0", "a visibility in metres from 1"),
        ("scenes_val+fog=nan", "a visibility in metres from 1"),
        ("scenes_val+snow=2.5", "a whole severity from 1 to 5"),
        ("scenes_val+night=2", "takes no value"),
        ("scenes_val+limit=0", "from 1"),
        ("scenes_val+half=3", "from 1 to 2"),
        ("scenes_val+limit=1+limit=2", "given twice"),
        ("scenes_val+resize=0x5", "WIDTHxHEIGHT"),
        ("scenes_val+crop=300x50", "Cannot crop 300x50"),
        ("scenes_val+weather=rainy", "+weather does not apply"),
    ],
)
def test_a_wrong_spec_is_explained(spec, message):
    with pytest.raises(UserError, match=re.escape(message)):
        load_dataset(spec)


def test_real_kitti(monkeypatch):
    root = real_folder("kitti")
    monkeypatch.setenv("DETECTRON2_DATASETS", str(root.parent))
    kitti = load_dataset("kitti_slim_val")
    listed = (root / "ImageSets/val.txt").read_text().split()
    assert ([record["image_id"] for record in kitti.records], kitti.problems) == (list(map(int, listed)), ())
    assert read_frame(kitti.records[0]).shape == (176, 608, 3)


def test_real_dawn():
    dawn = load_dataset(real_folder("dawn_fog"))
    assert (len(dawn.records), dawn.problems) == (150, ())
    assert objects_in(dawn)[0][0] == ("car", 461, 466, 601, 598)
    assert read_frame(dawn.records[0]).shape == (675, 1280, 3)


def test_repeated_images_follow_each_other_with_ids_of_their_own():
    records = load_dataset("scenes_val+limit=2+repeat=3").records
    first, second = (record["file_name"] for record in load_dataset("scenes_val+limit=2").records)
    assert [record["file_name"] for record in records] == [first] * 3 + [second] * 3
    assert len({record["image_id"] for record in records}) == 6


def test_the_halves_make_the_whole_in_list_order(tmp_path):
    path = trees.write_coco(tmp_path)
    assert objects_in(load_dataset(f"{path}+half=1")) == EXPECTED[:1]
    assert objects_in(load_dataset(f"{path}+half=2")) == EXPECTED[1:]
    assert objects_in(load_dataset(f"{path}+limit=1+half=2")) == EXPECTED[1:2]
    with pytest.raises(UserError, match="no halves"):
        load_dataset(f"{trees.write_images(tmp_path / 'one', ['a'])}+half=1")
