import pytest
import torch
from torch.testing import assert_close

from support.forecasting import noise
from yformer.training.muon import Muon


@pytest.mark.parametrize("shape", [(8, 20), (20, 8), (8, 4, 5)])
def test_muon_steps_evenly_in_every_direction_of_the_gradient(shape):
    left, _, right = torch.linalg.svd(noise(*shape).flatten(1), full_matrices=False)
    weights = [torch.zeros(shape), torch.zeros(shape), idle := torch.ones(shape)]
    for weight, size in zip(weights, (1e-3, 1e3), strict=False):
        weight.grad = (left * torch.logspace(-1.5, 0, 8) @ right).view(shape) * size
    muon = Muon(weights, 0.0)
    muon.param_groups[0]["lr"] = 1 / (0.2 * 20**0.5)
    muon.step()
    assert_close(weights[0], weights[1], atol=1e-4, rtol=0)
    assert_close(left.T @ weights[0].flatten(1) @ right.T, -torch.eye(8), atol=0.35, rtol=0)
    assert (idle == 1).all()
