"""`cd-buffer adapt`: adapt online to the targets, and score."""

from argparse import Namespace

from detectron2.config import CfgNode
from detectron2.utils import comm

from cd_buffer_d2.engine.hooks.monitoring import CocoTables
from cd_buffer_d2.engine.tta_trainer import TTATrainer
from cd_buffer_d2.process import start_logging
from cd_buffer_d2.storage.results import comparison_table

from ...configuring import config_from
from ...idle_keys import check_keys_of_adapting
from ...launching import launch_processes


def run(args: Namespace) -> None:
    cfg = config_from(args)
    check_keys_of_adapting(cfg, args.opts[::2])
    cfg.TTA.STATE = args.state or cfg.TTA.STATE
    if args.eval_only and cfg.TTA.STATE:
        cfg.TTA.FROZEN = True
    elif args.eval_only and (args.method or "TTA.METHOD" in args.opts[::2]):
        print(f"--eval-only: scoring the method that the command names, {cfg.TTA.METHOD}.")
    elif args.eval_only:
        print("--eval-only: scoring the unadapted model. To adapt it, add --method.")
        cfg.TTA.METHOD = "none"
    launch_processes(_adapt, args, cfg, args.mode)


def _adapt(cfg: CfgNode, mode: str | None) -> None:
    start_logging(None)  # a refused run leaves the folder alone
    trainer = TTATrainer(cfg, mode == "resume", overwrite=mode == "overwrite")
    start_logging(cfg.OUTPUT_DIR)
    trainer.register_hooks([tables := CocoTables()])
    rows = trainer.train()
    if comm.is_main_process():
        print(f"{tables.text()}\n{comparison_table(rows)}\nThe results are in {cfg.OUTPUT_DIR}.")
