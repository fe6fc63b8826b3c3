import numpy as np
import pytest
import torch
from solver_support import assert_near, gaussian, random_problem

from ucn_torch import (
    LPMMSEPrecoder,
    PMMSEPrecoder,
    Problem,
    check_precoder,
    objective_value,
    power_used,
    sum_rate,
)
from ucn_torch.channels import CellFree
from ucn_torch.solvers.baselines import partial_mmse

LAYERS = [PMMSEPrecoder, LPMMSEPrecoder]
UPLINK = 0.7


def with_errors(problem, kind):
    """Return the problem with that kind of error, and its covariances."""
    shape = problem.channels.shape
    root = gaussian(*shape, shape[-1], seed=3)
    covariance = 0.3 * root @ root.mH
    if kind == "covariance":
        return problem.replace(error_covariance=covariance), covariance.numpy()
    if kind == "variance":
        variance = covariance[..., 0, 0].real
        white = variance[..., None, None] * torch.eye(shape[-1])
        return problem.replace(error_variance=variance), white.numpy()
    return problem, 0 * covariance.numpy()


def direction(problem, covariance, stations, user):
    """The book's formula over these BSs, with unit length."""
    channels, serving = problem.channels.numpy(), problem.serving.numpy()
    antennas = channels.shape[2]
    matrix = np.eye(len(stations) * antennas, dtype=complex)
    for other in np.flatnonzero(serving[stations].any(0)):
        u = channels[stations, other].conj().ravel()
        term = np.outer(u, u.conj())
        for place, station in enumerate(stations):
            block = slice(place * antennas, (place + 1) * antennas)
            term[block, block] += covariance[station, other].conj()
        matrix += UPLINK * term / problem.noise[other].item()
    found = np.linalg.solve(matrix, channels[stations, user].conj().ravel())
    return (found / np.linalg.norm(found)).reshape(-1, antennas)


def uneven(shape, cluster):
    problem = random_problem(*shape, cluster=cluster)
    if cluster == shape[0]:
        return problem
    serving = problem.serving.clone()
    serving[:, 0] = True
    return problem.replace(serving=serving)


SHAPES = [((8, 6, 2), 2), ((4, 14, 2), 1), ((3, 4, 6), 3), ((2, 7, 2), 2)]


@pytest.mark.parametrize("kind", ["known", "variance", "covariance"])
@pytest.mark.parametrize(("shape", "cluster"), SHAPES)
def test_p_mmse_has_the_books_directions(shape, cluster, kind):
    problem, covariance = with_errors(uneven(shape, cluster), kind)
    precoder = PMMSEPrecoder(uplink_power=UPLINK)(problem)
    check_precoder(problem, precoder)
    assert (power_used(precoder) / problem.power).max() == pytest.approx(1)
    for user in range(shape[1]):
        stations = np.flatnonzero(problem.serving[:, user].numpy())
        found = precoder[stations, user]
        assert_near(found / found.norm(), direction(problem, covariance, stations, user), 1e-9)


@pytest.mark.parametrize("kind", ["known", "variance", "covariance"])
@pytest.mark.parametrize(("shape", "cluster"), SHAPES)
def test_lp_mmse_is_the_books_formula(shape, cluster, kind):
    problem, covariance = with_errors(uneven(shape, cluster), kind)
    gains = problem.channels.abs().square().sum(2).numpy() + np.trace(covariance, 0, 2, 3).real
    weights = (gains / problem.noise.numpy()) ** 0.5 * problem.serving.numpy()
    power = problem.power.numpy()[:, None] * weights / weights.sum(1, keepdims=True)
    expected = np.zeros(shape, complex)
    for station, user in problem.serving.nonzero().tolist():
        unit = direction(problem, covariance, [station], user)[0]
        expected[station, user] = power[station, user] ** 0.5 * unit
    assert_near(LPMMSEPrecoder(uplink_power=UPLINK, gain_exponent=0.5)(problem), expected, 1e-9)


def test_p_mmse_shares_power_by_the_fractional_rule():
    problem = random_problem(8, 6, 2, power=2.0, noise=1.0)
    sent = PMMSEPrecoder(gain_exponent=-0.5, share_exponent=0.5)(problem).abs().square().sum(2)
    shares, serving = sent / sent.sum(0), problem.serving
    gains = (problem.channels.abs().square().sum(2) * serving).sum(0)
    wanted = gains**-0.5 / shares.amax(0) ** 0.5
    loads = shares @ wanted / 2.0
    expected = torch.stack([wanted[user] / loads[serving[:, user]].max() for user in range(6)])
    assert_near(sent.sum(0), expected, 1e-9)


@pytest.mark.parametrize("layer", LAYERS)
@pytest.mark.parametrize(("users", "uplink"), [(4, 1.5), (12, 1.0)])
def test_the_default_uplink_power(layer, users, uplink):
    problem = random_problem(4, users, 2, power=3.0)
    assert_near(layer()(problem), layer(uplink_power=uplink)(problem), 1e-9)


@pytest.mark.parametrize("objective", ["sum_rate", "proportional_fair"])
def test_each_draw_takes_its_best_exponents(objective):
    drop = CellFree(access_points=16, users=8, pilots=4, fading_draws=6, side=400).drop(0)
    known = drop.estimates._asdict()
    problem = Problem(**known, power=0.2, noise=4e-13, serving=drop.serving, objective=objective)
    books = PMMSEPrecoder(gain_exponent=-0.5, share_exponent=0.5), LPMMSEPrecoder(gain_exponent=0.5)
    for book in books:
        found = type(book)().solve(problem)
        gain = found.history[:, -1] / book.solve(problem).history[:, -1]
        assert gain.min() >= 1
        assert gain.max() > 1.001
        assert_near(found.history[:, -1], objective_value(problem, found.precoder), 1e-5)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_batch_is_its_instances_in_pieces_of_any_size(layer, monkeypatch):
    problem = random_problem(3, 5, 6, 2)
    serving = problem.serving.clone()
    serving[1], serving[2, :, 0] = True, False
    problem = problem.replace(serving=serving)
    monkeypatch.setattr(partial_mmse, "_PIECE", 200)
    for index, precoder in enumerate(layer()(problem)):
        fields = ("channels", "power", "noise", "serving", "weights")
        alone = problem.replace(**{name: getattr(problem, name)[index] for name in fields})
        assert_near(precoder, layer()(alone), 1e-9)


@pytest.mark.parametrize("layer", LAYERS)
def test_streams_errors_and_antenna_limits_combine(layer):
    caps = torch.tensor([0.0, 0.1, 0.2, 0.9])
    problem = Problem(
        gaussian(3, 4, 2, 4),
        power=1.0,
        noise=0.01,
        serving=random_problem(3, 4, 4).serving,
        rx_antennas=2,
        error_variance=0.02,
        antenna_power=caps.expand(3, 4),
    )
    found = layer().solve(problem)
    check_precoder(problem, found.precoder)
    assert_near(found.history[-1], sum_rate(problem, found.precoder), 1e-9)
    sent = found.precoder.abs().square().sum((1, 2))
    assert (sent[:, 1:] / caps[1:]).max() == pytest.approx(1)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("layer", LAYERS)
@pytest.mark.parametrize("snr_db", [-100, 10, 120])
def test_hard_input_stays_finite(layer, snr_db):
    problem = random_problem(2, 4, 5, 3, snr_db=snr_db, dtype=torch.complex64)
    channels, power = problem.channels.clone(), problem.power.clone()
    channels[0], channels[1, :, 0], channels[1, :, 1], power[1, 0] = 0, 0, channels[1, :, 2], 0
    problem = problem.replace(channels=channels.requires_grad_(), power=power)
    precoder = layer()(problem)
    check_precoder(problem, precoder)
    rate = sum_rate(problem, precoder)
    assert rate[1] > 0
    assert torch.autograd.grad(rate.sum(), channels)[0].isfinite().all()


@pytest.mark.parametrize("layer", LAYERS)
def test_gradients_match_finite_differences(layer):
    problem = random_problem(3, 4, 2)

    def precoder(channels, power, root):
        return layer()(
            problem.replace(channels=channels, power=power, error_covariance=root @ root.mH)
        )

    inputs = problem.channels, problem.power, 0.3 * gaussian(3, 4, 2, 2)
    inputs = [tensor.clone().requires_grad_() for tensor in inputs]
    assert torch.autograd.gradcheck(precoder, inputs, fast_mode=True)


@pytest.mark.parametrize("layer", LAYERS)
def test_nothing_is_read_from_the_meta_device(layer):
    problem = random_problem(2, 3, 4, 2).to("meta")
    assert layer()(problem).shape == (2, 3, 4, 2)


@pytest.mark.parametrize("layer", LAYERS)
def test_bad_options_are_named(layer):
    with pytest.raises(ValueError, match=r"uplink_power \(in watts\) must be above 0"):
        layer(uplink_power=-10)
    with pytest.raises(TypeError, match="gain_exponent must be a number"):
        layer(gain_exponent="auto")
