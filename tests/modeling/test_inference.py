"""The heads take shortcuts in passes without gradient. They must give what Detectron2's give."""

import pytest
import torch
from detectron2.modeling import build_model
from detectron2.modeling.poolers import ROIPooler
from detectron2.structures import Boxes

import tiny
from cd_buffer_d2.modeling.building import build_source_model
from cd_buffer_d2.modeling.inference.pooling import ChannelsLastPooler


@pytest.mark.parametrize("variant", ["bn", "frozen", "basic", "c4", "mask"])
def test_detections_are_those_of_stock_detectron2(tiny_config, variant):
    cfg = tiny_config(variant=variant)
    model, stock, batch = build_source_model(cfg), build_model(cfg).eval(), tiny.batches(cfg)[0][:2]
    stock.load_state_dict(model.state_dict())
    with torch.no_grad():
        for inputs in (batch, [batch[0] | {"image": batch[0]["image"][:, :40, :70]}]):
            ours = model.to_original_sizes(model.run(inputs, model.sizes_of(inputs)), inputs)
            tiny.assert_same_detections(ours, [output["instances"] for output in stock(inputs)], 1e-4)


@pytest.mark.parametrize(("scales", "samples"), [((1 / 4, 1 / 8, 1 / 16), 2), ((1 / 8,), 3)])
@torch.no_grad()
def test_the_pooler_equals_roi_align(scales, samples):
    torch.manual_seed(0)
    stock = ROIPooler(5, scales, samples, "ROIAlignV2", canonical_box_size=64)
    features = [torch.randn(2, 6, int(96 * scale), int(160 * scale)) for scale in scales]
    corners = (torch.rand(2, 40, 2, 2) * 1.4 - 0.2).sort(2).values * torch.tensor([160, 96])
    boxes = [Boxes(each.flatten(1)) for each in corners]
    ours = ChannelsLastPooler.in_place_of(stock)
    assert type(ours) is ChannelsLastPooler
    torch.testing.assert_close(ours(features, boxes), stock(features, boxes), rtol=0, atol=1e-4)
