"""The loader's workers under a scheduler's signal, and under the usual limit on open files."""

import multiprocessing
import os
import resource
import signal
import time

import pytest
from detectron2.engine import HookBase

import tiny
from cd_buffer_d2 import SourceTrainer, TTATrainer
from cd_buffer_d2.data import load_dataset
from cd_buffer_d2.data.configured import batch_loader, stream_mapper

WORKER = ["DATALOADER.NUM_WORKERS", 1]


class Scheduler(HookBase):
    """Signals every process of the job, and twice."""

    def before_step(self):
        if self.trainer.iter == 1:
            workers = set(multiprocessing.active_children()) - self.others
            assert workers
            for pid in 2 * [os.getpid(), *(worker.pid for worker in workers)]:
                os.kill(pid, signal.SIGTERM)
                time.sleep(0.05)

    def __init__(self):
        self.others = set(multiprocessing.active_children())


def test_adapt_saves_when_its_worker_is_signalled_too(tiny_config, tmp_path):
    cfg = tiny_config(*WORKER, "TTA.METHOD", "norm", "TTA.BATCH_SIZE", 2, "OUTPUT_DIR", tmp_path)
    trainer = TTATrainer(cfg)
    trainer.register_hooks([Scheduler()])
    with pytest.raises(KeyboardInterrupt):
        trainer.train()
    assert TTATrainer(cfg, resume=True).start_iter == 2


def test_train_saves_when_its_worker_is_signalled_too(tiny_config, tmp_path):
    short = [
        "SOLVER.MAX_ITER",
        9,
        "SOLVER.IMS_PER_BATCH",
        2,
        "INPUT.MIN_SIZE_TRAIN",
        (48,),
        "DATASETS.TEST",
        (),
    ]
    hook, trainer = Scheduler(), SourceTrainer(tiny_config(*WORKER, *short, "OUTPUT_DIR", tmp_path))
    trainer.register_hooks([hook])
    with pytest.raises(KeyboardInterrupt):
        trainer.train()
    assert (tmp_path / "last_checkpoint").read_text() == "model_0000001.pth"


def test_a_large_batch_holds_no_file_for_each_image(tiny_config):
    cfg, limits = tiny_config(*WORKER), resource.getrlimit(resource.RLIMIT_NOFILE)
    dataset = load_dataset("scenes_val+limit=1+repeat=96")
    loader = batch_loader(cfg, dataset, [list(range(96))], stream_mapper(cfg))
    loader.timeout = 60
    resource.setrlimit(resource.RLIMIT_NOFILE, (len(os.listdir("/dev/fd")) + 48, limits[1]))
    try:
        (batch,) = loader
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert len(batch) == 96 and batch[-1]["image"].equal(
        tiny.batches(cfg, "scenes_val+limit=1")[0][0]["image"]
    )
