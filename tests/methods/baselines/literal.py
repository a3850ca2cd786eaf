"""Plain, slow forms to compare the methods with. They share no arithmetic with the package."""

import math
from contextlib import contextmanager
from types import SimpleNamespace

import torch

from cd_buffer_d2.modeling import ImageSizes

SOURCE = "scenes_train+limit=4"


def crops(x, batch, stride):
    """Each image's (C, h, w) features without the padding."""
    sizes = [[math.ceil(side / stride) for side in entry["image"].shape[1:]] for entry in batch]
    return [image[:, :height, :width] for image, (height, width) in zip(x, sizes, strict=True)]


def channel_statistics(x, batch, stride):
    cells = torch.cat([crop.flatten(1) for crop in crops(x, batch, stride)], 1)
    return cells.mean(1), cells.var(1, correction=0)


def image_means(x, batch, stride):
    return torch.stack([crop.mean((1, 2)) for crop in crops(x, batch, stride)])


def batch_norm(x, norm, mean, variance):
    mean, variance, gamma, beta = (v[:, None, None] for v in (mean, variance, norm.weight, norm.bias))
    return (x - mean) / (variance + norm.eps).sqrt() * gamma + beta


def entropy(logits):
    return torch.distributions.Categorical(logits=logits).entropy().mean()


def class_weight(count, largest_count):
    return min(math.log(largest_count / count) + 0.01, 10) ** 2


@contextmanager
def watching(model):
    """Records each norm's input and output, and the box head's last linear layer and logits."""
    seen = SimpleNamespace(inputs={}, outputs={})
    heads = model.roi_heads
    hooks = [heads.box_predictor.register_forward_hook(lambda _, __, out: setattr(seen, "logits", out[0]))]
    classifier = heads.box_predictor.cls_score
    hooks.append(classifier.register_forward_pre_hook(lambda _, x: setattr(seen, "classified", x[0])))
    if hasattr(heads, "box_head"):
        hooks.append(heads.box_head.fc2.register_forward_hook(lambda _, __, out: setattr(seen, "fc2", out)))
    for site in model.layout.norms:
        hooks.append(site.on_input(lambda x, site=site: seen.inputs.update({site: x.clone()})))
        hooks.append(site.on_output(lambda x, site=site: seen.outputs.update({site: x.clone()})))
    yield seen
    for hook in hooks:
        hook.remove()


def trace(model, batch):
    with watching(model) as seen:
        seen.result = model.run(batch, ImageSizes.gather(batch), head_gradients=True)
    return seen


def step_gradients(detector, batch):
    """Take a step; return the gradients that the optimizer was given, by parameter."""
    gradients = {}

    def keep(optimizer, *_):
        parameters = [parameter for group in optimizer.param_groups for parameter in group["params"]]
        gradients.update({p: p.grad.clone() for p in parameters if p.grad is not None})

    with detector.optimizer.register_step_pre_hook(keep):
        detector.step(batch)
    return gradients


def release(detector, parameters):
    """The source model without the method, ready to give gradients for `parameters`."""
    detector.detach()
    for parameter in parameters:
        parameter.requires_grad_(True)
    return detector.model


def assert_gradients(loss, gradients, tolerance=1e-6):
    expected = torch.cat([g.flatten() for g in torch.autograd.grad(loss, list(gradients))])
    found = torch.cat([g.flatten() for g in gradients.values()])
    assert (found - expected).norm() < tolerance * expected.norm()


def trained(detector):
    groups = detector.optimizer.param_groups if detector.optimizer else []
    return {parameter for group in groups for parameter in group["params"]}


def affine(sites):
    return {parameter for site in sites for parameter in (site.norm.weight, site.norm.bias)}
