import math

import pytest
import torch

from cd_buffer_d2.methods.baselines.mean_alignment import ClassAlignment, MeanAlignment


def test_the_mean_runs_on_and_only_new_rows_get_a_gradient():
    precision = torch.tensor([[[2.0, 1.0], [1.0, 2.0]]])
    align = MeanAlignment(torch.tensor([[1.0, 0.0]]), precision, rate=lambda new: new / 4)
    assert align(torch.tensor([[2.0, 0.0], [4.0, 0.0]])) == 1  # the mean moves half-way, to (2, 0)

    rows = torch.tensor([[2.0, 4.0]], requires_grad=True)
    loss = align(rows)  # a quarter of the way, to (2, 1)
    loss.backward()
    assert loss == 3
    assert rows.grad.tolist() == [[0.75, 0.75]]


def test_a_divergence_at_the_limit_is_dropped_and_moves_nothing():
    align = MeanAlignment(torch.zeros(2, 1), torch.ones(2, 1), rate=lambda _: 1.0, limit=8)
    assert align(torch.tensor([[2.0], [4.0]]), torch.tensor([0, 1])) == 2
    assert align.mean.tolist() == [[2], [0]]


def test_classes_weigh_by_their_rarity_so_far_and_absent_ones_not_at_all():
    align = ClassAlignment(torch.zeros(3, 1), torch.ones(3, 1), rate=lambda _: 1.0)
    assert align(torch.full((4, 1), 2.0), torch.tensor([0, 0, 0, -1])) == pytest.approx(1e-4 * 2)
    assert align(torch.tensor([[4.0]]), torch.tensor([1])) == pytest.approx((math.log(3) + 0.01) ** 2 * 8)
    assert align(torch.zeros(0, 1), torch.zeros(0, dtype=torch.long)) == 0
    assert align.mean.tolist() == [[2], [4], [0]]
