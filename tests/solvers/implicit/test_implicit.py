"""`backward="implicit"` against finite differences of converged solves, and closed forms."""

import math
from functools import partial

import pytest
import torch
from fields_support import FEATURES, problem_with
from samples_support import sampled
from solver_support import assert_near, build, gaussian, random_problem

from ucn_torch import (
    Problem,
    SymplecticPrecoder,
    WMMSEPrecoder,
    objective_value,
    power_used,
    select_clusters,
    sum_rate,
    user_rates,
)
from ucn_torch.channels import CellFree
from ucn_torch.solvers.core import limits
from ucn_torch.solvers.implicit import adjoint

FIELDS = ("channels", "power", "noise", "weights")
OPTIONAL = ("error_covariance", "error_variance", "antenna_power")


def implicit(iterations=60, name="curvature", **options):
    return build(name, iterations, backward="implicit", **options)


def leaves_of(problem):
    names = [name for name in (*FIELDS, *OPTIONAL) if getattr(problem, name) is not None]
    return {name: getattr(problem, name).clone().requires_grad_() for name in names}


def entry_loss(precoder, shape):
    """A loss that, unlike a rate, depends on each stream's phase."""
    return (precoder * gaussian(*shape, seed=9).to(precoder)).real.flatten(-len(shape)).sum(-1)


def gradients(layer, problem, **options):
    leaves = leaves_of(problem)
    precoder = layer(problem.replace(**leaves), **options)
    loss = entry_loss(precoder, precoder.shape[len(problem.batch_shape) :]).sum()
    return dict(zip(leaves, torch.autograd.grad(loss, list(leaves.values())), strict=True))


def assert_matches_differences(layer, problem, tolerance=0.01, step=1e-3):
    """Move each field along a random direction. All the moved problems are one batch."""
    found, moves = gradients(layer, problem), {}
    for name in found:
        value = getattr(problem, name)
        shape = (*value.shape[:-2], 1, 1) if name == "error_covariance" else value.shape
        factor = gaussian(*shape, seed=5, device=value.device)
        moves[name] = value * (factor if name == "channels" else factor.real)
    signs = [(moved, sign) for moved in moves for sign in (step, -step)]
    batch = {
        name: torch.stack([getattr(problem, name) + s * (m == name) * move for m, s in signs])
        for name, move in moves.items()
    }
    losses = entry_loss(layer(problem.replace(**batch)), problem.precoder_shape)
    expected = (losses[::2] - losses[1::2]) / (2 * step)
    slopes = torch.stack([(found[name].conj() * move).real.sum() for name, move in moves.items()])
    allowed = tolerance * (expected.abs() + 0.1 * expected.abs().amax())
    assert ((slopes - expected).abs() <= allowed).all(), (slopes, expected)


@pytest.fixture(params=[True, False], ids=["blocks over clusters", "blocks for each BS"])
def either_preconditioner(request, monkeypatch):
    monkeypatch.setattr(adjoint, "suits_cluster_blocks", lambda network: request.param)


@pytest.mark.parametrize("features", [(), *((name,) for name in FEATURES)], ids=str)
def test_each_field_matches_finite_differences(features, either_preconditioner, device):
    assert_matches_differences(implicit(40), problem_with(*features, snr_db=5, device=device))


@pytest.mark.slow
def test_all_fields_together_match_finite_differences(either_preconditioner, device):
    problem = problem_with(*FEATURES, snr_db=0, errors="variance", device=device)
    assert_matches_differences(implicit(100), problem, 0.03)


@pytest.mark.parametrize(
    ("name", "shape", "options"),
    [
        ("curvature_in_turn", (3, 4, 3), {}),
        ("curvature_in_turn", (3, 4, 3), {"full_power": True}),
        ("wmmse", (3, 4, 3), {}),
        ("wmmse_in_turn", (3, 4, 3), {}),
        ("curvature", (2, 3, 12), {}),
        ("curvature", (3, 3, 12), {}),
        ("curvature", (2, 4, 2), {}),
    ],
    ids=str,
)
def test_each_form_and_shape_matches_finite_differences(name, shape, options, device):
    problem = random_problem(*shape, snr_db=0, device=device)
    assert_matches_differences(implicit(50, name, **options), problem)


@pytest.mark.parametrize(
    "sampling",
    ["all", *(pytest.param(x, marks=pytest.mark.slow) for x in ("groups", "mean", "hardening"))],
)
def test_samples_match_finite_differences(sampling, either_preconditioner, device):
    problem = sampled(sampling=sampling, samples=3, snr_db=0, device=device)
    assert_matches_differences(implicit(70), problem)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("features", "sampling", "options"),
    [
        (("fair",), "apart", {}),
        (("fair", "errors"), "hardening+mean", {}),
        (("antenna limits",), "hardening", {"shape": (2, 2, 3), "samples": 6}),
        (("antenna limits", "errors"), "groups+mean", {}),
        (("streams",), "groups", {"shape": (3, 2, 3), "snr_db": 5}),
        (("streams",), "all", {"shape": (3, 2, 3), "snr_db": 5}),
    ],
    ids=str,
)
def test_samples_with_other_fields_match_finite_differences(
    features, sampling, options, monkeypatch, device
):
    """The sizes are those at which the solver converges soon."""
    # The floor on inactive limits' multipliers moves the solver's slopes off the optimum's, by 4%.
    monkeypatch.setattr(limits, "_FLOOR", 1e-5)
    options = {"samples": 3, "snr_db": 0, "device": device} | options
    assert_matches_differences(implicit(80), sampled(*features, sampling=sampling, **options), 0.02)


def test_inactive_limits_and_users_that_are_off(either_preconditioner, device):
    problem, layer = random_problem(4, 8, 1, device=device), implicit(100)
    precoder = layer(problem)
    assert ((power_used(precoder) / problem.power - 0.5).abs() < 0.4).any()
    assert (user_rates(problem, precoder) < 1e-9).any()
    assert_matches_differences(layer, problem)


def test_one_user_has_the_gradient_of_maximum_ratio_transmission(device):
    problem = random_problem(1, 1, 4, device=device)

    def closed_form(problem):
        return problem.channels.conj() * problem.power.sqrt() / problem.channels.norm()

    assert_near(implicit(3)(problem), closed_form(problem), 1e-9)
    leaves = leaves_of(problem)
    entry_loss(closed_form(problem.replace(**leaves)), (1, 1, 4)).backward()
    found = gradients(implicit(3), problem)
    for name in ("channels", "power"):
        assert_near(found[name], leaves[name].grad, 1e-4)


@pytest.mark.parametrize("name", ["curvature", "wmmse"])
def test_own_gains_are_positive_and_rates_are_those_of_the_default(name, device):
    problem = problem_with("streams", device=device)
    precoder = implicit(3, name, start="random")(problem)
    gains = torch.einsum("bknm,bkdm->kd", problem.channels, precoder)
    assert_near(gains, gains.abs(), 1e-5)
    default = build(name, 3, start="random")(problem)
    assert_near(user_rates(problem, precoder), user_rates(problem, default), 1e-9)


def test_a_solve_short_of_convergence_in_single_precision_and_watts(device):
    truth = CellFree(access_points=25, users=10).drop(0).channels.to(device)
    gain = truth.abs().square().mean(-1, keepdim=True).sqrt()
    noisy = truth + 0.1 * gain * gaussian(*truth.shape).to(truth)
    problem = Problem(truth, power=0.2, noise=4e-13, serving=select_clusters(truth, 5))

    def gradient(layer, problem):
        channels = noisy.to(problem.channels.dtype).requires_grad_()
        rate = sum_rate(problem, layer(problem.replace(channels=channels)))
        return torch.autograd.grad(rate, channels)[0] * gain

    # The unrolled gradient of a long solve shares no code with the implicit one.
    expected = gradient(build("curvature", 60), problem.to(torch.complex128))
    assert_near(gradient(implicit(8), problem), expected, 0.1)


def test_large_arrays_in_single_precision_match_a_finite_difference(device):
    """These take the ragged links, the per-link mass and, on a CPU, the native kernels."""
    truth = random_problem(3, 40, 128, snr_db=-15, device=device)
    noisy = truth.channels + 0.05 * gaussian(3, 40, 128, seed=3, device=device)
    single = noisy.to(torch.complex64).requires_grad_()
    sum_rate(truth, implicit(20)(truth.replace(channels=single))).backward()
    move = 1e-3 * single.grad / single.grad.norm()
    moved = truth.replace(channels=torch.stack([noisy + move, noisy - move]))
    higher, lower = sum_rate(truth, implicit(20)(moved))
    assert_near(single.grad.norm(), (higher - lower) / 2e-3, 0.02)


def test_far_from_a_solution_the_gradient_stays_bounded(device):
    problem = random_problem(8, 4, 10, 2, snr_db=25, device=device)
    converged = gradients(implicit(40), problem)["channels"].norm()
    found = gradients(implicit(0, start="random"), problem)["channels"]
    assert 0 < found.norm() < 100 * converged


@pytest.mark.parametrize("sampling", [None, "groups", "all"])
@pytest.mark.parametrize("features", [(), FEATURES], ids=str)
def test_the_objectives_gradient_takes_no_adjoint(features, sampling, device):
    pose = problem_with if sampling is None else partial(sampled, sampling=sampling)
    problem = pose(*features, shape=(2, 3, 4, 3), dtype=torch.complex64, device=device)
    channels = problem.channels.clone().requires_grad_()
    problem = problem.replace(channels=channels)
    precoder = implicit(3)(problem)
    (expected,) = torch.autograd.grad(
        objective_value(problem, precoder.detach()).log().sum(), channels
    )
    loss = objective_value(problem, precoder).log().sum()
    assert torch.equal(torch.autograd.grad(loss, channels)[0], expected)


def test_the_rates_gradient_by_the_power_is_that_of_water_filling(device):
    power = torch.tensor([2.0], dtype=torch.float64, device=device, requires_grad=True)
    channels = torch.tensor([[[2, 0], [0, 1j]]], dtype=torch.complex128, device=device)
    problem = Problem(channels, power=power, noise=1.0)
    sum_rate(problem, implicit(20)(problem)).backward()
    level = (2 + 1 / 4 + 1) / 2
    assert power.grad.item() == pytest.approx(1 / (level * math.log(2)), rel=1e-5)


def test_it_keeps_the_problem_and_the_precoder_whatever_the_count(device):
    problem, stored = random_problem(3, 4, 3, device=device), []
    problem = problem.replace(**leaves_of(problem))
    with torch.autograd.graph.saved_tensors_hooks(lambda x: stored.append(x) or x, lambda x: x):
        solution = implicit(10).solve(problem)
    assert sum(x.numel() for x in stored) < 3 * problem.channels.numel()
    assert [field.requires_grad for field in solution] == [True, False, False, False, False]


def test_a_loop_goes_on_from_its_last_precoder(device):
    problem = random_problem(3, 4, 3, snr_db=5, device=device)
    last = implicit()(problem.replace(**leaves_of(problem)))
    expected = gradients(implicit(), problem)
    for iterations in (0, 2):
        for name, found in gradients(implicit(iterations), problem, start=last).items():
            assert_near(found, expected[name], 0.01)


def test_a_gradient_does_not_depend_on_the_batch_or_the_losss_scale(monkeypatch, device):
    def mixed(network):
        return network.serving.sum(1).amax(1) > 1

    monkeypatch.setattr(adjoint, "suits_cluster_blocks", mixed)
    parts = [random_problem(3, 4, 3, cluster=size, seed=size, device=device) for size in (1, 2, 3)]
    names = (*FIELDS, "serving")
    batch = Problem(**{name: torch.stack([getattr(p, name) for p in parts]) for name in names})
    together = gradients(implicit(5), batch)
    for index, part in enumerate(parts):
        for name, alone in gradients(implicit(5), part).items():
            assert_near(together[name][index], alone, 1e-6)
    single = parts[1].to(torch.complex64)
    tiny = gradients(lambda problem: 1e-30 * implicit(5)(problem), single)["channels"]
    assert_near(1e30 * tiny, together["channels"][1], 1e-2)


@pytest.mark.filterwarnings("ignore:there is no channel")
@pytest.mark.parametrize("features", [(), FEATURES[:2], FEATURES[3:]], ids=str)
def test_idle_bss_zero_channels_and_zero_weights_give_finite_gradients(
    features, either_preconditioner, device
):
    problem = problem_with(*features, shape=(2, 4, 5, 3), dtype=torch.complex64, device=device)
    problem.serving[0, 0] = problem.power[0, 1] = problem.channels[0, :, 0] = 0
    problem.weights[0, 1] = problem.weights[1] = 0
    if problem.antenna_power is not None:
        problem.antenna_power[0, 2, 0] = 0
    found = gradients(implicit(5), problem)
    assert all(grad.isfinite().all() for grad in found.values()) and found["channels"].any()


def test_torch_func_works_and_a_second_derivative_is_refused(device):
    problem = random_problem(3, 4, 3, device=device)

    def loss(channels):
        return entry_loss(implicit(3)(problem.replace(channels=channels)), (3, 4, 3))

    channels = problem.channels.clone().requires_grad_()
    (first,) = torch.autograd.grad(loss(channels), channels, create_graph=True)
    assert_near(torch.func.grad(loss)(problem.channels), first, 1e-6)
    with pytest.raises(RuntimeError, match="no second derivative"):
        first.abs().sum().backward()


def test_bad_options_are_named():
    with pytest.raises(ValueError, match="backward must be one of unrolled, implicit"):
        WMMSEPrecoder(backward="adjoint")
    with pytest.raises(ValueError, match="use mass=curvature"):
        SymplecticPrecoder(backward="implicit")
