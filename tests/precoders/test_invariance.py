"""What must not change a result: batch mates, units, labels, precision and the iteration count."""

import pytest
import torch
from solver_support import (
    ITERATIVE,
    METHODS,
    OTHER_OBJECTIVES,
    WITH_AUTOGRAD,
    assert_feasible,
    assert_near,
    build,
    gaussian,
    instance,
    random_problem,
    replace,
    true_rate,
)

from ucn_torch import Problem

STEPS = 3


def mixed_batch(device, size=(3, 5, 4)):
    """Four instances, each with another SNR and another number of links."""
    problem = random_problem(2, 2, *size, device=device)
    serving = problem.serving.clone()
    serving[0, 0] = True
    serving[0, 1, 0] = False
    serving[1, 0, :, 1:3] = False
    gain = torch.tensor([[0.1, 1], [3, 10]], device=device)[..., None, None, None]
    return replace(problem, channels=problem.channels * gain, serving=serving)


def assert_same_alone(layer, problem):
    together = layer.solve(problem)
    assert_feasible(problem, together.precoder)
    for index in [(0, 0), (0, 1), (1, 0)]:
        alone = layer.solve(instance(problem, index))
        assert_near(together.precoder[index], alone.precoder, 1e-6)
        assert_near(together.history[index][: len(alone.history)], alone.history, 1e-7)
        assert together.iterations[index] == alone.iterations
        assert together.converged[index] == alone.converged
    return together


@pytest.mark.parametrize("name", WITH_AUTOGRAD)
def test_an_instance_is_the_same_alone_and_in_a_batch(name, device):
    assert_same_alone(build(name, STEPS, device), mixed_batch(device))


@pytest.mark.parametrize("name", ["identity", "curvature", "wmmse"])
@pytest.mark.parametrize("options", [{"start": "random"}, {"starts": 3}], ids=str)
def test_random_starts_do_not_depend_on_the_batch(name, options, device):
    assert_same_alone(build(name, STEPS, **options), mixed_batch(device))


def test_each_instance_stops_on_its_own(device):
    problem = mixed_batch(device, (2, 4, 3))
    problem = replace(problem, noise=100 * problem.noise)
    solution = assert_same_alone(build("curvature", 25, tolerance=1e-3), problem)
    assert len(solution.iterations.unique()) > 1


@pytest.mark.parametrize("name", WITH_AUTOGRAD)
@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.complex128, 1e-7), (torch.complex64, 5e-3)], ids=str
)
def test_units_do_not_matter(name, dtype, tolerance, device):
    problem, layer = random_problem(3, 5, 4, dtype=dtype, device=device), build(name, STEPS, device)
    precoder = layer(problem)
    faint = replace(problem, channels=problem.channels * 1e-9, noise=problem.noise * 1e-18)
    assert_near(layer(faint), precoder, tolerance)
    milliwatts = replace(problem, power=problem.power * 1e3, noise=problem.noise * 1e3)
    assert_near(layer(milliwatts), precoder * 1e3**0.5, tolerance)


@pytest.mark.parametrize("name", ["unrolled_identity", "curvature", "wmmse"])
def test_the_unit_of_the_weights_does_not_matter(name, device):
    problem, layer = random_problem(3, 5, 4, device=device), build(name, STEPS, device)
    for factor in (1e-3, 1e3):
        scaled = replace(problem, weights=problem.weights * factor)
        assert_near(layer(scaled), layer(problem), 1e-6)


def test_the_controller_reaches_the_same_rate_in_any_unit_of_the_weights(device):
    # Its error adds a length to a gradient, so its path does depend on the unit.
    problem, layer = random_problem(3, 5, 4, device=device), build("paper", 100)
    for factor in (1e-3, 1e3):
        scaled = replace(problem, weights=problem.weights * factor)
        assert_near(true_rate(problem, layer(scaled)), true_rate(problem, layer(problem)), 0.01)


@pytest.mark.parametrize("name", METHODS)
def test_the_order_of_users_and_the_antennas_basis_do_not_matter(name, device):
    problem, layer = random_problem(3, 5, 4, device=device), build(name, STEPS, device)
    order, basis = [3, 0, 4, 1, 2], torch.linalg.qr(gaussian(3, 4, 4, seed=1, device=device)).Q
    changed = Problem(
        problem.channels[:, order] @ basis,
        power=problem.power,
        noise=problem.noise[order],
        serving=problem.serving[:, order],
        weights=problem.weights[order],
    )
    assert_near(layer(changed), layer(problem)[:, order] @ basis.conj(), 1e-6)


@pytest.mark.parametrize("name", ITERATIVE)
def test_the_first_iterations_do_not_depend_on_the_count(name, device):
    problem = random_problem(3, 5, 4, device=device)
    short, long = (build(name, count).solve(problem).trajectory for count in (3, 7))
    assert_near(long[:4], short, 1e-12)


@pytest.mark.parametrize(("name", "cluster"), [*((name, 2) for name in METHODS), ("curvature", 3)])
def test_the_fast_products_of_large_networks_agree_with_the_plain_ones(name, cluster, device):
    # From 4,096 coefficients a BS, a CPU takes one product per BS.
    size = (3, 72, 64)
    problem = random_problem(*size, cluster=cluster, snr_db=-5, device=device)
    layer = build(name, 2, device)
    double, single = layer.solve(problem), layer.solve(problem.to(torch.complex64))
    assert_feasible(problem, double.precoder)
    assert_feasible(problem.to(torch.complex64), single.precoder)
    assert_near(double.history[-1], true_rate(problem, double.precoder), 1e-10)
    assert_near(single.history[-1], true_rate(problem, single.precoder), 1e-5)
    assert_near(single.precoder, double.precoder, 2e-3)


@pytest.mark.parametrize("name", ["identity", "curvature", "wmmse"])
def test_a_large_instance_is_the_same_alone_and_in_a_batch(name, device):
    assert_same_alone(build(name, 2), mixed_batch(device, (2, 64, 64)))


@pytest.mark.parametrize("name", WITH_AUTOGRAD)
def test_the_input_is_left_as_it_was(name, device):
    problem, layer = random_problem(3, 5, 4, device=device), build(name, 2, device)
    start = gaussian(3, 5, 4, seed=1, device=device)
    inputs = [start, *vars(problem).values()]
    copies, random_state = [tensor.clone() for tensor in inputs], torch.get_rng_state()
    assert torch.equal(layer(problem, start=start), layer(problem, start=start))
    assert all(map(torch.equal, inputs, copies))
    assert torch.equal(torch.get_rng_state(), random_state)


@pytest.mark.parametrize("name", OTHER_OBJECTIVES)
def test_a_global_optimum_does_not_depend_on_batch_units_or_order(name, device):
    layer, order = build(name, 100), [3, 0, 4, 1, 2]
    problem = random_problem(2, 3, 5, 4, snr_db=20, weights=None, device=device)
    together, first = layer.solve(problem), instance(problem, 0)
    assert_feasible(problem, together.precoder)
    faint = replace(first, channels=first.channels * 1e-9, noise=first.noise * 1e-18)
    fields = {"channels": first.channels[:, order], "serving": first.serving[:, order]}
    for same in first, faint, replace(first, noise=first.noise[order], **fields):
        assert_near(layer.solve(same).history[-1], together.history[0, -1], 2e-3)
