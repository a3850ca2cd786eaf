"""`cd-buffer stats`: measure the source statistics ahead of a run."""

from argparse import Namespace

from detectron2.config import CfgNode

from cd_buffer_d2.errors import UserError
from cd_buffer_d2.methods.registry import resolved
from cd_buffer_d2.methods.source_statistics import load_source, statistics_for
from cd_buffer_d2.modeling.building import build_source_model
from cd_buffer_d2.process import start_logging

from ...configuring import config_from
from ...launching import launch_processes


def run(args: Namespace) -> None:
    cfg = config_from(args)
    if not cfg.DATASETS.TRAIN:
        raise UserError("There are no images to measure. Give --source, or set DATASETS.TRAIN.")
    launch_processes(_measure, args, cfg, args.replace)


def _measure(cfg: CfgNode, replace: bool) -> None:
    start_logging(None)
    if not statistics_for(resolved(cfg), build_source_model(cfg), load_source(cfg), replace):
        print("This method needs no source statistics for this model.")
