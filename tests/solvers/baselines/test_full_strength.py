"""Every baseline on every field, against closed forms, cvxpy and plain transcriptions."""

import functools

import numpy as np
import pytest
import torch
from fields_support import problem_with, received, sent_by_antennas, true_value
from solver_support import build, gaussian

from ucn_torch import MRTPrecoder, Problem, check_precoder, objective_value
from ucn_torch.precoders.registry import build_method

POWERS = 10 ** torch.tensor([-1.0, 0, 1, 2, 3], dtype=torch.float64)
DEFAULT_COUNTS = {"wmmse": 50, "wmmse_in_turn": 50, "curvature": 20, "curvature_in_turn": 20}


def limited(channels, spread, total):
    """One user at each of the `POWERS`. A BS's antennas' limits add up to `total` times its own."""
    stations, antennas = channels.shape[0], channels.shape[-1]
    shares = spread ** torch.linspace(0, 1, antennas, dtype=torch.float64).roll(1)
    return Problem(
        channels.expand(len(POWERS), *channels.shape),
        power=POWERS[:, None].expand(-1, stations),
        noise=1.0,
        antenna_power=POWERS[:, None, None] * (total * shares / shares.sum()).expand(stations, -1),
        rx_antennas=channels.shape[2] if channels.ndim == 4 else None,
    )


def assert_reaches(name, problem, optimum):
    problem = problem.to(torch.complex64)
    solution = build(name, DEFAULT_COUNTS[name]).solve(problem)
    check_precoder(problem, solution.precoder)
    share = true_value(problem, solution.precoder) / optimum
    assert share.min() > 0.995 and share.max() < 1.001
    if "wmmse" in name:
        assert (solution.trajectory.diff() > -1e-4 * solution.trajectory[..., 1:]).all()


@pytest.mark.parametrize("name", DEFAULT_COUNTS)
@pytest.mark.parametrize(("spread", "total"), [(1, 1), (20, 1), (20, 1.5)])
def test_one_antenna_gets_each_limit_in_phase(name, spread, total):
    channels = torch.tensor([[[1, 0.5j, -0.25, 0.1]], [[0.1, 0.3, 0.02j, -0.2]]]).cdouble()
    for stations in (1, 2):
        problem = limited(channels[:stations], spread, total)
        # Amplitudes are in proportion to the gains, up to the antennas' limits.
        gains, caps = problem.channels[:, :, 0].abs(), problem.antenna_power
        levels = torch.logspace(-2, 4, 20_000, dtype=torch.float64)[:, None, None, None]
        amplitudes = torch.minimum(levels * gains, caps.sqrt())
        allowed = amplitudes.square().sum(3) <= problem.power * (1 + 1e-9)
        gain = ((amplitudes * gains).sum(3) * allowed).amax(0).sum(1)
        assert_reaches(name, problem, torch.log2(1 + gain**2))


@functools.cache
def capacity(shape, spread, total):
    """Return a problem of one user with several antennas, and its optima by cvxpy."""
    cp = pytest.importorskip("cvxpy")
    problem = limited(gaussian(*shape, seed=3), spread, total)
    stacked, optima = torch.cat(list(problem.channels[0, :, 0]), 1).numpy(), []
    for power, caps in zip(POWERS.tolist(), problem.antenna_power.numpy(), strict=True):
        covariance = cp.Variable((stacked.shape[1],) * 2, hermitian=True)
        sent = cp.reshape(cp.real(cp.diag(covariance)), caps.shape, order="C")
        rate = cp.log_det(np.eye(len(stacked)) / power + stacked @ covariance @ stacked.conj().T)
        limits = [covariance >> 0, sent <= caps / power, cp.sum(sent, 1) <= 1]
        nats = cp.Problem(cp.Maximize(rate), limits).solve(cp.CLARABEL)
        optima.append(nats / np.log(2) + len(stacked) * np.log2(power))
    return problem, torch.tensor(optima)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", ["wmmse", "curvature"])
@pytest.mark.parametrize("shape", [(1, 1, 2, 4), (2, 1, 3, 2)], ids=["Gauss-Seidel", "Jacobi"])
@pytest.mark.parametrize(("spread", "total"), [(1, 1), (20, 1.5)])
def test_several_streams_reach_the_convex_optimum(name, shape, spread, total):
    assert_reaches(name, *capacity(shape, spread, total))


def test_wmmse_uses_the_antennas_power_for_several_users():
    problem = Problem(gaussian(3, 1, 4, 16), power=1000.0, noise=1.0, antenna_power=1000 / 16)
    assert_reaches("wmmse", problem, true_value(problem, build("curvature", 40)(problem)))


def closed_form_cases():
    """Yield problems at -10 to 20 dB with one field each, and their optima."""
    power = POWERS[:4, None]
    levels = {"power": power, "noise": 1.0}
    channels = gaussian(4, 1, 1, 3, 4)
    floors = torch.linalg.svdvals(channels[:, 0, 0])[:, :2] ** -2
    water = ((power + floors.cumsum(1)) / torch.tensor([1, 2])).amin(1, keepdim=True)
    yield (
        Problem(channels, rx_antennas=3, streams=2, **levels),
        (water / floors).log2().relu().sum(1),
    )

    channels, root = gaussian(4, 1, 1, 4, seed=1), 0.3 * gaussian(4, 1, 1, 4, 2, seed=2)
    column, covariance = channels[:, 0].mT, root @ root.mH
    best = column.mH @ torch.linalg.solve(
        covariance[:, 0, 0] + torch.eye(4) / power[..., None], column
    )
    yield Problem(channels, error_covariance=covariance, **levels), (1 + best.real.flatten()).log2()

    channels = torch.diag(torch.tensor([1, 0.2j])).cdouble().expand(4, 1, 2, 2)
    share = torch.linspace(0, 1, 5000)
    strong, weak = (1 + power * share).log2(), (1 + 0.04 * power * (1 - share)).log2()
    yield Problem(channels, weights=torch.tensor([1.0, 4]), **levels), (strong + 4 * weak).amax(1)
    yield Problem(channels, objective="proportional_fair", **levels), (strong * weak).sqrt().amax(1)


@pytest.mark.parametrize("name", ["wmmse", "gd", "nagd", "rcg", "adam", "lbfgs"])
def test_each_field_has_its_closed_form_optimum(name):
    for problem, optimum in closed_form_cases():
        problem = problem.to(torch.complex64)
        share = objective_value(problem, build_method(name, iterations=50)(problem)) / optimum
        assert share.min() > 0.995 and share.max() < 1.001


def plain_matrix_wmmse(problem, precoder):
    """One iteration as Shi et al. (2011) write it, with the BSs in turn and channel errors."""
    own, total = received(problem, precoder)
    receivers = torch.linalg.solve(total, own)
    weights = torch.linalg.inv(torch.eye(own.shape[2]) - own.mH @ receivers)
    pulls = receivers @ weights * problem.weights[:, None, None]
    costs, h, x = pulls @ receivers.mH, problem.channels, precoder.mT.clone()
    for b, limit in enumerate(problem.power):
        x[b] = 0
        others = torch.einsum("bknm,btmd->ktnd", h, x)
        wanted = h[b].mH @ pulls - ((h[b].mH @ costs)[:, None] @ others).sum(0)
        wanted = wanted * problem.serving[b, :, None, None]
        leaks = torch.einsum("knn,kab->ab", costs, problem.error_covariance[b].conj())
        values, vectors = torch.linalg.eigh((h[b].mH @ costs @ h[b]).sum(0) + leaks)
        low, high = 1e-12, 1e6
        for _ in range(60):
            middle = (low * high) ** 0.5
            x[b] = vectors @ (vectors.mH @ wanted / (values + middle)[:, None])
            low, high = (middle, high) if x[b].abs().square().sum() > limit else (low, middle)
    return x.mT


def test_wmmse_with_streams_and_errors_matches_a_plain_transcription():
    problem = problem_with("streams", "errors")
    precoder = start = MRTPrecoder()(problem)
    expected = [
        true_value(problem, precoder := plain_matrix_wmmse(problem, precoder)) for _ in range(5)
    ]
    found = build("wmmse_in_turn", 5).solve(problem, start=start).trajectory[1:]
    torch.testing.assert_close(found, torch.stack(expected), rtol=1e-6, atol=0)


CLOSED_FORMS = {
    "mrt": {},
    "rzf": {},
    "local_rzf": {},
    "p_mmse": {"gain_exponent": -0.5, "share_exponent": 0.5},
    "lp_mmse": {"gain_exponent": 0.5},
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_a_closed_form_sends_each_stream_to_an_eigenmode(name):
    problem = problem_with("streams", power=2.0, noise=1.0)
    served = (problem.channels * problem.serving[..., None, None]).permute(1, 2, 0, 3).flatten(2)
    modes = torch.linalg.svd(served).U.mH @ problem.channels
    serving = problem.serving.repeat_interleave(2, 1)
    streams = Problem(modes.flatten(1, 2), power=2.0, noise=1.0, serving=serving)
    layer = build(name, 0, **CLOSED_FORMS[name])
    expected = true_value(problem, layer(streams).unflatten(1, (-1, 2)))
    torch.testing.assert_close(true_value(problem, layer(problem)), expected)


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_a_closed_form_is_scaled_until_it_meets_an_antenna_limit(name):
    problem, layer = problem_with("antenna limits"), build(name, 0, **CLOSED_FORMS[name])
    power = torch.minimum(problem.power, problem.antenna_power.sum(1))
    found, free = layer(problem), layer(problem.replace(antenna_power=None, power=power))
    sent = sent_by_antennas(problem, found)
    loads = torch.maximum(sent.sum(1) / problem.power, (sent / problem.antenna_power).amax(1))
    # P-MMSE scales each user's whole cluster, and the others each BS.
    axes, loads = ((0, 2), loads.amax(0, True)) if name == "p_mmse" else ((1, 2), loads)
    torch.testing.assert_close(loads, torch.ones_like(loads))
    torch.testing.assert_close(*(x / x.norm(dim=axes, keepdim=True) for x in (found, free)))
