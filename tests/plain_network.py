"""A small plain module with torchvision's calling convention."""

import torch
from torch import nn
from torch.nn import functional as F


class Unit(nn.Module):
    def __init__(self, given, after=F.silu, stride=1):
        super().__init__()
        self.conv, self.bn, self.after = nn.Conv2d(given, 8, 3, stride, 1), nn.BatchNorm2d(8), after
        for vector in (self.bn.weight, self.bn.bias, self.bn.running_mean, self.bn.running_var):
            vector.data.uniform_(0.5, 1.5)

    def forward(self, x):
        return self.after(self.bn(self.conv(x)))


class Leaky(Unit):
    def forward(self, x):
        raw = self.conv(x)
        return F.relu(self.bn(raw)) + raw


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        units = [Unit(3, stride=2), Unit(8, nn.ReLU(), 2), Unit(8, torch.tanh), Leaky(8), Unit(8), Unit(8)]
        self.units = nn.Sequential(*units)

    def forward(self, images):
        means = self.units(torch.stack(images)).mean((2, 3))
        return [{"boxes": x.new_ones(8, 4), "scores": x, "labels": x.new_zeros(8)} for x in means]
