"""`cd-buffer train`: train or evaluate a source detector."""

import logging
from argparse import Namespace
from pathlib import Path

from detectron2.config import CfgNode

from cd_buffer_d2.engine.source.scoring import check_expected_results
from cd_buffer_d2.engine.source.settings import check_scoring, check_training
from cd_buffer_d2.engine.source.trainer import SourceTrainer
from cd_buffer_d2.errors import UserError
from cd_buffer_d2.modeling.checkpoints.loading import StrictCheckpointer
from cd_buffer_d2.process import is_ours_or_a_report, record_run, start_logging

from ...configuring import config_from
from ...idle_keys import check_keys_of_training
from ...launching import launch_processes

logger = logging.getLogger("cd_buffer_d2")


def run(args: Namespace) -> None:
    cfg = config_from(args)
    check_keys_of_training(cfg, args.opts[::2])
    if args.eval_only:
        check_scoring(cfg)
        if not cfg.DATASETS.TEST:
            raise UserError("--eval-only has nothing to score. Set DATASETS.TEST.")
    else:
        check_training(cfg, args.num_gpus * args.num_machines)  # before any process is started
        if not args.resume and Path(cfg.OUTPUT_DIR, "last_checkpoint").exists():
            raise UserError(
                f"{cfg.OUTPUT_DIR} holds an earlier training run. Add --resume, or give another OUTPUT_DIR."
            )
    launch_processes(_evaluate if args.eval_only else _train, args, cfg, args.resume)


def _train(cfg: CfgNode, resume: bool) -> None:
    start_logging(cfg.OUTPUT_DIR, is_ours_or_a_report)
    trainer = SourceTrainer(cfg)
    trainer.resume_or_load(resume)
    record_run(cfg)
    trainer.train()


def _evaluate(cfg: CfgNode, resume: bool) -> None:
    start_logging(cfg.OUTPUT_DIR, is_ours_or_a_report)
    model, weights = SourceTrainer.build_model(cfg), cfg.MODEL.WEIGHTS
    checkpointer = StrictCheckpointer(model, cfg.OUTPUT_DIR)
    if (resume or not weights) and checkpointer.has_checkpoint():
        weights = checkpointer.get_checkpoint_file()
    checkpointer.load_for(cfg, weights)
    logger.info("Scoring %s", weights)
    check_expected_results(cfg, SourceTrainer.final_test(cfg, model))
