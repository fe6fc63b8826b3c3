"""Layers that release 4ebd9a0 pickled whole, before `backward` was an option."""

from pathlib import Path

import pytest
import torch

from ucn_torch import Problem, sum_rate

STORED = Path(__file__).parent / "version_2" / "layers.pt"


@pytest.mark.parametrize("name", ["curvature", "identity", "wmmse", "unrolled", "gd", "rzf"])
def test_a_pickled_layer_solves_and_differentiates(name):
    stored = torch.load(STORED, weights_only=False)
    layer, channels = stored["layers"][name], stored["channels"].requires_grad_()
    problem = Problem(channels, power=1.0, noise=1.0)
    precoder = layer(problem)
    assert sum_rate(problem, precoder).item() == pytest.approx(stored["rates"][name], rel=2e-3)
    assert precoder.requires_grad == (name != "gd")
    assert type(layer).__name__ in repr(layer)
