"""The gradient against autograd, and the steps against the paper's Algorithm 1 in NumPy."""

import math

import pytest
import torch
from paper_algorithm import PaperSystem, to_complex, to_real
from solver_support import (
    assert_near,
    build,
    feasible_point,
    random_problem,
    rate_gradient,
    replace,
    true_rate,
)

from ucn_torch import SymplecticPrecoder
from ucn_torch.solvers.core.scaling import network_of


def paper_gradient_by_autograd(problem, precoder):
    """Half the real gradient of minus the rate in nats."""
    return -0.5 * math.log(2) * rate_gradient(problem, precoder)


@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.complex128, 1e-11), (torch.complex64, 1e-4)], ids=str
)
@pytest.mark.parametrize(
    ("shape", "cluster"),
    [
        ((2, 3, 5, 4), 1),
        ((2, 3, 5, 4), 3),
        ((1, 1, 1, 1), 1),
        ((1, 4, 72, 64), 2),
        ((2, 3, 66, 64), 2),
    ],
    ids=str,
)
def test_the_analytic_gradient_is_autograds(shape, cluster, dtype, tolerance, device):
    problem = random_problem(*shape, cluster=cluster, dtype=dtype, device=device)
    precoder, network = feasible_point(problem), network_of(problem)
    gradient = network.gradient(network.point(network.to_position(precoder)))
    in_watts = network.links.unpack(gradient) / problem.power.sqrt()[..., None, None]
    assert_near(in_watts, paper_gradient_by_autograd(problem, precoder), tolerance)


def test_the_transcribed_gradient_is_autograds():
    problem = random_problem(3, 5, 4)
    precoder = feasible_point(problem)
    gradient = torch.from_numpy(to_complex(PaperSystem(problem).gradient(to_real(precoder))))
    assert_near(gradient, paper_gradient_by_autograd(problem, precoder), 1e-12)


@pytest.mark.parametrize("cluster", [2, 3])
@pytest.mark.parametrize(
    ("watts", "gamma", "r", "theta"),
    [(1, 0, 1, 0), (1, 3, 1, 0), (0.25, 3, 1, 0), (1, 3, 0.2, 0.5), (1, 8, 0.05, 1)],
)
def test_the_iterates_are_those_of_algorithm_1(cluster, watts, gamma, r, theta, device):
    problem = replace(random_problem(3, 7, 3, cluster=cluster, device=device), power=watts)
    start, paper, steps, h = feasible_point(problem), PaperSystem(problem), 8, 0.03
    iterates, step_sizes = paper.run(
        to_real(start), steps=steps, h=h * watts**0.5, gamma=gamma, r=r, theta=theta
    )
    assert (max(step_sizes) > 1.2 * min(step_sizes)) == (theta > 0)

    # The paper's time is in root watts, the layer's in units of the power limit.
    controller = {"target_error": r, "gain": theta} if theta else {"adaptive": False}
    layer = SymplecticPrecoder(
        iterations=steps, full_power=True, step_size=h, damping=gamma * watts**0.5, **controller
    )
    solution = layer.solve(problem, start=start)
    rates = torch.tensor([paper.rate(p) for p in iterates])
    assert_near(solution.trajectory, rates, 1e-9)
    assert_near(solution.precoder, to_complex(iterates[rates.argmax()]), 1e-9)


def test_a_limit_that_binds_all_the_way_gives_the_papers_iterates_too(device):
    problem = random_problem(2, 3, 4, snr_db=-10, device=device)
    start, options = build("mrt", 0)(problem), {"step_size": 0.1, "damping": 2.0, "adaptive": False}
    free, pinned = (
        SymplecticPrecoder(iterations=10, full_power=flag, **options)(problem, start=start)
        for flag in (False, True)
    )
    assert true_rate(problem, free) > true_rate(problem, start)
    assert_near(free, pinned, 1e-9)
