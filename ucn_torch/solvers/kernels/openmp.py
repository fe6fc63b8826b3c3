"""PyTorch's OpenMP runtime, on whose threads the kernels run.

A second pool of threads would fight it for the cores, and Numba's can reset PyTorch's thread count.
"""

import ctypes
import os
from functools import cache
from typing import Any

from ucn_torch._support.torch_internals import extension_library


@cache
def _function(name: str) -> Any:
    try:
        return getattr(ctypes.CDLL(extension_library()), name)
    except (AttributeError, OSError, RuntimeError):
        return None


@cache
def parallel_address() -> int:
    """Return the address of `GOMP_parallel`, or 0 if PyTorch has none."""
    return ctypes.cast(_function("GOMP_parallel"), ctypes.c_void_p).value or 0


def survive_forks() -> None:
    """End the idle threads before each fork: a child would wait forever for its parent's."""
    if hasattr(os, "register_at_fork") and (pause := _function("omp_pause_resource_all")):
        os.register_at_fork(before=lambda: pause(1))
