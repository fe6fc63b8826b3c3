"""A tolerance never reports convergence while over 1% of the converged rate is still to gain."""

import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from solver_support import ITERATIVE, build, gaussian, random_problem, replace, true_rate

from ucn_torch import Problem, select_clusters


def spread_problem(shape, *, snr_db, cluster, seed=0, device):
    """Links spread over 30 dB, and channels that share a few directions, as in a real cell."""
    *batch, stations, users, antennas = shape
    rank = min(antennas, max(users // 2, 2))
    channels = gaussian(*batch, stations, users, rank, seed=seed)
    channels = channels @ gaussian(*batch, stations, rank, antennas, seed=seed + 1) / rank**0.5
    channels = channels + 0.1 * gaussian(*shape, seed=seed + 2)
    generator = torch.Generator().manual_seed(seed)
    channels = channels * 10 ** (-1.5 * torch.rand(*batch, stations, users, 1, generator=generator))
    channels = channels.to(device, torch.complex64)
    noise = antennas / 10 ** (torch.as_tensor(snr_db)[..., None] / 10)
    return Problem(channels, power=1, noise=noise, serving=select_clusters(channels, cluster))


def assert_promise_kept(name, problem, tolerance, iterations):
    """Go on from each converged result, in double precision and with the fastest method."""
    layer = build(name, iterations, tolerance=tolerance)
    solution = layer.solve(problem)
    exact, reached = problem.to(torch.complex128), true_rate(problem, solution.precoder)
    further = build("curvature", 30, full_power=layer.full_power)(exact, start=solution.precoder)
    shares = (reached / true_rate(exact, further))[solution.converged]
    assert (shares >= 0.99).all(), shares.tolist()
    return solution


@pytest.mark.parametrize("name", ITERATIVE)
def test_the_promise_holds_at_128_antennas_from_low_to_high_snr(name, device):
    levels = [-30.0, -10, 30, 50, 70]
    problem = spread_problem((5, 2, 6, 128), snr_db=levels, cluster=1, device=device)
    iterations = 100 if name in ("identity", "paper") else 30
    assert assert_promise_kept(name, problem, 1e-2, iterations).converged.any()


def test_a_large_network_stops_soon_and_keeps_the_promise(device):
    problem = spread_problem((2, 3, 50, 48), snr_db=[20.0, 40], cluster=2, device=device)
    assert assert_promise_kept("curvature", problem, 1e-2, 40).converged.all()


@pytest.mark.parametrize("name", ITERATIVE)
@settings(max_examples=2, phases=[Phase.generate])
@given(
    shape=st.tuples(st.integers(2, 3), st.integers(2, 8), st.sampled_from([2, 4, 16])),
    cluster=st.integers(1, 2),
    tolerance=st.sampled_from([1e-1, 1e-3, 1e-5]),
    seed=st.integers(0, 999),
)
def test_the_promise_holds_for_any_tolerance(device, name, shape, cluster, tolerance, seed):
    levels = list(range(-30, 91, 10))
    problem = spread_problem((13, *shape), snr_db=levels, cluster=cluster, seed=seed, device=device)
    assert_promise_kept(name, problem, tolerance, 40)


@pytest.mark.parametrize("name", ITERATIVE)
def test_an_easy_problem_stops_early_and_says_so(name, device):
    problem, seen = random_problem(1, 3, 4, snr_db=0, device=device), []
    solution = build(name, 500, tolerance=1e-4).solve(problem, callback=seen.append)
    assert solution.converged and solution.iterations < 500
    assert seen == list(range(1, solution.iterations + 1))
    assert len(solution.history) == solution.iterations + 1


@pytest.mark.parametrize("name", ["identity", "curvature", "wmmse"])
def test_running_out_of_iterations_is_not_convergence(name, device):
    problem = random_problem(3, 8, 4, snr_db=30, device=device)
    solution = build(name, 7, tolerance=1e-9, start="random").solve(problem)
    assert not solution.converged and solution.iterations == 7


def test_a_step_too_short_to_move_is_not_convergence(device):
    layer = build("identity", 10, adaptive=False, step_size=1e-7, tolerance=1e-3, start="random")
    assert not layer.solve(random_problem(3, 5, 4, device=device)).converged


@pytest.mark.parametrize("name", ["identity", "curvature", "wmmse"])
def test_a_problem_with_nothing_to_gain_converges(name, device):
    problem = replace(random_problem(2, 3, 4, device=device), power=0)
    assert build(name, 50, tolerance=1e-3).solve(problem).converged
