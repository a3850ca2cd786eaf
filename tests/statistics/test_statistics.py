"""Streaming moments, and the statistics file."""

import json
import pickle
import shlex

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from safetensors.torch import save_file

import tiny
from cd_buffer_cli import main
from cd_buffer_d2 import UserError
from cd_buffer_d2.methods import source_statistics
from cd_buffer_d2.methods.registry import resolved
from cd_buffer_d2.methods.source_statistics import load_source, statistics_for
from cd_buffer_d2.modeling import ImageSizes
from cd_buffer_d2.modeling.building import build_source_model
from cd_buffer_d2.statistics.moments import channel_moments, moments_from, own_sums
from cd_buffer_d2.statistics.probes import RunningMaps


def sizes_of(*sizes):
    return ImageSizes(sizes, sizes)


def statistics(cfg):
    return statistics_for(resolved(cfg), build_source_model(cfg), load_source(cfg))


@settings(derandomize=True, deadline=None, database=None, max_examples=40)
@given(st.lists(st.integers(1, 5), min_size=2, max_size=6), st.floats(-1000, 1000), st.integers(0, 99))
def test_streaming_moments_do_not_depend_on_the_batches(batch_sizes, centre, seed):
    x = centre + torch.randn(sum(batch_sizes), 2, 3, 4, generator=torch.Generator().manual_seed(seed))
    maps = RunningMaps(2, (3, 4), x.device)
    for batch in x.split(batch_sizes):
        maps.add(torch.nn.functional.pad(batch, (0, 2, 0, 1), value=7), sizes_of(*[(3, 4)] * len(batch)))
    cells = x.double().permute(0, 2, 3, 1)
    torch.testing.assert_close(
        maps.mean_and_variance(), (cells.mean(0).float(), cells.var(0).float()), rtol=1e-4, atol=2e-4
    )


def test_batch_moments_leave_out_padding_and_have_the_right_gradient():
    x = torch.randn(2, 3, 4, 4, dtype=torch.float64, requires_grad=True)
    sizes, guess = sizes_of((4, 4), (2, 3)), torch.ones(3, dtype=torch.float64)
    cells = torch.cat([x[0].flatten(1), x[1, :, :2, :3].flatten(1)], dim=1)
    torch.testing.assert_close(
        channel_moments(x, sizes, guess)[:2], (cells.mean(1) - 1, cells.var(1, correction=0))
    )
    assert torch.autograd.gradcheck(lambda x: channel_moments(x, sizes, guess)[:2], x)
    at_locations = x.new_ones(1, 3, 4, 4)
    assert torch.autograd.gradcheck(lambda x: moments_from(own_sums(x, sizes, at_locations)[0], 2, 1), x)


def test_source_maps_equal_the_moments_of_all_images_at_once(tiny_config):
    cfg = tiny_config("TTA.BATCH_SIZE", 3, "TTA.CD_BUFFER.LITERAL", True)
    measured = statistics(cfg)["norm_inputs"]
    model, seen = build_source_model(cfg), []
    model.backbone.bottom_up.res3[1].conv2.norm.register_forward_pre_hook(lambda _, x: seen.append(x[0]))
    model([entry for batch in tiny.batches(cfg, tiny.SOURCE) for entry in batch])
    x = seen[0][:, :, :6].permute(0, 2, 3, 1)  # 48 of the 64 rows are picture
    torch.testing.assert_close(measured["res3.1.conv2.norm/mean"], x.mean(0))
    torch.testing.assert_close(measured["res3.1.conv2.norm/variance"], x.var(0))


def test_the_file_is_reused_and_grows_by_method(tiny_config, tmp_path, monkeypatch):
    file = ["TTA.STATS", tmp_path / "stats.safetensors"]
    first = [statistics(tiny_config(*file, "TTA.METHOD", name)) for name in ("cd_buffer", "cd_buffer_plus")]
    monkeypatch.setattr(source_statistics, "measure", None)
    without_images = [*file, "DATASETS.TRAIN", ()]
    again = [
        statistics(tiny_config(*without_images, "TTA.METHOD", n)) for n in ("cd_buffer", "cd_buffer_plus")
    ]
    torch.testing.assert_close(again, first, rtol=0, atol=0)
    with pytest.raises(UserError, match="lacks the statistics that actmad needs"):
        statistics(tiny_config(*without_images, "TTA.METHOD", "actmad"))


@pytest.fixture
def saved(tiny_config, tmp_path):
    path = tmp_path / "stats.safetensors"
    main(tiny.command("stats", tiny_config(), tmp_path, "TTA.STATS", path))
    return path


@pytest.mark.parametrize(
    ("overrides", "variant", "cause"),
    [
        ([], "folded", "other MODEL.WEIGHTS"),
        (["INPUT.FORMAT", "RGB"], "bn", "other INPUT.FORMAT"),
        (["INPUT.MIN_SIZE_TEST", 40], "bn", "other INPUT.MIN_SIZE_TEST"),
        (["DATASETS.TRAIN", (tiny.FOG,)], "bn", "other images"),
    ],
)
def test_a_mismatch_is_refused_with_the_command_that_mends_it(tiny_config, saved, overrides, variant, cause):
    cfg = tiny_config("TTA.STATS", saved, *overrides, variant=variant)
    with pytest.raises(UserError, match=cause) as refusal:
        statistics(cfg)
    config_file = tiny.command("stats", cfg, saved.parent)[2]
    mend = str(refusal.value).split("`")[1].replace("CONFIG", config_file)
    main(shlex.split(mend)[1:])
    assert statistics(cfg)["cell_inputs"]["images"] > 0


def test_damaged_foreign_and_newer_files_are_refused(tiny_config, saved):
    cfg = tiny_config("TTA.STATS", saved)
    for content in (saved.read_bytes()[:-100], b"", pickle.dumps({"mean": 0})):
        saved.write_bytes(content)
        with pytest.raises(UserError, match=r"cut short or is not a source statistics file.*--replace"):
            statistics(cfg)
    for header, cause in [
        ({"kind": "source statistics", "version": 2}, "version 2.*Upgrade"),
        ({"kind": "run state", "version": 1}, "holds run state"),
    ]:
        save_file({}, saved, {"cd_buffer_d2": json.dumps(header)})
        with pytest.raises(UserError, match=cause):
            statistics(cfg)
