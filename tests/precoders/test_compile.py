"""`torch.compile` gives eager's values and gradients, with its real back end."""

import pytest
import torch
from solver_support import METHODS, assert_near, build, gaussian, random_problem
from torch import nn

from ucn_torch import (
    MaxMinPrecoder,
    Problem,
    SymplecticPrecoder,
    UnrolledPrecoder,
    objective_value,
    receive_combiners,
    select_clusters,
    sinr,
    sum_rate,
)


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


def assert_compiles(function, *inputs, leaves=(), tolerance=1e-5, **options):
    leaves = [*(x for x in inputs if x.requires_grad), *leaves]
    compiled, eager = torch.compile(function, **options)(*inputs), function(*inputs)
    assert_near(compiled, eager, tolerance)
    assert compiled.requires_grad == eager.requires_grad
    if eager.requires_grad:
        found = [
            torch.autograd.grad(value, leaves, materialize_grads=True)
            for value in (compiled, eager)
        ]
        assert found[1][0].any()
        for actual, expected in zip(*found, strict=True):
            assert_near(actual, expected, 10 * tolerance)


class Denoised(nn.Module):
    """A user's model: its own layers before and after ours."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.denoiser = nn.Linear(2, 2)
        self.layer = UnrolledPrecoder.from_pretrained("uma-curvature-5")
        self.fixed = SymplecticPrecoder(mass="curvature")

    def forward(self, channels):
        estimate = torch.view_as_complex(self.denoiser(torch.view_as_real(channels)))
        serving = select_clusters(channels, 1)
        truth = Problem(channels, power=1.0, noise=0.1, serving=serving)
        learned = self.layer(Problem(estimate, power=1.0, noise=0.1, serving=serving))
        together = Problem(channels, power=1.0, noise=0.1)
        return -(sum_rate(truth, learned) + sum_rate(together, self.fixed(together))).sum()


@pytest.mark.slow
def test_a_model_compiles_to_one_graph_with_the_default_back_end(device):
    model, channels = Denoised().to(device), gaussian(3, 2, 4, 3, dtype=torch.complex64)
    channels = channels.to(device).requires_grad_()
    assert_compiles(model, channels, leaves=model.parameters(), tolerance=1e-4, fullgraph=True)


@pytest.mark.slow
def test_every_field_of_a_problem_compiles_with_the_default_back_end(device):
    layer, root = build("curvature", 2), gaussian(2, 3, 4, 4, seed=1, device=device)

    def loss(channels, covariance):
        fields = {"objective": "proportional_fair", "rx_antennas": 2, "antenna_power": 0.3}
        problem = Problem(channels, power=1.0, noise=0.1, error_covariance=covariance, **fields)
        precoder = layer(problem)
        extras = sinr(problem, precoder).sum() + receive_combiners(problem, precoder).real.sum()
        return objective_value(problem, precoder) + 0.01 * extras

    inputs = gaussian(2, 3, 2, 4, device=device), 0.01 * root @ root.mH
    assert_compiles(loss, *(x.requires_grad_() for x in inputs), tolerance=1e-8, fullgraph=True)


@pytest.mark.parametrize("name", [*METHODS, "max_min"])
def test_every_layer_is_one_operator(name, device):
    problem = random_problem(2, 3, 2, cluster=1, device=device)
    layer = MaxMinPrecoder() if name == "max_min" else build(name, 2, device)

    def loss(channels, start):
        changed = Problem(channels, power=1.0, noise=1.0, serving=problem.serving)
        solution = layer.solve(changed, start=start)
        return solution.precoder.real.sum() + solution.history[-1]

    inputs = problem.channels.clone().requires_grad_(), 0.1 * gaussian(2, 3, 2, device=device)
    options = {"fullgraph": True, "backend": "aot_eager"}
    assert_compiles(loss, *inputs, leaves=layer.parameters(), tolerance=1e-9, **options)


def test_a_layer_may_be_built_inside_and_sizes_may_change(device):
    def loss(channels):
        problem = Problem(channels, power=1.0, noise=0.1)
        return sum_rate(problem, SymplecticPrecoder(iterations=2, damping=0.5)(problem)).sum()

    for batch in (2, 3):
        channels = gaussian(batch, 2, 3, 2, device=device).requires_grad_()
        assert_compiles(loss, channels, fullgraph=True, backend="aot_eager")


def test_one_graph_serves_any_sizes_step_sizes_and_powers(device):
    def loss(layer, channels, power):
        problem = Problem(channels, power=power, noise=0.1, rx_antennas=2)
        return sum_rate(problem, layer(problem)).sum()

    compiled = torch.compile(loss, fullgraph=True, dynamic=True, backend="aot_eager")
    # PyTorch gives up on a function after eight graphs.
    for index in range(10):
        layer = build("curvature", 1, step_size=0.5 + index / 16, damping=0.3 + index / 16)
        channels = gaussian(3 + index, 4, 5, 2, 6, device=device).requires_grad_()
        found, expected = (call(layer, channels, 0.2 + index) for call in (compiled, loss))
        assert_near(found, expected, 1e-9)
    assert_near(*(torch.autograd.grad(value, channels)[0] for value in (found, expected)), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("dynamic", [None, True])
def test_options_and_powers_may_change_with_the_default_back_end(dynamic, device):
    def loss(channels, power, step_size):
        problem = Problem(channels, power=power, noise=0.1)
        layer = SymplecticPrecoder(iterations=2, step_size=step_size)
        return sum_rate(problem, layer(problem))

    compiled = torch.compile(loss, fullgraph=True, dynamic=dynamic)
    channels = gaussian(2, 3, 4, device=device)
    for index in range(10):
        arguments = channels, 0.3 + index, 0.1 + index / 64
        assert_near(compiled(*arguments), loss(*arguments), 1e-9)


@pytest.mark.parametrize("name", ["curvature", "wmmse"])
def test_the_implicit_backward_pass_compiles(name, device):
    layer = build(name, 3, backward="implicit")

    def loss(channels):
        return layer(Problem(channels, power=1.0, noise=0.1)).real.sum()

    channels = gaussian(2, 3, 2, device=device).requires_grad_()
    assert_compiles(loss, channels, tolerance=1e-9, fullgraph=True, backend="aot_eager")


def test_a_subclass_that_changes_the_solve_is_not_replaced_by_its_parent(device):
    class Named(SymplecticPrecoder):
        def _describe(self):
            return "mine"

    problem, changed = random_problem(3, 4, 2, device=device), build("curvature_in_turn", 1)
    assert not torch.allclose(changed(problem), build("curvature", 1)(problem))
    assert torch.equal(torch.compile(changed, backend="aot_eager")(problem), changed(problem))
    torch.compiler.reset()
    with pytest.raises(Exception, match="disable"):
        torch.compile(changed, backend="aot_eager", fullgraph=True)(problem)
    layer = Named(iterations=1)
    compiled = torch.compile(layer, backend="aot_eager", fullgraph=True)
    assert torch.equal(compiled(problem), layer(problem))


def test_a_start_that_a_closed_form_ignores_gets_a_gradient_of_zero(device):
    problem, layer = random_problem(2, 3, 2, device=device), build("rzf", 0)
    start = gaussian(2, 3, 2, device=device).requires_grad_()
    compiled = torch.compile(layer, backend="aot_eager", fullgraph=True)
    compiled(problem, start=start).real.sum().backward()
    assert not start.grad.any()


@pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_the_weights_of_forms_not_taken_get_no_gradient(backend, device):
    problem, layer = random_problem(2, 3, 2, device=device), build("unrolled_curvature", 1, device)
    unused = []
    for call in (layer, *[torch.compile(layer, backend=backend, fullgraph=True)] * 2):
        layer.zero_grad()
        sum_rate(problem, call(problem)).backward()
        unused.append([name for name, weight in layer.named_parameters() if weight.grad is None])
    assert unused[0] == unused[1] == unused[2] and 0 < len(unused[0]) < len(layer.state_dict())


def test_the_operators_stay_out_of_cuda_graphs():
    for operator in (torch.ops.ucn_torch.compute, torch.ops.ucn_torch.gradients):
        assert torch.Tag.cudagraph_unsafe in operator.default.tags


def test_changed_options_early_stops_and_callbacks_are_honoured(device):
    problem, layer = random_problem(2, 3, 4, device=device), build("curvature", 60, tolerance=1e-2)
    solve, seen = torch.compile(layer.solve, backend="aot_eager"), []
    compiled, eager = solve(problem), layer.solve(problem)
    assert compiled.iterations == eager.iterations < 60 and len(compiled.history) == 61
    assert compiled.history[-1] == eager.history[-1]
    layer.iterations = 2
    assert torch.equal(solve(problem).precoder, layer(problem))
    solve(problem, callback=seen.append)
    assert seen == [1, 2]


@pytest.mark.slow
def test_an_exported_layer_serves_other_channels_and_masks(device):
    example = random_problem(2, 2, 2, 2, cluster=1, device=device)
    other = random_problem(2, 2, 2, 2, seed=1, device=device)
    other.serving[0, 0, 0] = False
    layer = build("curvature", 1)
    assert_near(torch.export.export(layer, (example,)).module()(other), layer(other), 1e-8)
