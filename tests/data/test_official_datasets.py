import pickle
import shutil

import numpy as np
import pytest
from detectron2.data import DatasetCatalog, MetadataCatalog

from cd_buffer_d2.data import UnreadableImage, load_dataset, read_frame, read_image, register_datasets
from cd_buffer_d2.data.builtin import BUILTINS
from cd_buffer_d2.data.formats import cityscapes
from cd_buffer_d2.errors import UserError
from dataset_trees import WEATHER_KITTI, objects_in, picture, png, write


def test_every_builtin_name_loads_as_registered(official):
    register_datasets()
    register_datasets()
    assert len(BUILTINS) == 8 + 15 + 4 + 4
    for name in BUILTINS:
        dataset = pickle.loads(pickle.dumps(load_dataset(name)))
        record = dataset.records[-1]
        assert (dataset.name, dataset.labelled, dataset.problems) == (name, True, ())
        assert list(dataset.class_names) == MetadataCatalog.get(name).thing_classes
        assert read_frame(record).shape == (record["height"], record["width"], 3)
    assert DatasetCatalog.get("acdc_fog") == load_dataset("acdc_fog").records


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("kitti_val", "training/label_2"),
        ("weather_kitti_rain_200mm", "rainy_image"),
        ("cityscapes_boxes_val", "gtFine"),
        ("foggy_cityscapes_0.02", "leftImg8bit_foggy"),
        ("acdc_night", "gt_detection"),
    ],
)
def test_a_missing_dataset_shows_the_expected_tree(name, expected):
    with pytest.raises(UserError, match=f"(?s)Expected this tree.*{expected}.*DETECTRON2_DATASETS"):
        load_dataset(name)


@pytest.mark.parametrize(
    ("name", "moves"),
    [
        ("kitti_val", {"kitti/training": "kitti/data_object/training"}),
        (
            "kitti_val",
            {"kitti/training/image_2": "kitti/data_object_image_2/training/image_2", "kitti": "KITTI"},
        ),
        ("weather_kitti_fog_30m", {"weather_kitti": "weather_datasets/weather_kitti"}),
        ("weather_kitti_fog_30m", {f"{WEATHER_KITTI}/fog/30m": "kitti/fog/fog_30"}),
        ("weather_kitti_fog_30m", {f"{WEATHER_KITTI}/fog": "kitti/training/image_2/fog"}),
        ("cityscapes_boxes_val", {"cityscapes/gtFine": "cityscapes/gtFine_trainvaltest/gtFine"}),
        ("foggy_cityscapes_0.01", {"cityscapes/leftImg8bit_foggy": "cityscapes_foggy/leftImg8bit"}),
        ("acdc_snow", {"acdc/rgb_anon": "acdc/rgb_anon_trainvaltest/rgb_anon", "acdc": "ACDC"}),
    ],
)
def test_other_usual_ways_of_unpacking(official, name, moves):
    expected = objects_in(load_dataset(name))
    for old, new in moves.items():
        (official / new).parent.mkdir(parents=True, exist_ok=True)
        (official / old).rename(official / new)
    dataset = load_dataset(name)
    assert (objects_in(dataset), dataset.problems) == (expected, ())


@pytest.mark.parametrize(
    ("name", "folder", "extra", "file"),
    [
        ("cityscapes_boxes_val", "cityscapes/leftImg8bit", "trainextra", "train_extra/ulm/a_leftImg8bit.png"),
        ("cityscapes_boxes_train", "cityscapes/leftImg8bit", "demoVideo", "demoVideo/ulm/a_leftImg8bit.png"),
        (
            "foggy_cityscapes_0.02",
            "cityscapes/leftImg8bit_foggy",
            "trainextra",
            "train_extra/ulm/a_leftImg8bit_foggy_beta_0.02.png",
        ),
        ("acdc_fog", "acdc/rgb_anon", "ref", "fog/val_ref/GOPR0476/a_rgb_ref_anon.png"),
    ],
)
def test_another_archive_of_the_dataset_may_lie_beside_the_right_one(official, name, folder, extra, file):
    expected, images = objects_in(load_dataset(name)), official / folder
    write(official / f"{folder}_{extra}" / images.name / file, picture((128, 64)))
    (official / f"{folder}_trainvaltest").mkdir()
    images.rename(official / f"{folder}_trainvaltest" / images.name)
    dataset = load_dataset(name)
    assert (objects_in(dataset), dataset.problems) == (expected, ())


def test_kitti_dont_care_is_a_crowd_region_for_each_class(official):
    dataset = load_dataset("kitti_val")
    assert [record["image_id"] for record in dataset.records] == [1, 2]
    assert objects_in(dataset, crowd=True)[0] == [
        (name.lower(), 0, 0, 4, 100) for name in dataset.class_names
    ]


def test_kitti_slim_merges_crops_and_halves(official):
    dataset = load_dataset("kitti_slim_val")  # 1242x375: shifted by (13, 11)
    assert objects_in(dataset)[0][:2] == [
        ("car", 43.5, 69.5, 143.5, 119.5),
        ("car", 193.5, 64.5, 273.5, 124.5),
    ]
    truck = (493.5, 44.5, 605, 176)
    assert objects_in(dataset, crowd=True)[0] == [(name, *truck) for name in ("car", "pedestrian", "cyclist")]
    crop = read_image(dataset.records[0]["file_name"])[11:363, 13:1229]
    assert np.abs(read_frame(dataset.records[0]) - crop.reshape(176, 2, 608, 2, 3).mean((1, 3))).max() <= 0.5


def test_kitti_follows_the_list_as_it_is_now(official):
    load_dataset("kitti_val")
    write(official / "kitti/ImageSets/val.txt", "000003.png\r\n000000.png\r\n")
    assert [record["image_id"] for record in load_dataset("kitti_val").records] == [3, 0]


@pytest.mark.parametrize(
    ("listed", "message"), [("000009", "has no label file"), ("000001", "is listed twice")]
)
def test_a_wrong_split_list_is_refused(official, listed, message):
    write(official / "kitti/ImageSets/val.txt", f"000001\n{listed}")
    with pytest.raises(UserError, match=f"val.txt, line 2: '{listed}' {message}"):
        load_dataset("kitti_val")


def test_without_lists_kitti_offers_seeded_halves(official):
    shutil.rmtree(official / "kitti/ImageSets")
    with pytest.raises(UserError, match=r"OpenPCDet.*\+split=seeded_val"):
        load_dataset("kitti_val")
    train, val = (load_dataset(f"kitti_{split}+split=seeded_{split}") for split in ("train", "val"))
    assert sorted(record["image_id"] for record in train.records + val.records) == [0, 1, 2, 3]
    assert (val.name, len(val.records)) == ("kitti_val+split=seeded_val", 2)


def test_weather_kitti_shifts_by_the_size_of_each_clear_image(official):
    dataset = load_dataset("weather_kitti_rain_200mm")
    wide, narrow = objects_in(dataset)
    assert (wide[0], narrow[0]) == (("car", 87, 139, 287, 239), ("car", 96, 141, 296, 241))
    assert narrow[-1] == ("truck", 996, 91, 1216, 352)  # clipped
    assert objects_in(dataset, crowd=True) == [[], []]  # cropped away


def test_weather_kitti_images_of_other_sizes(official):
    image = official / WEATHER_KITTI / "fog/30m/000001.png"
    write(image, picture((1242, 375)))
    assert objects_in(load_dataset("weather_kitti_fog_30m"))[0][0] == ("car", 100, 150, 300, 250)
    write(image, picture((608, 176)))
    with pytest.raises(UserError, match=r"000001\.png is 608x176"):
        load_dataset("weather_kitti_fog_30m")
    image.unlink()
    with pytest.raises(UnreadableImage):
        read_frame(load_dataset("weather_kitti_fog_30m").records[0])


def test_weather_kitti_fog_is_composed_from_transmittance(official):
    write(official / "kitti/training/image_2/000001.png", png(np.full((375, 1242, 3), 101, np.uint8)))
    write(
        official / WEATHER_KITTI / "fog_transmittance/20m/000001.png",
        png(np.full((352, 1216), 102, np.uint8)),
    )
    dataset = load_dataset("weather_kitti_fog_20m")
    assert np.unique(read_frame(dataset.records[0])).tolist() == [160]  # 0.4 * 101 + 0.6 * 200
    assert objects_in(dataset)[0][0] == ("car", 87, 139, 287, 239)
    with pytest.raises(UserError, match=r"fog at 25m \(only .*20m"):
        load_dataset("weather_kitti_fog_25m")


def test_cityscapes_boxes_cover_visible_pixels_and_groups_stay_apart(official):
    dataset = load_dataset("cityscapes_boxes_val")
    assert objects_in(dataset)[0] == [("person", 50, 10, 70, 55), ("car", 10, 20, 50, 50)]
    assert objects_in(dataset, crowd=True)[0] == [("car", 80, 5, 90, 15), ("car", 100, 40, 120, 60)]
    assert load_dataset(official / "cityscapes").records == dataset.records


def test_cityscapes_cache_is_used_until_a_mask_changes(official, monkeypatch):
    first = load_dataset("cityscapes_boxes_val")
    with monkeypatch.context() as patch:
        patch.setattr(cityscapes, "read_value_map", None)
        assert load_dataset("cityscapes_boxes_val") == first
    mask = official / "cityscapes/gtFine/val/lindau/lindau_000000_000019_gtFine_instanceIds.png"
    write(mask, png(np.full((64, 128), 28000, np.uint16)))
    assert objects_in(load_dataset("cityscapes_boxes_val"))[0] == [("bus", 0, 0, 128, 64)]
    write(mask, picture((128, 64)))
    with pytest.raises(UserError, match="16-bit"):
        load_dataset("cityscapes_boxes_val")


def test_cityscapes_loads_when_the_cache_cannot_be_written(official):
    write(official / ".cache", "a file where the folder should be")
    assert len(load_dataset("cityscapes_boxes_val").records) == 2


def test_foggy_cityscapes_takes_one_density(official):
    names = [record["file_name"] for record in load_dataset("foggy_cityscapes_0.01").records]
    assert [name.rpartition("lindau_")[2] for name in names] == [
        "000000_000019_leftImg8bit_foggy_beta_0.01.png",
        "000001_000019_leftImg8bit_foggy_beta_0.01.png",
    ]


def test_foggy_cityscapes_pools_its_densities_scene_by_scene(official):
    pooled = load_dataset("foggy_cityscapes_all").records
    assert len({record["image_id"] for record in pooled}) == len(pooled) == 6
    for place, density in enumerate(("0.005", "0.01", "0.02")):
        alone = load_dataset(f"foggy_cityscapes_{density}").records
        assert [x | {"image_id": 0} for x in pooled[place::3]] == [x | {"image_id": 0} for x in alone]


def test_acdc_keeps_its_ids_and_only_its_condition(official):
    dataset = load_dataset("acdc_rain+split=train")
    assert dataset.category_ids == (24, 25, 26, 27, 28, 31, 32, 33)
    assert [record["image_id"] for record in dataset.records] == [4, 5]
    boxes = dataset.records[0]["annotations"]
    assert [(box["category_id"], box["iscrowd"], box["area"]) for box in boxes] == [
        (2, 0, 900),
        (5, 0, 1500),
        (0, 1, 100),
    ]


@pytest.mark.parametrize("source", ["kitti_val", "{root}/kitti+split=val"])
def test_kitti_refuses_other_images_that_its_boxes_do_not_fit(official, source):
    source = source.format(root=official)
    with pytest.raises(UserError, match=r"000001\.png is 1216x352.*weather_kitti_\*"):
        load_dataset(f"{source}+images={official / WEATHER_KITTI}/fog/30m")
    shutil.copytree(official / "kitti/training/image_2", official / "copy")
    assert objects_in(load_dataset(f"{source}+images={official}/copy")) == objects_in(load_dataset(source))


def test_kitti_refuses_the_weather_crop_without_the_clear_images(official):
    shutil.rmtree(official / "kitti/training/image_2")
    with pytest.raises(UserError, match="is 1216x352"):
        load_dataset(f"kitti_val+images={official / WEATHER_KITTI}/fog/30m")


def test_a_cityscapes_image_must_fit_its_mask(official):
    write(
        official / "cityscapes/leftImg8bit/val/lindau/lindau_000000_000019_leftImg8bit.png", picture((64, 32))
    )
    with pytest.raises(UnreadableImage, match="is 64x32, but its labels are for 128x64"):
        read_frame(load_dataset("cityscapes_boxes_val").records[0])


def test_an_acdc_file_given_by_path_keeps_only_its_condition(official):
    path = official / "acdc/gt_detection/rain/instancesonly_rain_train_gt_detection.json"
    assert load_dataset(path).records == load_dataset("acdc_rain+split=train").records
    everything = shutil.copy(path, path.parents[1] / "instancesonly_train_gt_detection.json")
    assert len(load_dataset(everything).records) == 8
    write(path, path.read_text().replace('"rain/', '"'))
    with pytest.raises(UserError, match="under rain/, but no 'file_name' starts so"):
        load_dataset(path)


def test_acdc_pools_train_and_val_with_an_id_for_each_image(official):
    parts = [load_dataset(f"acdc_rain+split={split}").records for split in ("train", "val")]
    pooled = load_dataset("acdc_rain+split=trainval").records
    assert [record["image_id"] for record in pooled] == ["train/4", "train/5", "val/4", "val/5"]
    assert [record | {"image_id": 0} for record in pooled] == [
        record | {"image_id": 0} for part in parts for record in part
    ]
