"""The step is RATTLE: on the constraint, reversible, symplectic, second order, and no drift."""

import math

import numpy as np
import pytest
import torch
from paper_algorithm import G, G_transposed, PaperSystem, to_real
from scipy.integrate import solve_ivp
from solver_support import assert_near, feasible_point, random_problem, station_power, true_rate

from ucn_torch import SymplecticPrecoder
from ucn_torch.solvers.core.scaling import network_of
from ucn_torch.solvers.symplectic.rattle import Rattle
from ucn_torch.solvers.symplectic.schedules import Given


@pytest.fixture
def problem(device):
    return random_problem(1, 3, 3, 2, snr_db=0, power=1, device=device)


def path(problem, positions, steps, *, h, gamma=0.0):
    """Go on for `steps` from one position at rest, or from two successive ones."""
    network = network_of(problem)
    schedule = Given(*(network.weights.new_full((1, 1), value) for value in (h, gamma)))
    rattle = Rattle(network, schedule, full_power=True)
    packed = [network.links.pack(position) for position in positions]
    state = rattle.begin(packed[-1])
    if len(packed) == 2:
        state = state._replace(move=packed[1] - packed[0], pace=rattle.step(state, 0).pace)
    for index in range(steps):
        state = rattle.step(state, index)
        packed.append(state.point.position)
    return torch.stack([network.links.unpack(position) for position in packed])


def on_the_limits(precoder):
    return precoder / station_power(precoder).sqrt()[..., None, None]


def dot(a, b):
    return (a.conj() * b).real.sum((-2, -1))


@pytest.mark.parametrize("h", [0.01, 0.3, 30])
def test_every_iterate_lies_on_the_power_limits(problem, h):
    used = station_power(path(problem, [feasible_point(problem)], 30, h=h))
    assert_near(used, torch.ones_like(used), 1e-10)


@pytest.mark.parametrize("gamma", [0, 1])
def test_the_step_is_reversible_unless_damped(problem, gamma):
    forth = path(problem, [feasible_point(problem)], 30, h=0.1, gamma=gamma)
    back = path(problem, forth.flip(0)[:2], 29, h=0.1, gamma=gamma)
    assert (forth[-1] - forth[0]).norm() > 1
    error = (back.flip(0) - forth).abs().max()
    assert error > 0.1 if gamma else error < 1e-10


@pytest.mark.parametrize("gamma", [0, 0.7])
def test_the_symplectic_form_is_kept_and_damping_shrinks_it_at_the_exact_rate(problem, gamma):
    h, steps, epsilon = 0.1, 20, 1e-6
    first = path(problem, [feasible_point(problem)], 5, h=h)[-2:]

    def variation(seed):
        """The derivative of the path as its first two positions move along the constraint."""
        push = torch.stack([feasible_point(problem, seed + index) for index in range(2)])
        plus, minus = (
            path(problem, on_the_limits(first + sign * epsilon * push), steps, h=h, gamma=gamma)
            for sign in (1, -1)
        )
        return (plus - minus) / (2 * epsilon)

    # With the momentum (p_n+1 - p_n) / h, the form dp ^ dq is dp_n ^ dp_n+1 / h.
    u, v = variation(10), variation(20)
    form = (dot(u[:-1], v[1:]) - dot(v[:-1], u[1:])).sum((1, 2))
    assert form[0].abs() > 0.01
    assert_near(form, form[0] * torch.exp(-gamma * h * torch.arange(steps + 1).to(form)), 1e-6)


@pytest.mark.parametrize("gamma", [0.0, 2.0])
def test_the_layer_follows_the_continuous_dynamics_to_second_order(gamma, device):
    problem = random_problem(2, 3, 2, cluster=1, snr_db=0, power=1, device=device)
    paper, start = PaperSystem(problem), feasible_point(problem)
    at_rest = np.stack([to_real(start), 0 * to_real(start)])

    def derivative(time, state):
        p, q = state.reshape(at_rest.shape)
        gradient = paper.gradient(p)
        multiplier = (G(q, q) - G(p, gradient)) / paper.rho
        return np.stack([q, -gradient - G_transposed(p, multiplier) - gamma * q]).ravel()

    exact = solve_ivp(derivative, (0, 1), at_rest.ravel(), "DOP853", rtol=1e-10, atol=1e-12)
    rate = paper.rate(exact.y[:, -1].reshape(at_rest.shape)[0])
    errors = []
    for steps in (12, 24, 48):
        layer = SymplecticPrecoder(
            iterations=steps, step_size=1 / steps, damping=gamma, adaptive=False, full_power=True
        )
        errors.append(abs(layer.solve(problem, start=start).trajectory[-1].item() - rate))
    assert -np.diff(np.log2(errors)) == pytest.approx([2, 2], abs=0.05)


def test_the_energy_error_stays_bounded_and_falls_with_the_square_of_the_step(problem):
    def energy_errors(h, steps):
        positions = path(problem, [feasible_point(problem)], steps, h=h)
        rates = math.log(2) * true_rate(problem, positions)[:, 0]
        p, q = positions[1:-1], (positions[2:] - positions[:-2]) / (2 * h)
        q = q - dot(p, q)[..., None, None] * p
        # The paper's gradient is half the real one, so twice its energy is |q|^2 minus the rate.
        kinetic = dot(q, q).sum((1, 2))
        return (kinetic - rates[1:-1] + rates[0]).abs() / kinetic.max()

    coarse, fine = energy_errors(0.1, 600), energy_errors(0.05, 100)
    assert coarse.max() < 0.03
    assert coarse[-200:].mean() < 1.5 * coarse[:200].mean()
    assert (coarse[:50].max() / fine.max()).item() == pytest.approx(4, rel=0.15)
