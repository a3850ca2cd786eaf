"""Kills, Ctrl-C, full disks, and what is refused before the work starts."""

import errno
import os
import signal
import subprocess
import sys

import pytest
import torch
from detectron2.engine import HookBase

import tiny
from cd_buffer_cli import main
from cd_buffer_d2 import TTATrainer, UserError
from cd_buffer_d2.storage import tensor_files
from cd_buffer_d2.storage.results import read_results

# Eight steps of the method (two targets, two rounds), then four of the unadapted model.
RUN = [
    *[
        "TTA.METHOD",
        "cd_buffer_light",
        "TTA.LR",
        0.01,
        "TTA.CD_BUFFER.REACTIVATION",
        0.5,
        "TTA.SHUFFLE",
        True,
    ],
    *["DATASETS.TEST", ("scenes_val+limit=6+fog=40", "scenes_val+limit=5+night"), "TTA.ROUNDS", 2],
]


def outcome(folder):
    rows = [{key: value for key, value in row.items() if key != "seconds"} for row in read_results(folder)]
    return rows, tiny.detections_in(folder), (folder / "metrics.json").read_text()


@pytest.fixture(scope="module")
def unbroken(tiny_config, tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    TTATrainer(tiny_config(*RUN, "OUTPUT_DIR", folder)).train()
    return outcome(folder)


class PressCtrlC(HookBase):
    def before_step(self):
        os.kill(os.getpid(), signal.SIGINT)


def test_ctrl_c_at_every_step_saves_and_resumes_to_the_same_end(tiny_config, tmp_path, unbroken):
    cfg = tiny_config(*RUN, "OUTPUT_DIR", tmp_path)
    for step in range(12):
        trainer = TTATrainer(cfg, resume=True)
        assert trainer.start_iter == step
        trainer.register_hooks([PressCtrlC()])
        with pytest.raises(KeyboardInterrupt, match="--resume"):
            trainer.train()
    TTATrainer(cfg, resume=True).train()
    assert outcome(tmp_path) == unbroken


def test_a_killed_process_resumes_to_the_same_end(tiny_config, tmp_path, unbroken):
    out = tmp_path / "out"
    arguments = tiny.command("adapt", tiny_config(*RUN, "OUTPUT_DIR", out), tmp_path)
    script = (
        "import os, cd_buffer_cli; from cd_buffer_d2 import TTATrainer as T; step = T.run_step; "
        "T.run_step = lambda self: os.kill(os.getpid(), 9) if self.iter == 3 else step(self); "
        "cd_buffer_cli.main()"
    )
    done = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True)
    assert done.returncode == -9 and "arning" not in done.stderr
    assert len(read_results(out)) == 1
    main([*arguments, "--resume"])
    assert outcome(out) == unbroken


def test_a_full_disk_leaves_the_last_good_state(tiny_config, tmp_path, unbroken, monkeypatch):
    cfg = tiny_config(*RUN, "TTA.SAVE_PERIOD", 0, "OUTPUT_DIR", tmp_path)
    trainer, save = TTATrainer(cfg), tensor_files.save_file

    def save_until_full(tensors, path, header):
        if trainer.iter == 3:
            path.write_bytes(b"half")
            raise OSError(errno.ENOSPC, "No space left on device")
        save(tensors, path, header)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(tensor_files, "save_file", save_until_full)
        trainer.train()
    assert not list(tmp_path.rglob(".partial*"))
    resumed = TTATrainer(cfg, resume=True)
    assert resumed.start_iter == 3
    resumed.train()
    assert outcome(tmp_path) == unbroken


def test_earlier_results_are_never_overwritten(tiny_config, tmp_path):
    settings = ["TTA.METHOD", "none", "OUTPUT_DIR", tmp_path]
    TTATrainer(tiny_config(*settings)).train()
    with pytest.raises(UserError, match=r"earlier run.*--resume"):
        TTATrainer(tiny_config(*settings))
    with pytest.raises(UserError, match=r"had other TTA\.BATCH_SIZE"):
        TTATrainer(tiny_config(*settings, "TTA.BATCH_SIZE", 2), resume=True)
    with pytest.raises(UserError, match=r"MODEL\.WEIGHTS"):
        TTATrainer(tiny_config(*settings, variant="folded"), resume=True)
    (tmp_path / "run_state.safetensors").write_bytes(b"\0" * 20)
    with pytest.raises(UserError, match="cut short"):
        TTATrainer(tiny_config(*settings), resume=True)


def test_a_training_runs_folder_is_not_resumed_into(tiny_config, tmp_path):
    (tmp_path / "metrics.json").write_text("{}")
    with pytest.raises(UserError, match=r"metrics\.json is not from an earlier run"):
        TTATrainer(tiny_config("OUTPUT_DIR", tmp_path), resume=True)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["MODEL.WEIGHTS", ""], "MODEL.WEIGHTS: there is no file"),
        (["MODEL.WEIGHTS", "gone.pth"], "no file 'gone.pth'"),
        (["MODEL.ROI_HEADS.NUM_CLASSES", 5], "cls_score.*NUM_CLASSES"),
        (["MODEL.MASK_ON", True], "missing, such as roi_heads.mask_head"),
        (["MODEL.CLASS_NAMES", "('a', 'b', 'c')"], "NUM_CLASSES is 2.*a, b, c"),
        (["MODEL.CLASS_NAMES", "('car', 'tram')"], "(?s)(?=.*pedestrian)(?=.*tram)"),
        (["MODEL.META_ARCHITECTURE", "RetinaNet"], "cannot build this model.*p7"),
        (["MODEL.BACKBONE.NAME", "build_resnet_fpn"], "Did you mean build_resnet_fpn_backbone"),
        (["MODEL.LOAD_PROPOSALS", True], "its own RPN"),
        (["MODEL.RESNETS.DEPTH", 18], "cannot build this model.*RES2_OUT_CHANNELS"),
        (["MODEL.SPEC", "model.py:build"], "Give --model"),
        (["MODEL.DEVICE", "gpu"], "not a device"),
        (["TTA.METHOD", "cdbuffer"], "Did you mean cd_buffer"),
        (["TTA.BATCHSIZE", 2], "Did you mean TTA.BATCH_SIZE"),
        (["TTA.BATCH_SIZE", 0], "at least 1"),
        (["TTA.BATCH_SIZE", "many"], "takes a value like 4"),
        (["TTA.LR", "fast"], "TTA.LR must be a number"),
        (["TTA.LR"], "KEY VALUE pairs"),
        (["TTA.STAGES", "(5,)"], r"\[1, 2, 3, 4\]"),
        (["TTA.CD_BUFFER.METRIC", "L3"], "cosine, l1, l2"),
        (["TTA.PRECISION", "float16"], "needs CUDA"),
        (["TTA.PLUGINS", "['gone.py']"], "neither a file nor a module"),
        (["DATASETS.TRAIN", "()"], "needs clear images"),
        (["DATASETS.TEST", "('scene_val',)"], "Did you mean scenes_val"),
    ],
)
def test_refused_before_any_work(tiny_config, tmp_path, overrides, message):
    with pytest.raises(SystemExit, match=message):
        main(tiny.command("adapt", tiny_config(), tmp_path, "OUTPUT_DIR", tmp_path / "out", *overrides))
    assert not (tmp_path / "out").exists()


def test_damaged_and_surplus_checkpoints_are_refused(tiny_config, tmp_path):
    cfg, path = tiny_config("OUTPUT_DIR", tmp_path), tmp_path / "model.pth"
    state = torch.load(cfg.MODEL.WEIGHTS)["model"]
    cfg.MODEL.WEIGHTS = str(path)
    torch.save({"model": state | {"extra.weight": torch.zeros(1)}}, path)
    with pytest.raises(UserError, match=r"1 not in the model, such as extra\.weight"):
        TTATrainer(cfg)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(UserError, match="Cannot read the checkpoint"):
        TTATrainer(cfg)


def test_a_folder_is_locked_knows_its_images_and_can_be_overwritten(tiny_config, tmp_path):
    main(["render", "scenes_val+limit=2", "--output", str(tmp_path / "set")])
    cfg = tiny_config(
        "DATASETS.TEST", (str(tmp_path / "set"),), "OUTPUT_DIR", tmp_path / "run", "TTA.METHOD", "norm"
    )

    class Intruder(HookBase):
        def before_step(self):
            with pytest.raises(UserError, match="Another run is writing"):
                TTATrainer(cfg, resume=True).train()

    trainer = TTATrainer(cfg)
    trainer.register_hooks([Intruder()])
    trainer.train()
    first, second = sorted((tmp_path / "set").rglob("*.png"))
    first.write_bytes(second.read_bytes())
    with pytest.raises(UserError, match="other target files"):
        TTATrainer(cfg, resume=True)
    main(tiny.command("adapt", cfg, tmp_path, "--overwrite", "--method", "dua"))
    assert set(tiny.detections_in(tmp_path / "run")) == {"dua/set", "none/set"}
