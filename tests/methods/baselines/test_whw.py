import pytest
import torch
from detectron2.structures import Boxes, Instances
from torch.distributions import MultivariateNormal, kl_divergence
from torch.testing import assert_close

import tiny
from cd_buffer_d2.methods.baselines.whw import probes
from methods.baselines import literal

STRIDES = {"p2": 4, "p3": 8, "p4": 16, "p5": 32, "p6": 64}


def divergence(target, source, memory):
    """The symmetric KL divergence after the first batch, from the rows of both domains."""
    mean, covariance = source.mean(0), source.T.cov()
    covariance = covariance + torch.eye(len(mean)) * covariance.max() / 30
    moved = mean + (target - mean).sum(0) / max(memory, len(target))
    p, q = MultivariateNormal(mean, covariance), MultivariateNormal(moved, covariance)
    return (kl_divergence(p, q) + kl_divergence(q, p)) / 2


@pytest.mark.parametrize(("variant", "memory"), [("bn", 128), ("swin", 1)])
def test_losses_and_clipped_gradients(online, clear, mixed, variant, memory):
    options = ["TTA.WHW.MEMORY", memory, "TTA.WHW.CLIP_NORM", 1e-3]
    detector = online("whw", "TTA.LR", 0.0, *options, variant=variant)
    model = detector.model
    with torch.no_grad():
        source = literal.trace(model, clear)
    # Random proposals hit no labelled object, so these rows stand in for each class's.
    objects = source.fc2.chunk(2)
    detector.source["object_gaussians"] = {
        "objects/count": torch.tensor([len(rows) for rows in objects]),
        "objects/mean": torch.stack([rows.mean(0) for rows in objects]),
        "objects/covariance": torch.stack([rows.T.cov() for rows in objects]),
    }
    detector = tiny.afresh(detector)
    assert literal.trained(detector) == set(detector.method.adapters.parameters())
    gradients = literal.step_gradients(detector, mixed)

    target, image, object_ = literal.trace(model, mixed), 0, 0
    for level, stride in STRIDES.items():
        found = literal.image_means(target.result.features[level], mixed, stride)
        image += divergence(found, literal.image_means(source.result.features[level], clear, stride), memory)
    scores, classes = target.logits.softmax(1)[:, :2].max(1)
    kept = [target.fc2[(classes == k) & (scores >= 0.5)] for k in range(2)]
    for rows, source_rows in zip(kept, objects, strict=True):
        if len(rows):
            weight = literal.class_weight(len(rows), max(map(len, kept)))
            object_ += weight * divergence(rows, source_rows, memory)
    assert detector.metrics["loss_image"] == pytest.approx(image.item(), rel=1e-4)
    assert detector.metrics["loss_object"] == pytest.approx(object_.item(), rel=1e-4)
    loss = image + object_
    norm = torch.nn.utils.get_total_norm(torch.autograd.grad(loss, list(gradients), retain_graph=True))
    literal.assert_gradients(loss * 1e-3 / norm, gradients, 1e-3)


def test_an_adapter_starts_at_zero_and_joins_the_sum_before_the_last_relu(online):
    detector = online("whw", "TTA.WHW.OBJECT_ALIGNMENT", False)
    block, (down, _, up) = detector.model.backbone.bottom_up.res5[-1], detector.method.adapters[-1]
    assert len(detector.method.adapters) == 16
    assert not any(parameter.any() for parameter in (down.bias, up.weight, up.bias))

    torch.manual_seed(0)
    down.bias.data.normal_()
    up.weight.data.normal_()
    x = torch.randn(2, block.in_channels, 3, 3, dtype=torch.float64)
    found = block(x)
    detector.detach()
    hidden = block.conv2(block.conv1(x).relu()).relu()
    assert_close(found, (block.conv3(hidden) + x + up(down(hidden).relu())).relu())


@pytest.mark.parametrize(
    ("source_ratio", "rise_ratio", "expected"),
    [
        (2.0, 1e9, "U-..U-"),  # only the period's first batch
        (0.5, 1e9, "UUUUUU"),  # far from the source
        (2.0, 40.0, "UUU-U-"),  # the loss is 100, 50, 34, 25 and 20 times its average
    ],
)
def test_skipping(online, mixed, source_ratio, rise_ratio, expected):
    """U is an update, - a batch that fails the tests, and . plain inference."""
    options = {
        "SKIP": True,
        "SKIP_PERIOD": 4,
        "SKIP_SOURCE_RATIO": source_ratio,
        "SKIP_RISE_RATIO": rise_ratio,
        "MEMORY": 1,  # with the rate of 0, every batch then has the same loss
    }
    settings = [item for key, value in options.items() for item in (f"TTA.WHW.{key}", value)]
    detector = online("whw", "TTA.LR", 0.0, "TTA.STAGES", (4,), *settings)
    course = ""
    for _ in expected:
        updated = literal.step_gradients(detector, mixed[:1])
        course += "U" if updated else "-" if detector.metrics else "."
        if len(course) == 1:
            detector.method.in_domain = detector.metrics["loss_image"]
    assert course == expected
    assert detector.progress.updates == expected.count("U")


def test_the_level_within_the_source_is_that_of_its_first_images(online, clear, monkeypatch):
    monkeypatch.setattr(probes, "SAMPLE_IMAGES", 1)
    detector = online("whw", "TTA.BATCH_SIZE", 3)
    # Each of n points in n - 1 dimensions lies at a squared Mahalanobis distance of (n - 1)^2 / n.
    assert detector.method.in_domain == pytest.approx(len(STRIDES) * 0.5 * 9 / 4, rel=1e-2)


def test_source_objects_are_the_proposals_on_a_labelled_box(online, clear):
    model = online("none").model
    probe = probes.ObjectGaussians(model)
    seen = literal.trace(model, clear[:2])
    first, second = seen.result.proposals
    for proposals in (first, second):
        proposals.proposal_boxes.tensor[:] = torch.tensor([50.0, 0, 60, 10])
    first.proposal_boxes.tensor[:4] = torch.tensor(
        [[0, 0, 10, 10], [0, 0, 10, 6], [0, 0, 10, 5], [20, 0, 30, 9]]
    )
    boxes, classes = Boxes(torch.tensor([[0, 0, 10, 10], [20, 0, 30, 10]])), torch.tensor([1, 0])
    labels = Instances(first.image_size, gt_boxes=boxes, gt_classes=classes)
    probe.update(seen.result, [labels, labels[:0]])

    results = probe.results()
    assert results["objects/count"].tolist() == [1, 2]
    assert_close(results["objects/mean"], torch.stack([seen.fc2[3], seen.fc2[:2].mean(0)]).float())
    assert_close(results["objects/covariance"][1], seen.fc2[:2].T.cov().float())
