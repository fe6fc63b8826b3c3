"""SINR, rates and power against hand calculation, the paper's formulas and sent symbols."""

import math

import pytest
import torch
from paper_algorithm import PaperSystem, to_real
from solver_support import (
    assert_near,
    feasible_point,
    gaussian,
    instance,
    random_problem,
    true_rate,
    true_sinr,
)

from ucn_torch import Problem, power_used, sinr, sum_rate, user_rates


def test_two_users_by_hand(device):
    channels = torch.tensor([[[1, 1j], [2, 0]]], device=device)
    precoder = torch.tensor([[[1, -1j], [0, 3]]], device=device)
    problem = Problem(channels, power=11, noise=[3, 1], weights=[2, 5])
    # User 0 hears 1 + 1j * -1j = 2 of its own and 3j of the other; user 1 hears 0 and 2.
    assert sinr(problem, precoder).tolist() == pytest.approx([4 / 12, 0])
    assert user_rates(problem, precoder).tolist() == pytest.approx([math.log2(4 / 3), 0])
    assert sum_rate(problem, precoder).item() == pytest.approx(2 * math.log2(4 / 3))
    assert power_used(precoder).tolist() == pytest.approx([11])


def test_a_batch_matches_the_papers_real_valued_rate(device):
    problem = random_problem(2, 2, 3, 5, 4, device=device)
    precoder = feasible_point(problem)
    rates = sum_rate(problem, precoder)
    assert rates.shape == (2, 2)
    for index in [(0, 1), (1, 0)]:
        paper = PaperSystem(instance(problem, index)).rate(to_real(precoder[index]))
        assert rates[index].item() == pytest.approx(paper, rel=1e-12)
        assert true_rate(problem, precoder)[index].item() == pytest.approx(paper, rel=1e-12)


def test_sinr_is_what_sent_symbols_measure():
    problem = random_problem(2, 3, 4)
    precoder, count = feasible_point(problem), 100_000
    symbols = gaussian(count, 3, seed=5).sgn()
    sent = torch.einsum("bkm,nk->nbm", precoder, symbols)
    received = torch.einsum("bkm,nbm->nk", problem.channels, sent)
    received += problem.noise.sqrt() * gaussian(count, 3, seed=6)
    gain = (received * symbols.conj()).mean(0)
    measured = gain.abs() ** 2 / (received - gain * symbols).abs().square().mean(0)
    torch.testing.assert_close(sinr(problem, precoder), measured, rtol=0.05, atol=0)


def test_single_precision_keeps_weak_interference_beside_a_strong_signal(device):
    channels = 1e-9 * torch.tensor([[[1, 1e-4], [1e-4, 1]]], device=device).cfloat()
    problem = Problem(channels, power=2, noise=1e-27)
    precoder = torch.eye(2, device=device).cfloat()[None]
    assert sinr(problem, precoder).tolist() == pytest.approx([1 / 1.1e-8] * 2, rel=1e-5)


def test_precoders_broadcast_against_the_problem(device):
    problem = random_problem(2, 3, 4, device=device)
    precoders = gaussian(5, 2, 3, 4, seed=2, device=device)
    assert_near(sinr(problem, precoders), true_sinr(problem, precoders), 1e-12)


def test_the_rate_has_a_finite_gradient_at_zero(device):
    problem = random_problem(2, 3, 4, device=device)
    silent = torch.zeros_like(problem.channels, requires_grad=True)
    sum_rate(problem, silent).backward()
    assert silent.grad.eq(0).all()


def test_a_wrong_precoder_is_named():
    problem = random_problem(5, 2, 3, 4)
    precoder = feasible_point(problem)
    with pytest.raises(ValueError, match=r"precoder has shape \[5, 2, 4, 3\]"):
        sum_rate(problem, precoder.mT)
    with pytest.raises(ValueError, match="batch axes disagree"):
        sum_rate(problem, precoder[:2])
    with pytest.raises(ValueError, match="precoder holds NaN"):
        sum_rate(problem, precoder * math.nan)
    with pytest.raises(TypeError, match="must be a Problem"):
        sum_rate(problem.channels, precoder)
