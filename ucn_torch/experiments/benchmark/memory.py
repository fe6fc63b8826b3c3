"""Peak memory: of a solve's tensors, and of a whole process that solves one problem."""

import gc
import itertools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import torch
from torch.profiler import ProfilerActivity, profile

from ucn_torch._support.memory import memory_limit, set_memory_limit
from ucn_torch._support.torch_internals import operators_unrecorded
from ucn_torch.experiments.benchmark.timing import seconds_of
from ucn_torch.precoders.registry import build_method
from ucn_torch.problem import Problem
from ucn_torch.solvers.kernels import path_for, set_native

_SILENT = "6"


class Footprint(NamedTuple):
    """A new process that loads a problem and solves it once. Sizes are resident bytes.

    Attributes:
        imports: what it holds after its imports.
        peak: the most that it holds at any time, with PyTorch's peak on a GPU added.
        seconds: what the solve takes without a warm-up.
    """

    imports: int
    peak: int
    seconds: float


@torch.no_grad()
def peak_tensor_bytes(action: Callable[[], object], device: torch.device) -> int:
    """Return the most bytes that the tensors made by `action` hold at once."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        action()
        return torch.cuda.max_memory_allocated(device) - before
    os.environ.setdefault("KINETO_LOG_LEVEL", _SILENT)
    with (
        _no_collection(),
        profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler,
        operators_unrecorded(),  # recording them too takes four times as long
    ):
        action()
    events = profiler.profiler.kineto_results.events()
    changes = [event for event in events if event.name() == "[memory]"]
    changes.sort(key=lambda event: event.start_ns())
    return max(itertools.accumulate((event.nbytes() for event in changes), initial=0))


@contextmanager
def _no_collection() -> Iterator[None]:
    """Older tensors that were freed meanwhile would lower the peak."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def footprint(method: str, problem: Problem) -> Footprint:
    """Solve `problem` in a new process, since this one's peak holds all that it did before."""
    if sys.platform != "linux":
        raise ValueError(
            "the targets that include a process's memory can be measured only on Linux"
        )
    job = {
        "method": method,
        "fields": vars(problem.to("cpu")),
        "device": str(problem.channels.device),
        "threads": torch.get_num_threads(),
        "memory_limit": memory_limit(),
    }
    kernels = path_for(problem.channels.device, problem.channels.dtype)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "job.pt"
        torch.save(job, path)
        child = subprocess.run(
            [sys.executable, "-m", __name__, path, kernels],
            cwd=Path(__file__).parents[3],  # so that it imports this copy of the package
            capture_output=True,
            text=True,
        )
    if child.returncode:
        cause = child.stderr.strip().rpartition("\n")[2] or f"exit code {child.returncode}"
        raise ChildProcessError(f"the process that measures memory failed: {cause}")
    return Footprint(*json.loads(child.stdout.splitlines()[-1]))


def _resident_bytes(field: str) -> int:
    # Unlike getrusage's, this peak is not inherited from the parent process.
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(f"{field}:"))


def _own_footprint(path: str, kernels: str) -> Footprint:
    set_native(kernels == "native")
    path_for("cpu", torch.complex64)  # loads the kernels, which count as imports
    imports = _resident_bytes("VmRSS")
    job = torch.load(path, weights_only=True)
    torch.set_num_threads(job["threads"])
    set_memory_limit(job["memory_limit"])
    device = torch.device(job["device"])
    problem, layer = Problem(**job["fields"]).to(device), build_method(job["method"])
    seconds = seconds_of(lambda: layer(problem), device)
    on_gpu = torch.cuda.max_memory_allocated(device) if device.type == "cuda" else 0
    return Footprint(imports, _resident_bytes("VmHWM") + on_gpu, seconds)


if __name__ == "__main__":
    print(json.dumps(_own_footprint(*sys.argv[1:])))
