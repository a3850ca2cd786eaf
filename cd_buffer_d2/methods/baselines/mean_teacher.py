"""Mean teacher: a student trains on the model's confident boxes, and the model is the student's average."""

import copy
from typing import Any

import torch
from detectron2.structures import Instances
from PIL import Image, ImageFilter
from torch import Tensor, nn
from torchvision import transforms

from ...config.keys import method_keys
from ...data.stream import to_model_format, to_tensor
from ...distributed import global_mean, own_place, total
from ...modeling import Detector, ForwardPass
from ...modeling.building import seeded_draws
from .. import needs
from ..registry import METHOD_REGISTRY
from ..restoration import as_bgr
from .base import Baseline

KEYS = method_keys("MEAN_TEACHER")
# The teacher's detections with a higher score are the student's labels.
KEYS.THRESHOLD = 0.7
# The share of its own weights that the teacher keeps at each step.
KEYS.KEEP_RATE = 0.99


def _blurred(image: Image.Image) -> Image.Image:
    return image.filter(ImageFilter.GaussianBlur(torch.empty(()).uniform_(0.1, 2.0).item()))


# The student's view of a frame. The settings are Unbiased Teacher's (Liu et al.); no box moves.
_STRONG = transforms.Compose(
    [
        transforms.RandomApply([transforms.ColorJitter(0.4, 0.4, 0.4, 0.1)], p=0.8),
        transforms.RandomGrayscale(p=0.2),
        transforms.RandomApply([_blurred], p=0.5),
        transforms.ToTensor(),
        transforms.RandomErasing(0.7, (0.05, 0.2), (0.3, 3.3), "random"),
        transforms.RandomErasing(0.5, (0.02, 0.2), (0.1, 6), "random"),
        transforms.RandomErasing(0.3, (0.02, 0.2), (0.05, 8), "random"),
    ]
)


def strongly_augmented(frame: Tensor, input_format: str) -> Tensor:
    """A frame hook's (3, H, W) as a model's input (C, H, W). It draws from PyTorch's global generator."""
    pixels = as_bgr(frame, input_format)[..., ::-1]
    rgb = _STRONG(Image.fromarray(pixels)).clamp(0, 1).mul(255).round().byte()
    return to_tensor(to_model_format(rgb.flip(0).permute(1, 2, 0).numpy(), input_format))


@METHOD_REGISTRY.register()
class MeanTeacher(Baseline):
    name = "mean_teacher"
    needs = (needs.training_losses,)
    ranges = {f"MEAN_TEACHER.{key}": (0, 1) for key in KEYS}

    def setup(self) -> None:
        self.teacher = nn.ParameterList(_weights(self.model))  # the model's own, so that they are saved
        self.student = copy.deepcopy(self.model)
        self.student_weights = _weights(self.student)
        self.frames: list[Tensor] = []  # of the current batch
        self.hooks.append(self.model.on_frames(self._keep))

    def trainable(self) -> list[nn.Parameter]:
        return self.student_weights

    def build_optimizer(self, parameters: list[nn.Parameter]) -> torch.optim.Optimizer:
        return torch.optim.SGD(parameters, self.cfg.TTA.LR, momentum=0.9)

    def losses(self, result: ForwardPass) -> dict[str, Tensor]:
        labels = [self._pseudo_labels(found) for found in result.detections]
        self.label_count = total(self.model.like.new_tensor(sum(map(len, labels))))
        if not self.label_count:
            return {}
        # A process may have no labelled frame, and must still take part in every sum of gradients.
        losses = [self.model.like.new_zeros(0, requires_grad=True)]
        for weight in self.student_weights:
            weight.grad = torch.zeros_like(weight)
        for frame, boxes, seed in zip(self.frames, labels, self._own_seeds(), strict=False):
            if len(boxes):  # otherwise the student would learn that all the teacher misses is background
                with seeded_draws(seed, self.model.device):
                    losses.append(self._student_loss(frame, boxes).view(1))
        return {"student": global_mean(torch.cat(losses))}

    def metrics(self) -> dict[str, Tensor]:
        return {"pseudo_labels": self.label_count / self.sizes.count}

    def after_update(self) -> None:
        rate = 1 - self.cfg.TTA.MEAN_TEACHER.KEEP_RATE
        torch._foreach_lerp_(list(self.teacher), list(self.student_weights), rate)

    def _keep(self, frames: list[Tensor]) -> None:
        self.frames = frames

    def _pseudo_labels(self, found: Instances) -> Instances:
        kept = (found.scores > self.cfg.TTA.MEAN_TEACHER.THRESHOLD) & found.pred_boxes.nonempty()
        found = found[kept.nonzero().flatten()]  # one read from the device serves all fields
        labels = Instances(found.image_size, gt_boxes=found.pred_boxes, gt_classes=found.pred_classes)
        labels.gt_scores = torch.ones_like(found.scores)
        return labels

    def _own_seeds(self) -> list[int]:
        """A frame draws the same in whichever process it is."""
        seeds = torch.randint(2**31, (self.sizes.count,), generator=self.generator())
        return seeds[own_place(len(self.frames))].tolist()

    def _student_loss(self, frame: Tensor, labels: Instances) -> Any:
        image = strongly_augmented(frame, self.model.input_format)
        return self.student.training_loss(image, labels, range(self.model.num_classes))


def _weights(model: Detector) -> list[nn.Parameter]:
    """All but FrozenBN's, which the detector's own training leaves alone too."""
    frozen = {weight for site in model.layout.norms if site.norm.frozen for weight in site.norm.parameters()}
    return [weight for weight in model.parameters() if weight not in frozen]
