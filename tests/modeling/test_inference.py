"""The heads take shortcuts in passes without gradient. They must give what Detectron2's give."""

import pytest
import torch
from detectron2.modeling import build_model

import tiny
from cd_buffer_d2.modeling.building import build_source_model


@pytest.mark.parametrize("variant", ["bn", "frozen", "basic", "c4", "mask"])
def test_detections_are_those_of_stock_detectron2(tiny_config, variant):
    cfg = tiny_config(variant=variant)
    model, stock, batch = build_source_model(cfg), build_model(cfg).eval(), tiny.batches(cfg)[0][:2]
    stock.load_state_dict(model.state_dict())
    with torch.no_grad():
        for inputs in (batch, [batch[0] | {"image": batch[0]["image"][:, :40, :70]}]):
            ours = model.to_original_sizes(model.run(inputs, model.sizes_of(inputs)), inputs)
            tiny.assert_same_detections(ours, [output["instances"] for output in stock(inputs)], 1e-4)
