"""The gradient through the iterations neither explodes nor vanishes as the solver settles."""

import pytest
import torch
from solver_support import assert_near, build, gaussian, random_problem

from ucn_torch import sum_rate
from ucn_torch.solvers.core.limits import Multipliers


@pytest.mark.parametrize("excess", [1e-1, 1e-2, 1e-3, 1e-4, 1e-5])
def test_a_multipliers_derivative_stays_bounded_as_its_load_settles(excess):
    loads = torch.full((1, 1, 1), 1 + excess, dtype=torch.float64, requires_grad=True)
    one = torch.ones_like(loads)
    search = Multipliers.at(one).after(1 + 2 * excess * one, one).after(loads, one)
    assert torch.autograd.grad(search.gain, loads)[0].abs() < 10


def stuck(name):
    """Return a layer, a problem, and a start on which the layer cannot improve."""
    problem = random_problem(3, 4, 3, snr_db=5)
    problem = problem.replace(channels=problem.channels.clone().requires_grad_())
    start = build("curvature", 60, backward="implicit")(problem).detach()
    layer = build(name, 2, **{"step_size": 30.0} if name == "identity" else {})
    history = layer.solve(problem, start=start).history
    assert history[-1] == history[0]
    return layer, problem, start


@pytest.mark.parametrize("name", ["identity", "curvature", "wmmse"])
def test_a_start_that_no_step_improves_on_has_a_solutions_gradient(name):
    layer, problem, start = stuck(name)
    truth = problem.replace(channels=problem.channels.detach() + 0.3 * gaussian(3, 4, 3, seed=4))
    found, expected = (
        torch.autograd.grad(sum_rate(truth, precoder), problem.channels)[0]
        for precoder in (layer(problem, start=start), build("curvature", 30)(problem))
    )
    assert_near(found, expected, 0.01)


def test_weights_that_such_a_start_leaves_without_a_gradient_are_reported():
    layer, problem, start = stuck("unrolled_curvature")
    rate = sum_rate(problem, layer(problem, start=start))
    with pytest.warns(UserWarning, match="no layer improved on the given start"):
        rate.backward()
