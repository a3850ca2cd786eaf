"""Training a Detectron2 model on pseudo-labels with its own losses, for the mean teacher and `learn`."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from detectron2.modeling import GeneralizedRCNN
from detectron2.structures import Instances
from detectron2.utils.events import EventStorage
from torch import Tensor

from ..modeling import Detector


def in_training_mode(model: Detector) -> Detector:
    """The same model, for boxes alone, and with its norms' statistics frozen."""
    network = _network_of(model.train())
    network.vis_period = 0
    if isinstance(network, GeneralizedRCNN):
        network.roi_heads.mask_on = network.roi_heads.keypoint_on = False
    for module in model.modules():
        if hasattr(module, "running_mean"):
            module.eval()
    return model


def detectron2_loss(model: Detector, image: Tensor, labels: Instances) -> Tensor:
    """The sum of the model's losses for one input (C, H, W), with `gt_boxes` and `gt_classes`."""
    network, inputs = _network_of(model), [{"image": image, "instances": labels}]
    is_panoptic = hasattr(network, "sem_seg_head")  # whose own pass wants a label for every pixel
    try:
        with EventStorage():  # Detectron2's losses log to one
            losses = GeneralizedRCNN.forward(network, inputs) if is_panoptic else network(inputs)
    except FloatingPointError:  # the RPN's answer to a non-finite value; the caller skips the step
        return model.like.new_tensor(torch.nan)
    return sum(losses.values(), model.like.new_zeros(()))


@contextmanager
def seeded_draws(seed: int, device: torch.device) -> Iterator[None]:
    """Detectron2 samples anchors and proposals with the global generators. The caller's are put back."""
    seed_device = getattr(getattr(torch, device.type, None), "manual_seed", None)  # as torch.cuda has
    with torch.random.fork_rng(
        [device] if seed_device else [], device_type=device.type if seed_device else "cpu"
    ):
        torch.default_generator.manual_seed(seed)
        if seed_device:
            seed_device(seed)
        yield


def _network_of(model: Detector) -> Any:
    return getattr(model, "module", model)
