"""CD-Buffer's default form: what it gains, what it ignores, and when it rests."""

import json

import cv2
import numpy as np
import pytest
import torch
from torch import nn

import tiny
import zoo
from cd_buffer_d2 import AdaptivePredictor, TTATrainer, inspect_buffers, load_model_config
from cd_buffer_d2.data import load_dataset, read_frame
from cd_buffer_d2.data.configured import stream_mapper
from cd_buffer_d2.methods.cd_buffer import method as cd_buffer
from cd_buffer_d2.methods.cd_buffer.contrast import ContrastBuffer
from cd_buffer_d2.methods.cd_buffer.layers import RelativeLayer
from cd_buffer_d2.modeling import ImageSizes

UNGUARDED = ["TTA.GUARD", False]


SPECKS = """
import torch
from torch import nn
from torch.nn import functional as F

class_names = ["speck"]

class Specks(nn.Module):
    '''Finds squares of 5 pixels that are much brighter than their surroundings.'''

    def __init__(self):
        super().__init__()
        grey = nn.Conv2d(3, 1, 1, bias=False)
        edges = nn.Conv2d(1, 1, 7, 1, 3, bias=False, padding_mode="replicate")
        grey.weight.data.fill_(1 / 3)
        edges.weight.data[0, 0] = F.pad(torch.full((5, 5), 1 / 25), (1, 1, 1, 1), value=-1 / 24)
        self.trunk = nn.Sequential(grey, nn.BatchNorm2d(1), edges, nn.BatchNorm2d(1))

    def forward(self, images):
        return [self.detect(contrast) for contrast in self.trunk(torch.stack(images))]

    def detect(self, contrast):
        is_peak = ((contrast == F.max_pool2d(contrast, 9, 1, 4)) & (contrast > 0.2))[0]
        corners = is_peak.nonzero().flip(1) - 2.0
        boxes, scores = torch.cat([corners, corners + 5], 1), contrast[0, is_peak].clamp(max=1)
        return {"boxes": boxes, "scores": scores, "labels": torch.zeros(len(boxes), dtype=torch.long)}

def build():
    return Specks().eval()
"""


def write_specks(folder, seed, transmittance):
    """The fog is densest at the top."""
    random, images, boxes = np.random.default_rng(seed), [], []
    folder.mkdir()
    for index in range(16):
        image = random.normal(90, 10, (120, 240, 3))
        for left in range(10, 230, 20):
            top = int(random.integers(5, 110))
            image[top : top + 5, left : left + 5] += 100
            boxes.append(
                {"id": len(boxes) + 1, "image_id": index, "category_id": 1, "bbox": [left, top, 5, 5]}
            )
        clear = np.linspace(*transmittance, 120)[:, None, None]
        cv2.imwrite(str(folder / f"{index}.png"), (image * clear + 200 * (1 - clear)).astype(np.uint8))
        images.append({"id": index, "file_name": f"{index}.png", "height": 120, "width": 240})
    dataset = {"images": images, "annotations": boxes, "categories": [{"id": 1, "name": "speck"}]}
    (folder / "labels.json").write_text(json.dumps(dataset))
    return (str(folder / "labels.json"),)


def test_it_raises_a_tiny_detectors_ap_in_fog(tmp_path):
    (tmp_path / "specks.py").write_text(SPECKS)
    clear, fog = write_specks(tmp_path / "clear", 0, (1, 1)), write_specks(tmp_path / "fog", 1, (0.25, 0.6))
    settings = ["MODEL.DEVICE", "cpu", "DATASETS.TRAIN", clear, "DATASETS.TEST", fog, *UNGUARDED]
    settings += ["TTA.ROUNDS", 8, "OUTPUT_DIR", tmp_path / "out"]
    *_, adapted, unadapted = TTATrainer(load_model_config(f"{tmp_path}/specks.py:build", settings)).train()
    assert (adapted["method"], unadapted["method"]) == ("cd_buffer", "none")
    assert unadapted["AP50"] < 40 and adapted["AP50"] > 80


def test_the_loss_is_in_units_of_the_source_spread(tiny_config):
    site = tiny.online(tiny_config("TTA.METHOD", "none")).model.layout.blocks[0].norms[0]
    source = {"mean": torch.tensor([[[1.0, 100]]]), "variance": torch.tensor([[[4.0, 400]]])}
    layer = RelativeLayer({f"{site.name}/{key}": value for key, value in source.items()}, site, True)
    x, sizes = torch.tensor([[[[-2.0, 6]], [[120, 160]]]]), ImageSizes(((1, 2),), ((1, 2),))
    # The means are off by 1/2 and 40/20 spreads, and the deviations by 2/2 and 0/20.
    loss = layer.alignment(layer.moments(layer.sums(x, sizes)[0], x, sizes))
    assert loss.item() == pytest.approx((0.5 + 2) / 2 + (1 + 0) / 2, rel=1e-3)


def test_rescaled_convolutions_adapt_alike(tiny_config, tmp_path):
    cfg = tiny_config(variant="short")
    state, generator = torch.load(cfg.MODEL.WEIGHTS)["model"], torch.Generator().manual_seed(1)
    for name in [name.removesuffix(".norm.running_var") for name in state if name.endswith("running_var")]:
        factor = 10 ** (2 * torch.rand(len(state[f"{name}.weight"]), generator=generator) - 0.3)
        state[f"{name}.weight"] *= factor.view(-1, 1, 1, 1)
        state[f"{name}.norm.running_mean"] *= factor
        state[f"{name}.norm.running_var"].add_(1e-5).mul_(factor**2).sub_(1e-5)
    torch.save({"model": state}, tmp_path / "rescaled.pth")
    rescaled = tiny_config("MODEL.WEIGHTS", tmp_path / "rescaled.pth", variant="short")
    first, second = tiny.online(cfg), tiny.online(rescaled)
    for batch in tiny.batches(cfg):
        first.step(batch), second.step(batch)
        assert second.metrics == pytest.approx(first.metrics, rel=0.01)
    assert first.progress.updates == 3
    torch.testing.assert_close(second.method.inspect(), first.method.inspect(), rtol=0.02, atol=0.01)


def test_clear_frames_teach_nothing_and_the_buffers_fade(tiny_config):
    source = "scenes_train+limit=32"
    cfg = tiny_config("TTA.BATCH_SIZE", 16, variant="short")
    detector = tiny.online(cfg, source=source)
    (clear,), (fog,) = (tiny.batches(cfg, f"scenes_val+limit=16{weather}") for weather in ("", "+fog=40"))
    unadapted = tiny.online(tiny_config("TTA.METHOD", "none", variant="short")).step(clear)
    tiny.assert_same_detections(detector.step(clear), unadapted, 1e-4)
    assert detector.progress.updates == 0
    detector.step(fog)
    learnt = detector.method.contrast.place.clone()
    assert detector.progress.updates == 1 and learnt.max() > 0
    tiny.assert_same_detections(detector.step(clear), unadapted, 1e-4)
    torch.testing.assert_close(detector.method.contrast.place, learnt / 2)


@pytest.mark.parametrize("literal", [False, True])
def test_a_step_sums_over_the_processes_twice(tiny_config, monkeypatch, literal):
    detector, calls = tiny.online(tiny_config("TTA.CD_BUFFER.LITERAL", literal)), []
    monkeypatch.setattr(cd_buffer, "totals", lambda tensors: calls.append(len(tensors)) or tensors)
    detector.step(tiny.batches(detector.cfg)[0])
    assert calls == [len(detector.method.sites), len(detector.method.sites) + 1]


def test_the_statistics_do_not_grow_with_the_frames(tiny_config):
    def size(side):
        cfg = tiny_config("INPUT.MIN_SIZE_TEST", side, "INPUT.MAX_SIZE_TEST", 2000, variant="short")
        return sum(
            x.numel() for x in tiny.online(cfg, source="scenes_train+limit=2").source["cell_inputs"].values()
        )

    assert size(192) == size(96)


def plain(norm=nn.BatchNorm2d):
    torch.manual_seed(0)
    return zoo.Plain(
        nn.Sequential(*zoo.stage(3, 8, norm), *zoo.stage(8, 8, norm), *zoo.stage(8, 16, norm))
    ).eval()


def test_a_module_with_weight_norm_adapts():
    module = plain()
    with pytest.warns(FutureWarning):
        nn.utils.weight_norm(module.trunk[0])
    predictor = AdaptivePredictor.from_module(module, tiny.SOURCE, "cd_buffer")
    predictor(zoo.frames()[:4])
    assert predictor.pipeline.adapter.progress.updates == 1
    assert all(layer["discrepancy"].isfinite().all() for layer in inspect_buffers(predictor).values())


def test_a_group_norms_channels_are_scored_as_the_group_normalises_them():
    module = plain(lambda channels: nn.GroupNorm(2, channels))
    module.trunk[-4].weight.data[:4] *= torch.tensor([0.1, 1, 3, 9]).view(-1, 1, 1, 1)
    predictor = AdaptivePredictor.from_module(
        module, "scenes_train+limit=1+repeat=2", "cd_buffer", overrides=UNGUARDED
    )
    image = zoo.as_tensor(read_frame(load_dataset("scenes_train+limit=1").records[0]))
    expected = module.trunk[:-2](image[None]).square().mean((0, 2, 3)).sqrt()
    assert expected[3] > 3 * expected[0]
    torch.testing.assert_close(
        [*inspect_buffers(predictor).values()][-1]["scores"], expected, rtol=0.06, atol=0
    )


def test_features_whose_sum_overflows_float16_do_not_stop_the_learning(tiny_config, monkeypatch):
    detector = tiny.online(tiny_config(variant="short"))
    run = detector.model.run

    def with_large_features(*arguments):
        result = run(*arguments)
        result.features["coarsest"] = torch.full((4, 64, 16, 16), 8.0, dtype=torch.float16)
        return result

    monkeypatch.setattr(detector.model, "run", with_large_features)
    detector.step(tiny.batches(detector.cfg)[0])
    assert (detector.progress.updates, detector.progress.skipped) == (1, 0)


def test_a_batch_that_overflows_the_scaler_is_tried_again(tiny_config):
    plain, scaled = (tiny.online(tiny_config(variant="short")) for _ in range(2))
    scaled._scaler = torch.amp.GradScaler("cpu")
    # As in float16, the gradient overflows until the scale is 8,192.
    scaled.method.contrast.place.register_hook(
        lambda x: x * (torch.inf if scaled._scaler.get_scale() > 8192 else 1)
    )
    for detector in (plain, scaled):
        detector.step(tiny.batches(plain.cfg)[0])
    assert (scaled.progress.updates, scaled.progress.skipped, scaled._scaler.get_scale()) == (1, 0, 8192)
    torch.testing.assert_close(scaled.method.state_dict(), plain.method.state_dict())


def test_other_limits_have_another_cache_and_a_state_outlives_it(tiny_config, tmp_path, monkeypatch):
    def predictor(cache, *limits):
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / cache))
        return AdaptivePredictor(
            tiny_config(*limits, variant="short"), source=tiny.SOURCE, method="cd_buffer"
        )

    def rois(each):
        return each.pipeline.adapter.source["cell_inputs"]["rois"]

    one = ["TEST.DETECTIONS_PER_IMAGE", 1]
    usual, limited, afresh = predictor("first"), predictor("first", *one), predictor("second", *one)
    assert rois(afresh) == rois(limited) < rois(usual)
    limited.save(tmp_path / "state")
    afresh.load(tmp_path / "state")


def test_a_cache_that_cannot_be_written_is_only_a_warning(tiny_config, tmp_path, monkeypatch, caplog):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    predictor = AdaptivePredictor(tiny_config(variant="short"), source=tiny.SOURCE, method="cd_buffer")
    assert len(predictor(zoo.frames()[0])) and "cannot be cached" in caplog.text


def test_the_contrast_buffer_learns_no_detail_from_dark_frames(tiny_config):
    detector = tiny.online(tiny_config(variant="short"))
    detector.step([entry | {"image": entry["image"] // 8} for entry in tiny.batches(detector.cfg)[0]])
    assert detector.progress.updates == 1
    assert not any(parameter.any() for parameter in detector.method.contrast.parameters())


@pytest.mark.parametrize(
    ("darkest", "level", "expected"),
    [(60, 25, 75), (60, 10, 40), (60, 45, 58), (60, 55, 55), (60, 255, 255), (20, 25, 25)],
    ids=["dark", "at most fourfold", "half lit", "lit", "white", "as dark as the source"],
)
def test_dark_frames_are_brightened_towards_the_source(darkest, level, expected):
    buffer = ContrastBuffer(torch.zeros(2, 2), torch.tensor([darkest, 100.0]))
    frame = torch.full((3, 16, 16), level, dtype=torch.uint8)
    frame[:, 1, 1] = 200
    [brightened] = buffer.brighten([frame])
    assert brightened[0, 0, 0] == expected
    assert brightened[0, 1, 1] == (255 if expected > level else 200)


def test_the_statistics_know_the_sources_light(tiny_config):
    detector = tiny.online(tiny_config(variant="short"))
    source = load_dataset(detector.cfg.DATASETS.TRAIN[0]).records
    images = map(stream_mapper(detector.cfg), source)
    levels = sorted(entry["image"][:, ::8, ::8].numpy().mean() for entry in images)
    contrast = detector.method.contrast
    assert (contrast.darkest, contrast.usual) == pytest.approx((levels[0], levels[(len(levels) - 1) // 2]))
