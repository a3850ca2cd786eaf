"""A street, and a detector that finds in it whatever a test tells it to."""

import cv2
import numpy as np
import torch

from cd_buffer_d2 import AdaptivePredictor

HEIGHT, WIDTH = 120, 320


def street(seed=0, pan=0):
    """A bright, textured view, which needs no correction. `pan` moves the camera by so many pixels."""
    cells = np.random.default_rng(seed).normal(120, 45, (HEIGHT // 8, 3 * WIDTH // 8))
    view = cv2.resize(cells, None, fx=8, fy=8, interpolation=cv2.INTER_NEAREST).clip(0, 255)
    return np.dstack([view[:, pan : pan + WIDTH].astype(np.uint8)] * 3)


def car(step, score=0.8, label=0, top=40, speed=8):
    """A row of corners, score and class."""
    left = 10 + speed * step
    return [left, top, left + 30, top + 20, score, label]


def drawn(rows, **view):
    frame = street(**view)
    for left, top, right, bottom, *_ in rows:
        frame[round(top) : round(bottom), round(left) : round(right)] = 255
    return frame


class Scripted:
    rows = ()

    def __call__(self, images):
        rows = torch.tensor(self.rows, dtype=torch.float32).view(-1, 6)
        return [{"boxes": rows[:, :4], "scores": rows[:, 4], "labels": rows[:, 5].long()} for _ in images]


class Camera:
    """`see(rows)` shows the predictor a frame in which the detector finds these rows."""

    def __init__(self, cut=0.25, method=None, overrides=()):
        self.detector = Scripted()
        overrides = ["MODEL.ROI_HEADS.SCORE_THRESH_TEST", cut, *overrides]
        self.predictor = AdaptivePredictor.from_module(self.detector, method=method, overrides=overrides)

    def see(self, rows, frame=None, **when):
        self.detector.rows = rows
        return self.predictor(drawn(rows) if frame is None else frame, **when)

    def follow(self, rows):
        self.detector.rows = rows
        return self.predictor.follow([drawn(rows)], None, 0)[0]
