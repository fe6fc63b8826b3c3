"""Zero streams, twin users and crowded BSs do not trap a solver."""

import pytest
import torch
from solver_support import assert_near, build, gaussian, true_rate

from ucn_torch import Problem, select_clusters

SOLVERS = ("curvature", "curvature_in_turn", "identity", "wmmse", "unrolled_curvature")


@pytest.mark.parametrize("name", [*SOLVERS, "gd"])
def test_zero_streams_in_a_start_come_back(name, device):
    problem = Problem(gaussian(2, 4, 8, device=device), power=10.0, noise=1.0)
    start, layer = build("rzf", 0)(problem), build(name, 30, device)
    start[:, 2:] = 0
    assert_near(
        true_rate(problem, layer(problem, start=start)), true_rate(problem, layer(problem)), 2e-3
    )


def test_a_start_that_rightly_leaves_users_off_loses_nothing(device):
    problem = Problem(gaussian(1, 8, 2, device=device), power=100.0, noise=1.0)
    start = build("curvature", 40)(problem)
    start[:, start[0].norm(dim=1) < 1e-2] = 0
    assert (start == 0).any()
    history = build("curvature", 1).solve(problem, start=start).history
    assert_near(history[0], true_rate(problem, start), 1e-9)


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize(
    ("dtype", "power", "size"),
    [(torch.complex128, 1e3, 3), (torch.complex64, 1e7, 3), (torch.complex64, 1e3, 1)],
    ids=str,
)
def test_twins_cost_nothing_against_leaving_one_out(name, dtype, power, size, device):
    channels = gaussian(6, 3, 6, 8, dtype=dtype, device=device)
    channels[..., 1, :] = 1j * channels[..., 0, :]
    rates = []
    for users in (channels, channels[..., 1:, :]):
        problem = Problem(users, power=power, noise=1.0, serving=select_clusters(users, size))
        rates.append(true_rate(problem, build(name, 15, device)(problem)).mean())
    assert rates[0] > 0.997 * rates[1]


def test_fairness_serves_both_twins(device):
    channels = gaussian(1, 1, 4, device=device).expand(1, 2, 4)
    problem = Problem(channels, power=10.0, noise=1.0, objective="proportional_fair")
    assert build("curvature", 10).solve(problem).history[-1] > 0.9


@pytest.mark.parametrize("name", ["rzf", "local_rzf"])
def test_rzf_resolves_twins_in_single_precision(name, device):
    channels = gaussian(1, 4, 8, dtype=torch.complex64, device=device)
    channels[:, 1] = channels[:, 0]
    problem, layer = Problem(channels, power=1e6, noise=1.0), build(name, 0)
    single, double = (true_rate(problem, layer(p)) for p in (problem, problem.to(torch.complex128)))
    assert_near(single, double, 1e-3)


def greedy_zero_forcing(channels, power):
    """Add the best user while the water-filled rate grows."""

    def rate(users):
        rows = channels[users]
        costs = torch.linalg.inv(rows @ rows.mH).diagonal().real.sort().values
        levels = (power + costs.cumsum(0)) / torch.arange(1, len(users) + 1)
        level = levels[levels > costs][-1]
        return (level / costs).clamp_min(1).log2().sum().item()

    chosen, best = [], 0.0
    while len(chosen) < channels.shape[1]:
        value, user = max((rate([*chosen, k]), k) for k in range(len(channels)) if k not in chosen)
        if value <= best:
            break
        chosen, best = [*chosen, user], value
    return best


@pytest.mark.parametrize("power", [10.0, 1e4])
def test_a_crowded_bs_does_as_well_as_greedy_zero_forcing(power):
    channels = gaussian(8, 1, 16, 4)
    problem = Problem(channels.cfloat(), power=power, noise=1.0)
    greedy = sum(greedy_zero_forcing(drop[0], power) for drop in channels) / len(channels)
    assert true_rate(problem, build("curvature", 20)(problem)).mean() >= greedy * (1 - 1e-5)
