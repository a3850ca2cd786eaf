"""What a method supplies to the one adaptation step."""

from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import torch
from detectron2.config import CfgNode
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from ..config.loading import seed_of
from ..modeling import Detector, ForwardPass, ImageSizes, Layout
from ..statistics.probes import Probe, SourceStatistics
from .adapter import Adapter
from .needs import Need


class Method(nn.Module):
    """A method attaches itself in `setup`, names its parameters and returns its losses.

    A step calls, in order: `before_forward`, the model (and so the method's hooks), `losses`,
    `after_backward`, `metrics`, the optimizer, `after_update`. Without an update it stops after the model.

    Keep whatever changes along the stream in parameters, in buffers of a fixed shape, or in `scalars`.
    The step then saves, resumes and resets it, and rolls it back after a non-finite value.
    """

    name: ClassVar[str]
    # What it needs of a model, from needs.py. A model that falls short is refused before any work.
    needs: ClassVar[tuple[Need, ...]] = ()
    # Values for the TTA keys that the user leaves at None. "OPTIONS" declares the keys of TTA.OPTIONS.
    defaults: ClassVar[dict[str, Any]] = {"LR": 1e-4, "STAGES": ()}
    # Whether a loss reads the RoI heads' activations. Otherwise they run without gradient.
    head_gradients: ClassVar[bool] = False
    # Whether it also works with no source set, in which case `source` is empty.
    source_optional: ClassVar[bool] = False

    # What runs it, from the config, the model and the statistics. None: the one step.
    adapter: ClassVar[Callable[..., Adapter] | None] = None

    model: Detector

    def __init__(self, cfg: CfgNode, model: Detector, source: SourceStatistics) -> None:
        super().__init__()
        self.cfg = cfg
        self.source = source
        self.__dict__["model"] = model  # not a submodule: the detector's weights are not the method's
        self.hooks: list[RemovableHandle] = []  # removed at a reset
        self.scalars: dict[str, float] = {}
        # The step sets these three before each pass.
        self.sizes = ImageSizes()
        self.adapting = False  # while False, the method must change none of its state
        self.updates = 0
        self.setup()

    @property
    def layout(self) -> Layout:
        return (self.cfg.TTA.NORM_BLOCKS and self.model.layout.by_norm) or self.model.layout

    def generator(self) -> torch.Generator:
        """Random numbers seeded by the step, so that a resumed run and every process draw the same."""
        return torch.Generator().manual_seed(seed_of(self.cfg) * 1_000_003 + self.updates)

    @classmethod
    def defaults_for(cls, cfg: CfgNode) -> dict[str, Any]:
        """For a method whose `defaults` depend on other keys."""
        return cls.defaults

    @classmethod
    def departures(cls, cfg: CfgNode) -> list[str] | None:
        """How these settings differ from the method's paper. None if that is not known."""
        return None

    @classmethod
    def probes(cls, cfg: CfgNode, model: Detector) -> list[type[Probe]]:
        """What to measure on the source set; the results arrive in `source`. Refuse a model here."""
        return []

    def setup(self) -> None:
        """Create modules, which are seeded and then moved to the device, and attach hooks."""

    def trainable(self) -> Iterable[nn.Parameter]:
        """The parameters to train, the method's own or the model's."""
        return self.parameters()

    def build_optimizer(self, parameters: list[nn.Parameter]) -> torch.optim.Optimizer:
        fused = self.model.device.type in ("cpu", "cuda")
        return torch.optim.Adam(parameters, self.cfg.TTA.LR, fused=fused)

    def wants_update(self) -> bool:
        """Asked once per batch; False runs it as plain inference."""
        return True

    def before_forward(self) -> None:
        pass

    def losses(self, result: ForwardPass) -> dict[str, Tensor]:
        """Scalars of the global batch, which are summed. Those without a gradient are only logged."""
        return {}

    def after_backward(self) -> None:
        """Change the gradients."""

    def metrics(self) -> dict[str, Tensor]:
        """Scalars to log. One named "shift" should grow with the distance from the source."""
        return {}

    def after_update(self) -> None:
        pass

    def corrections(self) -> tuple[str, ...]:
        """What it is changing at the moment, for the user to read. Empty while it stands aside."""
        return (self.name,)

    def detach(self) -> None:
        for hook in self.hooks:
            hook.remove()
        for site in self.layout.norms:
            site.norm.release()
