import pytest

from cd_buffer_d2.data import coco_ground_truth, load_dataset, match_classes
from cd_buffer_d2.errors import UserError
from dataset_trees import OBJECTS, objects_in, write_coco, write_kitti

CAR, PEDESTRIAN = OBJECTS["a"]


@pytest.fixture
def dataset(tmp_path):
    return load_dataset(write_coco(tmp_path))  # car has id 3 and pedestrian 7


def test_names_match_in_any_order_and_case_and_keep_their_ids(dataset):
    matched = match_classes(dataset, ["Pedestrian", "bus", "CAR"], [("tram", "drop")])
    assert matched.category_ids == (7, 1, 3)
    assert [box["category_id"] for box in matched.records[0]["annotations"]] == [2, 0]
    assert [box["category_id"] for box in coco_ground_truth(matched)["annotations"]] == [3, 7, 3]
    assert objects_in(dataset)[0] == [CAR, PEDESTRIAN]  # the original is untouched


def test_a_merge_takes_the_namesakes_id_or_else_the_first(dataset):
    assert match_classes(dataset, ["pedestrian"], [("car", "pedestrian")]).category_ids == (7,)
    assert match_classes(dataset, ["thing"], [("*", "thing")]).category_ids == (3,)


def test_ignore_drop_and_the_wildcard(dataset):
    ignored = match_classes(dataset, ["car", "bus"], [("*", "ignore")])
    assert objects_in(ignored)[0] == [CAR]
    assert objects_in(ignored, crowd=True)[0] == [("car", *PEDESTRIAN[1:])]  # no bus is scored
    dropped = match_classes(dataset, ["car", "pedestrian"], [("Car", "drop")])
    assert (objects_in(dropped)[0], objects_in(dropped, crowd=True)[0]) == ([PEDESTRIAN], [])


def test_merging_does_not_repeat_an_ignore_region(tmp_path):
    write_kitti(tmp_path)
    matched = match_classes(load_dataset("kitti_val"), ["Car"], [("Van", "Car"), ("*", "drop")])
    assert objects_in(matched, crowd=True)[0] == [("car", 0, 0, 4, 100)]


@pytest.mark.parametrize(
    ("mapping", "message"),
    [
        ((), r"(?s)no class for pedestrian.*car, pedestrian.*car, person.*DATASETS\.CLASS_MAP"),
        ([("pedestrian", "persn")], "Did you mean person"),
        (("pedestrian", "person"), "pairs of names"),
        ([("car", "drop"), ("Car", "ignore")], "two targets"),
    ],
)
def test_mismatches_are_explained(dataset, mapping, message):
    with pytest.raises(UserError, match=message):
        match_classes(dataset, ["car", "person"], mapping)
