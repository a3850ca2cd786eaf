import pytest
import torch
from detectron2.modeling import GeneralizedRCNN, build_model
from detectron2.structures import Instances
from detectron2.utils.events import EventStorage

import tiny
from cd_buffer_d2 import AdaptivePredictor
from cd_buffer_d2.errors import UserError
from cd_buffer_d2.methods.baselines import mean_teacher
from cd_buffer_d2.methods.baselines.mean_teacher import strongly_augmented
from plain_network import Network
from pretend_device import DEVICE, pretend_device

# With room for every anchor and proposal, Detectron2's sampling draws nothing that matters.
UNSAMPLED = ["MODEL.RPN.BATCH_SIZE_PER_IMAGE", 4096, "MODEL.RPN.POST_NMS_TOPK_TRAIN", 16]


@pytest.fixture
def config(tiny_config):
    def make(*overrides, variant="bn"):
        return tiny_config("TTA.METHOD", "mean_teacher", *tiny.UNSURE_TEACHER, *overrides, variant=variant)

    return make


def stock_model(cfg):
    model = build_model(cfg).eval()
    assert type(model) is GeneralizedRCNN
    model.load_state_dict(torch.load(cfg.MODEL.WEIGHTS)["model"])
    return model


def stock_loss(student, image, found):
    student.training = student.proposal_generator.training = student.roi_heads.training = True
    labels = Instances(found.image_size, gt_boxes=found.pred_boxes, gt_classes=found.pred_classes)
    with EventStorage():
        return sum(student([{"image": image, "instances": labels}]).values())


@pytest.mark.parametrize("variant", ["bn", "frozen"])
def test_two_steps_follow_stock_detectron2_and_the_average_by_hand(config, fog, monkeypatch, variant):
    monkeypatch.setattr(mean_teacher, "strongly_augmented", lambda frame, _: frame // 2)
    cfg = config(*UNSAMPLED, "TTA.LR", 0.01, "TTA.MEAN_TEACHER.KEEP_RATE", 0.75, variant=variant)
    teacher, student = stock_model(cfg), stock_model(cfg)
    batch = [{"image": entry["image"]} for entry in fog[0]]
    # Between the frames' best scores, so that some frames have labels and some have none.
    best = sorted(output["instances"].scores.max().item() for output in teacher(batch))
    threshold = cfg.TTA.MEAN_TEACHER.THRESHOLD = (best[0] + best[1]) / 2
    detector, optimizer = tiny.online(cfg), torch.optim.SGD(student.parameters(), 0.01, momentum=0.9)
    for step in range(2):
        with torch.no_grad():
            expected = [output["instances"] for output in teacher(batch)]
        labels = [found[found.scores > threshold] for found in expected]
        losses = [
            stock_loss(student, x["image"] // 2, y) for x, y in zip(batch, labels, strict=True) if len(y)
        ]
        assert step or len(losses) == 3
        loss = sum(losses) / len(losses)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        for slow, fast in zip(teacher.parameters(), student.parameters(), strict=True):
            slow.data = 0.75 * slow.data + 0.25 * fast.data

        tiny.assert_same_detections(detector.step(batch), expected, 1e-4)
        metrics = {"loss_student": loss.item(), "pseudo_labels": sum(map(len, labels)) / 4}
        assert detector.metrics == pytest.approx(metrics, rel=1e-4)
        for ours, theirs in ((detector.method.student, student), (detector.model, teacher)):
            torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), rtol=1e-4, atol=1e-5)
        with torch.no_grad():  # a frozen pass keeps packed kernels, which must follow the teacher
            tiny.assert_same_detections(
                detector.predict(batch), [x["instances"] for x in teacher(batch)], 1e-4
            )


@pytest.mark.parametrize("variant", ["sync", "mask", "swin", "c4"])
def test_it_trains_other_rcnns_and_leaves_statistics_and_the_callers_generator(config, fog, variant):
    detector = tiny.online(config("TTA.LR", 0.01, variant=variant))
    before, random = {k: v.clone() for k, v in detector.model.state_dict().items()}, torch.get_rng_state()
    with torch.inference_mode():
        detector.step(fog[0][:1])
    assert torch.equal(torch.get_rng_state(), random)
    for model in (detector.model, detector.method.student):
        changed = " ".join(k for k, v in model.state_dict().items() if not torch.equal(v, before[k]))
        assert all(part in changed for part in ("backbone", "rpn_head", "cls_score"))
        assert not any(part in changed for part in ("running_", "num_batches", "mask_head"))


def test_without_a_confident_box_it_learns_nothing(config, fog):
    detector = tiny.online(config("TTA.MEAN_TEACHER.THRESHOLD", 1.0))
    tiny.assert_same_detections(detector.step(fog[0]), detector.step(fog[0]))
    assert (detector.progress.updates, detector.progress.skipped) == (0, 0)
    assert detector.metrics == {"pseudo_labels": 0}


def test_a_student_that_overflows_is_skipped_and_spares_the_teacher(config, fog):
    detector = tiny.online(config())
    detector.method.student.backbone.bottom_up.stem.conv1.weight.data.fill_(1e38)
    tiny.assert_same_detections(detector.step(fog[0]), detector.step(fog[0]))
    assert (detector.progress.updates, detector.progress.skipped) == (0, 2)


def test_each_frame_and_step_has_a_view_of_its_own(config, fog):
    detector, views = tiny.online(config()), []
    detector.method.student.register_forward_pre_hook(lambda _, args: views.append(args[0][0]["image"]))
    for _ in range(2):
        detector.step([fog[0][0]] * 2)
    assert len({view.numpy().tobytes() for view in [*views, fog[0][0]["image"]]}) == 5


def test_the_view_is_the_same_in_every_colour_order():
    rgb = torch.randint(256, (3, 40, 60), generator=torch.Generator().manual_seed(0), dtype=torch.uint8)
    kept = rgb.clone()

    def view(frame, input_format, seed):
        torch.manual_seed(seed)
        return strongly_augmented(frame, input_format)

    for seed in range(5):
        expected = view(rgb, "RGB", seed)
        assert expected.shape == rgb.shape
        assert torch.equal(view(rgb.flip(0).float(), "BGR", seed).flip(0), expected)
        assert view(rgb[:1].expand(3, -1, -1), "L", seed).shape == (1, 40, 60)
    assert torch.equal(rgb, kept)


@pytest.mark.filterwarnings("ignore:for .* copying from a non-meta", "ignore:grad and param do not obey")
def test_the_student_trains_on_another_device(config, fog):
    def loss_on(device):
        detector = tiny.online(config("MODEL.DEVICE", device, variant="short"))
        detector.step(fog[0][:1])
        return detector.metrics["loss_student"]

    with pretend_device():
        there = loss_on(DEVICE.type)
    assert there == pytest.approx(loss_on("cpu"), rel=1e-3)


def test_a_model_without_those_losses_is_refused():
    with pytest.raises(UserError, match=r"mean_teacher trains with the losses.*one of: .*clahe"):
        AdaptivePredictor.from_module(Network(), method="mean_teacher")
