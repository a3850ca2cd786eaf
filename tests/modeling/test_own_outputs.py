"""With no correction active, any module gives its own outputs, at every size, with its hooks called."""

import copy
import random
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torchvision.ops import FrozenBatchNorm2d

import tiny
import zoo
from cd_buffer_d2 import AdaptivePredictor

WIDTH = 8
SIZES = [(64, 96), (61, 47), (128, 384), (40, 40)]


def conv(given=WIDTH, stride=1):
    return nn.Conv2d(given, WIDTH, 3, stride, 1)


class SharedTower(nn.Module):
    """Applied to two levels, layer by layer."""

    def __init__(self, norm):
        super().__init__()
        self.layers = nn.ModuleList([conv(), norm(), nn.ReLU()])

    def forward(self, x):
        levels = [x, x[..., ::2, ::2]]
        for layer in self.layers:
            levels = [layer(level) for level in levels]
        return levels[0] + levels[1].mean((2, 3), keepdim=True)


class SharedConvolution(nn.Module):
    def __init__(self, norm):
        super().__init__()
        self.conv, self.fine, self.coarse = conv(), norm(), norm()

    def forward(self, x):
        return self.fine(self.conv(x)) + self.coarse(self.conv(x[..., ::2, ::2])).mean((2, 3), keepdim=True)


class Hooked(nn.Sequential):
    def __init__(self, norm):
        super().__init__(conv(), norm(), conv(), norm())
        self[1].register_forward_hook(lambda _, __, output: output * 2)
        self[3].register_forward_pre_hook(lambda _, inputs: inputs[0] + 1)


class Storing(nn.Module):
    """Its hooks reach it through a closure, a default value and a bound method."""

    def __init__(self, norm):
        super().__init__()
        self.layers, self.by_name, self.stack = nn.Sequential(conv(), norm(), conv(), norm()), {}, []
        push = self.stack.append
        self.layers[0].register_forward_hook(lambda _, __, y: setattr(self, "kept", y))
        self.layers[1].register_forward_hook(lambda _, __, y, into=self.by_name: into.update(norm=y))
        self.layers[2].register_forward_hook(partial(lambda scale, _, __, y: push(y * scale), 2))

    def forward(self, x):
        return self.layers(x) + self.kept + self.by_name["norm"] + self.stack.pop()


class Padding(nn.Sequential):
    def __init__(self, norm):
        super().__init__(nn.Conv2d(WIDTH, WIDTH, 2, 2), norm(), nn.ReLU())

    def forward(self, x):
        return super().forward(F.pad(x, (0, x.shape[3] % 2, 0, x.shape[2] % 2)))


class ViewingWhenTall(nn.Sequential):
    def __init__(self, norm):
        super().__init__(conv(), norm())

    def forward(self, x):
        x = super().forward(x)
        return x.view(len(x), -1).flip(1).view(x.shape) if x.shape[2] > x.shape[3] else x


class NormOfItsOwn(nn.Sequential):
    """The trace's wide frames do not show what this norm does."""

    class Norm(nn.BatchNorm2d):
        def forward(self, x):
            return super().forward(x) * (1 + (x.shape[2] >= x.shape[3]))

    def __init__(self, _):
        super().__init__(conv(), self.Norm(WIDTH))


class Inspecting(nn.Module):
    """It asks its layers what they are, holds them in a plain list too, and calls one by keyword."""

    def __init__(self, _):
        super().__init__()
        self.conv, self.norm = conv(), nn.BatchNorm2d(WIDTH)
        self.listed = [self.norm]

    def forward(self, x):
        x = self.listed[0](self.conv(input=x))
        return x / self.norm.num_features if isinstance(self.norm, nn.BatchNorm2d) else x


class Remembering(nn.Sequential):
    def __init__(self, norm):
        super().__init__(conv(), norm())
        self.register_buffer("level", torch.zeros(()))
        self.count, self.history = 0, []

    def forward(self, x):
        self.count += 1
        self.history.append(float(self.level.lerp_(x.mean(), 0.5)))
        return super().forward(x) + self.level + self.count / 10 + self.history[0]


PARTS = [SharedTower, SharedConvolution, Hooked, Storing, Padding, ViewingWhenTall, NormOfItsOwn, Inspecting]
PARTS += [Remembering]
NORMS = [partial(kind, WIDTH) for kind in (nn.BatchNorm2d, FrozenBatchNorm2d, partial(nn.GroupNorm, 2))]


class Looping(zoo.Plain):
    def forward(self, images):
        return [zoo.Plain.forward(self, [image])[0] for image in images]


def network(parts, norm=NORMS[0], dtype=torch.float32, kind=zoo.Plain):
    torch.manual_seed(0)
    stem = [conv(3, 2), norm(), nn.SiLU(), conv(stride=2), norm()]
    return kind(nn.Sequential(*stem, *(part(norm) for part in parts))).to(dtype)


def frame_of(size):
    return np.random.default_rng(size).integers(256, size=(*size, 3), dtype=np.uint8)


def assert_own_outputs(build, sizes=SIZES, method="none", overrides=()):
    """Exactly. The module that is compared with is another one, which the predictor has never seen."""
    predictor, own = AdaptivePredictor.from_module(build(), method=method, overrides=overrides), build()
    dtype = next(own.parameters()).dtype
    for frame in map(frame_of, sizes):
        image = torch.from_numpy(frame[:, :, ::-1].copy()).permute(2, 0, 1).contiguous()
        with torch.no_grad():
            [expected] = own([(image.to(torch.promote_types(dtype, torch.float32)) / 255).to(dtype)])
        found = predictor(frame)
        assert found.scores.tolist() == expected["scores"].tolist()
        assert found.pred_boxes.tensor.tolist() == expected["boxes"].float().tolist()
    return predictor


@pytest.mark.parametrize("part", PARTS)
def test_each_unusual_part(part):
    assert_own_outputs(partial(network, [part]))


@pytest.mark.parametrize("seed", range(16))
def test_generated_networks(seed):
    draw = random.Random(seed)
    kind = draw.choice([zoo.Plain, Looping])
    dtype = [torch.float32, torch.float16, torch.bfloat16, torch.float64][seed % 4]
    build = partial(network, draw.choices(PARTS, k=draw.randint(1, 4)), draw.choice(NORMS), dtype, kind)
    sizes = [(draw.randint(33, 90), draw.randint(33, 90)) for _ in range(3)]
    assert assert_own_outputs(build, sizes).pipeline.adapter.model.layout.norms


def test_a_copy_of_the_predictor_has_hooks_of_its_own():
    predictor = AdaptivePredictor.from_module(network([Storing]), method="none")
    twin = copy.deepcopy(predictor)
    assert torch.equal(twin(frame_of(SIZES[0])).scores, predictor(frame_of(SIZES[0])).scores)


def test_a_hook_still_reports_to_its_owner():
    module, seen = network([]), []
    module.trunk[1].register_forward_hook(lambda _, __, output: seen.append(tuple(output.shape)))
    predictor = AdaptivePredictor.from_module(module, method="none")
    seen.clear()
    predictor(frame_of((64, 96)))
    assert seen == [(1, WIDTH, 32, 48)]


def test_a_model_with_a_fixed_input_size(caplog):
    def fixed(_):
        return nn.Sequential(nn.Flatten(2), nn.Linear(16 * 24, 4))

    assert_own_outputs(partial(network, [fixed]), [(64, 96)])
    assert "only its frames can be corrected" in caplog.text


def test_an_attribute_error_in_forward_is_not_hidden():
    class Faulty(zoo.Plain):
        def features(self, batch):
            return self.trunck(batch)

    with pytest.raises(AttributeError, match="trunck"):
        AdaptivePredictor.from_module(Faulty(), method="none")


@pytest.mark.parametrize("method", ["auto", "cd_buffer_plus", "norm", "cd_buffer"])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_a_module_of_another_type_adapts_as_in_float32(method, dtype):
    def scores(dtype, method):
        module = network([Hooked], dtype=dtype)
        predictor = AdaptivePredictor.from_module(module, "scenes_train+limit=2", method, overrides=unguarded)
        return [float(predictor(frame).scores) for frame in zoo.frames()]

    unguarded = ["TTA.GUARD", False, "TTA.PLUS.GATE", False]
    assert scores(dtype, method) == pytest.approx(scores(torch.float32, method), abs=0.01)


@pytest.mark.parametrize("method", ["auto", "cd_buffer"])
def test_a_module_that_loops_over_its_images_adapts_as_on_single_frames(method):
    settings = {"source": tiny.SOURCE, "method": method, "overrides": ["TTA.GUARD", False]}
    looping, plain = (AdaptivePredictor.from_module(kind(), **settings) for kind in (Looping, zoo.Plain))
    tiny.assert_same_detections(looping(zoo.frames()), list(map(plain, zoo.frames())), 1e-5)
    assert looping.status == plain.status and looping.status.corrections
