from functools import cache

import pytest

from cd_buffer_d2.errors import UserError
from cd_buffer_d2.methods.registry import required_probes, resolved
from cd_buffer_d2.modeling.building import build_source_model

NEED_BATCH_NORM = ["norm", "dua", "tent", "buffer_tta", "parallel"]


@pytest.fixture(scope="module")
def ask_for_probes(tiny_config):
    model_of = cache(lambda variant: build_source_model(tiny_config(variant=variant)))

    def ask(name, *overrides, variant="bn"):
        cfg = resolved(tiny_config("TTA.METHOD", name, *overrides, variant=variant))
        required_probes(cfg, model_of(variant))

    return ask


@pytest.mark.parametrize("method", NEED_BATCH_NORM)
def test_swin_is_refused(ask_for_probes, method):
    with pytest.raises(UserError, match=f"{method} needs batch norm.*LayerNorm.*one of: actmad, auto, "):
        ask_for_probes(method, variant="swin")


@pytest.mark.parametrize("method", [*NEED_BATCH_NORM, "pruning_tta", "actmad", "whw"])
def test_a_missing_stage_is_refused(ask_for_probes, method):
    with pytest.raises(UserError, match="not among this backbone's"):
        ask_for_probes(method, "TTA.STAGES", (5,))


@pytest.mark.parametrize(
    ("method", "key", "value"),
    [
        ("norm", "TTA.NORM.PRIOR", -1.0),
        ("dua", "TTA.DUA.DECAY", 1.5),
        ("pruning_tta", "TTA.PRUNING_TTA.PRUNED_SHARE", 5.0),
        ("parallel", "TTA.PARALLEL.BUFFER_LR_FACTOR", -0.1),
        ("whw", "TTA.WHW.SKIP_PERIOD", 0),
        ("mean_teacher", "TTA.MEAN_TEACHER.KEEP_RATE", 99.0),
    ],
)
def test_an_option_out_of_range_is_named(ask_for_probes, method, key, value):
    with pytest.raises(UserError, match=key):
        ask_for_probes(method, key, value)
