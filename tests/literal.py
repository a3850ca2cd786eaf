"""CD-Buffer written as the paper's equations read, with no thought for speed.

It is the oracle of the tuned code and the speed command's baseline, so it shares none of that code's
arithmetic. It takes ResNets, one image size and one process. Load it with TTA.PLUGINS "['tests/literal.py']".
"""

import math
from functools import partial

import torch
from detectron2.layers import ROIAlign
from torch import nn

from cd_buffer_d2 import METHOD_REGISTRY, Method
from cd_buffer_d2.statistics.probes import NormInputs


class Adapter(nn.Module):
    def __init__(self, channels):
        super().__init__()
        self.alpha = nn.Parameter(torch.full((channels,), 0.01))
        self.conv1 = nn.Conv2d(channels, channels, 1, bias=False)
        self.conv3 = nn.Conv2d(channels, channels, 3, padding=1, bias=False)

    def forward(self, x):
        return (self.conv1(x) + self.conv3(x)) / 2 * self.alpha[:, None, None]  # eq. 9


@METHOD_REGISTRY.register()
class LiteralCDBuffer(Method):
    name = "literal"

    @classmethod
    def probes(cls, cfg, model):
        return [NormInputs]

    def setup(self):
        self.blocks = self.layout.blocks_in(self.cfg.TTA.STAGES)
        self.sites = [site for block in self.blocks for site in block.norms]
        self.scores = nn.ParameterList(site.norm.weight.detach().abs() for site in self.sites)
        self.adapters = nn.ModuleList(Adapter(block.channels) for block in self.blocks)
        self.statistics = {
            name: v.to(self.model.pixel_mean) for name, v in self.source["norm_inputs"].items()
        }
        self.inputs = {}
        for index, site in enumerate(self.sites):
            self.hooks.append(site.norm.register_forward_hook(partial(self.subtract, index)))
        for block, adapter in zip(self.blocks, self.adapters, strict=True):
            self.hooks += block.branch_from_shortcut(partial(self.add, block, adapter))

    def trainable(self):
        return [*self.parameters(), *(p for site in self.sites for p in (site.norm.weight, site.norm.bias))]

    def build_optimizer(self, parameters):
        return torch.optim.Adam(parameters, self.cfg.TTA.LR)

    def before_forward(self):
        everything = torch.cat([score.detach().abs() for score in self.scores])
        self.tau = everything.sort().values[math.ceil(0.05 * len(everything))]  # eq. 7
        self.hard = [(score.abs() >= self.tau).to(score) for score in self.scores]  # eq. 6

    def subtract(self, index, norm, inputs, output):
        self.inputs[self.sites[index]] = inputs[0]
        soft = torch.sigmoid((self.scores[index].abs() - self.tau) / 0.05)
        mask = self.hard[index] + (soft - soft.detach())  # eq. 8
        return mask[:, None, None] * output  # eq. 4

    def add(self, block, adapter, x):
        score = self.scores[self.sites.index(block.norms[-1])]
        soft = torch.sigmoid((score.abs() - self.tau) / 0.1)  # eq. 10
        return (10 * (1 - soft))[:, None, None] * adapter(x)  # eq. 11, 12

    def losses(self, result):
        confident = [found.pred_boxes.tensor[found.scores > 0.5] for found in result.detections]
        rois = torch.cat([nn.functional.pad(boxes, (1, 0), value=i) for i, boxes in enumerate(confident)])
        align, mask, self.layer_discrepancy = 0, 0, {}
        for site, score in zip(self.sites, self.scores, strict=True):
            mean, variance = (
                self.statistics[f"{site.name}/{k}"].permute(2, 0, 1) for k in ("mean", "variance")
            )
            padded = self.inputs.pop(site)
            x = padded[:, :, : mean.shape[1], : mean.shape[2]]
            align = align + (x.mean(0) - mean).abs().mean() + (x.var(0) - variance).abs().mean()  # eq. 13
            with torch.no_grad():
                parts = [(x - mean).abs().mean((0, 2, 3))]  # eq. 1
                if len(rois) and self.statistics["rois"] > 0:
                    pooled = ROIAlign(7, 1 / site.stride, 2)(padded, rois)
                    parts.append(
                        (pooled - self.statistics[f"{site.name}/roi_mean"]).abs().mean((0, 2, 3))
                    )  # eq. 2
                discrepancy = sum(part / part.mean() for part in parts)  # eq. 3
                self.layer_discrepancy[site] = sum(parts).mean()  # eq. 15
            mask = mask + (discrepancy * score).abs().mean() / len(self.sites)  # eq. 5
        return {"align": align, "mask": 0.05 * mask}  # eq. 14

    def after_backward(self):
        for block, adapter in zip(self.blocks, self.adapters, strict=True):
            for parameter in adapter.parameters():
                if parameter.grad is not None:
                    parameter.grad *= 1 + 0.9 * self.layer_discrepancy[block.norms[-1]].clamp(0, 10)

    def after_update(self):
        generator = torch.Generator().manual_seed(max(self.cfg.SEED, 0) * 1_000_003 + self.updates)
        sizes = [len(score) for score in self.scores]
        draws = torch.rand(sum(sizes), generator=generator).to(self.model.device).split(sizes)
        for site, score, hard, draw in zip(self.sites, self.scores, self.hard, draws, strict=True):
            revived = (hard == 0) & (draw < self.cfg.TTA.CD_BUFFER.REACTIVATION)
            score[revived] = site.norm.weight[revived].abs()  # eq. A.1
