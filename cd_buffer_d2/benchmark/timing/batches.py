"""The contenders on batches, and a method's peak memory."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from itertools import cycle, islice
from typing import Any

import torch
from detectron2.config import CfgNode
from torch import Tensor, nn
from torch.nn import functional as F

from ...data import load_dataset
from ...data.configured import stream_mapper
from ...errors import UserError
from ...methods.source_statistics import load_source, statistics_for
from ...modeling import CDBufferMeta, ImageSizes, Inputs
from ...modeling.building import build_source_model
from ...pipeline import attach_method
from .clock import Work


def sample_batches(cfg: CfgNode, count: int) -> list[Inputs]:
    """Full batches of the first target, read beforehand so that only the model is timed."""
    mapper, records = stream_mapper(cfg), cycle(load_dataset(cfg.DATASETS.TEST[0]).records)
    batches = [[mapper(record) for record in islice(records, cfg.TTA.BATCH_SIZE)] for _ in range(count)]
    if errors := [entry["error"] for batch in batches for entry in batch if "error" in entry]:
        raise UserError(errors[0])
    return batches


def method_contender(cfg: CfgNode) -> Work:
    """It takes TTA.UPDATE_EVERY steps on a batch, of which one updates."""
    model = build_source_model(cfg)
    detector = attach_method(cfg, model, statistics_for(cfg, model, load_source(cfg)))
    return lambda batch: [detector.step(batch) for _ in range(cfg.TTA.UPDATE_EVERY)]


def floor_contender(cfg: CfgNode, example: Inputs) -> Work:
    """Only what the paper's CD-Buffer cannot avoid: PyTorch's convolutions, both ways, and the heads."""
    model: Any = build_source_model(cfg)
    blocks = model.layout.blocks
    if not isinstance(model, CDBufferMeta) or not blocks or not blocks[0].inner_convs:
        raise UserError("--floor is for Detectron2's R-CNNs on a ResNet. Leave it out.")
    learning = {module for block in blocks for module in block.module.modules()}
    calls: list[tuple[Tensor, Tensor, Any, list[bool]]] = []  # input, kernel, settings, wanted gradients

    def record_conv(conv: nn.Conv2d, inputs: tuple[Tensor], _: Tensor) -> None:
        calls.append(
            (inputs[0], conv.weight, (conv.stride, conv.padding, conv.groups), [conv in learning, False])
        )

    def record_adapter(block: nn.Module, _: Any, x: Tensor) -> None:
        kernel = x.new_empty(x.shape[1], x.shape[1], 3, 3).to(memory_format=torch.channels_last).normal_()
        calls.append((x, kernel, ((1, 1), (1, 1), 1), [block is not blocks[-1].module] * 2))

    hooks = [
        m.register_forward_hook(record_conv) for m in model.backbone.modules() if isinstance(m, nn.Conv2d)
    ]
    hooks += [block.module.register_forward_hook(record_adapter) for block in blocks]
    head_inputs: list[Any] = []
    hooks.append(
        model.proposal_generator.register_forward_pre_hook(lambda _, inputs: head_inputs.extend(inputs))
    )
    with torch.no_grad():
        model.run(example, ImageSizes.gather(example))
    for hook in hooks:
        hook.remove()

    @torch.no_grad()
    def run(_: Inputs) -> None:
        for x, kernel, (stride, padding, groups), wanted in calls:
            y = F.conv2d(x, kernel, None, stride, padding, 1, groups)
            if any(wanted):
                torch.ops.aten.convolution_backward(
                    y, x, kernel, None, stride, padding, [1, 1], False, [0, 0], groups, [*wanted, False]
                )
        model.roi_heads(*head_inputs, model.proposal_generator(*head_inputs)[0])

    return run


def peak_megabytes(cfg: CfgNode) -> float:
    """The model, the statistics and two steps, in a fresh process: on the CPU, beyond its imports."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_peak_bytes, cfg).result() / 2**20


def _peak_bytes(cfg: CfgNode) -> int:
    batches, before = sample_batches(cfg, 2), _peak_resident_bytes()
    contender = method_contender(cfg)
    for batch in batches:
        contender(batch)
    if cfg.MODEL.DEVICE.startswith("cuda"):
        return torch.cuda.max_memory_allocated(cfg.MODEL.DEVICE)
    return _peak_resident_bytes() - before


def _peak_resident_bytes() -> int:
    if sys.platform == "linux":  # there, getrusage would include the parent's peak
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) * 1024 for line in status if line.startswith("VmHWM"))
    import resource  # not on Windows

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
