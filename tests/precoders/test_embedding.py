"""The symplectic layers inside other models: gradients, and what any nn.Module must allow."""

import copy
import io

import pytest
import torch
from solver_support import (
    UNROLLED,
    assert_near,
    build,
    feasible_point,
    gaussian,
    random_problem,
    replace,
    true_rate,
)
from torch import nn

from ucn_torch import Precoder, Problem, SymplecticPrecoder, UnrolledPrecoder, sum_rate

LAYERS = ("identity", "paper", "curvature", *UNROLLED)
INPUTS = ("channels", "power", "noise", "weights")
QUICK = {"fast_mode": True, "check_undefined_grad": False}


def leaves_of(problem):
    return {name: getattr(problem, name).clone().requires_grad_() for name in INPUTS}


def gradients(layer, problem, start=None):
    """Return the gradients of a loss that, unlike the rate, is not stationary at the solution."""
    leaves = leaves_of(problem)
    problem = replace(problem, **leaves)
    if start is not None:
        start = leaves["start"] = start.clone().requires_grad_()
    target = gaussian(*problem.channels.shape, seed=9).to(problem.channels)
    loss = (layer(problem, start=start) * target).real.sum()
    leaves |= dict(layer.named_parameters())
    found = torch.autograd.grad(loss, list(leaves.values()), materialize_grads=True)
    return dict(zip(leaves, found, strict=True))


class Model(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, channels, serving):
        problem = Problem(channels, power=1.0, noise=1.0, serving=serving)
        return sum_rate(problem, self.layer(problem))


@pytest.mark.parametrize(
    ("name", "cluster"),
    [
        *((name, 1) for name in (*LAYERS, "wmmse")),
        *(
            (name, 2)
            for name in ("curvature", "curvature_in_turn", "wmmse", "rzf", "local_rzf", "mrt")
        ),
    ],
)
@pytest.mark.parametrize("given_start", [False, True], ids=["own start", "given start"])
def test_gradients_match_finite_differences(name, given_start, cluster, device):
    problem = random_problem(2, 3, 3, cluster=cluster, snr_db=3, device=device)
    layer, inputs = build(name, 3, device), list(leaves_of(problem).values())
    if given_start and layer.iterations:
        inputs.append((0.8 * feasible_point(problem)).requires_grad_())

    def solve(channels, power, noise, weights, start=None):
        changed = replace(problem, channels=channels, power=power, noise=noise, weights=weights)
        return layer(changed, start=start)

    found = torch.autograd.grad(solve(*inputs).real.sum(), inputs, materialize_grads=True)
    assert all(grad.any() for grad in (found if layer.iterations else found[:2]))
    assert torch.autograd.gradcheck(solve, inputs, atol=1e-7, rtol=1e-4, **QUICK)


@pytest.mark.parametrize("name", ["gd", "nagd", "rcg", "adam", "lbfgs"])
def test_a_line_search_gives_no_gradient_rather_than_a_wrong_one(name, device):
    problem = random_problem(2, 3, 3, device=device)
    start = feasible_point(problem).requires_grad_()
    solution = build(name, 2).solve(replace(problem, **leaves_of(problem)), start=start)
    assert not any(field.requires_grad for field in solution)


def test_solve_gives_its_start_to_a_users_forward_that_takes_one():
    class Warm(Precoder):
        def forward(self, problem, *, start=None):
            return 0 * problem.channels if start is None else start / 2

    class Cold(Precoder):
        def forward(self, problem):
            return 0 * problem.channels

    problem = random_problem(2, 3, 3)
    start = feasible_point(problem)
    assert torch.equal(Warm().solve(problem, start=start).precoder, start / 2)
    assert not Warm().solve(problem).precoder.any()
    assert not Cold().solve(problem, start=start).precoder.any()


def test_forward_mode_agrees_with_the_backward_pass():
    problem, layer = random_problem(2, 3, 3), build("unrolled_identity", 1)

    def rate(noise):
        return sum_rate(problem, layer(problem.replace(noise=noise)))

    _, slope = torch.func.jvp(rate, (problem.noise,), (torch.ones_like(problem.noise),))
    assert_near(slope, torch.func.grad(rate)(problem.noise).sum(), 1e-6)


def test_vmap_points_to_batch_axes():
    problem, layer = random_problem(2, 2, 3, 3), build("unrolled_identity", 1)
    stacked = {name: torch.stack([value] * 2) for name, value in layer.named_parameters()}
    for function, argument in [
        (lambda channels: layer(Problem(channels, power=1, noise=1)), problem.channels),
        (lambda precoder: sum_rate(problem, precoder), problem.channels),
        (lambda weights: torch.func.functional_call(layer, weights, problem), stacked),
    ]:
        with pytest.raises(TypeError, match="use batch axes"):
            torch.func.vmap(function)(argument)


@pytest.mark.parametrize("name", UNROLLED)
def test_gradients_of_the_learned_parameters_match_finite_differences(name, device):
    problem, layer = random_problem(3, 4, 2, device=device), build(name, 3, device).double()
    parameters = dict(layer.named_parameters())

    def solve(*values):
        return torch.func.functional_call(
            layer, dict(zip(parameters, values, strict=True)), problem
        )

    assert torch.autograd.gradcheck(solve, list(parameters.values()), **QUICK)


@pytest.mark.parametrize("name", LAYERS)
def test_gradients_stay_finite_with_an_idle_bs_a_zero_channel_and_a_user_off(name, device):
    problem = random_problem(3, 5, 3, dtype=torch.complex64, device=device)
    problem.serving[0] = problem.power[1] = problem.channels[:, 0] = problem.weights[1] = 0
    start = feasible_point(problem)
    start[:, 2] = 0
    for given in (None, start):
        found = gradients(build(name, 5, device), problem, given)
        assert all(grad.isfinite().all() for grad in found.values()) and found["channels"].any()


@pytest.mark.parametrize("name", ["identity", "curvature"])
def test_a_large_networks_gradients_agree_in_single_and_double_precision(name, device):
    problem, layer = random_problem(3, 72, 64, snr_db=-10, device=device), build(name, 2)
    single, double = gradients(layer, problem.to(torch.complex64)), gradients(layer, problem)
    for key in INPUTS:
        assert_near(single[key], double[key], 5e-3)


@pytest.mark.parametrize("name", ["identity", "curvature", "unrolled_curvature"])
def test_recomputing_gives_the_same_gradients_and_stores_less(name, device):
    problem, found, stored = random_problem(2, 2, 5, 4, cluster=1, device=device), [], []

    def count(tensor):
        stored[-1] += tensor.numel()
        return tensor

    for recompute in (False, True):
        stored.append(0)
        with torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor):
            found.append(gradients(build(name, 5, device, recompute=recompute), problem))
    for key, grad in found[0].items():
        assert_near(found[1][key], grad, 1e-6)
    assert stored[1] < stored[0] / 2


@pytest.mark.parametrize("mass", ["identity", "curvature"])
@pytest.mark.parametrize("full_power", [False, True])
def test_untrained_layers_equal_the_fixed_solver(mass, full_power, device):
    problem = random_problem(2, 3, 5, 4, device=device)
    layer = UnrolledPrecoder(layers=4, mass=mass, full_power=full_power).to(device)
    fixed = SymplecticPrecoder(iterations=4, mass=mass, full_power=full_power, adaptive=False)
    assert_near(layer(problem), fixed(problem), 1e-9)


@pytest.mark.parametrize("name", UNROLLED)
@pytest.mark.parametrize("value", [-1e4, 1e4])
def test_any_parameters_give_a_valid_schedule(name, value, device):
    problem, layer = (
        random_problem(2, 3, 5, 4, dtype=torch.complex64, device=device),
        build(name, 3, device),
    )
    for parameter in layer.parameters():
        nn.init.constant_(parameter, value)
    step_size, damping = layer.schedule(problem)
    assert step_size.shape == damping.shape == (2, 3)
    assert (step_size > 0).all() and (damping >= 0).all() and (step_size * damping).isfinite().all()
    assert layer.solve(problem).trajectory.isfinite().all()


@pytest.mark.parametrize("name", UNROLLED)
def test_a_few_gradient_steps_raise_the_rate(name, device):
    problem, layer = random_problem(8, 3, 6, 3, device=device), build(name, 2, device)
    optimiser, before = torch.optim.Adam(layer.parameters(), 0.02), layer(problem)
    for _ in range(3):
        optimiser.zero_grad()
        sum_rate(problem, layer(problem)).mean().neg().backward()
        optimiser.step()
    assert true_rate(problem, layer(problem)).mean() > true_rate(problem, before).mean()


@pytest.mark.parametrize("name", ["identity", *UNROLLED])
def test_state_dict_deepcopy_and_to(name, device):
    problem, layer = random_problem(3, 5, 4, device=device), build(name, 1, device)
    precoder, file = layer(problem), io.BytesIO()
    torch.save(layer.state_dict(), file)
    blank = copy.deepcopy(layer)
    for parameter in blank.parameters():
        nn.init.zeros_(parameter)
    assert torch.equal(blank(problem), precoder) == (name not in UNROLLED)
    blank.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(blank(problem), precoder) and torch.equal(layer(problem), precoder)

    assert_near(layer.to(torch.float64)(problem), precoder, 1e-5)
    assert layer(problem.to(torch.complex64)).dtype == torch.complex64
    assert_near(layer.to("cpu")(problem.to("cpu")), precoder.cpu(), 1e-5)


@pytest.mark.parametrize("name", LAYERS)
def test_autocast_and_inference_mode_change_nothing(name, device):
    problem = random_problem(3, 5, 4, dtype=torch.complex64, device=device)
    model, inputs = Model(build(name, 2, device)), (problem.channels, problem.serving)
    rate = model(*inputs)
    with torch.autocast(device.type, dtype=torch.bfloat16):
        assert torch.equal(model(*inputs), rate)
    with torch.inference_mode():
        assert_near(model(*inputs), rate, 1e-6)
