"""For test_distributed.py: runs every method in one process and in two, and saves where each ends up."""

import sys
from pathlib import Path

import torch
from detectron2.engine import launch
from detectron2.utils import comm

import tiny
from cd_buffer_d2 import load_config
from cd_buffer_d2.data.configured import own_share


def run_all(folder):
    ends = {}
    for method in tiny.METHODS:
        cfg = load_config(folder / "tiny.yaml", ["TTA.METHOD", method, "TTA.LR", 0.001, *tiny.UNSURE_TEACHER])
        detector = tiny.online(cfg, torch.float64, source="scenes_train+limit=5")
        first, second, third = tiny.batches(cfg)
        narrow = second[2] | {"image": second[2]["image"][:, :40, :70]}
        for batch in (first, [*second[:2], narrow], third[:1]):  # full; uneven and mixed; one image
            found = detector.step(own_share(batch))
        ends[method] = detector.state()[0], detector.metrics, [each.scores for each in found]
    if comm.is_main_process():
        torch.save(ends, folder / f"{comm.get_world_size()}.pt")


if __name__ == "__main__":
    for processes in (1, 2):
        launch(run_all, processes, dist_url="auto", args=(Path(sys.argv[1]),))
