"""The layers' options, and what a Solution says."""

import math

import pytest
import torch
from solver_support import (
    CLOSED_FORM,
    ITERATIVE,
    METHODS,
    assert_feasible,
    assert_near,
    build,
    feasible_point,
    gaussian,
    random_problem,
    true_rate,
)

import ucn_torch
from ucn_torch import RZFPrecoder, SymplecticPrecoder, UnrolledPrecoder, WMMSEPrecoder
from ucn_torch.precoders.registry import build_method


@pytest.mark.parametrize("name", METHODS)
def test_a_solution_tells_the_truth(name, device):
    problem, layer, seen = random_problem(2, 3, 5, 4, device=device), build(name, 3, device), []
    solution = layer.solve(problem, callback=seen.append)
    count = 0 if name in CLOSED_FORM else 3
    assert_feasible(problem, solution.precoder)
    assert torch.equal(layer(problem), solution.precoder)
    assert seen == list(range(1, count + 1)) and solution.iterations.tolist() == [count] * 2
    assert solution.trajectory.shape == (2, count + 1)
    assert torch.equal(solution.history, solution.trajectory.cummax(-1).values)
    assert_near(solution.history[:, -1], true_rate(problem, solution.precoder), 1e-10)
    if count:
        assert (solution.history[:, -1] > solution.history[:, 0]).all()
        assert not solution.converged.any()


@pytest.mark.parametrize("name", ITERATIVE)
def test_a_given_start_is_where_it_begins(name, device):
    problem = random_problem(2, 3, 5, 4, device=device)
    start = feasible_point(problem)
    assert_near(build(name, 0)(problem, start=start), start, 1e-12)
    history = build(name, 2).solve(problem, start=start).history
    assert_near(history[:, 0], true_rate(problem, start), 1e-12)
    too_much = 5 * start + ~problem.serving[..., None]
    assert_near(build(name, 0)(problem, start=too_much), start, 1e-12)


@pytest.mark.parametrize("start", ["rzf", "local_rzf", "mrt"])
def test_a_named_start_is_that_closed_form(start, device):
    problem = random_problem(3, 5, 4, device=device)
    assert_near(build("identity", 0, start=start)(problem), build(start, 0)(problem), 1e-12)


def test_the_seed_decides_a_random_start(device):
    problem = random_problem(3, 5, 4, device=device)
    first, again, other = (build("paper", 0, start="random", seed=s)(problem) for s in (0, 0, 1))
    assert torch.equal(first, again) and (first - other).norm() > first.norm()


@pytest.mark.parametrize("mass", ["identity", "curvature"])
@pytest.mark.parametrize("full_power", [False, True])
def test_even_a_reckless_step_never_returns_less_than_the_start(mass, full_power, device):
    problem = random_problem(4, 3, 5, 4, snr_db=30, dtype=torch.complex64, device=device)
    start = build("curvature", 5, full_power=True)(problem)
    layer = SymplecticPrecoder(
        iterations=8, mass=mass, full_power=full_power, step_size=1e3, damping=0, adaptive=False
    )
    solution = layer.solve(problem, start=start)
    assert_feasible(problem, solution.precoder)
    assert solution.trajectory.isfinite().all()
    assert (true_rate(problem, solution.precoder) >= true_rate(problem, start) * (1 - 1e-5)).all()


def test_the_method_called_symplectic_is_the_papers():
    problem = random_problem(3, 5, 4, cluster=3, weights=None)
    paper = SymplecticPrecoder(iterations=50, mass="identity", full_power=True, adaptive=True)
    solution = build_method("symplectic").solve(problem)
    assert torch.equal(solution.precoder, paper(problem))
    assert_near(solution.history[0], build_method("rzf").solve(problem).history[0], 1e-3)
    assert build_method("symplectic_curvature", iterations=3).mass == "curvature"


@pytest.mark.parametrize(
    ("kind", "option", "value", "error"),
    [
        (SymplecticPrecoder, "iterations", -1, ValueError),
        (SymplecticPrecoder, "iterations", 2.5, TypeError),
        (SymplecticPrecoder, "iterations", True, TypeError),
        (SymplecticPrecoder, "mass", "hessian", ValueError),
        (SymplecticPrecoder, "start", "zf", ValueError),
        (SymplecticPrecoder, "starts", 0, ValueError),
        (SymplecticPrecoder, "seed", -1, ValueError),
        (SymplecticPrecoder, "tolerance", 0, ValueError),
        (SymplecticPrecoder, "step_size", 0, ValueError),
        (SymplecticPrecoder, "step_size", "0.01", TypeError),
        (SymplecticPrecoder, "damping", -1, ValueError),
        (SymplecticPrecoder, "target_error", math.nan, ValueError),
        (SymplecticPrecoder, "gain", -1, ValueError),
        (SymplecticPrecoder, "full_power", "false", TypeError),
        (SymplecticPrecoder, "adaptive", "no", TypeError),
        (SymplecticPrecoder, "recompute", 1, TypeError),
        (UnrolledPrecoder, "layers", 0, ValueError),
        (UnrolledPrecoder, "mass", None, ValueError),
        (WMMSEPrecoder, "iterations", -1, ValueError),
        (RZFPrecoder, "variant", "global", ValueError),
    ],
)
def test_a_wrong_option_is_named(kind, option, value, error):
    with pytest.raises(error, match=option):
        kind(**{option: value})


def test_a_wrong_method_or_option_name_is_named():
    with pytest.raises(ValueError, match="wmsse"):
        build_method("wmsse")
    with pytest.raises((TypeError, ValueError), match="iteratoins"):
        build_method("wmmse", iteratoins=5)


def test_every_public_layer_takes_keywords_only():
    names = [name for name in ucn_torch.__all__ if name.endswith("Precoder")]
    assert len(names) >= 8
    for name in names:
        with pytest.raises(TypeError, match="positional"):
            getattr(ucn_torch, name)(5)


def test_a_wrong_call_is_named():
    problem, layer = random_problem(3, 5, 4), SymplecticPrecoder()
    with pytest.raises(TypeError, match="takes a Problem"):
        layer(problem.channels)
    with pytest.raises(ValueError, match=r"start has shape \[3, 4, 5\]"):
        layer(problem, start=gaussian(3, 4, 5))
    with pytest.raises(ValueError, match="larger batch"):
        layer(problem, start=gaussian(2, 3, 5, 4))
    with pytest.raises(ValueError, match="start holds NaN"):
        layer(problem, start=gaussian(3, 5, 4) * math.nan)
