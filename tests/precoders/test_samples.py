"""Solving over samples: groups, mean limits, the hardening bound, and fairness over the band."""

import math

import pytest
import torch
from fields_support import FEATURES, with_stream_axes
from samples_support import SAMPLING, limited_power, sampled, true_value
from solver_support import CLOSED_FORM, assert_near, build, gaussian, random_problem

from ucn_torch import (
    LPMMSEPrecoder,
    MaxMinPrecoder,
    PMMSEPrecoder,
    Problem,
    SymplecticPrecoder,
    UnrolledPrecoder,
    geometric_mean_rate,
    power_used,
    rsrp,
    select_clusters,
    select_clusters_by_rsrp,
    sum_rate,
)
from ucn_torch.channels import CellFree, UMa
from ucn_torch.solvers.core.scaling import network_of

FULL_STRENGTH = ("curvature", "curvature_in_turn", "wmmse", "wmmse_in_turn")
TIED = ("groups", "mean", "hardening", "all")


def named(features):
    return "+".join(features) or "plain" if isinstance(features, tuple) else None


def assert_within_limits(problem, precoder):
    assert precoder.shape == problem.precoder_shape
    sent = limited_power(problem, precoder)
    assert (sent.sum(-1) <= problem.power * (1 + 1e-5)).all()
    assert problem.antenna_power is None or (sent <= problem.antenna_power * (1 + 1e-5)).all()
    assert not precoder.movedim(len(problem.batch_shape), 0)[:, ~problem.serving].any()


def polished_value(problem, precoder, steps=12):
    """Return what projected gradient ascent, by autograd, reaches from `precoder`."""

    def project(x):
        x = with_stream_axes(problem, x)[1] * problem.serving[..., None, None]
        for limit in (problem.antenna_power, problem.power[:, None]):
            if limit is not None:
                sent = x.abs().square().sum((2, 3))
                if problem.power_limit == "mean":
                    sent = limited_power(problem, x.view(precoder.shape))
                sent = sent if limit is problem.antenna_power else sent.sum(2, keepdim=True)
                x = x * (sent / limit).clamp_min(1).rsqrt()[:, :, None, None]
        return x.view(precoder.shape)

    best, length = precoder.detach(), 0.1
    for _ in range(steps):
        value = true_value(problem, best.requires_grad_())
        (gradient,) = torch.autograd.grad(value, best)
        trial = project(best.detach() + length * gradient / value.detach())
        is_better = true_value(problem, trial) > value
        best, length = (trial, 2 * length) if is_better else (best, length / 4)
    return true_value(problem, best.detach())


@pytest.mark.parametrize("sampling", TIED)
@pytest.mark.parametrize("features", [(), ("errors", "fair"), FEATURES], ids=named)
def test_the_network_s_gradient_is_autograd_s(features, sampling):
    errors = "variance" if sampling in ("groups", "mean") else "covariance"
    problem = sampled(*features, sampling=sampling, errors=errors)
    network, precoder = network_of(problem), 0.1 + 0.2 * gaussian(*problem.precoder_shape)
    position = network.to_position(precoder.view(*network.serving.shape, -1)).requires_grad_()
    point = network.point(position)
    (expected,) = torch.autograd.grad(network.ties.of_instances(point.value).sum(), position)
    shares = torch.tensor([2, 2, 1] if problem.group_size == 2 else [1] * 5).double() / 5
    gradient = -2 * network.gradient(point) * shares[:, None, None]
    assert_near(gradient, network.links.without_spares(expected), 1e-9)
    view = network.view(point)
    assert_near(view.point.value, point.value, 1e-9)
    lengths = view.network.gradient(view.point).norm(), network.gradient(point).norm()
    assert_near(*lengths, 1e-6)


@pytest.mark.parametrize(
    ("name", "features", "sampling"),
    [
        *((name, (), each) for name in FULL_STRENGTH for each in TIED),
        *((name, FEATURES, each) for name in FULL_STRENGTH for each in ("groups+mean", "all")),
        *((name, FEATURES, "all") for name in (*CLOSED_FORM, "unrolled_curvature")),
        *((name, ("antenna limits",), "hardening") for name in ("p_mmse", "lp_mmse")),
        *((name, FEATURES[:3], "all") for name in ("gd", "nagd", "rcg", "adam", "lbfgs")),
        *((name, FEATURES[:3], "groups") for name in ("identity", "unrolled_identity")),
    ],
    ids=named,
)
def test_the_result_is_feasible_and_worth_what_is_claimed(name, features, sampling, device):
    options = {"shape": (2, 3, 4, 3), "dtype": torch.complex64, "device": device}
    problem = sampled(*features, sampling=sampling, **options)
    with torch.no_grad():
        solution = build(name, 4, device).solve(problem)
    assert_within_limits(problem, solution.precoder)
    assert solution.iterations.shape == solution.converged.shape == (2,)
    assert_near(solution.history[:, -1], true_value(problem, solution.precoder), 2e-5)
    if solution.history.shape[1] > 1:
        assert (solution.history[:, -1] > 1.005 * solution.history[:, 0]).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", FULL_STRENGTH)
@pytest.mark.parametrize(
    ("features", "sampling"),
    [
        ((), "groups+mean"),
        ((), "hardening"),
        (("fair",), "apart"),
        (("streams",), "groups"),
        (("streams",), "all"),
        (FEATURES, "hardening"),
    ],
    ids=named,
)
def test_autograd_finds_next_to_nothing_left_to_gain(name, features, sampling):
    problem = sampled(*features, sampling=sampling, samples=3, snr_db=0)
    precoder = build(name, 30)(problem)
    assert polished_value(problem, precoder) < 1.002 * true_value(problem, precoder)
    if name == "curvature":
        start = build(name, 0)(problem)
        assert polished_value(problem, start, 4) > 1.01 * true_value(problem, start)


def test_the_bound_converges_with_limits_on_each_draw_at_a_high_sinr():
    channels = CellFree(access_points=30, users=14, side=550.0, fading_draws=12).drop(2).channels
    serving = select_clusters_by_rsrp(rsrp(channels).mean(0), 10)
    levels = {"power": 0.2, "noise": 4e-13}
    problem = Problem(channels, serving=serving, samples=12, rate="hardening", **levels)
    history = build("curvature", 60).solve(problem).history
    assert history[20] > 0.99 * history[60]


@pytest.mark.parametrize("name", ["curvature", "identity"])
def test_samples_that_nothing_ties_are_a_batch(name):
    problem, layer = sampled(), build(name, 5)
    together, apart = layer.solve(problem), layer.solve(problem.replace(samples=None))
    assert_near(together.precoder, apart.precoder, 1e-9)
    assert_near(together.history, apart.history.mean(0), 1e-9)


@pytest.mark.parametrize("name", ["curvature", "curvature_in_turn"])
@pytest.mark.parametrize("sampling", ["groups", "all"])
def test_equal_samples_are_one_snapshot(name, sampling):
    problem, layer = random_problem(3, 4, 3, snr_db=0), build(name, 20)
    channels = problem.channels.expand(5, -1, -1, -1)
    repeated = problem.replace(channels=channels, samples=5, **SAMPLING[sampling])
    assert_near(sum_rate(repeated, layer(repeated)), sum_rate(problem, layer(problem)), 1e-3)


def test_on_large_arrays_a_group_keeps_each_sample_of_the_most_exposed_users():
    channels = UMa(sites=1, users=160, rows=6, columns=8).drop(0).channels
    problem = Problem(channels, power=0.25, noise=4e-14, serving=select_clusters(channels, 2))
    repeated = problem.replace(channels=channels.expand(6, -1, -1, -1), samples=6, group_size=6)
    layer = build("curvature_in_turn", 3)
    assert_near(layer.solve(repeated).history, layer.solve(problem).history, 2e-3)


@pytest.mark.parametrize("name", ["curvature_in_turn", "wmmse_in_turn"])
@pytest.mark.parametrize(("antennas", "power"), [(1, 0.3), (4, 0.05)])
def test_one_user_with_shared_power_gets_water_filling(name, antennas, power):
    channels = gaussian(16, 1, 1, antennas) * torch.logspace(-1, 0.3, 16)[:, None, None, None]
    floors = rsrp(channels).flatten().reciprocal()
    levels = (16 * power + floors.sort().values.cumsum(0)) / torch.arange(1, 17)
    filled = (levels.min() - floors).clamp_min(0)
    assert 0 < filled.count_nonzero() < 16
    problem = Problem(channels, power=power, noise=1.0, samples=16, power_limit="mean")
    precoder = build(name, 40)(problem)
    assert_near(power_used(precoder).flatten(), filled, 0.02)
    assert_near(sum_rate(problem, precoder), (1 + filled / floors).log2().mean(), 1e-4)


@pytest.mark.parametrize("name", FULL_STRENGTH)
@pytest.mark.parametrize("weak", [0.5, 1.0])
def test_fairness_gives_each_user_a_subcarrier(name, weak):
    channels = torch.tensor([[1, weak], [weak, 1]]).view(2, 1, 2, 1)
    problem = Problem(channels, power=100.0, noise=1.0, samples=2, objective="proportional_fair")
    rate = geometric_mean_rate(problem, build(name, 20)(problem))
    assert rate.item() == pytest.approx(math.log2(101) / 2, rel=1e-4)


@pytest.mark.parametrize("name", ["curvature", "wmmse_in_turn"])
def test_an_instance_does_not_depend_on_its_batch(name):
    problem = sampled("fair", sampling="all", shape=(2, 3, 4, 3))
    fields = "channels", "power", "noise", "serving", "weights"
    alone = problem.replace(**{field: getattr(problem, field)[1] for field in fields})
    layer = build(name, 3, starts=3)
    assert_near(layer(problem)[1], layer(alone), 1e-7)
    assert_within_limits(problem, layer(problem))


@pytest.mark.parametrize("sampling", ["groups+mean", "hardening"])
def test_a_solve_stops_when_converged_and_goes_on_from_a_start(sampling):
    problem = sampled(sampling=sampling, snr_db=0)
    first = build("curvature", 100, tolerance=1e-4).solve(problem)
    assert first.converged and first.iterations < 100
    again = build("curvature", 2).solve(problem, start=first.precoder)
    assert_near(again.history[0], first.history[-1], 1e-6)


@pytest.mark.filterwarnings("ignore:the network is outside")
@pytest.mark.parametrize("sampling", ["groups", "hardening+mean"])
@pytest.mark.parametrize("shape", [(3, 4, 3), (2, 12, 96)])
def test_trained_corrections_take_samples(shape, sampling):
    problem = sampled("fair", sampling=sampling, shape=shape, dtype=torch.complex64)
    layer = UnrolledPrecoder.from_pretrained("uma-curvature-3")
    solution = layer.solve(problem)
    assert_within_limits(problem, solution.precoder)
    assert_near(solution.history[-1], true_value(problem, solution.precoder), 1e-4)
    assert solution.history[-1] > 1.01 * solution.history[0]
    assert layer.schedule(problem)[0].shape == (3,)


@pytest.mark.parametrize("name", ["curvature", "curvature_in_turn", "wmmse_in_turn"])
@pytest.mark.parametrize("sampling", ["groups+mean", "hardening"])
def test_the_unrolled_gradient_is_the_finite_difference(name, sampling):
    problem, layer = sampled(sampling=sampling, samples=3, snr_db=0), build(name, 2)
    direction = gaussian(*problem.channels.shape, seed=5)

    def rate(step):
        return sum_rate(
            problem, layer(problem.replace(channels=problem.channels + step * direction))
        )

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(rate(step), step)
    assert_near(slope, (rate(1e-6) - rate(-1e-6)) / 2e-6, 1e-3)


def test_under_mean_limits_p_mmse_has_one_scale_for_all_draws():
    channels = gaussian(30, 2, 3, 2)
    problem = Problem(channels, power=2.0, noise=1.0, samples=30, power_limit="mean")
    rows = channels.transpose(1, 2).flatten(2).conj()
    directions = rows @ torch.linalg.inv(rows.mH @ rows + torch.eye(4))
    directions = directions / directions.abs().square().sum(2).mean(0).sqrt()[:, None]
    directions = directions.unflatten(2, (2, 2)).transpose(1, 2)
    shares = directions.abs().square().sum(3).mean(0)
    power = (rsrp(channels).mean(0).sum(0) * shares.amax(0)) ** -0.5
    expected = directions * (2 * power / (shares @ power).amax()).sqrt()[:, None]
    layer = PMMSEPrecoder(uplink_power=1.0, gain_exponent=-0.5, share_exponent=0.5)
    assert_near(layer(problem), expected, 1e-7)


def test_under_mean_limits_lp_mmse_has_one_scale_for_all_draws():
    channels = gaussian(30, 2, 3, 2)
    problem = Problem(channels, power=2.0, noise=1.0, samples=30, power_limit="mean")
    directions = channels.conj() @ torch.linalg.inv(channels.mT @ channels.conj() + torch.eye(2))
    shares = rsrp(channels).mean(0).sqrt()
    power = 2 * shares / shares.sum(1, keepdim=True)
    expected = directions * (power / rsrp(directions).mean(0)).sqrt()[..., None]
    assert_near(LPMMSEPrecoder(uplink_power=1.0, gain_exponent=0.5)(problem), expected, 1e-7)


def test_a_group_s_mrt_is_its_strongest_eigenvector():
    channels = gaussian(1, 1, 1, 4) * gaussian(6, 1, 1, 1, seed=1) + 0.3 * gaussian(
        6, 1, 1, 4, seed=2
    )
    problem = Problem(channels, power=1.0, noise=1.0, samples=6, group_size=6)
    gain = (channels[:, 0, 0] @ build("mrt", 0)(problem).flatten()).norm()
    assert_near(gain, torch.linalg.matrix_norm(channels[:, 0, 0], 2), 1e-6)


@pytest.mark.parametrize(
    ("layer", "sampling", "field"),
    [
        (SymplecticPrecoder(), "mean", "power_limit"),
        (SymplecticPrecoder(), "hardening", "rate"),
        (MaxMinPrecoder(), "apart", "samples"),
    ],
)
def test_what_a_method_cannot_support_is_refused_by_name(layer, sampling, field):
    with pytest.raises(ValueError, match=f"does not support {field}"):
        layer(sampled(sampling=sampling, weights=None))
