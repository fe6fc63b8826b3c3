"""The study's variants against the paper's formulas, and the rules that judge a claim."""

import itertools

import numpy as np
import pytest
import torch
from scipy.optimize import brentq

from ucn_torch import Problem, RZFPrecoder, select_clusters
from ucn_torch.experiments.paper.claims import converged_at, count_claim, gain_claim, lead_claim
from ucn_torch.experiments.paper.study import study_rzf, study_wmmse

B, K, M = 3, 7, 4


@pytest.fixture
def problem():
    generator = torch.Generator().manual_seed(0)
    channels = torch.randn(B, K, M, dtype=torch.complex128, generator=generator)
    weights = 0.5 + torch.rand(K, dtype=torch.float64, generator=generator)
    serving = select_clusters(channels, 2)
    return Problem(channels, power=2.0, noise=0.5, serving=serving, weights=weights)


def printed_update(problem, start, order, multiplier):
    """One iteration of the paper's WMMSE equation, link by link."""
    h, p = problem.channels.numpy().conj(), start.numpy().copy()
    w, serving = problem.weights.numpy(), problem.serving.numpy()
    heard = np.einsum("lkm,ltm->kt", h.conj(), p)
    total = (abs(heard) ** 2).sum(1) + 0.5
    u = heard.diagonal().conj() / total
    mmse_weight = total / (total - abs(heard.diagonal()) ** 2)
    price = w * mmse_weight * abs(u) ** 2

    def link(b, k, value, old):
        rest = sum(h[m].conj() @ old[m, k] for m in range(B) if m != b)
        matrix = (h[b].T * price) @ h[b].conj() + value * np.eye(M)
        pull = w[k] * h[b, k] * u[k].conj() * mmse_weight[k]
        return np.linalg.solve(matrix, pull - h[b].T @ (price * rest))

    def excess(value, links, budget, old):
        return sum(np.linalg.norm(link(b, k, value, old)) ** 2 for b, k in links) - budget

    for group in [range(B)] if order == "at_once" else [[b] for b in range(B)]:
        old, axis = p.copy(), 0 if multiplier == "bs" else 1
        pairs = [pair for pair in itertools.product(group, range(K)) if serving[pair]]
        for owner in {pair[axis] for pair in pairs}:
            links = [pair for pair in pairs if pair[axis] == owner]
            given = links, sum(2.0 / serving[b].sum() for b, _ in links), old
            value = brentq(excess, 0, 1e4, given) if excess(0, *given) > 0 else 0
            for b, k in links:
                p[b, k] = link(b, k, value, old)
        p /= np.sqrt(np.maximum(1, (abs(p) ** 2).sum((1, 2), keepdims=True) / 2.0))
    return p


@pytest.mark.parametrize("order", ["in_turn", "at_once"])
@pytest.mark.parametrize("multiplier", ["bs", "user"])
def test_wmmse_readings_follow_the_papers_equation(problem, order, multiplier):
    previous = RZFPrecoder()(problem)
    for precoder in itertools.islice(study_wmmse(problem, previous, order, multiplier), 2):
        expected = printed_update(problem, previous, order, multiplier)
        np.testing.assert_allclose(precoder, expected, atol=1e-5)
        previous = precoder


@pytest.mark.parametrize("inverse", ["joint", "local"])
def test_with_the_projects_scaling_the_studys_rzf_is_the_projects(problem, inverse):
    expected = RZFPrecoder(variant=inverse)(problem)
    torch.testing.assert_close(study_rzf(problem, inverse, "user"), expected)


def test_rzf_on_a_bss_own_users_is_the_textbook_one(problem):
    precoder = study_rzf(problem, "own", "bs").numpy()
    for b, mask in enumerate(problem.serving.numpy()):
        h = problem.channels[b].numpy()[mask]
        beams = h.conj().T @ np.linalg.inv(h @ h.conj().T + len(h) * 0.5 / 2.0 * np.eye(len(h)))
        np.testing.assert_allclose(precoder[b, mask], beams.T * 2**0.5 / np.linalg.norm(beams))
        assert not precoder[b, ~mask].any()


def test_blurred_rzf_moves_a_hundredth_of_the_power_and_stays_feasible(problem):
    exact, blurred = (study_rzf(problem, "joint", scaling) for scaling in ("user", "blurred"))
    np.testing.assert_allclose(blurred.abs().square().sum((1, 2)), 2.0)
    np.testing.assert_allclose((blurred - exact).abs().square().sum((1, 2)), 0.02, rtol=0.15)
    assert not blurred[~problem.serving].any()


def test_converged_is_the_first_iteration_within_a_percent_of_the_end():
    rates = np.array([[50, 98.9, 99.1, 100], [100, 100, 100, 100], [10, 20, 30, 40]])
    assert converged_at(rates).tolist() == [2, 0, 3]
    assert converged_at(rates, 0.3).tolist() == [1, 0, 2]


@pytest.mark.parametrize(
    ("paper", "ours", "holds"),
    [
        (20, [15, 16], "yes"),
        (-20, [-24, -25], "yes"),
        (20, [14, 15], "sign only, smaller"),
        (-20, [-25, -27], "sign only, larger"),
        (20, [-1, 9], "no"),
        (20, [-20, -20], "no"),
    ],
)
def test_a_gain_holds_within_a_quarter(paper, ours, holds):
    assert gain_claim("", paper, np.array(ours)).holds == holds


def test_counts_and_leads():
    claim = count_claim("", 40, np.array([44, 54]))
    assert (claim.ours, claim.holds) == ("49 (44 to 54)", "yes")
    assert count_claim("", 40, np.array([51])).holds == "no"
    verdicts = [lead_claim("", np.array(gains)).holds for gains in ([1, 2], [-1, 2], [-1, 0])]
    assert verdicts == ["yes", "on some drops", "no"]
