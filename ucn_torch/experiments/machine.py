"""The device, threads, kernels and memory limit of a command."""

import os
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from hydra.core.utils import env_override

from ucn_torch._support.checks import check_flag, check_int
from ucn_torch._support.memory import memory_limit, set_memory_limit
from ucn_torch.solvers.kernels import set_native


def choose_device(name: str) -> torch.device:
    """Return the device for `auto`, `cpu`, `cuda` or `cuda:N`; a missing one is an error."""
    if not isinstance(name, str) or not re.fullmatch(r"auto|cpu|cuda(:(0|[1-9]\d?))?", name):
        raise ValueError(f"device must be auto, cpu, cuda or cuda:N; got {name!r}")
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    device = torch.device(name)
    if device.type == "cuda":
        count = torch.cuda.device_count() if torch.cuda.is_available() else 0
        if (device.index or 0) >= count:
            raise ValueError(
                f"device={name} is not available: PyTorch {torch.__version__} finds "
                f"{count or 'no'} CUDA device{'' if count == 1 else 's'}; use device=auto"
            )
    return device


def clock(device: torch.device) -> float:
    """Return the time once the device has finished all the work it was given."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()


@contextmanager
def use_machine(options: Mapping[str, Any]) -> Iterator[torch.device]:
    """Apply the options of `conf/command.yaml` for the block, and yield the device."""
    device, limit, threads = choose_device(options["device"]), memory_limit(), options["threads"]
    try:
        set_memory_limit(options["memory_limit_gib"])
        with (
            thread_count(None if threads is None else check_int("threads", threads, 1)),
            _deterministic(check_flag("deterministic", options["deterministic"])),
            nullcontext() if check_flag("native", options["native"]) else plain_path(),
        ):
            yield device
    finally:
        set_memory_limit(limit)


@contextmanager
def thread_count(count: int | None) -> Iterator[None]:
    """Use `count` threads in the block, if it is given, and afterwards as many as before."""
    before = torch.get_num_threads()
    try:
        if count is not None:
            torch.set_num_threads(count)
        yield
    finally:
        if torch.get_num_threads() != before:
            torch.set_num_threads(before)


@contextmanager
def plain_path() -> Iterator[None]:
    """Turn the native kernels off for the block, and then back on."""
    set_native(False)
    try:
        yield
    finally:
        set_native(True)


@contextmanager
def _deterministic(wanted: bool) -> Iterator[None]:
    if not wanted or torch.are_deterministic_algorithms_enabled():
        yield
        return
    # cuBLAS reads this when it starts, and repeats its sums only with a fixed workspace.
    workspace = os.environ.get("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    # An operator with no repeatable version is named in a warning, and the run goes on.
    torch.use_deterministic_algorithms(True, warn_only=True)
    try:
        with env_override({"CUBLAS_WORKSPACE_CONFIG": workspace}):
            yield
    finally:
        torch.use_deterministic_algorithms(False)
