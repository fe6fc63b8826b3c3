"""The baselines against plain NumPy transcriptions, closed forms and their own guarantees."""

import math

import numpy as np
import pytest
import torch
from solver_support import build, gaussian

from ucn_torch import (
    GDPrecoder,
    MRTPrecoder,
    NAGDPrecoder,
    Problem,
    RCGPrecoder,
    RZFPrecoder,
    WMMSEPrecoder,
    power_used,
    select_clusters,
    sum_rate,
)

ITERATIVE = [WMMSEPrecoder, GDPrecoder, NAGDPrecoder, RCGPrecoder]
POWER = torch.tensor([1.0, 2.0, 0.5], dtype=torch.float64)


def network(*, antennas=4, noise=0.1, dtype=torch.complex128):
    channels = gaussian(3, 5, antennas, dtype=dtype)
    return Problem(
        channels,
        power=POWER,
        noise=noise,
        serving=select_clusters(channels, 2),
        weights=torch.linspace(0.5, 2, 5),
    )


def plain_wmmse(problem, start, iterations):
    """Receivers, weights, then each BS in turn by bisection on its multiplier."""
    h, p = problem.channels.numpy(), start.numpy().copy()
    noise, weights = problem.noise.numpy(), problem.weights.numpy()
    for _ in range(iterations):
        heard = np.einsum("btm,bkm->tk", p, h)
        receiver = heard.diagonal() / (noise + (abs(heard) ** 2).sum(0))
        weight = weights / (1 - (receiver.conj() * heard.diagonal()).real)
        cost = weight * abs(receiver) ** 2
        for b, limit in enumerate(problem.power.tolist()):
            p[b] = 0
            others = np.einsum("btm,bkm->tk", p, h)
            wanted = (np.diag(weight * receiver) - others * cost) @ h[b].conj()
            wanted *= problem.serving[b].numpy()[:, None]
            values, vectors = np.linalg.eigh(h[b].T @ (cost[:, None] * h[b].conj()))
            rotated, low, high = wanted @ vectors, 1e-12, 1e6
            for _ in range(60):
                middle = math.sqrt(low * high)
                too_strong = (abs(rotated / (values + middle)) ** 2).sum() > limit
                low, high = (middle, high) if too_strong else (low, middle)
            p[b] = rotated / (values + high) @ vectors.conj().T
    return torch.from_numpy(p)


def equal_power(problem, directions):
    directions = directions * problem.serving.numpy()[..., None]
    directions /= np.sqrt((abs(directions) ** 2).sum((0, 2), keepdims=True))
    used = (abs(directions) ** 2).sum((1, 2))
    return torch.from_numpy(directions * np.sqrt(problem.power.numpy() / used)[:, None, None])


def test_closed_forms_match_their_formulas():
    channels = gaussian(3, 5, 4)
    problem = Problem(channels, power=2.0, noise=0.1, serving=select_clusters(channels, 2))
    h = channels.numpy()
    flat = np.concatenate(h, 1)
    joint = flat.conj().T @ np.linalg.inv(flat @ flat.conj().T + 5 * 0.1 / 6.0 * np.eye(5))
    local = [
        np.linalg.solve(g.conj().T @ g + int(served.sum()) * 0.1 / 2.0 * np.eye(4), g.conj().T).T
        for g, served in zip(h, problem.serving, strict=True)
    ]
    for layer, directions in [
        (MRTPrecoder(), h.conj()),
        (RZFPrecoder(), joint.reshape(3, 4, 5).transpose(0, 2, 1)),
        (RZFPrecoder(variant="local"), np.stack(local)),
    ]:
        solution = layer.solve(problem)
        torch.testing.assert_close(solution.precoder, equal_power(problem, directions))
        torch.testing.assert_close(solution.history, sum_rate(problem, solution.precoder)[None])
        assert solution.converged and solution.iterations == 0


def test_an_unknown_rzf_variant_is_refused():
    with pytest.raises(ValueError, match="variant must be one of joint, local"):
        RZFPrecoder(variant="global")


@pytest.mark.parametrize(("antennas", "noise"), [(4, 0.1), (8, 0.1), (1, 1e-3), (2, 100.0)])
def test_wmmse_in_turn_matches_a_plain_transcription(antennas, noise):
    problem = network(antennas=antennas, noise=noise)
    start = MRTPrecoder()(problem)
    expected = plain_wmmse(problem, start, 6)
    layer = build("wmmse_in_turn", 6)
    torch.testing.assert_close(layer(problem, start=start), expected, atol=1e-6, rtol=0)
    single = layer.solve(problem.to(torch.complex64), start=start).history[-1]
    assert single.item() == pytest.approx(sum_rate(problem, expected).item(), rel=1e-3)


@pytest.mark.parametrize("method", ITERATIVE)
def test_the_rate_rises_with_every_iteration(method):
    problem = network()
    solution = method(iterations=12, start="random").solve(problem)
    assert (solution.trajectory.diff() >= 0).all()
    assert solution.history[-1] > 2 * solution.history[0]
    torch.testing.assert_close(solution.history[-1], sum_rate(problem, solution.precoder))


@pytest.mark.parametrize("method", ITERATIVE)
def test_orthogonal_users_get_water_filling(method):
    gains = torch.tensor([4.0, 1.0, 0.1], dtype=torch.float64)
    problem = Problem(torch.diag(gains.sqrt())[None], power=2.0, noise=1.0)
    level = (2 + 1 / 4 + 1) / 2  # the third user stays dry
    rate = method(iterations=40, start="mrt").solve(problem).history[-1]
    assert rate.item() == pytest.approx(math.log2(4 * level) + math.log2(level), rel=1e-5)


@pytest.mark.parametrize("method", ITERATIVE)
def test_a_harmful_bs_backs_off_except_on_the_manifold(method):
    channels = torch.tensor([[10.0, 1.0], [5.0, 0.5]], dtype=torch.float64)[..., None]
    problem = Problem(channels, power=1.0, noise=1.0, serving=torch.eye(2, dtype=torch.bool))
    used = power_used(method(iterations=20)(problem))
    assert used.tolist() == pytest.approx([1, float(method is RCGPrecoder)], abs=1e-3)


@pytest.mark.parametrize("method", ITERATIVE)
def test_an_instance_does_not_depend_on_its_batch_mates(method):
    channels = gaussian(3, 3, 5, 4)
    serving = torch.stack([select_clusters(h, size + 1) for size, h in enumerate(channels)])
    noise = torch.tensor([[1.0], [1e-4], [0.01]])
    layer = method(iterations=5)
    together = layer(Problem(channels, power=POWER, noise=noise, serving=serving))
    for index, precoder in enumerate(together):
        alone = Problem(channels[index], power=POWER, noise=noise[index], serving=serving[index])
        torch.testing.assert_close(precoder, layer(alone), atol=1e-6, rtol=0)


@pytest.mark.filterwarnings("ignore:the median SNR")
@pytest.mark.parametrize("method", ITERATIVE)
@pytest.mark.parametrize("antennas", [1, 8])
def test_hard_input_gives_finite_feasible_iterates(method, antennas):
    channels = gaussian(9, 3, 5, antennas, dtype=torch.complex64)
    serving = select_clusters(channels, 2)
    power, noise, weights = torch.ones(9, 3), torch.full((9, 5), 0.1), torch.ones(9, 5)
    noise[0], noise[1] = 1e3, 1e-9
    channels[2, :, :2] *= 1e-5
    noise[2] = 1e-8
    channels[3, :, 1] = channels[3, :, 0]
    serving[4, 0], power[4, 1] = False, 0
    serving[5, :, 0], channels[5, :, 1], weights[5, 2] = False, 0, 0
    channels[6] *= 1e-9
    noise[6] = 1e-20
    channels[7], weights[8] = 0, 0
    problem = Problem(channels, power=power, noise=noise, serving=serving, weights=weights)
    solution = method(iterations=15).solve(problem)
    assert solution.trajectory.isfinite().all()
    assert (solution.trajectory[:, 1:] >= solution.history[:, :-1] * (1 - 1e-3)).all()
    assert (power_used(solution.precoder) <= power * (1 + 1e-5)).all()
    assert (solution.precoder[~serving] == 0).all()
    torch.testing.assert_close(
        solution.history[:, -1], sum_rate(problem, solution.precoder), rtol=1e-3, atol=1e-6
    )


@pytest.mark.parametrize("method", ITERATIVE)
def test_runs_on_the_meta_device(method):
    problem = Problem(
        torch.empty(2, 1, 3, 2, dtype=torch.complex64, device="meta"), power=1, noise=1
    )
    solution = method(iterations=1).solve(problem)
    assert solution.precoder.is_meta and solution.history.shape == (2, 2)


def test_wmmse_passes_gradients_to_the_channels():
    channels, direction = gaussian(2, 3, 2).requires_grad_(), gaussian(2, 3, 2, seed=1)

    def rate(h):
        problem = Problem(h, power=1.0, noise=0.5)
        return sum_rate(problem, WMMSEPrecoder(iterations=2)(problem))

    (gradient,) = torch.autograd.grad(rate(channels), channels)
    expected = (rate(channels + 1e-5 * direction) - rate(channels - 1e-5 * direction)) / 2e-5
    assert (gradient.conj() * direction).real.sum().item() == pytest.approx(expected.item(), 1e-4)
