"""tools/train_net.py in one process: what changes a run, what must not, and what is refused."""

import json
import os
import signal

import pytest
import torch
from detectron2.data import DatasetCatalog
from detectron2.engine import HookBase

import tiny
from cd_buffer_cli import main
from cd_buffer_d2.data import load_dataset
from cd_buffer_d2.engine.source import settings as source_settings
from cd_buffer_d2.engine.source.trainer import SourceTrainer

SHORT = [
    *("SOLVER.MAX_ITER", 4, "SOLVER.IMS_PER_BATCH", 2, "SOLVER.BASE_LR", 0.002, "SOLVER.WARMUP_ITERS", 0),
    *("SOLVER.STEPS", (), "INPUT.MIN_SIZE_TRAIN", (40, 48), "DATASETS.TEST", (), "SEED", 3),
    *("MODEL.RPN.POST_NMS_TOPK_TRAIN", 20, "MODEL.ROI_HEADS.BATCH_SIZE_PER_IMAGE", 8),
    *("DATASETS.TRAIN", ("scenes_train+limit=5",)),
]
SCORED = ["DATASETS.TEST", ("scenes_val+limit=2",)]
RECIPES = {
    "stock": ["SOLVER.STEPS", (3,), "SOLVER.WARMUP_ITERS", 2],
    "crops": [
        *("SOLVER.OPTIMIZER", "ADAMW", "SOLVER.LR_SCHEDULER_NAME", "WarmupCosineLR"),
        *("INPUT.OBJECT_CROP.ENABLED", True, "INPUT.OBJECT_CROP.SIZE", (64, 64)),
        *("DATALOADER.SAMPLER_TRAIN", "RepeatFactorTrainingSampler", "DATALOADER.REPEAT_THRESHOLD", 2.0),
    ],
    "retinanet": [
        *("MODEL.META_ARCHITECTURE", "RetinaNet", "MODEL.RETINANET.NUM_CLASSES", 2),
        *("MODEL.RETINANET.IN_FEATURES", ["p2", "p3", "p4", "p5", "p6"], "MODEL.RETINANET.NUM_CONVS", 1),
        *("TEST.PRECISE_BN.ENABLED", True, "TEST.PRECISE_BN.NUM_ITER", 1),
    ],
}


@pytest.fixture
def config(tiny_config, tmp_path):
    return lambda folder, *overrides: tiny_config(*SHORT, "OUTPUT_DIR", tmp_path / folder, *overrides)


@pytest.fixture
def train(config, tmp_path):
    """train(folder, *arguments) runs the command, and returns the final checkpoint."""

    def run(folder, *arguments):
        main(tiny.command("train", config(folder), tmp_path, *arguments))
        return torch.load(tmp_path / folder / "model_final.pth")

    return run


class PressCtrlC(HookBase):
    def before_step(self):
        if self.trainer.iter == 1:
            os.kill(os.getpid(), signal.SIGINT)


def interrupt(cfg):
    trainer = SourceTrainer(cfg)
    trainer.resume_or_load(resume=False)
    trainer.register_hooks([PressCtrlC()])
    with pytest.raises(KeyboardInterrupt, match="--resume"):
        trainer.train()
    return trainer


def assert_same_weights(first, second):
    torch.testing.assert_close(first["model"], second["model"], rtol=0, atol=0)


@pytest.mark.parametrize("recipe", RECIPES.values(), ids=RECIPES)
def test_neither_a_pause_nor_scoring_nor_workers_change_the_weights(config, train, recipe):
    unbroken = train("unbroken", *recipe)
    interrupt(config("paused", *recipe, *SCORED, "TEST.EVAL_PERIOD", 1))
    later = ["TEST.EVAL_PERIOD", 3, "DATALOADER.NUM_WORKERS", 1]
    assert_same_weights(train("paused", "--resume", *recipe, *later), unbroken)


def test_a_random_seed_is_kept_at_a_pause_and_decides_the_weights(config, train):
    seed = interrupt(config("paused", "SEED", -1)).data_loader.seed
    resumed = train("paused", "--resume", "SEED", -1)
    assert_same_weights(resumed, train("unbroken", "SEED", seed))
    with pytest.raises(AssertionError):
        assert_same_weights(resumed, train("other", "SEED", seed + 1))


def test_a_resumed_run_obeys_the_present_solver_keys(train, tmp_path):
    before, file = train("run", "SOLVER.MAX_ITER", 1), tmp_path / "run/model_final.pth"
    stock = {key: before["trainer"][key] for key in ("iteration", "hooks", "_trainer")}
    torch.save(before | {"trainer": stock}, file)  # as earlier releases wrote it
    changes = {"BASE_LR": 0.5, "MOMENTUM": 0.5, "WEIGHT_DECAY": 0.25, "MAX_ITER": 2}
    after = train("run", "--resume", *tiny.pairs({f"SOLVER.{key}": value for key, value in changes.items()}))
    resumed = after["trainer"]["_trainer"]["optimizer"]
    assert json.loads((tmp_path / "run/metrics.json").read_text().splitlines()[-1])["lr"] == 0.5
    # SGD moves a weight by the rate times its velocity.
    name = next(iter(after["model"]))
    velocity = resumed["state"][0]["momentum_buffer"]
    torch.testing.assert_close(after["model"][name], before["model"][name] - 0.5 * velocity)
    assert [resumed["param_groups"][0][key] for key in ("momentum", "weight_decay")] == [0.5, 0.25]


def test_each_weight_keeps_its_momentum_when_the_groups_change(config):
    paused, resumed = interrupt(config("run")), SourceTrainer(config("run", "SOLVER.BIAS_LR_FACTOR", 2.0))
    resumed.resume_or_load()
    assert len(resumed.optimizer.param_groups) > len(paused.optimizer.param_groups)
    moments = [
        [run.optimizer.state[weight] for weight in run.model.parameters()] for run in (paused, resumed)
    ]
    torch.testing.assert_close(*moments, rtol=0, atol=0)


def test_what_a_resumed_run_cannot_obey_is_refused(train, tmp_path):
    train("run", "SOLVER.MAX_ITER", 2, "SOLVER.CHECKPOINT_PERIOD", 1)
    recorded = (tmp_path / "run/config.yaml").read_text()
    for arguments, message in [
        ([], "earlier training run. Add --resume"),
        (["--resume", "SOLVER.MAX_ITER", 1], "MAX_ITER is 1, but 2 are done"),
        (["--resume", "SOLVER.OPTIMIZER", "ADAM"], "SOLVER.OPTIMIZER cannot change"),
        (["--resume", "MODEL.BACKBONE.FREEZE_AT", 2], "FREEZE_AT"),
        (["--resume", "MODEL.WEIGHTS", tmp_path / "run/model_0000000.pth"], "not from MODEL.WEIGHTS"),
    ]:
        with pytest.raises(SystemExit, match=message):
            train("run", *arguments)
    assert (tmp_path / "run/config.yaml").read_text() == recorded


def test_eval_only_repeats_the_final_scores_and_names_another_input(config, train, tmp_path, capsys):
    train("run", "SOLVER.MAX_ITER", 1, *SCORED)
    cfg = config("scored", *SCORED, "MODEL.WEIGHTS", tmp_path / "run/model_final.pth")
    main(tiny.command("train", cfg, tmp_path, "--eval-only"))
    assert tiny.detections_in(tmp_path / "scored") == tiny.detections_in(tmp_path / "run")
    assert "nonsense" not in capsys.readouterr().out
    for command in ("adapt", "train"):
        other = ["INPUT.FORMAT", "RGB", "OUTPUT_DIR", tmp_path / command]
        main(tiny.command(command, cfg, tmp_path, "--eval-only", *other))
        assert "was trained with INPUT.FORMAT BGR." in capsys.readouterr().out


def test_augmented_scoring_and_expected_results_take_effect(config, tmp_path):
    cfg = config("run", *SCORED, "TEST.AUG.ENABLED", True, "TEST.AUG.MIN_SIZES", (40,))
    with pytest.raises(SystemExit, match="bbox AP within 1 of 100"):
        main(
            tiny.command(
                "train", cfg, tmp_path, "--eval-only", "TEST.EXPECTED_RESULTS", [["bbox", "AP", 100, 1]]
            )
        )
    plain, augmented = tiny.detections_in(tmp_path / "run").values()
    assert plain != augmented


@pytest.mark.parametrize(
    "overrides",
    [
        ["SOLVER.BASE_LR", 1e12],
        ["SOLVER.BASE_LR", 1e12, *RECIPES["retinanet"]],
        ["SOLVER.WEIGHT_DECAY", 1e30, "SOLVER.BASE_LR", 1e30, "SOLVER.MAX_ITER", 1],  # no loss follows
    ],
)
def test_a_diverged_run_ends_in_one_line_and_keeps_no_ruined_weights(train, tmp_path, capsys, overrides):
    with pytest.raises(SystemExit, match=r"^error: Training diverged at iteration \d.*SOLVER.BASE_LR.*$"):
        train("run", *SCORED, "SOLVER.CHECKPOINT_PERIOD", 1, *overrides)
    assert "Traceback" not in "".join(capsys.readouterr())
    assert not (tmp_path / "run/inference").exists()
    for file in tmp_path.glob("run/*.pth"):
        assert all(tensor.isfinite().all() for tensor in torch.load(file)["model"].values())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--num-gpus", 3], "IMS_PER_BATCH is 2, which 3 processes"),
        (["--num-machines", 4], "IMS_PER_BATCH is 2, which 4 processes"),
        (["SOLVER.REFERENCE_WORLD_SIZE", 8], "SOLVER.REFERENCE_WORLD_SIZE"),
        (["--num-machines", 2], "need --dist-url"),
        (["--num-machines", 2, "--dist-url", "127.0.0.1"], "tcp://HOST:PORT"),
        (["--machine-rank", 1], "--machine-rank is 1"),
        (["--num-gpus", 2, "MODEL.RESNETS.NORM", "SyncBN"], "MODEL.RESNETS.NORM naiveSyncBN"),
        (["--eval-only"], "DATASETS.TEST"),
        (["SOLVER.OPTIMIZER", "ADAM", "SOLVER.NESTEROV", True], "SOLVER.NESTEROV"),
        (["SOLVER.STEPS", (3, 2)], "SOLVER.STEPS"),
        (["SOLVER.LR_SCHEDULER_NAME", "Cosine"], "SOLVER.LR_SCHEDULER_NAME"),
        (["SOLVER.CHECKPOINT_PERIOD", 0], "SOLVER.CHECKPOINT_PERIOD"),
        (["DATALOADER.SAMPLER_TRAIN", "RandomSubsetTrainingSampler"], "RANDOM_SUBSET_RATIO"),
        (["INPUT.RANDOM_FLIP", "both"], "INPUT.RANDOM_FLIP"),
        (["INPUT.CROP.ENABLED", True, "INPUT.OBJECT_CROP.ENABLED", True], "two ways to crop"),
        (["MODEL.FPN.NORM", "GN"], "cannot build this model: num_channels"),
        (["MODEL.MASK_ON", True], "MODEL.MASK_ON"),
        (["TEST.EXPECTED_RESULTS", [["bbox", "AP"]]], "TEST.EXPECTED_RESULTS"),
        (["OUTPUT_DIR", "s3://bucket/run"], "OUTPUT_DIR"),
    ],
)
def test_refused_in_one_line(train, arguments, message):
    with pytest.raises(SystemExit, match=f"^error: .*{message}.*$"):
        train("run", *arguments)


def test_mixed_precision_needs_the_instructions_and_stays_close_to_float32(train, tmp_path, monkeypatch):
    monkeypatch.setattr(source_settings, "has_bfloat16", lambda _: False)
    with pytest.raises(SystemExit, match=r"no bfloat16.*SOLVER\.AMP\.ENABLED"):
        train("refused", "SOLVER.AMP.ENABLED", True)
    monkeypatch.setattr(source_settings, "has_bfloat16", lambda _: True)
    losses = []
    for mixed in (False, True):
        train(f"run{mixed}", "SOLVER.AMP.ENABLED", mixed, "SOLVER.MAX_ITER", 1)
        [line] = (tmp_path / f"run{mixed}/metrics.json").read_text().splitlines()
        losses.append(json.loads(line)["loss_rpn_cls"])
    assert losses[0] != losses[1] == pytest.approx(losses[0], rel=0.05)


@pytest.mark.parametrize("optimizer", ["SGD", "ADAMW"])
def test_each_optimizer_obeys_the_keys_for_biases_and_momentum(config, optimizer):
    keys = ["SOLVER.BIAS_LR_FACTOR", 2.0, "SOLVER.WEIGHT_DECAY_BIAS", 0.5, "SOLVER.MOMENTUM", 0.7]
    cfg, layer = config("run", "SOLVER.OPTIMIZER", optimizer, *keys), torch.nn.Linear(1, 1)
    _, bias = SourceTrainer.build_optimizer(cfg, layer).param_groups
    assert (bias["params"][0] is layer.bias, bias["lr"], bias["weight_decay"]) == (True, 0.004, 0.5)
    assert bias.get("momentum", bias.get("betas", [None])[0]) == 0.7


def test_crops_around_objects_obey_the_flip(config):
    def first_batch(flip):
        cfg = config("run", *RECIPES["crops"], "INPUT.RANDOM_FLIP", flip, "SOLVER.IMS_PER_BATCH", 8)
        return [sample["image"] for sample in next(iter(SourceTrainer.build_train_loader(cfg)))]

    changed = [
        pair
        for pair in zip(first_batch("none"), first_batch("vertical"), strict=True)
        if not torch.equal(*pair)
    ]
    assert changed
    assert all(torch.equal(plain.flip(1), flipped) for plain, flipped in changed)


def test_a_registered_dataset_trains_masks_as_in_detectron2(tiny_config, tmp_path, request):
    main(["render", "scenes_train+limit=2", "--output", str(tmp_path / "set")])
    records = load_dataset(tmp_path / "set").records
    for box in (box for record in records for box in record["annotations"]):
        left, top, right, bottom = box["bbox"]
        box["segmentation"] = [[left, top, right, top, right, bottom]]
    DatasetCatalog.register("with_masks", lambda: records)
    request.addfinalizer(lambda: DatasetCatalog.remove("with_masks"))
    settings = [
        "DATASETS.TRAIN",
        ("with_masks",),
        "DATALOADER.NUM_WORKERS",
        1,
        "OUTPUT_DIR",
        tmp_path / "out",
    ]
    trainer = SourceTrainer(tiny_config(*SHORT, *settings, variant="mask"))
    trainer.train()
    assert trainer.storage.latest()["loss_mask"][0] > 0
