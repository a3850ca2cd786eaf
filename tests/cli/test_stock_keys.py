"""Detectron2's flags and keys in a command that has no use for them."""

import pytest

import tiny
from cd_buffer_cli import main
from cd_buffer_cli.idle_keys import check_keys_of_adapting, check_keys_of_training
from cd_buffer_d2.modeling.model_config import module_config
from cd_buffer_d2.storage.results import read_results


@pytest.mark.parametrize(
    ("arguments", "method"), [([], "none"), (["--method", "norm"], "norm"), (["TTA.METHOD", "dua"], "dua")]
)
def test_eval_only_adapts_only_if_the_command_names_a_method(tiny_config, tmp_path, arguments, method):
    cfg = tiny_config("TTA.METHOD", "tent", "TTA.COMPARE", False, "DATASETS.TEST", ("scenes_val+limit=2",))
    main(tiny.command("adapt", cfg, tmp_path, "--eval-only", "OUTPUT_DIR", tmp_path / "out", *arguments))
    assert [row["method"] for row in read_results(tmp_path / "out")] == [method]


def test_adapting_names_the_keys_of_training_and_refuses_other_scoring(tiny_config, tmp_path, capsys):
    overrides = ["SOLVER.BASE_LR", 0.1, "INPUT.MIN_SIZE_TEST", 32, "TEST.AUG.ENABLED", True]
    with pytest.raises(SystemExit, match=r"TEST\.AUG\.ENABLED does not apply"):
        main(tiny.command("adapt", tiny_config(), tmp_path, *overrides))
    assert capsys.readouterr().out == "No effect on adapting: SOLVER.BASE_LR. Its rate is TTA.LR.\n"


def test_training_names_the_keys_of_adapting(tiny_config, capsys):
    check_keys_of_training(tiny_config(), ["TTA.LR", "TTA.PLUGINS", "SOLVER.BASE_LR"])
    assert capsys.readouterr().out.startswith("No effect on this training: TTA.LR. ")


def test_another_librarys_model_names_the_keys_that_build_detectron2s(capsys):
    check_keys_of_adapting(module_config(), ["MODEL.PIXEL_STD", "MODEL.ROI_HEADS.SCORE_THRESH_TEST"])
    assert capsys.readouterr().out.startswith("No effect on this model: MODEL.PIXEL_STD. ")
