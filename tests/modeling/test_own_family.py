"""A family that is added from outside the package, through public names alone."""

import json

import pytest

import toy_camera as toy
from cd_buffer_d2 import MODEL_FAMILIES, AdaptivePredictor, ModuleDetector, learn


class Squares(toy.Squares):
    pass


class SquaresDetector(ModuleDetector):
    asked = []

    @classmethod
    def claims(cls, model):
        return isinstance(model, Squares)

    def allow(self, asked):
        self.asked.append(("limits", asked.min_score))

    def runtime_parts(self, fast):
        self.asked.append(("runtime", fast))
        return []

    def training_loss(self, image, labels, classes):
        self.asked.append(("loss", tuple(classes)))
        return super().training_loss(image, labels, classes)

    def export(self, cfg, folder, record):
        (folder / "model.squares").write_text(json.dumps(self.module.head.bias.tolist()))
        return folder / "model.squares"


def squares_file(path, cfg):
    if path.suffix != ".squares":
        return None
    model = Squares()
    model.head.bias.data.copy_(model.head.bias.new_tensor(json.loads(path.read_text())))
    model.class_names = ["car"]
    return model


def test_it_answers_for_its_limits_runtime_loss_and_export(tmp_path, monkeypatch):
    monkeypatch.setattr(MODEL_FAMILIES, "_obj_map", dict(MODEL_FAMILIES))
    MODEL_FAMILIES.register(squares_file)
    (file := tmp_path / "toy.squares").write_text("[-5, 0, 0]")
    cut = ["MODEL.ROI_HEADS.SCORE_THRESH_TEST", 0.02]
    outcome = learn(
        file, toy.write_frames(tmp_path / "night", range(70)), tmp_path / "out", steps=60, overrides=cut
    )
    assert {("limits", 0.02), ("runtime", False), ("loss", (0,))} <= set(SquaresDetector.asked)
    exported = AdaptivePredictor(outcome.model).pipeline.adapter.model
    assert isinstance(exported, SquaresDetector) and exported.module.head.bias[0] != pytest.approx(-5)
