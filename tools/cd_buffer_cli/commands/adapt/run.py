"""`cd-buffer adapt`: adapt online to the targets, and score."""

from argparse import Namespace

from detectron2.config import CfgNode
from detectron2.utils import comm

from cd_buffer_d2.evaluation.hooks.monitoring import CocoTables
from cd_buffer_d2.evaluation.trainer import TTATrainer
from cd_buffer_d2.process import start_logging
from cd_buffer_d2.results import comparison_table

from ...configuring import config_from
from ...launching import launch_processes


def run(args: Namespace) -> None:
    launch_processes(_adapt, args, config_from(args), args.resume)


def _adapt(cfg: CfgNode, resume: bool) -> None:
    start_logging(None)  # a refused run leaves the folder alone
    trainer = TTATrainer(cfg, resume)
    start_logging(cfg.OUTPUT_DIR)
    trainer.register_hooks([tables := CocoTables()])
    rows = trainer.train()
    if comm.is_main_process():
        print(f"{tables.text()}\n{comparison_table(rows)}\nThe results are in {cfg.OUTPUT_DIR}.")
