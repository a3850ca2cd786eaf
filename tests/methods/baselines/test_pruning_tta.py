import pytest
import torch
from torchvision.ops import roi_align

from methods.baselines import literal


def confident_rois(seen, site):
    """The features and classes of the detections above 0.5."""
    found = [detections[detections.scores > 0.5] for detections in seen.result.detections]
    boxes = [detections.pred_boxes.tensor.double() for detections in found]
    features = roi_align(seen.inputs[site], boxes, 7, 1 / site.stride, sampling_ratio=2, aligned=True)
    return features, torch.cat([detections.pred_classes for detections in found])


def divergence(target, source):
    """After the first batch, the running mean is half-way between the source's and the batch's."""
    return 0.5 * (((target.mean(0) - source.mean(0)) / 2) ** 2 / source.var(0).clamp(min=1e-4)).sum()


def distance(target, source):
    per_channel = (target.detach() - source.mean(0)).abs().mean((0, 2, 3))
    return per_channel / per_channel.mean()


def test_losses_and_gradients(online, clear, fog):
    detector, batch = online("pruning_tta"), fog[0]
    sites = detector.model.layout.norms
    assert literal.trained(detector) == {site.norm.weight for site in sites}
    gradients = literal.step_gradients(detector, batch)

    model = literal.release(detector, gradients)
    with torch.no_grad():
        source = literal.trace(model, clear)
    target = literal.trace(model, batch)
    losses = {"image": 0, "object": 0, "sparsity": 0}
    for site in sites:
        images = torch.stack(literal.crops(target.inputs[site], batch, site.stride))
        source_images = torch.stack(literal.crops(source.inputs[site], clear, site.stride))
        rois, classes = confident_rois(target, site)
        source_rois, source_classes = confident_rois(source, site)
        losses["image"] += divergence(images.mean((2, 3)), source_images.mean((2, 3)))
        counts = classes.bincount()
        for k in classes.unique():
            weight = literal.class_weight(counts[k], counts.max())
            pair = rois[classes == k].mean((2, 3)), source_rois[source_classes == k].mean((2, 3))
            losses["object"] += weight * divergence(*pair)
        sensitivity = distance(images, source_images) + distance(rois, source_rois)
        losses["sparsity"] += 0.05 * (sensitivity * site.norm.weight).abs().sum()

    for name, loss in losses.items():
        assert detector.metrics[f"loss_{name}"] == pytest.approx(loss.item(), rel=1e-4)
    literal.assert_gradients(sum(losses.values()), gradients, 1e-4)


@pytest.mark.parametrize("spare", [True, False])
def test_a_channel_below_the_threshold_is_off_unless_it_began_there(online, mixed, spare):
    detector = online("pruning_tta", "TTA.PRUNING_TTA.SPARE_WEAK", spare)
    site = next(site for site in reversed(detector.model.layout.norms) if site.norm.weight.min() < 0.05)
    weak = site.norm.weight < 0.05
    fallen = torch.arange(site.channels) == site.norm.weight.argmax()
    site.norm.weight.data[fallen] = -0.049
    with literal.watching(detector.model) as seen:
        detector.predict(mixed)

    off = (seen.outputs[site] == 0).all(dim=(0, 2, 3))
    assert off.tolist() == (fallen if spare else fallen | weak).tolist()


@pytest.mark.parametrize(("limit", "reached"), [(0.9, False), (0.01, True)])
def test_at_the_limit_reactivation_replaces_the_sparsity_loss(online, mixed, limit, reached):
    options = ["TTA.PRUNING_TTA.PRUNED_SHARE", limit, "TTA.PRUNING_TTA.REACTIVATION", 0.5]
    detector = online("pruning_tta", "TTA.LR", 0.0, *options)
    gammas = [site.norm.weight.data for site in detector.model.layout.norms]
    source, last = torch.cat(gammas), torch.cat(gammas[-10:])
    for gamma in gammas[-10:]:
        gamma.fill_(0.01)
    detector.step(mixed)

    pruned = last >= 0.05
    restored = (torch.cat(gammas[-10:]) == last)[pruned].double().mean()
    assert detector.metrics["pruned_share"] == pytest.approx(pruned.sum().item() / len(source))
    assert (detector.metrics["loss_sparsity"] == 0) == reached
    assert 0.3 < restored < 0.7 if reached else restored == 0
