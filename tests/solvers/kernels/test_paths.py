"""Which path a solve takes, and the kernels under threads, forks and unusual installations."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from fields_support import FEATURES, problem_with, true_value
from solver_support import assert_near, build, random_problem

import ucn_torch
from ucn_torch import SymplecticPrecoder, set_native
from ucn_torch.solvers.core.products import user_gram
from ucn_torch.solvers.kernels import kernel_flops, launch, native_kernels, path_for

PACKAGE = Path(ucn_torch.__file__).parent
SOLVE = """
import torch, ucn_torch
from ucn_torch.solvers.kernels import path_for
channels = torch.randn(6, 3, 4, 2, dtype=torch.complex64, generator=torch.manual_seed(0))
problem = ucn_torch.Problem(channels, power=1.0, noise=0.1)
"""
FORMS = ["curvature", "curvature_in_turn", "wmmse", "wmmse_in_turn"]


@pytest.fixture
def launches(monkeypatch):
    """The kernels that run, by name."""
    names, run = [], launch.Kernel.__call__

    def record(self, *arguments, **options):
        names.append(self._name)
        run(self, *arguments, **options)

    path_for("cpu", torch.complex64)
    monkeypatch.setattr(launch.Kernel, "__call__", record)
    yield names
    set_native(True)


@pytest.fixture
def threads(monkeypatch):
    """Sets PyTorch's thread count. Even the smallest kernel then uses them all."""
    before = torch.get_num_threads()
    monkeypatch.setattr(launch, "_THREADED_FLOPS", 0)
    yield torch.set_num_threads
    torch.set_num_threads(before)


def python(code, cwd=PACKAGE.parent, **variables):
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    options = {"capture_output": True, "text": True, "timeout": 1200, "check": False}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=cwd, env=environment | variables, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def single(*shape, **options):
    return random_problem(*shape, dtype=torch.complex64, **options)


def test_only_single_precision_solves_without_gradients_take_the_kernels(launches):
    layer, problem = build("curvature", 2), single(5, 6, 3)
    tracked = problem.replace(channels=problem.channels.clone().requires_grad_())
    layer(problem.to(torch.complex128))
    assert layer(tracked).requires_grad
    assert build("unrolled_curvature", 2)(problem).requires_grad
    with torch.autograd.forward_ad.dual_level():
        dual = torch.autograd.forward_ad.make_dual(problem.channels, problem.channels)
        tangent = torch.autograd.forward_ad.unpack_dual(
            build("mrt", 0)(problem.replace(channels=dual))
        ).tangent
    assert tangent is not None
    set_native(False)
    layer(problem)
    assert not launches and path_for("cpu", torch.complex64) == "plain"
    set_native(True)
    with torch.no_grad():
        layer(tracked)
    assert launches


def test_a_callback_may_solve_with_gradients():
    problem = single(5, 6, 3)
    tracked, found = problem.replace(channels=problem.channels.clone().requires_grad_()), []
    layer = build("curvature", 1)
    layer.solve(problem, callback=lambda _: found.append(layer(tracked)))
    assert found[0].requires_grad


def test_set_native_names_a_wrong_argument():
    with pytest.raises(TypeError, match="set_native's argument must be true or false"):
        set_native("off")


@pytest.mark.parametrize("feature", ["none", *FEATURES])
@pytest.mark.parametrize("name", FORMS)
def test_both_paths_reach_the_same_value(name, feature, launches):
    problem = problem_with(feature, shape=(2, 7, 5, 3), dtype=torch.complex64)
    native = true_value(problem, build(name, 4)(problem))
    assert launches
    set_native(False)
    assert_near(native, true_value(problem, build(name, 4)(problem)), 1e-4)


@pytest.mark.parametrize("has_openmp", [True, False])
@pytest.mark.parametrize("name", FORMS)
def test_the_thread_count_changes_nothing(name, has_openmp, threads, monkeypatch):
    if not has_openmp:
        monkeypatch.setattr(launch, "parallel_address", lambda: 0)
    problem, layer = single(4, 27, 6), build(name, 2)
    threads(1)
    alone = layer(problem)
    threads(3)
    assert_near(layer(problem), alone, 1e-5)
    assert torch.get_num_threads() == 3


def test_several_threads_may_solve_at_once(threads):
    threads(2)
    layer = SymplecticPrecoder(mass="curvature", iterations=3)
    problems = [single(2, 6, 9, 3, seed=seed) for seed in range(4)]
    with ThreadPoolExecutor(4) as pool:
        for problem, found in zip(problems, list(pool.map(layer, problems)), strict=True):
            assert_near(found, layer(problem), 1e-5)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks its workers")
def test_a_forked_worker_solves_on_threads_after_its_parent_has():
    python(
        SOLVE
        + """
import multiprocessing
from ucn_torch.solvers.kernels import launch
launch._THREADED_FLOPS = 0
torch.set_num_threads(2)
layer = ucn_torch.WMMSEPrecoder(iterations=2)
def rate(_): return ucn_torch.sum_rate(problem, layer(problem)).tolist()
before = rate(0)
with multiprocessing.get_context("fork").Pool(2) as pool:
    assert pool.map_async(rate, [0, 1]).get(120) == [before, before]
assert rate(0) == before and torch.get_num_threads() == 2
"""
    )


def test_without_numba_one_warning_says_why_and_the_plain_path_runs():
    done = python(
        "import sys; sys.modules['numba'] = None"
        + SOLVE
        + """
for _ in range(2): assert ucn_torch.sum_rate(problem, ucn_torch.RZFPrecoder()(problem)).min() > 1
assert path_for("cpu", torch.complex64) == "plain"
"""
    )
    assert done.stderr.count("native kernels cannot load") == 1 and "numba" in done.stderr


@pytest.mark.slow
def test_kernels_compile_once_and_need_no_writable_folder(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "ucn_torch", ignore=shutil.ignore_patterns("__pycache__"))
    # A file where a folder would go stops root too.
    blocked = tmp_path / "ucn_torch/solvers/kernels/__pycache__"
    blocked.touch()
    code = SOLVE + "ucn_torch.MRTPrecoder()(problem); print(path_for('cpu', torch.complex64))"
    runs = [
        python(code, tmp_path, NUMBA_CACHE_DIR="", XDG_CACHE_HOME=str(cache))
        for cache in (blocked, tmp_path / "cache", tmp_path / "cache")
    ]
    assert [done.stdout for done in runs] == ["native\n"] * 3
    assert [len(done.stderr.splitlines()) for done in runs] == [1, 1, 0]
    assert "NUMBA_CACHE_DIR" in runs[0].stderr
    assert not list((tmp_path / "cache").rglob("*cholesky*"))


@pytest.mark.slow
def test_no_kernel_reaches_outside_its_arrays():
    """The operators' tests and whole solves, in a build that checks every access."""
    tests = [
        str(Path(__file__).with_name("test_operators.py")),
        f"{__file__}::test_both_paths_reach_the_same_value",
    ]
    python(
        f"""
import numpy as np, pytest
from ucn_torch.solvers.kernels import links, matrices
assert pytest.main(["-q", "-x", "-p", "no:cacheprovider", *{tests}]) == 0

# The checks do fire: on a vector store, and on a scalar read.
rows, short = np.ones((1, 9, 3), np.complex64), np.empty(80, np.complex64)
with pytest.raises(IndexError):
    matrices._row_gram(rows, short, tasks=2, flops=0, scratch=200)
reals, bins = np.ones((1, 4, 2), np.float32), np.zeros((1, 3), np.int64)
with pytest.raises(IndexError):
    links._inner(reals, reals, bins, np.zeros((1, 1), np.float32), tasks=1, flops=0)
""",
        UCN_CHECK_BOUNDS="1",
    )


def test_a_kernels_flops_are_those_of_its_products():
    rows = torch.ones(5, 7, 3, dtype=torch.complex64)

    def gram():
        with native_kernels([rows]):
            user_gram(rows)

    # Half of a Hermitian product, at 8 real flops for each complex multiplication.
    assert kernel_flops(gram) == 5 * 8 * 7 * 7 * 3 / 2


@pytest.mark.parametrize("name", FORMS)
def test_a_cpu_problem_is_solved_there_whatever_the_default_device(name):
    problem, layer = single(9, 12, 3), build(name, 2)
    expected = layer(problem)
    with torch.device("meta"):
        assert torch.equal(layer(problem), expected)
