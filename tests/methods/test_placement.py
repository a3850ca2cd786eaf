"""Every method on a device that is not the CPU: the same results, and a bounded number of reads from it."""

import pytest
import torch

import tiny
from cd_buffer_d2 import AdaptivePredictor
from cd_buffer_d2.benchmark.timing.camera import frames_of
from cd_buffer_d2.methods.auto.corrections import Contrast, EarlyNorms, SteadyWeather
from plain_network import Network
from pretend_device import DEVICE, pretend_device

pytestmark = pytest.mark.filterwarnings("ignore:for .* copying from a non-meta parameter")
SOURCE = "scenes_train+limit=2"
CANDIDATES = ("CONTRAST", "STREAM", "EARLY_NORMS")
READS_PER_PASS = 14 + 4  # Detectron2's own in the RPN and the RoI heads, and ours


def test_the_pretended_device_refuses_the_cpus_tensors_and_counts_reads():
    with pretend_device() as reads:
        there = torch.arange(3.0).to(DEVICE).requires_grad_()
        (there * there.new_tensor([2, 3, 4]) * torch.tensor(2)).sum().backward()
        assert (there.grad.device, reads.total()) == (DEVICE, 0)
        assert (there.grad.tolist(), there.detach()[there > 1].item(), reads.total()) == ([4, 6, 8], 2, 3)
        for mistake in (lambda: there + torch.ones(3), lambda: torch.ones(3)[there.long()]):
            with pytest.raises(RuntimeError, match="mixes"):
                mistake()


def course(predictor, folder, reads):
    """Detections after a step, a save and a load; and the number of reads in that step."""
    first, second = frames_of(tiny.FOG, 2)
    reads.clear()
    predictor(first)
    count = reads.total()
    predictor.save(folder / "state")
    predictor.load(folder / "state")
    return predictor(second), count


def reads_of_a_step(build, folder):
    """`build(device)` gives a predictor. It must find on the device what it finds on the CPU."""
    with pretend_device() as reads:
        found, count = course(build(DEVICE.type), folder, reads)
        assert found.scores.device == DEVICE
        found = found.to("cpu")
    tiny.assert_same_detections([found], [course(build("cpu"), folder, reads)[0]], 1e-3)
    return count


def builder(tiny_config, folder, method, *settings):
    def build(device):
        own = ["MODEL.DEVICE", device, "TTA.STATS", str(folder / device), "TTA.STAGES", (1,), *settings]
        return AdaptivePredictor(tiny_config(*own, variant="short"), source=SOURCE, method=method)

    return build


@pytest.mark.parametrize("guard", [False, True])
@pytest.mark.parametrize("method", tiny.METHODS)
def test_a_method_measures_adapts_saves_and_loads_on_the_device(tiny_config, tmp_path, method, guard):
    count = reads_of_a_step(builder(tiny_config, tmp_path, method, "TTA.GUARD", guard), tmp_path)
    assert count <= (1 + guard + (method == "auto_thorough")) * READS_PER_PASS


@pytest.mark.parametrize("candidate", CANDIDATES)
def test_each_of_autos_candidates_runs_on_the_device(tiny_config, tmp_path, monkeypatch, candidate):
    for each in (Contrast, SteadyWeather, EarlyNorms):
        monkeypatch.setattr(each, "suits", lambda *_: True)
    only = tiny.pairs({f"TTA.AUTO.{name}": name == candidate for name in CANDIDATES})
    build = builder(tiny_config, tmp_path, "auto", "TTA.PLUS.GATE", False, *only)
    assert READS_PER_PASS < reads_of_a_step(build, tmp_path) <= 2 * READS_PER_PASS  # so it had its trial


def test_a_foreign_module_adapts_on_the_device(tmp_path):
    def build(device):
        torch.manual_seed(0)
        settings = ["MODEL.DEVICE", device, "TTA.STATS", str(tmp_path / device), "DATALOADER.NUM_WORKERS", 0]
        return AdaptivePredictor.from_module(Network(), SOURCE, overrides=settings)

    assert reads_of_a_step(build, tmp_path) <= 5
