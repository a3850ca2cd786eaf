"""The seam between models and methods: frame hooks and copies."""

import pytest
import torch

import tiny
from cd_buffer_d2.modeling.building import build_source_model
from cd_buffer_d2.pipeline import attach_method


def detections(model, inputs):
    with torch.no_grad():
        return model.to_original_sizes(model.run(inputs, model.sizes_of(inputs)), inputs)


def test_frame_hooks_run_in_order_and_leave_the_callers_images(tiny_config):
    cfg = tiny_config()
    model, inputs = build_source_model(cfg), tiny.batches(cfg)[0]
    plain = detections(model, inputs)
    by_hand = detections(model, [entry | {"image": entry["image"] / 2 + 10} for entry in inputs])
    hooks = [
        model.on_frames(lambda frames: [frame / 2 for frame in frames]),
        model.on_frames(lambda frames: None),
        model.on_frames(lambda frames: [frame + 10 for frame in frames]),
    ]
    tiny.assert_same_detections(detections(model, inputs), by_hand)
    for hook in hooks:
        hook.remove()
    tiny.assert_same_detections(detections(model, inputs), plain)


@pytest.mark.parametrize(
    ("method", "variant"), [("cd_buffer", "swin"), ("cd_buffer_plus", "bn"), ("dua", "folded")]
)
def test_a_copy_is_independent(tiny_config, method, variant):
    cfg = tiny_config("TTA.METHOD", method, "TTA.LR", 0.01, variant=variant)
    detector, (first, second, third) = tiny.online(cfg), tiny.batches(cfg)
    detector.step(first)
    twin = attach_method(detector.cfg, detector.source_model(), detector.source)
    twin.load_state(*detector.state())
    ahead = [twin.step(batch) for batch in (second, third)]
    for batch, expected in zip((second, third), ahead, strict=True):
        tiny.assert_same_detections(detector.step(batch), expected)

    twin.detach()
    turned = [entry | {"image": entry["image"].mT} for entry in first]  # a size that the original never saw
    tiny.assert_same_detections(detections(twin.model, turned), detections(build_source_model(cfg), turned))
