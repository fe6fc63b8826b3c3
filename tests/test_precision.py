"""Results do not depend on the caller's TF32 setting or default dtype. TF32 is imitated."""

import threading

import pytest
import torch
from fields_support import FEATURES, problem_with
from solver_support import METHODS, assert_near, build, random_problem
from torch.utils._python_dispatch import TorchDispatchMode

from ucn_torch import Problem, sum_rate
from ucn_torch.solvers.core.products import regularised_cholesky

PRODUCTS = ("mm", "bmm", "addmm", "baddbmm")


def to_ten_bits(value):
    if not torch.is_tensor(value) or value.dtype not in (torch.float32, torch.complex64):
        return value
    dense = value.resolve_conj().contiguous()
    bits = (torch.view_as_real(dense) if dense.is_complex() else dense).view(torch.int32)
    rounded = ((bits + 0x1000) & ~0x1FFF).view(torch.float32)
    return torch.view_as_complex(rounded) if dense.is_complex() else rounded


class TF32(TorchDispatchMode):
    """Rounds the inputs of each product as a GPU would, if TF32 is on at that call."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        is_on = torch.backends.cuda.matmul.fp32_precision == "tf32"
        if is_on and operation.overloadpacket.__name__ in PRODUCTS:
            args = [to_ten_bits(value) for value in args]
        return operation(*args, **kwargs or {})


@pytest.fixture
def restored():
    yield
    torch.set_float32_matmul_precision("highest")
    torch.backends.cuda.matmul.fp32_precision = torch.backends.mkldnn.matmul.fp32_precision = "none"
    torch.set_default_dtype(torch.float32)


def rate_and_gradient(layer, problem):
    channels = problem.channels.clone().requires_grad_()
    problem = problem.replace(channels=channels)
    with TF32():
        rate = sum_rate(problem, layer(problem))
        rate.backward()
    return rate, channels.grad


def test_the_imitation_spoils_an_unprotected_product(restored):
    matrix = random_problem(1, 8, 8, dtype=torch.complex64).channels[0]
    exact = matrix @ matrix
    torch.set_float32_matmul_precision("high")
    with TF32():
        assert (matrix @ matrix - exact).norm() > 1e-4 * exact.norm()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in ("curvature", "curvature_in_turn", "wmmse", "identity", "rzf")),
        ("unrolled_curvature", {"recompute": True}),
    ],
    ids=str,
)
def test_tf32_changes_neither_the_rate_nor_its_gradient(name, options, restored):
    problem = random_problem(3, 6, 4, snr_db=40, dtype=torch.complex64)
    layer = build(name, 3, **options)
    exact = rate_and_gradient(layer, problem)
    torch.set_float32_matmul_precision("high")
    assert all(map(torch.equal, rate_and_gradient(layer, problem), exact))
    assert torch.get_float32_matmul_precision() == "high"
    assert torch.backends.cuda.matmul.fp32_precision == "tf32"


def test_the_newer_setting_is_put_back_after_an_error_too(restored):
    def interrupt(iteration):
        assert torch.backends.cuda.matmul.fp32_precision == "ieee"
        raise KeyboardInterrupt

    torch.backends.cuda.matmul.fp32_precision = "tf32"
    with pytest.raises(KeyboardInterrupt):
        build("curvature", 2).solve(random_problem(2, 3, 2), callback=interrupt)
    assert torch.backends.cuda.matmul.fp32_precision == "tf32"


class Interrupting(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation.overloadpacket.__name__ in PRODUCTS:
            raise KeyboardInterrupt
        return operation(*args, **kwargs or {})


@pytest.mark.parametrize("backward", ["unrolled", "implicit"])
def test_an_interrupted_backward_pass_leaves_the_setting_and_the_guard(backward, restored):
    problem = random_problem(3, 6, 4, snr_db=40, dtype=torch.complex64)
    layer = build("curvature", 3, backward=backward)
    exact = rate_and_gradient(layer, problem)
    torch.set_float32_matmul_precision("high")
    precoder = layer(problem.replace(channels=problem.channels.clone().requires_grad_()))
    with pytest.raises(KeyboardInterrupt) as kept, Interrupting():
        precoder.real.sum().backward()
    assert kept.traceback and torch.get_float32_matmul_precision() == "high"
    torch.set_float32_matmul_precision("high")
    assert all(map(torch.equal, rate_and_gradient(layer, problem), exact))
    assert torch.get_float32_matmul_precision() == "high"


@pytest.mark.parametrize("chosen", ["before", "meanwhile"])
def test_a_graph_is_guarded_while_another_thread_solves(chosen, restored):
    problem = random_problem(3, 6, 4, snr_db=40, dtype=torch.complex64)
    layer, meeting = build("curvature", 3), threading.Barrier(2, timeout=60)
    _, exact = rate_and_gradient(layer, problem)
    if chosen == "before":
        torch.set_float32_matmul_precision("high")
    options = {"callback": lambda _: (meeting.wait(), meeting.wait())}
    other = threading.Thread(target=build("curvature", 1).solve, args=[problem], kwargs=options)
    other.start()
    meeting.wait()
    if chosen == "meanwhile":
        torch.set_float32_matmul_precision("high")
    channels = problem.channels.clone().requires_grad_()
    with TF32():
        rate = sum_rate(changed := problem.replace(channels=channels), layer(changed))
        meeting.wait()
        other.join()
        assert torch.get_float32_matmul_precision() == "high"
        rate.backward()
    assert torch.equal(channels.grad, exact)


def test_a_failed_factorisation_gives_the_diagonals_factor():
    matrices = torch.tensor([[[4, 9], [9, 1]], [[4, 1], [1, 1]]], dtype=torch.complex128)
    factors = regularised_cholesky(matrices.clone(), 0.0)
    assert_near(factors[0], torch.tensor([[2.0, 0], [0, 1]]), 1e-9)
    assert_near(factors[1].mH @ factors[1], matrices[1], 1e-9)


@pytest.mark.parametrize("name", ["curvature", "curvature_in_turn", "wmmse", "wmmse_in_turn"])
def test_a_solver_survives_when_every_factorisation_fails(name, monkeypatch):
    def fail(matrix, upper):
        return torch.full_like(matrix, torch.nan), torch.ones(matrix.shape[:-2], dtype=torch.int32)

    monkeypatch.setattr(torch.linalg, "cholesky_ex", fail)
    problem = random_problem(3, 5, 4, dtype=torch.complex64)
    solution = build(name, 3).solve(problem)
    assert solution.precoder.isfinite().all() and (solution.history > 0).all()
    assert_near(solution.history[-1], sum_rate(problem, solution.precoder), 1e-5)


@pytest.mark.parametrize("name", [*METHODS, "curvature_in_turn"])
def test_the_default_dtype_does_not_matter(name, restored):
    problems = [random_problem(2, 3, 4, dtype=torch.complex64)]
    problems.append(Problem(problems[0].channels.view(1, 12, 2), power=1.0, noise=1.0))
    if "curvature" in name:
        problems.append(problem_with(*FEATURES, dtype=torch.complex64))
    layer = build(name, 3)
    expected = [layer(problem) for problem in problems]
    torch.set_default_dtype(torch.float64)
    for problem, precoder in zip(problems, expected, strict=True):
        assert torch.equal(layer(problem.replace()), precoder)
