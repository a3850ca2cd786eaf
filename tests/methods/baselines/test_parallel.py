import pytest

from methods.baselines import literal


def test_its_losses_are_those_of_the_two_methods(online, mixed):
    metrics = {}
    for method in ("buffer_tta", "pruning_tta", "parallel"):
        detector = online(method, "TTA.BUFFER_TTA.ALPHA", 0.0)  # so that all begin as the source model
        detector.step(mixed)
        metrics[method] = detector.metrics
    assert metrics["parallel"] == pytest.approx(metrics["buffer_tta"] | metrics["pruning_tta"])


def test_each_part_trains_at_its_own_rate(online, mixed):
    detector = online("parallel", "TTA.BUFFER_TTA.ALPHA", 0.5)
    sites, layers = detector.model.layout.norms, detector.method.additive.layers
    rates = {site.norm.weight: 1e-4 for site in sites}
    rates |= dict.fromkeys([*layers.parameters(), *(site.norm.bias for site in sites)], 1e-5)
    assert literal.trained(detector) == set(rates)
    assert len(layers) == 12

    before = {parameter: parameter.detach().clone() for parameter in rates}
    gradients = literal.step_gradients(detector, mixed)
    for parameter, rate in rates.items():
        first_adam_step = rate * gradients[parameter] / (gradients[parameter].abs() + 1e-8)
        assert (before[parameter] - parameter - first_adam_step).abs().max() < 1e-12
    assert gradients[sites[-1].norm.bias].any()  # only the entropy depends on the last beta
