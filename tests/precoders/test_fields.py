"""Several antennas, channel errors, fairness and antenna limits: alone and in every combination."""

import re
from itertools import combinations

import pytest
import torch
from fields_support import (
    FEATURES,
    assert_within_limits,
    polished_value,
    problem_with,
    sent_by_antennas,
    true_user_rates,
    true_value,
)
from manual_support import blocks, text_of
from solver_support import assert_near, build, gaussian, random_problem

from ucn_torch import Problem, check_precoder, sinr, user_rates
from ucn_torch.precoders.registry import METHODS, build_method

COMBINATIONS = [chosen for count in (1, 2, 3, 4) for chosen in combinations(FEATURES, count)]
FULL_STRENGTH = ("curvature", "curvature_in_turn", "wmmse", "wmmse_in_turn")
ALONE_AND_ALL = [*COMBINATIONS[:4], FEATURES]
WITHOUT_LIMITS = FEATURES[:3]


def named(features):
    return "+".join(features) if isinstance(features, tuple) else None


@pytest.mark.parametrize(
    ("name", "features"),
    [
        *((name, chosen) for name in FULL_STRENGTH for chosen in COMBINATIONS),
        *((name, FEATURES) for name in ("unrolled_curvature", "rzf", "local_rzf", "mrt")),
        *((name, WITHOUT_LIMITS) for name in ("identity", "paper", "unrolled_identity")),
        *((name, WITHOUT_LIMITS) for name in ("gd", "nagd", "rcg")),
    ],
    ids=named,
)
def test_the_result_is_feasible_and_worth_what_is_claimed(name, features, device):
    errors = "variance" if len(features) % 2 else "covariance"
    options = {"shape": (2, 3, 4, 3), "errors": errors, "dtype": torch.complex64, "device": device}
    problem = problem_with(*features, **options)
    solution = build(name, 4, device).solve(problem)
    assert_within_limits(problem, solution.precoder)
    check_precoder(problem, solution.precoder)
    assert_near(solution.history[:, -1], true_value(problem, solution.precoder), 1e-5)
    if solution.history.shape[1] > 1:
        assert (solution.history[:, -1] > 1.01 * solution.history[:, 0]).all()


@pytest.mark.slow
@pytest.mark.parametrize("features", ALONE_AND_ALL, ids=named)
@pytest.mark.parametrize("name", FULL_STRENGTH)
def test_autograd_finds_next_to_nothing_left_to_gain(name, features, device):
    problem = problem_with(*features, snr_db=0, device=device)
    start, precoder = (build(name, count)(problem) for count in (0, 40))
    assert polished_value(problem, precoder) < 1.002 * true_value(problem, precoder)
    if name == "curvature":
        assert polished_value(problem, start) > 1.01 * true_value(problem, start)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["identity", "gd", "nagd"])
def test_first_order_methods_reach_the_same_optimum(name, device):
    problem = problem_with(*WITHOUT_LIMITS, snr_db=0, device=device)
    reached, best = (true_value(problem, build(n, 60)(problem)) for n in (name, "curvature"))
    assert_near(reached, best, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "features", "errors"),
    [
        ("curvature", FEATURES, "covariance"),
        ("curvature", ("errors",), "variance"),
        ("curvature_in_turn", FEATURES, "variance"),
        ("curvature_in_turn", WITHOUT_LIMITS, "covariance"),
        ("wmmse", FEATURES, "covariance"),
        ("identity", WITHOUT_LIMITS, "covariance"),
        ("rzf", FEATURES, "variance"),
    ],
    ids=named,
)
def test_gradients_match_finite_differences(name, features, errors, device):
    problem = problem_with(*features, errors=errors, snr_db=0, device=device)
    names = [
        key for key in ("channels", f"error_{errors}", "antenna_power") if key in vars(problem)
    ]
    inputs, layer = (
        [getattr(problem, key).clone().requires_grad_() for key in names],
        build(name, 2),
    )

    def solve(*values):
        fields = dict(zip(names, values, strict=True))
        if errors == "covariance":
            fields["error_covariance"] = (values[1] + values[1].mH) / 2
        return layer(problem.replace(**fields))

    if layer.iterations:
        assert all(grad.any() for grad in torch.autograd.grad(solve(*inputs).real.sum(), inputs))
    assert torch.autograd.gradcheck(solve, inputs, atol=1e-6, rtol=1e-4, fast_mode=True)


@pytest.mark.parametrize("name", ["curvature", "curvature_in_turn", "wmmse"])
def test_an_instance_is_the_same_alone_and_in_a_batch(name, device):
    problem = problem_with(*FEATURES, shape=(2, 3, 4, 3), device=device)
    first = {key: value[0] for key, value in vars(problem).items() if torch.is_tensor(value)}
    layer = build(name, 3, starts=2)
    assert_near(layer(problem)[0], layer(problem.replace(**first)), 1e-6)


@pytest.mark.filterwarnings("ignore:(there is no channel|no serving BS)")
@pytest.mark.parametrize("features", [("streams",), FEATURES], ids=named)
@pytest.mark.parametrize("name", ["curvature", "curvature_in_turn", "wmmse"])
def test_degenerate_channels_keep_results_and_gradients_finite(name, features, device):
    problem = problem_with(*features, shape=(2, 5, 4), dtype=torch.complex64, device=device)
    channels = problem.channels.clone()
    channels[:, 0, 1] = channels[:, 0, 0]  # rank one
    channels[:, 1] = torch.eye(2, 4)  # equal singular values
    channels[:, 2, 1] = channels[:, 3] = 0  # a dead antenna, and a user with no channel
    fields = {"channels": channels.requires_grad_()}
    if problem.antenna_power is not None:
        fields["antenna_power"] = problem.antenna_power * torch.tensor([0, 1, 1, 1], device=device)
    problem = problem.replace(**fields)
    solution = build(name, 4).solve(problem)
    assert_within_limits(problem, solution.precoder)
    (solution.history[-1] + solution.precoder.real.sum()).backward()
    assert solution.history[-1] > 0.5 and channels.grad.isfinite().all() and channels.grad.any()


@pytest.mark.parametrize("name", ["curvature", "wmmse", "identity", "nagd"])
def test_one_user_gets_the_water_filling_capacity_and_no_more_streams(name, device):
    gains = torch.tensor([9.0, 2.0, 0.1], dtype=torch.float64, device=device)
    left, right = (torch.linalg.qr(gaussian(n, 3, seed=n, device=device)).Q for n in (3, 5))
    channels = (left * gains.sqrt()) @ right.mH
    problem = Problem(channels[None, None], power=2.0, noise=1.0, rx_antennas=3)
    powers = ((2 + (1 / gains[:2]).sum()) / 2 - 1 / gains).clamp_min(0)
    precoder = build(name, 60)(problem)
    assert_near(true_value(problem, precoder), torch.log2(1 + gains * powers).sum(), 1e-4)
    assert_near(precoder[0, 0].abs().square().sum(1), powers, 0.01)


@pytest.mark.parametrize("streams", [1, 2])
def test_a_linear_receiver_gets_the_log_determinant_rate(streams, device):
    problem = problem_with("streams", streams=streams, device=device)
    precoder = build("curvature", 3)(problem)
    assert precoder.shape == (3, 4, streams, 3)
    assert_near(torch.log2(1 + sinr(problem, precoder)).sum(1), user_rates(problem, precoder), 1e-6)


@pytest.mark.parametrize("name", ["curvature", "identity", "wmmse", "rzf"])
def test_one_receive_antenna_is_the_plain_problem(name, device):
    plain, layer = random_problem(3, 4, 3, device=device), build(name, 3)
    with_axis = plain.replace(channels=plain.channels[:, :, None], rx_antennas=1)
    assert torch.equal(layer(with_axis)[:, :, 0], layer(plain))


def test_further_starts_find_a_better_choice_of_streams():
    channels = gaussian(4, 3, 9, 2, 12, dtype=torch.complex64)
    serving = torch.arange(9) // 3 == torch.arange(3)[:, None]
    problem = Problem(channels, power=100.0, noise=1.0, serving=serving, rx_antennas=2)
    one, several = (build("curvature", 10, starts=n).solve(problem).history[:, -1] for n in (1, 8))
    assert several.mean() > 1.01 * one.mean()


@pytest.mark.parametrize("name", FULL_STRENGTH)
def test_one_user_gets_each_antennas_limit_in_phase(name, device):
    channels = gaussian(2, 1, 3, device=device)
    caps = torch.tensor([[0.1, 0.5, 0.0], [0.3, 0.2, 0.4]], dtype=torch.float64, device=device)
    problem = Problem(channels, power=5.0, noise=1.0, antenna_power=caps)
    precoder = build(name, 40)(problem)
    optimum = torch.log2(1 + (channels[:, 0].abs() * caps.sqrt()).sum() ** 2)
    assert_near(true_value(problem, precoder), optimum, 1e-4)
    assert_near(sent_by_antennas(problem, precoder), caps, 1e-3)


@pytest.mark.parametrize("name", ["curvature", "wmmse", "identity"])
def test_fairness_on_orthogonal_users_is_the_optimum_of_a_search(name, device):
    gains, weights = torch.tensor([[100, 0.2], [1, 2]], dtype=torch.float64, device=device)
    fields = {"power": 1.0, "noise": 1.0, "weights": weights}
    problem = Problem(gains.sqrt().diag()[None], objective="proportional_fair", **fields)
    share = torch.linspace(0, 1, 10_001, dtype=torch.float64, device=device)[1:-1]
    rates = torch.log2(1 + gains * torch.stack([share, 1 - share], 1))
    optimum = (rates.log() @ weights / 3).exp().max()
    assert_near(true_value(problem, build(name, 60)(problem)), optimum, 1e-4)
    greedy = problem.replace(objective="sum_rate")
    assert true_user_rates(greedy, build(name, 60)(greedy))[1] < 1e-3


def test_fairness_leaves_out_a_user_that_nobody_reaches(device):
    whole, layer = problem_with("fair", device=device), build("curvature", 30)
    serving = whole.serving.clone()
    serving[:, 0] = False
    with pytest.warns(UserWarning, match="no serving BS can reach 1 of 4 users"):
        problem = whole.replace(serving=serving)
    rest = {key: getattr(whole, key)[..., 1:] for key in ("noise", "weights", "serving")}
    others = whole.replace(channels=whole.channels[:, 1:], **rest)
    assert_near(layer.solve(problem).history[-1], layer.solve(others).history[-1], 1e-3)


def test_counting_the_error_pays_on_the_true_channels():
    estimates, variance = gaussian(4, 6, 2), torch.tensor([0.3, 0.3, 0.3, 1e-3, 1e-3, 1e-3])
    errors = gaussian(200, 4, 6, 2, seed=1) * variance.sqrt()[:, None]
    truth = Problem(estimates + errors, power=100.0, noise=1.0)
    naive = truth.replace(channels=estimates, power=100.0, noise=1.0, serving=None, weights=None)
    robust = naive.replace(error_variance=variance.expand(4, 6))
    rates = [true_value(truth, build("curvature", 20)(p)).mean() for p in (naive, robust)]
    assert rates[1] > 1.05 * rates[0]


def documented_support():
    """Read the table of methods and fields in the manual."""
    page = text_of("docs/api.md")
    rows = page.split("## What each method supports")[1].split("\n## ")[0].splitlines()
    cells = [row.split("|")[1:-1] for row in rows if row.startswith("| `")]
    return {
        name: dict(zip(FEATURES, (cell.strip() != "refused" for cell in row[1:]), strict=True))
        for row in cells
        for name in re.findall(r"`(\w+)`", row[0])
    }


@pytest.mark.parametrize("name", METHODS)
def test_the_manual_says_which_fields_each_method_refuses(name):
    layer = build_method(name)
    layer.iterations = min(layer.iterations, 1)
    words = ("rx_antennas", "error_covariance", "objective", "antenna_power")
    for (feature, supported), word in zip(documented_support()[name].items(), words, strict=True):
        problem = problem_with(feature, weights=None)
        if supported:
            assert_within_limits(problem, layer(problem))
        else:
            with pytest.raises(ValueError, match=f"does not support {word}"):
                layer(problem)


@pytest.mark.parametrize("name", METHODS)
def test_a_field_that_no_method_lists_is_refused(name, monkeypatch):
    monkeypatch.setattr("ucn_torch.precoders.base.optional_fields", lambda problem: ["new_field"])
    with pytest.raises(ValueError, match="does not support new_field"):
        build_method(name)(random_problem(2, 3, 2))


@pytest.mark.parametrize("page", ["README.md", "docs/api.md"])
def test_the_examples_of_a_page_run(page, capsys):
    names = {}
    for code in blocks(page, "python"):
        exec(code, names)
    check_precoder(names["problem"], names["precoder"])
    assert "tensor(" in capsys.readouterr().out
