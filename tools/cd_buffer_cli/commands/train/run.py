"""`cd-buffer train`: train or evaluate a source detector."""

from argparse import Namespace
from pathlib import Path

from detectron2.config import CfgNode
from detectron2.utils import comm
from detectron2.utils.env import seed_all_rng

from cd_buffer_d2.errors import UserError
from cd_buffer_d2.modeling.checkpoints.loading import StrictCheckpointer
from cd_buffer_d2.process import is_ours_or_a_report, record_run, start_logging
from cd_buffer_d2.training.source_trainer import SourceTrainer

from ...configuring import config_from
from ...launching import launch_processes


def run(args: Namespace) -> None:
    cfg = config_from(args)
    if not (args.resume or args.eval_only) and Path(cfg.OUTPUT_DIR, "last_checkpoint").exists():
        raise UserError(
            f"{cfg.OUTPUT_DIR} holds an earlier training run. Add --resume, or give another OUTPUT_DIR."
        )
    launch_processes(_evaluate if args.eval_only else _train, args, cfg, args.resume)


def _train(cfg: CfgNode, resume: bool) -> None:
    start_logging(cfg.OUTPUT_DIR, is_ours_or_a_report)
    seed_all_rng(None if cfg.SEED < 0 else cfg.SEED + comm.get_rank())
    trainer = SourceTrainer(cfg)
    trainer.resume_or_load(resume)
    record_run(cfg)
    trainer.train()


def _evaluate(cfg: CfgNode, resume: bool) -> None:
    start_logging(cfg.OUTPUT_DIR, is_ours_or_a_report)
    model = SourceTrainer.build_model(cfg)
    checkpointer = StrictCheckpointer(model, cfg.OUTPUT_DIR)
    checkpointer.resume_or_load(cfg.MODEL.WEIGHTS, resume=resume or not cfg.MODEL.WEIGHTS)
    SourceTrainer.test(cfg, model)
