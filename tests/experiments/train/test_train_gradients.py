import numpy as np
import pytest
import torch
from torch.nn.utils import parameters_to_vector

from ucn_torch import Problem, UnrolledPrecoder
from ucn_torch.experiments.problem_config import Problems
from ucn_torch.experiments.train.gradients import exact_gradient, smoothed_gradient


class Basis:
    """In place of random noise, the unit vectors in turn: their covariance is the same."""

    def __init__(self, size):
        self._vectors = iter(np.eye(size))

    def standard_normal(self, size):
        return next(self._vectors)


def loss(rates):
    return -rates[..., -1].log().mean()


@pytest.mark.parametrize("powers", [[30.0], [3.0, 300.0]])
def test_a_narrow_smoothing_estimates_the_exact_gradient_without_bias(powers, device):
    random = torch.Generator().manual_seed(0)
    channels = torch.randn(len(powers), 2, 4, 3, dtype=torch.complex128, generator=random)
    problem = Problem(channels, power=torch.tensor(powers)[:, None], noise=1).to(device)
    problems = Problems(problem, problem)
    layer = UnrolledPrecoder(layers=1).to(device, torch.float64)
    layer.dynamics.data += 0.1
    before = parameters_to_vector(layer.parameters())
    exact, rate = exact_gradient(layer, problems, loss)
    basis = Basis(len(before))
    estimates = [smoothed_gradient(layer, problems, loss, width=1e-5, random=basis) for _ in before]
    assert exact.norm() > 1e-3
    torch.testing.assert_close(sum(each for each, _ in estimates), exact, rtol=1e-4, atol=1e-8)
    assert estimates[0][1] == pytest.approx(rate)
    assert torch.equal(parameters_to_vector(layer.parameters()), before)
