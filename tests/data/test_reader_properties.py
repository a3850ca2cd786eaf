import contextlib
import json
import tempfile
import time
import timeit
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dataset_trees as trees
from cd_buffer_d2.data import coco_ground_truth, load_dataset
from cd_buffer_d2.errors import UserError

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=40)


@st.composite
def labels(draw):
    left, top = draw(st.integers(0, 99)), draw(st.integers(0, 49))
    right, bottom = draw(st.integers(left + 1, 100)), draw(st.integers(top + 1, 50))
    return draw(st.sampled_from(["car", "pedestrian"])), left, top, right, bottom


def loads_or_is_refused(path):
    """Any exception but UserError fails the test, as does a result that cannot be scored."""
    with contextlib.suppress(UserError):
        truth = coco_ground_truth(load_dataset(path))
        json.dumps(truth, allow_nan=False)
        assert all(box["bbox"][2] > 0 and box["bbox"][3] > 0 for box in truth["annotations"])


@pytest.mark.parametrize("writer", trees.OWN_DATA_WRITERS)
@settings(seeded, max_examples=15)
@given(images=st.lists(st.lists(labels(), max_size=4), min_size=1, max_size=3))
def test_what_is_written_is_read(writer, images):
    with tempfile.TemporaryDirectory() as folder:
        path = writer(Path(folder), {f"image{index}": boxes for index, boxes in enumerate(images)})
        assert trees.objects_in(load_dataset(path)) == images


@pytest.mark.parametrize("writer", trees.OWN_DATA_WRITERS)
def test_damaged_bytes_never_crash(tmp_path, writer):
    path = writer(tmp_path)
    originals = {file: file.read_bytes() for file in sorted(tmp_path.rglob("*.*")) if file.suffix != ".png"}

    @seeded
    @given(st.sampled_from(list(originals)), st.floats(0, 1), st.integers(0, 9), st.binary(max_size=3))
    def check(file, place, removed, inserted):
        content = originals[file]
        start = int(place * len(content))
        file.write_bytes(content[:start] + inserted + content[start + removed :])
        loads_or_is_refused(path)
        file.write_bytes(content)

    check()


@pytest.mark.parametrize("writer", [trees.write_coco, trees.write_bdd, trees.write_shift])
def test_any_json_value_in_any_place_never_crashes(tmp_path, writer):
    path = writer(tmp_path, {"a": trees.OBJECTS["b"]})
    content = json.loads(path.read_text())
    for parent, key in list(places(content)):
        original = parent[key]
        for parent[key] in (None, True, -1, 1e308, 10**400, float("nan"), "", "\0", "x" * 300, [], [[]], {}):
            loads_or_is_refused(trees.write(path, content))
        parent[key] = original


@pytest.mark.parametrize("writer", [trees.write_coco, trees.write_own_kitti])
def test_loading_time_grows_linearly(tmp_path, writer):
    def seconds(count):
        path = writer(tmp_path / str(count), {f"{index:06d}": trees.OBJECTS["a"] for index in range(count)})
        return min(timeit.repeat(lambda: load_dataset(path), timer=time.process_time, number=1, repeat=2))

    assert seconds(2000) < 30 * seconds(200)  # 10 times if linear, 100 if quadratic


def places(value):
    if isinstance(value, (dict, list)):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from places(value[key])
