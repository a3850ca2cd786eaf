from functools import cache

import pytest
import torch

import tiny
from cd_buffer_d2.modeling.building import build_source_model
from methods.baselines import literal


@pytest.fixture(scope="session")
def clear(tiny_config):
    """The whole source set as one batch."""
    return tiny.batches(tiny_config(), literal.SOURCE)[0]


@pytest.fixture(scope="session")
def fog(tiny_config):
    return tiny.batches(tiny_config())


@pytest.fixture(scope="session")
def mixed(fog):
    """A batch of two sizes."""
    first, second, *_ = fog[0]
    return [first, second | {"image": second["image"][:, :40, :90]}]


@pytest.fixture(scope="session")
def online(tiny_config, clear, fog, tmp_path_factory):
    """online("whw", "TTA.LR", 0.1, variant="swin") is a float64 detector that finds every class."""
    folder = tmp_path_factory.mktemp("balanced")

    @cache
    def balanced_weights(variant):
        model = build_source_model(tiny_config(variant=variant))
        classifier = model.roi_heads.box_predictor.cls_score
        in_clear, in_fog = (literal.trace(model, batch).classified for batch in (clear, fog[0]))
        # Blind to the fog's mean effect, or it would call every foggy proposal background.
        shift = torch.nn.functional.normalize(in_fog.mean(0) - in_clear.mean(0), dim=0)
        classifier.weight.sub_(torch.outer(classifier.weight @ shift, shift))
        logits = classifier(torch.cat([in_clear, in_fog]))
        classifier.bias.sub_(logits.mean(0)).mul_(3 / logits.std(0))
        classifier.weight.mul_(3 / logits.std(0)[:, None])
        torch.save({"model": model.state_dict()}, folder / f"{variant}.pth")
        return str(folder / f"{variant}.pth")

    def make(method, *overrides, variant="bn"):
        settings = ["TTA.METHOD", method, "MODEL.WEIGHTS", balanced_weights(variant), *overrides]
        return tiny.online(tiny_config(*settings, variant=variant), torch.float64, literal.SOURCE)

    return make
