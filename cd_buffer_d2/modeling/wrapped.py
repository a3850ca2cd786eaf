"""A detector around a model whose forward pass is not ours to take apart."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from detectron2.structures import Instances
from torch import Tensor, nn

from .canvas import pattern
from .copying import undisturbed
from .detector import Detector, ForwardPass, Inputs
from .image_sizes import ImageSizes
from .layout import Layout
from .tracing import trace_layout

_PLACEHOLDER_SIZE = (128, 128)


class WrappedDetector(Detector):
    """A family supplies `module` and `boxes_in`."""

    module: Any

    def boxes_in(self, inputs: Inputs) -> list[Instances]:
        """Detections with boxes in input pixels. Masks and keypoints are in each frame's own."""
        raise NotImplementedError

    @property
    def network(self) -> Any:
        return self.module

    def open_layout(self) -> Layout:
        if not isinstance(self.module, nn.Module):
            return super().open_layout()
        self.lay_out_kernels()
        return trace_layout(self.module, self.run_on)

    def run_on(self, images: list[Tensor]) -> list[Instances]:
        """For made-up images."""
        channels = 1 if self.input_format == "L" else 3
        with undisturbed(self):
            return self.boxes_in([{"image": image[:channels]} for image in images])

    def detect(
        self, inputs: Inputs, sizes: ImageSizes, precision: torch.dtype, head_gradients: bool
    ) -> ForwardPass:
        features: dict[str, Tensor] = {}
        with self.autocast(precision), self._trunk_apart(features, precision):
            detections = (
                self.boxes_in(inputs) if inputs else [self.run_on([pattern(_PLACEHOLDER_SIZE)])[0][:0]]
            )
        return ForwardPass(features, [], detections)

    @contextmanager
    def _trunk_apart(self, features: dict[str, Tensor], precision: torch.dtype) -> Iterator[None]:
        """Gradients are recorded up to the trunk's last norm, whose output goes into `features`."""
        learning, norms = torch.is_grad_enabled(), self.layout.norms

        def enter_trunk(*_: Any) -> None:
            torch.set_grad_enabled(learning)  # the model's own forward may have turned it off

        def leave_trunk() -> None:
            torch.set_grad_enabled(False)
            if precision != torch.float32:  # box coordinates need more digits than a 16-bit number has
                for layer in self.modules():
                    if isinstance(layer, nn.Conv2d | nn.Linear):
                        hooks.enter_context(layer.register_forward_hook(lambda _, __, y: y.to(self.like)))

        def after_last_norm(output: Tensor) -> None:
            features[norms[-1].name] = output.detach()
            leave_trunk()

        with torch.set_grad_enabled(learning), ExitStack() as hooks:
            if norms and learning:
                hooks.enter_context(norms[0].norm.register_forward_pre_hook(enter_trunk, prepend=True))
            if norms:
                hooks.enter_context(norms[-1].on_output(after_last_norm))
            else:
                leave_trunk()
            yield
