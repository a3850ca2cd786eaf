"""norm, dua and tent, and what they share with others: folded checkpoints."""

import pytest
from torch.testing import assert_close

from methods.baselines import literal


@pytest.mark.parametrize(("prior", "batch_share"), [(0.0, 1.0), (6.0, 0.25)])
def test_norm_blends_the_unpadded_batch_into_every_layer(online, fog, mixed, prior, batch_share):
    detector = online("norm", "TTA.NORM.PRIOR", prior)
    detector.step(fog[1])  # must leave no trace
    with literal.watching(detector.model) as seen:
        detector.step(mixed)

    assert {"stem.conv1.norm", "res3.0.shortcut.norm"} < {site.name for site in seen.inputs}
    for site, x in seen.inputs.items():
        mean, variance = literal.channel_statistics(x, mixed, site.stride)
        mean = batch_share * mean + (1 - batch_share) * site.norm.running_mean
        variance = batch_share * variance + (1 - batch_share) * site.norm.running_var
        assert_close(seen.outputs[site], literal.batch_norm(x, site.norm, mean, variance))
    assert detector.source == {}
    assert not literal.trained(detector)


def test_dua_moves_its_statistics_and_then_normalises(online, fog, mixed):
    detector = online("dua")
    running = {site: [site.norm.running_mean, site.norm.running_var] for site in detector.model.layout.norms}
    course = [(detector.step, fog[0], 0.099), (detector.predict, fog[1], 0), (detector.step, mixed, 0.09336)]
    for call, batch, momentum in course:
        with literal.watching(detector.model) as seen:
            call(batch)
        for site, x in seen.inputs.items():
            pairs = zip(running[site], literal.channel_statistics(x, batch, site.stride), strict=True)
            running[site] = [(1 - momentum) * old + momentum * new for old, new in pairs]
            assert_close(seen.outputs[site], literal.batch_norm(x, site.norm, *running[site]))
    assert not literal.trained(detector)


@pytest.mark.parametrize("variant", ["bn", "c4"])
def test_tent_lowers_the_entropy_through_the_batch_statistics(online, mixed, variant):
    detector = online("tent", variant=variant)
    sites = detector.model.layout.norms
    assert literal.trained(detector) == literal.affine(sites)
    assert detector.optimizer.defaults["lr"] == 1e-3
    gradients = literal.step_gradients(detector, mixed)

    model = literal.release(detector, gradients)
    for site in sites:
        site.norm.forward = lambda x, site=site: literal.batch_norm(
            x, site.norm, *literal.channel_statistics(x, mixed, site.stride)
        )
    loss = literal.entropy(literal.trace(model, mixed).logits)
    assert detector.metrics["loss_entropy"] == pytest.approx(loss.item())
    literal.assert_gradients(loss, gradients)


def test_stages_choose_norms_with_their_projections(online):
    detector = online("tent", "TTA.STAGES", (2,))
    sites = [site for site in detector.model.layout.norms if site.name.startswith("res3.")]
    assert len(sites) == 13
    assert literal.trained(detector) == literal.affine(sites)


@pytest.mark.parametrize(
    "settings",
    [
        ["norm"],
        ["dua"],
        ["tent"],
        ["buffer_tta", "TTA.BUFFER_TTA.BATCH_STATISTICS", True, "TTA.BUFFER_TTA.ALPHA", 0.0],
        ["pruning_tta"],
    ],
    ids=lambda settings: settings[0],
)
def test_a_folded_checkpoint_keeps_its_features_on_the_source_set(online, clear, settings):
    detector = online(*settings, variant="folded")
    sites = detector.model.layout.norms
    assert not any(site.norm.folded for site in sites)
    with literal.watching(detector.model) as adapted:
        detector.step(clear)

    source = literal.trace(literal.release(detector, []), clear)
    assert all(site.norm.folded for site in sites)
    for site in sites:
        assert_close(adapted.outputs[site], source.outputs[site], rtol=1e-3, atol=1e-3)
