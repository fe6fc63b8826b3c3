import math

import pytest
import torch
from solver_support import assert_near, gaussian, instance, random_problem

from ucn_torch import MaxMinPrecoder, Problem, check_precoder, memory_limit, user_rates
from ucn_torch.channels import CellFree
from ucn_torch.clusters import select_clusters
from ucn_torch.experiments.benchmark.cones import bisect
from ucn_torch.solvers.baselines import max_min, uplink
from ucn_torch.solvers.core.scaling import network_of


def network(*shape, caps=False, **options):
    """Unequal powers, noises and clusters; with `caps`, some antennas bind before their BS."""
    problem = random_problem(*shape, weights=None, **options)
    serving = problem.serving.clone()
    serving[..., 0] = True
    limits = torch.linspace(0.5, 2, shape[-1]) / shape[-1] if caps else None
    return problem.replace(serving=serving, antenna_power=limits)


def certified(problem, gap=1e-3):
    found = MaxMinPrecoder(gap=gap).solve(problem)
    check_precoder(problem, found.precoder)
    rate = user_rates(problem, found.precoder).amin(-1)
    assert found.converged.all()
    assert_near(found.history[..., -1], rate, 1e-5 if rate.dtype == torch.float32 else 1e-9)
    assert (rate <= found.upper_bound * (1 + 1e-6)).all()
    assert (found.upper_bound <= found.history[..., -1] * (1 + gap * 1.001)).all()
    return found


@pytest.mark.parametrize("caps", [False, True])
@pytest.mark.parametrize(("shape", "cluster"), [((4, 6, 2), 2), ((3, 3, 4), 2), ((2, 7, 2), 1)])
def test_rate_and_bound_enclose_the_cone_programs_optimum(shape, cluster, caps):
    problem = network(*shape, cluster=cluster, caps=caps)
    optimum = bisect(problem, 1e-5)
    for gap in (1e-3, 1e-6):
        found = certified(problem, gap)
        assert found.history[-1] <= optimum.high * (1 + 1e-6)
        assert found.upper_bound >= optimum.low * (1 - 1e-6)
    with pytest.warns(UserWarning, match="did not close gap=0.001 in 1 iterations"):
        early = MaxMinPrecoder(iterations=1).solve(problem)
    check_precoder(problem, early.precoder)
    assert (early.iterations, early.converged, len(early.history)) == (1, False, 2)
    assert early.history[-1] < optimum.low < early.upper_bound


def test_one_user_gets_coherent_transmission():
    problem = network(3, 1, 4)
    amplitude = problem.channels[:, 0].norm(dim=1) @ problem.power.sqrt()
    assert_near(
        certified(problem, 1e-6).upper_bound, (1 + amplitude**2 / problem.noise[0]).log2(), 1e-6
    )
    problem = problem.replace(antenna_power=0.01)
    amplitude = 0.1 * problem.channels.abs().sum()
    assert_near(
        certified(problem, 1e-6).upper_bound, (1 + amplitude**2 / problem.noise[0]).log2(), 1e-6
    )


def test_users_who_do_not_interfere_share_a_bs_by_their_gains():
    gains = torch.tensor([1.0, 10, 1e4], dtype=torch.float64)
    problem = Problem(gains.sqrt().diag_embed()[None].cdouble(), power=2.0, noise=1.0)
    expected = math.log2(1 + 2 / (1 / gains).sum())
    assert certified(problem, 1e-6).upper_bound == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("caps", [False, True])
@pytest.mark.parametrize("shape", [(2, 3, 6, 2), (2, 3, 3, 4)], ids=["antennas", "users"])
def test_the_uplinks_derivatives_match_finite_differences(shape, caps):
    counted = torch.ones(shape[0], shape[2], dtype=torch.bool)
    link = uplink.Uplink(network_of(network(*shape, caps=caps)), counted)
    size = shape[2] + link.limits
    duals, signal = gaussian(2, size).abs(), gaussian(2, shape[2], seed=1).abs()
    change = gaussian(2, size, seed=2).real
    here, up, down = (link.solve(duals * (1 + h * change), signal) for h in (0, 1e-5, -1e-5))
    slope = (1 / up.inverse_cost - 1 / down.inverse_cost) / 2e-5
    assert_near((here.terms @ change[..., None])[..., 0], slope, 1e-7)
    gradients = [
        (signal[:, None] @ found.terms)[:, 0] / (1 + h * change)
        for found, h in ((up, 1e-5), (down, -1e-5))
    ]
    assert_near((here.hessian @ change[..., None])[..., 0], torch.sub(*gradients) / 2e-5, 1e-7)


@pytest.mark.filterwarnings("ignore:.*SNR")
@pytest.mark.parametrize("caps", [False, True])
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("snr_db", [-40, 10, 70])
@pytest.mark.parametrize("shape", [(3, 4, 12, 2), (3, 3, 4, 6), (3, 12, 4, 1)])
def test_it_converges_on_other_networks(shape, snr_db, dtype, caps):
    found = certified(network(*shape, snr_db=snr_db, dtype=dtype, caps=caps))
    assert found.precoder.dtype == dtype
    assert found.iterations.max() <= 25


def test_it_converges_where_limits_almost_coincide_or_users_are_twins():
    problem = network(16, 4, 6, 3, power=1.0)
    caps = gaussian(16, 4, 3, seed=1).abs()
    caps = 1.003 * caps / caps.sum(2, keepdim=True)
    assert certified(problem.replace(antenna_power=caps), 1e-5).iterations.max() <= 30
    channels = problem.channels * 10 ** (2 + gaussian(16, 4, 6, 1, seed=2).real)
    channels[:, :, 1] = channels[:, :, 0]
    assert certified(problem.replace(channels=channels, serving=None)).iterations.max() <= 30


def test_a_second_try_keeps_what_the_first_found(monkeypatch):
    monkeypatch.setattr(max_min, "_FIRST_TRY_STEPS", 2)
    found = certified(network(3, 5, 2, caps=True))
    assert found.trajectory[3] == found.trajectory[0] < found.history[3]


def test_it_converges_on_a_cell_free_drop():
    channels = CellFree(access_points=50, users=20).drop(0).channels
    problem = Problem(channels, power=0.2, noise=4e-13, serving=select_clusters(channels, 6))
    assert certified(problem).iterations <= 20


def test_each_instance_stops_by_itself_in_pieces_of_any_size(monkeypatch):
    problem = network(4, 3, 5, 2)
    loudness = torch.tensor([0.1, 1, 10, 1000])[:, None, None, None]
    problem, numbers = problem.replace(channels=problem.channels * loudness), []
    alone = [MaxMinPrecoder().solve(instance(problem, index)) for index in range(4)]
    monkeypatch.setattr(uplink, "_PIECE", 2000)
    found = MaxMinPrecoder().solve(problem, callback=numbers.append)
    assert found.iterations.tolist() == [one.iterations for one in alone]
    assert found.iterations.min() < found.iterations.max()
    assert numbers == list(range(1, found.iterations.max() + 1))
    assert_near(found.precoder, torch.stack([one.precoder for one in alone]), 1e-6)
    assert_near(found.upper_bound, torch.stack([one.upper_bound for one in alone]), 1e-9)


def test_users_out_of_reach_or_of_no_weight_are_left_out():
    problem = network(3, 5, 2)
    serving, weights = problem.serving.clone(), torch.tensor([2.0, 2, 2, 2, 0])
    serving[:, 3] = False
    with pytest.warns(UserWarning, match=r"reach 1 of 5 users.*max-min leaves"):
        found = MaxMinPrecoder(gap=1e-6).solve(problem.replace(serving=serving, weights=weights))
    rest = Problem(
        problem.channels[:, :3],
        power=problem.power,
        noise=problem.noise[:3],
        serving=serving[:, :3],
    )
    assert_near(found.history[-1], certified(rest, 1e-6).history[-1], 1e-6)
    assert not found.precoder[:, 3:].any()


@pytest.mark.filterwarnings("ignore")
def test_blanks_twins_and_silent_antennas():
    problem = network(3, 3, 4, 2)
    channels, power, caps = problem.channels.clone(), problem.power.clone(), torch.ones(3, 3, 2)
    channels[0], channels[1, :, 1], power[2, 0], caps[2, 1, 0] = 0, channels[1, :, 0], 0, 0
    found = certified(
        problem.replace(channels=channels, power=power, serving=None, antenna_power=caps)
    )
    assert found.upper_bound[0] == 0
    assert 0.5 < found.upper_bound[1] < 1  # Twins cannot both have an SINR of 1.
    assert found.history[2, -1] > 0
    assert not found.precoder[2, 1, :, 0].any()


def test_shapes_without_values():
    found = MaxMinPrecoder().solve(network(0, 3, 4, 2))
    assert (found.precoder.shape, found.upper_bound.shape) == ((0, 3, 4, 2), (0,))
    found = MaxMinPrecoder(iterations=2).solve(network(2, 1, 3, 4, 2).to("meta"))
    assert (found.history.shape, found.upper_bound.shape) == ((2, 1, 3), (2, 1))


def test_the_result_has_no_gradient():
    problem = network(2, 3, 2)
    problem = problem.replace(channels=problem.channels.clone().requires_grad_())
    assert not any(field.requires_grad for field in MaxMinPrecoder().solve(problem))


def test_the_result_is_a_constant_in_a_larger_model():
    problem = network(2, 3, 2)

    def rate(channels):
        posed = problem.replace(channels=channels)
        found = MaxMinPrecoder().solve(posed)
        assert not any(field.is_inference() for field in found)
        return user_rates(posed, found.precoder).sum()

    channels, precoder = problem.channels.clone().requires_grad_(), MaxMinPrecoder()(problem)
    fixed = user_rates(problem.replace(channels=channels), precoder).sum()
    (expected,) = torch.autograd.grad(fixed, channels)
    assert_near(torch.autograd.grad(rate(channels), channels)[0], expected, 1e-9)
    assert_near(torch.func.grad(rate)(problem.channels), expected, 1e-9)


def test_a_receive_axis_of_one_is_no_obstacle():
    problem = network(2, 3, 2)
    with_axis = problem.replace(channels=problem.channels[:, :, None], rx_antennas=1)
    assert_near(MaxMinPrecoder()(with_axis)[:, :, 0], MaxMinPrecoder()(problem), 1e-9)


@pytest.mark.parametrize(
    "fields",
    [
        {"objective": "proportional_fair"},
        {"error_variance": 0.1},
        {"error_covariance": torch.eye(2).cdouble().expand(2, 3, 2, 2)},
        {"rx_antennas": 2, "channels": gaussian(2, 3, 2, 2)},
        {"weights": torch.tensor([1.0, 2, 1])},
    ],
    ids=lambda fields: next(iter(fields)),
)
def test_what_it_cannot_honour_is_refused_by_name(fields):
    with pytest.raises(ValueError, match=f"MaxMinPrecoder does not support {next(iter(fields))}"):
        MaxMinPrecoder()(network(2, 3, 2).replace(**fields))


def test_bad_options_and_sizes_are_named():
    with pytest.raises(ValueError, match="gap must be at least 1e-06"):
        MaxMinPrecoder(gap=0)
    with pytest.raises(TypeError, match="iterations must be a whole number"):
        MaxMinPrecoder(iterations=2.5)
    stations = int((memory_limit() * 2**30 / 8) ** 0.5)
    with pytest.raises(ValueError, match=r"max-min for 1 x .* over the memory limit"):
        MaxMinPrecoder()(Problem(gaussian(stations, 2, 1), power=1.0, noise=1.0))
