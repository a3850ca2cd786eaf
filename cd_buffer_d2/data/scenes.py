"""Procedural street scenes with true depth, drawn from a seed. They need no files."""

import colorsys
from collections.abc import Sequence
from random import Random
from typing import NamedTuple

import cv2
import numpy as np

from .dataset import Dataset, annotation

CLASSES = ("car", "pedestrian")
SEEDS = {"train": range(400), "val": range(1000, 1320)}

_WIDTH, _HEIGHT, _HORIZON, _FOCAL_LENGTH = 256, 96, 44, 380  # pixels
_CAMERA_HEIGHT, _KERB, _WALL, _STREET_END, _SKY = 1.65, 5.0, 7.5, 110.0, 1000.0  # metres
_GLASS, _TYRE, _TAIL_LIGHT = (70, 55, 40), (22, 22, 22), (40, 40, 235)

_Colour = tuple[int, ...]  # BGR
_Box = tuple[int, int, int, int]
_Shape = tuple[_Colour, Sequence[tuple[float, float]]]  # a convex polygon


class _Actor(NamedTuple):
    distance: float
    class_index: int
    box: _Box


def scenes(split: str) -> Dataset:
    records = [
        {
            "file_name": f"scene_{seed:04d}",
            "scene_seed": seed,
            "image_id": seed,
            "width": _WIDTH,
            "height": _HEIGHT,
            "annotations": [
                annotation([float(edge) for edge in actor.box], actor.class_index)
                for actor in _place_actors(Random(seed))
            ],
        }
        for seed in SEEDS[split]
    ]
    return Dataset(f"scenes_{split}", records, CLASSES, category_ids=(1, 2))


def draw_scene(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The (H, W, 3) BGR image and its (H, W) depth in metres."""
    random = Random(seed)
    actors = _place_actors(random)  # first, so that the labels come from the same draws
    image, depth = _draw_ground_and_sky(random)
    _paint(image, depth, _skyline(random), _STREET_END)
    wall_depth = _FOCAL_LENGTH * _WALL / np.abs(np.arange(_WIDTH) + 0.5 - _WIDTH / 2)
    houses = _houses(random, -_WALL) + _houses(random, _WALL)
    _paint(image, depth, houses, np.minimum(wall_depth, _STREET_END))
    for actor in sorted(actors, reverse=True):
        left, top, right, bottom = actor.box
        across, down = right - 1 - left, bottom - 1 - top  # from the first pixel to the last
        shapes = [
            (colour, [(left + round(x * across), top + round(y * down)) for x, y in corners])
            for colour, corners in (_car, _pedestrian)[actor.class_index](random)
        ]
        _paint(image, depth, shapes, actor.distance)
    return image, depth


def _place_actors(random: Random) -> list[_Actor]:
    """Two to five that stand on the ground and hardly hide one another."""
    actors: list[_Actor] = []
    wanted = random.randint(2, 5)
    while len(actors) < wanted:
        is_car = random.random() < 0.55
        distance = random.uniform(15, 40) if is_car else random.uniform(14, 27)
        height = random.uniform(1.4, 1.65) if is_car else random.uniform(1.65, 1.9)
        width = random.uniform(1.9, 2.3) if is_car else random.uniform(0.85, 0.95)
        offset = random.uniform(-1, 1) * (_KERB if is_car else _WALL - 1)
        left, top = map(round, _project(offset - width / 2, height, distance))
        right, bottom = map(round, _project(offset + width / 2, 0, distance))
        overlap = max((min(right, other.box[2]) - max(left, other.box[0]) for other in actors), default=0)
        if left >= 0 and right <= _WIDTH and overlap <= 3:
            actors.append(_Actor(distance, 0 if is_car else 1, (left, top, right, bottom)))
        elif len(actors) >= 2 and random.random() < 0.05:  # the street may be full
            break
    return actors


def _draw_ground_and_sky(random: Random) -> tuple[np.ndarray, np.ndarray]:
    rows = np.arange(_HEIGHT) + 0.5
    distances = np.where(rows > _HORIZON, _FOCAL_LENGTH * _CAMERA_HEIGHT / np.abs(rows - _HORIZON), _SKY)
    depth = np.tile(np.minimum(distances, _SKY).astype(np.float32)[:, None], _WIDTH)

    image = np.empty((_HEIGHT, _WIDTH, 3), np.uint8)
    zenith = _colour(random.uniform(0.55, 0.62), random.uniform(0.3, 0.65), random.uniform(0.8, 0.95))
    image[:_HORIZON] = np.linspace(zenith, (240, 232, 225), _HORIZON)[:, None]
    image[_HORIZON:] = _colour(0.1, 0.12, random.uniform(0.55, 0.7))
    _fill(image, _colour(0.6, 0.08, random.uniform(0.3, 0.45)), _on_ground(0, _KERB, 10, _STREET_END))
    for near in np.arange(random.uniform(8, 14), 80, 8):
        for lane_edge in (-_KERB / 3, _KERB / 3):
            _fill(image, (215, 220, 220), _on_ground(lane_edge, 0.06, near, near + 3))
    return image, depth


def _skyline(random: Random) -> list[_Shape]:
    shapes: list[_Shape] = []
    for offset in range(-9, 9, 3):
        corner = _project(offset, random.uniform(3, 10), _STREET_END)
        opposite = _project(offset + 3, 0, _STREET_END)
        shapes.append((_colour(0.6, 0.2, random.uniform(0.55, 0.75)), _rectangle(*corner, *opposite)))
    return shapes


def _houses(random: Random, offset: float) -> list[_Shape]:
    """The fronts along one side of the street, with their windows."""
    shapes: list[_Shape] = []
    near = 20.0
    while near < _STREET_END:
        far, height = min(near * random.uniform(1.25, 1.6), _STREET_END), random.uniform(4.5, 10)
        hue, saturation, value = random.uniform(0, 0.17), random.uniform(0.1, 0.45), random.uniform(0.55, 0.9)
        shapes.append((_colour(hue, saturation, value), _on_wall(offset, near, far, 0, height)))
        bays = round(75 / far)  # fewer windows on distant houses, where they would not show
        glass, bay = _colour(0.58, 0.3, value * 0.6), (far - near) / bays
        for sill in range(1, int(height) - 1, 2):
            for start in (near + bay * (index + 0.25) for index in range(bays)):
                shapes.append((glass, _on_wall(offset, start, start + bay / 2, sill, sill + 1)))
        near = far
    return shapes


def _car(random: Random) -> list[_Shape]:
    """Seen from behind, in fractions of its box."""
    paint = _colour(random.random(), random.uniform(0.3, 0.95), random.uniform(0.5, 1))
    return [
        (_TYRE, _rectangle(0.06, 0.75, 0.24, 1)),
        (_TYRE, _rectangle(0.76, 0.75, 0.94, 1)),
        (paint, [(0.2, 0), (0.8, 0), (0.94, 0.42), (0.06, 0.42)]),
        (_GLASS, [(0.26, 0.1), (0.74, 0.1), (0.83, 0.36), (0.17, 0.36)]),
        (paint, _rectangle(0, 0.42, 1, 0.8)),
        (_TYRE, _rectangle(0.02, 0.78, 0.98, 0.84)),
        (_TAIL_LIGHT, _rectangle(0.05, 0.5, 0.2, 0.58)),
        (_TAIL_LIGHT, _rectangle(0.8, 0.5, 0.95, 0.58)),
        ((235, 235, 235), _rectangle(0.41, 0.62, 0.59, 0.68)),
    ]


def _pedestrian(random: Random) -> list[_Shape]:
    """In mid-stride, in fractions of the box."""
    coat = _colour(random.random(), random.uniform(0.5, 1), random.uniform(0.5, 1))
    trousers = _colour(random.uniform(0.55, 0.7), random.uniform(0.3, 0.8), random.uniform(0.1, 0.3))
    skin = _colour(0.07, random.uniform(0.3, 0.6), random.uniform(0.45, 0.95))
    return [
        (trousers, [(0.3, 0.52), (0.52, 0.52), (0.3, 1), (0.12, 1)]),
        (trousers, [(0.48, 0.52), (0.7, 0.52), (0.88, 1), (0.7, 1)]),
        (coat, [(0.24, 0.2), (0.34, 0.24), (0.08, 0.54), (0, 0.5)]),
        (coat, [(0.76, 0.2), (0.66, 0.24), (0.92, 0.54), (1, 0.5)]),
        (coat, _rectangle(0.28, 0.19, 0.72, 0.55)),
        (skin, [(0.36, 0.03), (0.64, 0.03), (0.64, 0.12), (0.5, 0.18), (0.36, 0.12)]),
        (_TYRE, _rectangle(0.38, 0, 0.62, 0.03)),
    ]


def _paint(
    image: np.ndarray, depth: np.ndarray, shapes: Sequence[_Shape], distance: float | np.ndarray
) -> None:
    """Draw `shapes`, and set the depth wherever they cover."""
    layer = np.zeros((_HEIGHT, _WIDTH, 4), np.uint8)  # BGR and coverage
    for colour, corners in shapes:
        _fill(layer, (*colour, 1), corners)
    covered = cv2.extractChannel(layer, 3)
    cv2.copyTo(cv2.cvtColor(layer, cv2.COLOR_BGRA2BGR), covered, image)
    np.copyto(depth, distance, where=covered.view(bool))


def _fill(canvas: np.ndarray, colour: _Colour, corners: Sequence[tuple[float, float]]) -> None:
    cv2.fillConvexPoly(canvas, np.array(corners, np.int32), colour)


def _project(offset: float, height: float, distance: float) -> tuple[float, float]:
    """The pixel of a point `offset` metres to the right, `height` above the ground and `distance` ahead."""
    scale = _FOCAL_LENGTH / distance
    return _WIDTH / 2 + offset * scale, _HORIZON + (_CAMERA_HEIGHT - height) * scale


def _on_ground(offset: float, half_width: float, near: float, far: float) -> list[tuple[float, float]]:
    return [_project(x, 0, z) for x, z in _rectangle(offset - half_width, near, offset + half_width, far)]


def _on_wall(offset: float, near: float, far: float, low: float, high: float) -> list[tuple[float, float]]:
    return [_project(offset, y, z) for z, y in _rectangle(near, low, far, high)]


def _rectangle(left: float, top: float, right: float, bottom: float) -> list[tuple[float, float]]:
    return [(left, top), (right, top), (right, bottom), (left, bottom)]


def _colour(hue: float, saturation: float, value: float) -> _Colour:
    return tuple(round(255 * channel) for channel in reversed(colorsys.hsv_to_rgb(hue, saturation, value)))
