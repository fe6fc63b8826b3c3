"""The native kernels beside plain PyTorch, and two threads beside one."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import torch

from ucn_torch._support.torch_internals import on_each_operator
from ucn_torch.channels import CellFree
from ucn_torch.experiments.benchmark.cases.measures import (
    SHORT_REPEATS,
    Measurement,
    default_method,
    matmul_timer,
    ratio_text,
    wmmse,
)
from ucn_torch.experiments.benchmark.timing import interleaved_medians, time_curve, warm_up
from ucn_torch.experiments.benchmark.workload import (
    CELL_FREE,
    LARGE_CELL_FREE,
    PAPER,
    SEVEN_CELLS,
    Workload,
    cell_free,
)
from ucn_torch.experiments.machine import plain_path, thread_count
from ucn_torch.experiments.problem_config import ProblemConfig
from ucn_torch.experiments.tables import duration, rounded
from ucn_torch.precoders.base import Precoder
from ucn_torch.precoders.registry import PAPER_METHOD, build_method
from ucn_torch.problem import Problem
from ucn_torch.solvers.kernels import kernel_flops, path_for

_BATCH = 32
_OTHER_SHAPE = cell_free(access_points=50, antennas=3, users=21)
_WITH_PILOTS = CellFree(pilots=10, fading_draws=16)
_MODEL = "uma-curvature-3"
# Multiply-adds for each entry of an operator's result, as a multiple of the last axis of one of
# its arguments: that argument's index, and the multiple.
_MULTIPLY_ADDS = {
    **dict.fromkeys(("mm", "bmm", "mv", "dot", "vdot"), (0, 1)),
    **dict.fromkeys(("addmm", "baddbmm", "addbmm", "addmv"), (1, 1)),
    "linalg_cholesky_ex": (0, 1 / 6),
    "linalg_solve_triangular": (0, 1 / 2),
    "cholesky_solve": (1, 1),
    "cholesky_inverse": (0, 1 / 3),
    "linalg_inv_ex": (0, 1),
}

Setting = Callable[[], AbstractContextManager[None]]


def native(workload: Workload) -> Iterator[Measurement]:
    """Whole solves on both paths, each with its share of the flop rate of a large product."""
    if path_for(workload.device, workload.dtype) != "native":
        yield Measurement("Native kernels", None, text="need a CPU, complex64 and native=true")
        return
    for case, layer, problem in _solves(workload):
        cell = partial(Measurement, case, table="Native kernels")
        rates: dict[Setting, float] = {}
        timers = [_timer(layer, problem, path, rates) for path in (plain_path, nullcontext)]
        plain, fast, per_flop = interleaved_medians(
            [*timers, matmul_timer(workload)], SHORT_REPEATS * workload.repeats
        )
        with plain_path():
            plain_flops = count_flops(layer, problem)
        with torch.no_grad():
            native_flops = kernel_flops(partial(layer, problem))
        for column, seconds, flops in ("Plain", plain, plain_flops), ("Native", fast, native_flops):
            details = {"flops": flops, "matmul_flops_per_second": 1 / per_flop}
            yield cell(seconds, details, column=column, text=duration(seconds))
            share = flops * per_flop / seconds
            yield cell(share, column=f"{column}, of the flop rate", text=f"{share:.0%}")
        yield cell(plain / fast, column="Times faster", text=rounded(plain / fast, 2))
        share = rates[nullcontext] / rates[plain_path]
        yield cell(share, column="Sum rate, of plain", text=f"{share:.2%}")


def threads(workload: Workload) -> Iterator[Measurement]:
    if workload.device.type != "cpu" or (os.cpu_count() or 1) < 2:
        yield Measurement("Two threads over one", None, text="needs a CPU with two cores")
        return
    problems = {
        f"a batch of {_BATCH} drops of {CELL_FREE.name}": (CELL_FREE, _BATCH),
        f"one drop of {PAPER.name}": (PAPER, 1),
    }
    for name, (scenario, drops) in problems.items():
        problem = scenario.on(workload, drops=drops).batch()
        timers = [_timer(default_method(), problem, partial(thread_count, n), {}) for n in (1, 2)]
        one, two = interleaved_medians(timers, SHORT_REPEATS * workload.repeats)
        details = {"seconds": two, "one_thread_seconds": one}
        case = f"Speed-up of two threads over one, {name}"
        yield Measurement(case, one / two, details, text=ratio_text(one / two, two, one))


@torch.no_grad()
def count_flops(layer: Precoder, problem: Problem) -> float:
    """Return the real flops of the matrix products and factorisations that PyTorch runs."""
    flops = []

    def count(operator: Any, arguments: Any, result: Any) -> None:
        if rule := _MULTIPLY_ADDS.get(operator.__name__.partition(".")[0].rstrip("_")):
            result, (index, multiple) = result[0] if isinstance(result, tuple) else result, rule
            each = 8 if result.is_complex() else 2
            flops.append(each * multiple * result.numel() * arguments[index].shape[-1])

    with on_each_operator(count):
        layer(problem)
    return math.fsum(flops)


def _timer(
    layer: Precoder, problem: Problem, setting: Setting, rates: dict[Setting, float]
) -> Callable[[], float]:
    """Warm up, and return what times a solve under `setting` and notes its rate in `rates`."""

    def seconds() -> float:
        with setting():
            curve = time_curve(layer, problem)
        rates[setting] = curve.rates[-1]
        return curve.seconds[-1]

    with setting():
        warm_up(layer, problem)
    return seconds


def _solves(workload: Workload) -> Iterator[tuple[str, Precoder, Problem]]:
    paper, default = PAPER.on(workload).first(), default_method()
    yield f"{PAPER.name}: 5 iterations", default_method(iterations=5), paper
    yield f"The same: `{_MODEL}`", build_method("unrolled", checkpoint=_MODEL), paper
    yield "The same: WMMSE", wmmse(), paper
    yield "The same: the paper's algorithm", build_method(PAPER_METHOD), paper
    two_streams = SEVEN_CELLS.on(workload).first(streams=2)
    yield f"{SEVEN_CELLS.name}, 4 antennas and 2 streams each", default, two_streams
    yield CELL_FREE.name, default, CELL_FREE.on(workload).first()
    for scenario in CELL_FREE, _OTHER_SHAPE:
        batch = scenario.on(workload, drops=_BATCH).batch()
        yield f"A batch of {_BATCH}: {scenario.name}", default, batch
    yield f"{_WITH_PILOTS.fading_draws} fading draws with pilots", default, _draws(workload)
    yield LARGE_CELL_FREE.name, default, LARGE_CELL_FREE.on(workload).first()


def _draws(workload: Workload) -> Problem:
    drop = _WITH_PILOTS.drop(workload.config.seed)
    config = ProblemConfig(power_dbm=CELL_FREE.power_dbm, noise_dbm=CELL_FREE.noise_dbm)
    channels, estimates = drop.read(0, drop.subcarriers), drop.read_estimates(0, drop.subcarriers)
    assert drop.serving is not None
    return config.builder(drop).build(channels, estimates, drop.serving, None).design
