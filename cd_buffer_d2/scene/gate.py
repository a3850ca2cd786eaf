"""Compares a stream with clear images, and so decides whether there is any weather to correct."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .signature import SIGNATURE_SIZE, STRUCTURE_GRID, signature_and_structure

# Distances between signatures are in units of the spread of clear frames, so a clear frame is at about 1.
SINGLE_FRAME_LIMIT = 2.5  # hardly one clear frame in a hundred is further out
OTHER_ROAD_LIMIT = 0.55  # nor is the mean of many, on another road
SAME_VIEW = 0.6  # the product of two frames' structures, above which the second adds nothing
# Weather has changed when a running mean of the surprises is this many standard errors from zero.
CHANGE_LIMIT = 3.0
SURPRISE_RATES = (0.25, 0.05)  # one for sudden changes, one for slight ones
# Without clear frames, every number of the signature is taken to vary by this much.
ASSUMED_SPREAD = 0.25
# It opens at a shift of 1 and closes below this. Raising it ends corrections sooner, and lets them flicker.
RELEASE_SHIFT = 0.85


class Gate(nn.Module):
    mean: Tensor
    count: Tensor
    surprise: Tensor
    last_signature: Tensor
    last_structure: Tensor

    def __init__(self, clear: Mapping[str, Tensor], window: int) -> None:
        super().__init__()
        self.window = window
        self.knows_clear = bool(clear)
        self.centre, self.whitening = _whitening(clear)
        shapes = {
            "mean": (SIGNATURE_SIZE,),
            "count": (),
            "surprise": (len(SURPRISE_RATES), SIGNATURE_SIZE),
            "last_signature": (SIGNATURE_SIZE,),
            "last_structure": (math.prod(STRUCTURE_GRID),),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))

    def _apply(self, *args: Any, **kwargs: Any) -> "Gate":
        return self  # it branches on every frame, so it stays on the host whatever the model's device

    @property
    def shift(self) -> Tensor:
        """The distance from clear weather, where 1 is the most that chance explains."""
        limit = torch.sqrt(SINGLE_FRAME_LIMIT**2 / self.count.clamp(min=1) + OTHER_ROAD_LIMIT**2)
        return self.mean.norm() / limit

    def is_open(self, was_open: bool) -> bool:
        return bool(self.shift >= (RELEASE_SHIFT if was_open else 1))

    def observe(self, summaries: Tensor) -> tuple[list[bool], bool]:
        """Take in frames in order, each a row of signature and structure.

        Returns which of them are new evidence of the current weather, and whether the weather changed.
        """
        useful: list[bool] = []
        changed = False
        for summary in summaries.double():
            signature = self.whitening @ (summary[:SIGNATURE_SIZE] - self.centre)
            structure = summary[SIGNATURE_SIZE:]
            same_view = bool(structure @ self.last_structure > SAME_VIEW)
            if self.count > 0 and self._is_change(signature, same_view):
                useful, changed = [False] * len(useful), True
                self.restart()
            useful.append(bool(self.count == 0) or not same_view)
            if useful[-1]:
                self.count.add_(1).clamp_(max=self.window)
                self.mean.lerp_(signature, 1 / self.count)
                self.last_signature.copy_(signature)
                self.last_structure.copy_(structure)
        return useful, changed

    def restart(self) -> None:
        self.count.zero_()
        self.surprise.zero_()

    def _is_change(self, signature: Tensor, same_view: bool) -> bool:
        if same_view:  # then the difference is all weather
            return bool((signature - self.last_signature).norm() > SINGLE_FRAME_LIMIT / 2)
        rates = self.surprise.new_tensor(SURPRISE_RATES)
        self.surprise.lerp_((signature - self.mean) / torch.sqrt(1 + 1 / self.count), rates[:, None])
        return bool((self.surprise.norm(dim=1) > CHANGE_LIMIT * torch.sqrt(rates / (2 - rates))).any())


def _whitening(clear: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
    """The centre and matrix that give clear frames' signatures a length of about 1."""
    if clear:
        centre, images = clear["signature/mean"], int(clear["images"])
        covariance = (clear["signature_products/mean"] - centre.outer(centre)) * images / (images - 1)
        # Few frames make some directions look steadier than they are.
        covariance = covariance + torch.diag(covariance.diag() * (0.02 + 3 / images) + 1e-4)
    else:
        centre = torch.zeros(SIGNATURE_SIZE, dtype=torch.float64)
        covariance = torch.eye(SIGNATURE_SIZE, dtype=torch.float64) * ASSUMED_SPREAD**2
    return centre, torch.linalg.inv(torch.linalg.cholesky(covariance * SIGNATURE_SIZE))


def summary_of(image: Tensor) -> Tensor:
    """What a gate observes of a frame (C, H, W)."""
    return torch.cat(signature_and_structure(image.cpu().float().expand(3, -1, -1)))
