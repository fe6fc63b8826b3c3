"""What CUDA needs, shown without one: no stray CPU tensor, and no host read in a fixed count."""

import pytest
import torch
from fields_support import FEATURES, problem_with
from solver_support import METHODS, SYMPLECTIC, assert_near, build, random_problem, replace
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from ucn_torch import Problem, select_clusters, sum_rate


class OneDevice(TorchDispatchMode):
    """Rejects an operation on tensors of two devices. Like CUDA, it lets CPU scalars pass."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        if len({tensor.device for tensor in tensors if tensor.ndim or not tensor.is_cpu}) > 1:
            raise RuntimeError(f"{operation} mixes devices")
        return operation(*args, **kwargs or {})


class Operations(TorchDispatchMode):
    """Lists the operations, and counts those for which a GPU would have to wait for the host."""

    def __init__(self):
        super().__init__()
        self.names, self.host_reads = [], 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.names.append(operation.overloadpacket.__name__)
        self.host_reads += self.names[-1] in (
            "_local_scalar_dense",
            "is_nonzero",
            "nonzero",
            "masked_select",
            "_linalg_check_errors",
            "lift_fresh",  # a Python list becomes a tensor, which is then copied to the device
        )
        return operation(*args, **kwargs or {})


class Conversions(TorchFunctionMode):
    """Counts the host reads that dispatch no operation on a CPU."""

    def __init__(self, operations):
        super().__init__()
        self.operations = operations

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.operations.host_reads += function.__name__ in ("tolist", "numpy", "cpu", "__array__")
        return function(*args, **kwargs or {})


def meta_problem():
    channels = torch.empty(2, 2, 3, 2, dtype=torch.complex64, device="meta", requires_grad=True)
    return channels, Problem(channels, power=1, noise=0.1, serving=select_clusters(channels, 1))


def recorded(layer, problem):
    with Operations() as operations, Conversions(operations):
        layer(problem)
    return operations


def test_the_guards_catch_a_stray_tensor_and_a_host_read():
    with pytest.raises(RuntimeError, match="mixes devices"), OneDevice():
        torch.ones(3, device="meta").index_select(0, torch.arange(2))
    for read in (lambda x: bool(x.any()), lambda x: x.tolist(), lambda x: x[[0, 2]]):
        assert recorded(read, torch.ones(3)).host_reads


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in METHODS if name not in ("identity", "unrolled_curvature")),
        ("identity", {"start": "random", "starts": 2, "recompute": True}),
        ("unrolled_curvature", {"iterations": 1}),
        pytest.param("curvature", {"backward": "implicit"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_forward_and_backward_on_the_meta_device(name, options):
    channels, problem = meta_problem()
    layer = build(name, device="meta", **{"iterations": 2} | options)
    with OneDevice():
        solution = layer.solve(problem)
        if name in SYMPLECTIC:
            sum_rate(problem, solution.precoder).sum().backward()
            assert channels.grad.is_meta and channels.grad.shape == channels.shape
    assert all(field.is_meta for field in solution)
    assert solution.precoder.shape == channels.shape


@pytest.mark.parametrize("name", SYMPLECTIC)
def test_more_iterations_read_nothing_more_from_the_device(name, device):
    problem = random_problem(2, 3, 2, device=device)
    few, many = (recorded(build(name, count, device), problem) for count in (1, 3))
    assert len(many.names) > len(few.names) and many.host_reads == few.host_reads


@pytest.mark.parametrize("features", [FEATURES[:1], FEATURES], ids=str)
@pytest.mark.parametrize("name", ["curvature", "curvature_in_turn", "unrolled_curvature"])
def test_nor_do_they_with_the_optional_fields_or_learned_corrections(name, features, device):
    options = {"corrections": True} if name == "unrolled_curvature" else {}
    problems = [problem_with(*features, cluster=size, device=device) for size in (1, 2)]
    if name == "curvature_in_turn":
        # With this many users and antennas, a BS keeps only the most exposed users.
        problems = [problem_with(*features, shape=(2, 80, 48), errors="variance", device=device)]
    for problem in problems:
        few, many = (recorded(build(name, n, device, **options), problem) for n in (1, 2))
        assert len(many.names) > len(few.names) and many.host_reads == few.host_reads


@pytest.mark.parametrize("name", ["identity", "curvature"])
def test_the_number_of_operations_does_not_grow_with_users_or_batch(name, device):
    small, large = (random_problem(*shape, device=device) for shape in [(2, 3, 7, 2), (7, 3, 9, 2)])
    layer = build(name, 2)
    assert len(recorded(layer, large).names) == len(recorded(layer, small).names)


def test_a_random_start_and_the_identity_mass_invert_no_matrix(device):
    problem = random_problem(3, 5, 4, device=device)

    def factorisations(start):
        names = recorded(build("paper", 2, start=start), problem).names
        words = ("cholesky", "solve", "inv", "eig", "svd", "linalg", "lu_")
        return [
            name for name in names if any(word in name for word in words) and "norm" not in name
        ]

    assert factorisations("rzf") and not factorisations("random")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("name", METHODS)
def test_cuda_agrees_with_the_cpu(name):
    problem = random_problem(2, 3, 5, 4)
    assert_near(build(name, 5, "cuda")(problem.to("cuda")).cpu(), build(name, 5)(problem), 1e-7)


def test_a_start_on_another_device_is_named():
    problem = random_problem(2, 3, 2)
    with pytest.raises(ValueError, match="start is on meta, but the channels on cpu"):
        build("identity", 1)(problem, start=problem.channels.to("meta"))


def test_levels_and_masks_follow_the_channels_device():
    problem = random_problem(2, 3, 2)
    moved = replace(problem, channels=problem.channels.to("meta"))
    assert all(field.is_meta for field in vars(moved).values())
