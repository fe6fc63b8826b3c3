import math
import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch
from solver_support import assert_near, gaussian, instance, random_problem, true_sinr

from ucn_torch import MaxMinPrecoder, MinPowerPrecoder, Problem, check_precoder, user_rates
from ucn_torch.channels import CellFree
from ucn_torch.clusters import select_clusters


def network(*shape, caps=False, **options):
    """Unequal powers, noises and clusters; with `caps`, some antennas bind before their BS."""
    limits = torch.linspace(0.5, 2, shape[-1]) / shape[-1] if caps else None
    return random_problem(*shape, weights=None, antenna_power=limits, **options)


def max_min_rate(problem):
    return MaxMinPrecoder(gap=1e-6).solve(problem).history[..., -1:].double()


def watts(precoder):
    return precoder.abs().square().sum((-3, -2, -1))


def certified(problem, rates, gap=1e-3):
    found = MinPowerPrecoder(rates=rates, gap=gap).solve(problem)
    check_precoder(problem, found.precoder)
    assert (found.feasible & found.converged).all()
    assert (true_sinr(problem, found.precoder).log1p() / math.log(2) >= rates * (1 - 1e-7)).all()
    assert_near(found.history[..., -1], watts(found.precoder), 1e-5)
    assert (found.lower_bound <= found.history[..., -1]).all()
    assert (found.history[..., -1] <= found.lower_bound * (1 + gap * 1.001)).all()
    return found


def cone_program(problem, rates):
    """The least power of one network by the textbook's program, in watts; infinite if none."""
    stations, users, antennas = problem.channels.shape
    channels = (problem.channels / problem.noise.sqrt()[:, None]).transpose(0, 1).flatten(1).numpy()
    x = cp.Variable((stations * antennas, users), complex=True)
    received, rules = channels @ x, []
    for user, sinr in enumerate((2**rates - 1).expand(users).tolist()):
        rest = cp.hstack([received[user, np.arange(users) != user], np.ones(1)])
        rules.append(math.sqrt(sinr) * cp.norm(rest) <= cp.real(received[user, user]))
    rules.append(x[~problem.serving.repeat_interleave(antennas, 0).numpy()] == 0)
    for station, limit in enumerate(problem.power.sqrt().tolist()):
        rules.append(cp.norm(x[station * antennas : (station + 1) * antennas], "fro") <= limit)
    if problem.antenna_power is not None:
        rules.append(cp.norm(x, axis=1) <= problem.antenna_power.flatten().sqrt().numpy())
    return cp.Problem(cp.Minimize(cp.norm(x, "fro")), rules).solve(solver=cp.CLARABEL) ** 2


@pytest.mark.parametrize("caps", [False, True])
@pytest.mark.parametrize(("shape", "cluster"), [((4, 6, 2), 2), ((3, 3, 4), 2), ((2, 5, 2), 1)])
def test_power_and_bound_enclose_the_cone_programs_optimum(shape, cluster, caps):
    problem = network(*shape, cluster=cluster, caps=caps)
    for shares in (torch.linspace(0.3, 0.8, shape[1]), 0.99):
        rates = shares * max_min_rate(problem)
        optimum = cone_program(problem, rates)
        for gap in (1e-3, 1e-6):
            found = certified(problem, rates, gap)
            assert found.lower_bound <= optimum * (1 + 2e-6)
            assert watts(found.precoder) >= optimum * (1 - 2e-6)
    # The limits matter here.
    loose = problem.replace(power=1e3, antenna_power=None)
    assert cluster == 1 or certified(loose, rates).history[-1] < 0.999 * optimum


def test_users_who_do_not_interfere_each_need_their_sinr_over_their_gain():
    gains, rates = torch.tensor([1.0, 10, 1e4]).double(), torch.tensor([1.0, 0.5, 6]).double()
    problem = Problem(gains.sqrt().diag_embed()[None].cdouble(), power=2.0, noise=0.5)
    expected = (0.5 * (2**rates - 1) / gains).sum()
    assert_near(certified(problem, rates, 1e-6).lower_bound, expected, 1e-6)


def test_one_user_turns_to_a_weaker_bs_once_the_stronger_is_full():
    problem = Problem(torch.tensor([[[2.0]], [[1.0]]]).cdouble(), power=1.0, noise=1.0)
    # An amplitude of 2.8 takes all of the first BS, and 0.8 from the second.
    found = certified(problem, math.log2(1 + 2.8**2), 1e-6)
    assert_near(found.precoder.abs().flatten(), torch.tensor([1.0, 0.8]).double(), 1e-4)


@pytest.mark.filterwarnings("ignore:.*SNR")
@pytest.mark.parametrize(("dtype", "caps"), [(torch.complex64, False), (torch.complex128, True)])
@pytest.mark.parametrize("snr_db", [-40, 10, 60])
@pytest.mark.parametrize("shape", [(4, 4, 12, 2), (4, 3, 4, 6), (4, 12, 4, 1)])
def test_it_converges_from_tiny_rates_to_the_edge(shape, snr_db, dtype, caps):
    problem = network(*shape, snr_db=snr_db, dtype=dtype, caps=caps)
    shares = torch.tensor([[1e-6], [0.5], [0.9], [0.999]])
    found = certified(problem, shares * max_min_rate(problem))
    assert (found.precoder.dtype, found.lower_bound.dtype) == (dtype, problem.power.dtype)
    assert found.iterations.max() <= 30


def test_rates_are_met_in_single_precision_on_a_cell_free_drop():
    channels = CellFree(access_points=50, users=20).drop(0).channels
    problem = Problem(channels, power=0.2, noise=4e-13, serving=select_clusters(channels, 6))
    assert (user_rates(problem, certified(problem, 4.0).precoder) >= 4).all()


@pytest.mark.parametrize("caps", [False, True])
def test_rates_that_cannot_be_met_get_the_max_min_precoder_in_a_mixed_batch(caps):
    problem = network(4, 3, 5, 2, caps=caps)
    most, numbers = max_min_rate(problem), []
    rates = torch.tensor([[1.1], [0.8], [1.001], [1e4]]) * most
    with pytest.warns(UserWarning, match=r"cannot be met .* 3 of 4 instances .*index \[0\]"):
        found = MinPowerPrecoder(rates=rates).solve(problem, callback=numbers.append)
    check_precoder(problem, found.precoder)
    assert found.converged.all()
    assert found.feasible.tolist() == found.lower_bound.isfinite().tolist() == [0, 1, 0, 0]
    least = user_rates(problem, found.precoder).amin(1, keepdim=True)
    assert (least >= torch.minimum(rates, most / 1.001)).all()
    assert numbers == list(range(1, found.iterations.max() + 1))
    second = instance(problem, 1).replace(antenna_power=problem.antenna_power[1] if caps else None)
    alone = certified(second, rates[1])
    assert found.iterations[1] == alone.iterations < found.iterations[0]
    assert_near(found.precoder[1], alone.precoder, 1e-6)


def test_the_nearest_precoder_gives_unequal_rates_the_largest_common_share():
    problem, rates = network(3, 4, 2), torch.tensor([2.0, 9, 4, 6]).double()
    with pytest.warns(UserWarning, match="the rates cannot be met within the power limits:"):
        found = MinPowerPrecoder(rates=rates).solve(problem)
    share = (user_rates(problem, found.precoder) / rates).min()
    assert cone_program(problem, 0.99 * share * rates) < math.inf
    assert cone_program(problem, 1.01 * share * rates) == math.inf


def test_too_few_iterations_prove_nothing():
    problem = network(3, 5, 2)
    rates = 0.999 * max_min_rate(problem)
    with pytest.warns(UserWarning, match="did not close gap|were not met") as caught:
        found = MinPowerPrecoder(rates=rates, iterations=1).solve(problem)
    check_precoder(problem, found.precoder)
    assert (len(caught), found.feasible, found.converged) == (2, False, False)
    assert found.lower_bound <= certified(problem, rates).history[-1]


def test_users_with_no_rate_are_left_out_and_users_out_of_reach_are_infeasible():
    problem = network(3, 5, 2)
    rest = Problem(
        problem.channels[:, :4],
        power=problem.power,
        noise=problem.noise[:4],
        serving=problem.serving[:, :4],
    )
    expected = certified(rest, 0.5, 1e-6).history[-1]
    found = certified(problem, torch.tensor([0.5, 0.5, 0.5, 0.5, 0]), 1e-6)
    assert_near(found.history[-1], expected, 1e-5)
    assert not found.precoder[:, 4].any()
    assert not certified(problem, 0.0).precoder.any()
    cut = problem.replace(serving=problem.serving & (torch.arange(5) < 4))
    with pytest.warns(UserWarning, match="no serving BS can reach some user"):
        found = MinPowerPrecoder(rates=0.5, gap=1e-6).solve(cut)
    assert (found.feasible, found.lower_bound) == (False, math.inf)
    assert_near(found.history[-1], expected, 1e-5)


@pytest.mark.filterwarnings("ignore")
def test_blanks_twins_and_silent_antennas():
    problem = network(4, 3, 4, 2, snr_db=20)
    channels, power, caps = problem.channels.clone(), problem.power.clone(), torch.ones(4, 3, 2)
    channels[0], channels[1, :, 1], power[2, 0], caps[2, 1, 0] = 0, channels[1, :, 0], 0, 0
    power[3] = 0
    problem = problem.replace(channels=channels, power=power, serving=None, antenna_power=caps)
    found = MinPowerPrecoder(rates=1.01).solve(problem)
    check_precoder(problem, found.precoder)
    assert found.converged.all()
    assert found.history.isfinite().all()
    # Twins cannot both have an SINR of 1.
    assert found.feasible.tolist() == [False, False, True, False]


def test_shapes_without_values_and_pickles():
    found = MinPowerPrecoder().solve(network(0, 3, 4, 2))
    assert (found.precoder.shape, found.feasible.shape) == ((0, 3, 4, 2), (0,))
    found = MinPowerPrecoder(iterations=2).solve(network(2, 1, 3, 4, 2).to("meta"))
    assert (found.history.shape, found.lower_bound.shape) == ((2, 1, 3), (2, 1))
    layer, problem = MinPowerPrecoder(rates=np.array([0.2, 0.5, 1])), network(2, 3, 2)
    assert torch.equal(pickle.loads(pickle.dumps(layer))(problem), layer(problem))


def test_a_compiled_layer_keeps_each_users_rate():
    layer, problem = MinPowerPrecoder(rates=[0.2, 0.5, 1]), network(2, 3, 2)
    compiled = torch.compile(layer, backend="eager", fullgraph=True)
    assert torch.equal(compiled(problem), layer(problem))


@pytest.mark.parametrize(
    "fields",
    [
        {"objective": "proportional_fair"},
        {"error_variance": 0.1},
        {"rx_antennas": 2, "channels": gaussian(2, 3, 2, 2)},
        {"samples": 4, "channels": gaussian(4, 2, 3, 2)},
    ],
    ids=lambda fields: next(iter(fields)),
)
def test_what_it_does_not_support_is_refused_by_name(fields):
    with pytest.raises(ValueError, match=f"MinPowerPrecoder does not support {next(iter(fields))}"):
        MinPowerPrecoder()(network(2, 3, 2).replace(**fields))


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        (-1, "rates cannot be negative"),
        (math.nan, "rates holds NaN"),
        ("fast", "rates must be a tensor of numbers"),
        (True, "rates must be real numbers"),
        ([1, 2], r"rates has shape \[2\].*broadcasts to \[3\]"),
        ([[1], [2]], r"rates has shape \[2, 1\]"),
    ],
)
def test_bad_rates_are_named(rates, message):
    with pytest.raises((ValueError, TypeError), match=message):
        MinPowerPrecoder(rates=rates)(network(2, 3, 2))
