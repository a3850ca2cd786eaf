import pytest
from torch.nn import functional as F

from methods.baselines import literal


def test_buffers_follow_the_inner_relus_of_res4_and_lower_the_entropy(online, mixed):
    detector = online("buffer_tta", "TTA.BUFFER_TTA.ALPHA", 0.5)
    layers = detector.method.layers
    assert literal.trained(detector) == {*layers.parameters(), *literal.affine(detector.model.layout.norms)}
    assert detector.optimizer.defaults["lr"] == 1e-5
    start = {name: value.clone() for name, value in layers.state_dict().items()}
    gradients = literal.step_gradients(detector, mixed)

    layers.load_state_dict(start)
    model = literal.release(detector, gradients)
    convs = [conv for block in model.backbone.bottom_up.res4 for conv in (block.conv2, block.conv3)]
    for conv, layer in zip(convs, layers, strict=True):

        def buffered(_, inputs, layer=layer):
            (x,) = inputs
            pointwise, spatial = F.conv2d(x, layer.conv1.weight), F.conv2d(x, layer.conv3.weight, padding=1)
            return x + layer.alpha * (0.5 * pointwise + 0.5 * spatial)

        conv.register_forward_pre_hook(buffered)
    loss = literal.entropy(literal.trace(model, mixed).logits)
    assert detector.metrics["loss_entropy"] == pytest.approx(loss.item())
    literal.assert_gradients(loss, gradients)


def test_without_norm_affine_only_the_buffers_train(online):
    detector = online("buffer_tta", "TTA.BUFFER_TTA.NORM_AFFINE", False)
    assert literal.trained(detector) == set(detector.method.layers.parameters())
