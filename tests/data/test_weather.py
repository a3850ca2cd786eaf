import math

import numpy as np
import pytest

from cd_buffer_d2.data import UnreadableImage, load_dataset, read_frame
from cd_buffer_d2.data.scenes import draw_scene
from cd_buffer_d2.errors import UserError
from dataset_trees import png, write


@pytest.fixture
def render(tmp_path):
    """Applies options to an image, given as pixels or as the grey level of a 608x176 frame."""

    def apply(image, options):
        pixels = np.full((176, 608), image, np.uint8) if isinstance(image, int) else image
        write(tmp_path / "clear/a.png", png(pixels))
        return read_frame(load_dataset(f"{tmp_path}/clear{options}").records[0]).astype(float)

    return apply


def fogged(value, distance, visibility):
    return round(200 + (value - 200) * math.exp(-2.996 * distance / visibility))


def test_fog_follows_the_flat_street(render):
    image = render(np.full((352, 1216), 20, np.uint8), "+fog=50")
    road, wall, far_end = 721 * 1.65 / (300 - 162), 721 * 8 / (608 - 100), 60
    assert image[[300, 50, 50], [608, 100, 608], 0].tolist() == [
        fogged(20, d, 50) for d in (road, wall, far_end)
    ]


def test_fog_and_halving_commute(render):
    black = np.zeros((352, 1216), np.uint8)
    difference = render(black, "+fog=150+resize=608x176") - render(black, "+resize=608x176+fog=150")
    assert np.abs(difference).max() <= 1 and abs(difference.mean()) < 0.15


@pytest.mark.parametrize(
    ("kind", "stored", "metres"), [("depth", 10 * 256, 10), ("disparity", 19 * 256 + 1, 25)]
)
def test_fog_uses_a_map_and_the_street_for_its_holes(tmp_path, render, kind, stored, metres):
    values = np.full((176, 608), stored, np.uint16)
    values[:100] = 0
    write(tmp_path / "maps/city/a.png", png(values))
    image = render(0, f"+{kind}={tmp_path}/maps+crop=608x100+fog=50")
    assert (image[62:] == fogged(0, metres, 50)).all()
    assert (image[:62] == render(0, "+fog=50")[38:100]).all()


def test_depth_maps_must_exist_and_fit(tmp_path, render):
    options = f"+depth={tmp_path}/maps+fog=50"
    write(tmp_path / "maps/b.png", b"")
    with pytest.raises(UserError, match=r"no depth map a\.png"):
        render(0, options)
    write(tmp_path / "maps/a.png", png(np.full((352, 1216), 256, np.uint16)))
    with pytest.raises(UnreadableImage, match="is 1216x352, but its image is 608x176"):
        render(0, options)
    near = render(np.zeros((375, 1242), np.uint8), options)[:, :, 0] == fogged(0, 1, 50)
    assert near[11:363, 13:1229].all() and near.sum() == 1216 * 352


@pytest.mark.parametrize(
    ("option", "mean", "sigma"),
    [
        ("+night", 255 * 0.35 * (128 / 255) ** 1.6, 3),
        ("+noise_sigma=25", 128, 25),
        ("+gaussian_noise=2", 128, 30.6),
    ],
)
def test_noise_has_the_stated_mean_and_sigma(render, option, mean, sigma):
    image = render(128, option)
    assert (image.mean(), image.std()) == pytest.approx((mean, sigma), abs=0.15)


def test_noise_is_clipped_at_black(render):
    assert (render(0, "+noise_sigma=25") == 0).mean() == pytest.approx(0.5, abs=0.02)


def test_blur_has_the_stated_sigma(render):
    line = np.zeros((9, 41), np.uint8)
    line[:, 20] = 255
    profile = render(line, "+blur_sigma=1.8")[4, :, 0]
    assert math.sqrt(np.average((np.arange(41) - 20) ** 2, weights=profile)) == pytest.approx(1.8, abs=0.05)


@pytest.mark.parametrize("effect", ["rain", "snow", "gaussian_noise", "jpeg", "motion_blur", "defocus_blur"])
def test_each_level_does_more_harm_and_tiny_images_survive(render, effect):
    clear = draw_scene(0)[0]
    levels = (5, 25, 50, 100, 200) if effect == "rain" else range(1, 6)
    harm = [np.abs(render(clear, f"+{effect}={level}") - clear).mean() for level in levels]
    assert (np.diff([0, *harm]) > 0).all()
    assert render(clear[:2, :1], f"+{effect}=5").shape == (2, 1, 3)


def test_rain_draws_streaks_that_run_downwards(render):
    image = render(60, "+rain=100")
    assert np.abs(np.diff(image, axis=1)).mean() > 1.5 * np.abs(np.diff(image, axis=0)).mean()


def test_weather_is_seeded_by_image_and_seed():
    record = load_dataset("scenes_val+rain=50+night").records[0]
    image = read_frame(record)
    assert (read_frame(record) == image).all()
    assert (read_frame(record, seed=1) != image).any()
    assert (read_frame({**record, "image_id": "other"}) != image).any()


def test_weather_never_looks_at_the_labels():
    record = load_dataset("scenes_val+fog=50").records[0]
    assert (read_frame({**record, "annotations": []}) == read_frame(record)).all()


def test_scenes_hold_two_to_five_visible_objects_at_their_true_depth():
    train, val = load_dataset("scenes_train"), load_dataset("scenes_val")
    assert len({record["image_id"] for record in train.records + val.records}) == 400 + 320
    assert {len(record["annotations"]) for record in train.records} == {2, 3, 4, 5}
    for record in load_dataset("scenes_val+limit=40+fog=80").records:
        clear, depth = draw_scene(record["scene_seed"])
        for box in record["annotations"]:
            left, top, right, bottom = map(int, box["bbox"])
            assert min(right - left, bottom - top) >= 11 and top >= 0 and bottom <= 96
            chest = (top + (bottom - top) // 3, (left + right) // 2)
            ground = 380 * 1.65 / (bottom - 44)  # the camera's focal length, height and horizon
            assert depth[chest] == pytest.approx(ground, rel=0.04)
            assert read_frame(record)[chest][0] == pytest.approx(
                fogged(int(clear[chest][0]), depth[chest], 80), abs=1
            )
