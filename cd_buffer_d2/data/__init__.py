"""Datasets, their label formats and synthetic weather. Nothing here knows a model or a config."""

from .classes import match_classes
from .dataset import Dataset, coco_ground_truth
from .frames import read_frame
from .images import UnreadableImage, list_images, read_image
from .loading import load_dataset, register_datasets

__all__ = [
    "Dataset",
    "UnreadableImage",
    "coco_ground_truth",
    "list_images",
    "load_dataset",
    "match_classes",
    "read_frame",
    "read_image",
    "register_datasets",
]
