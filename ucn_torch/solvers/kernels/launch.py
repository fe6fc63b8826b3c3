"""Compiling a kernel, caching its machine code, and running its tasks on PyTorch's threads."""

import hashlib
import os
import platform
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic, register_jitable
from torch import Tensor

from ucn_torch.solvers.kernels.openmp import parallel_address
from ucn_torch.solvers.kernels.simd import CHECKED, VECTOR_BYTES, Emitter, Pointer

# Kernels allocate nothing, so they need no reference counts, over which threads would contend.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "boundscheck": CHECKED}
# Sums may be reordered, so that their loops are vectorised. NaN and infinity keep their meaning.
_OPTIONS["fastmath"] = {"reassoc", "contract"}
# With fewer flops, waking the other threads costs more than it saves.
_THREADED_FLOPS = 600_000
_CACHE_LINE = 64
# The bits of x86's control register that flush denormal numbers to zero. They are slow.
_FLUSH_DENORMALS = 0x8040
_INT, _INT32, _BYTES = ir.IntType(64), ir.IntType(32), ir.IntType(8).as_pointer()
_COUNTERS: list[list[float]] = []

routine = register_jitable(**_OPTIONS)
inline_routine = register_jitable(forceinline=True, **_OPTIONS)


def array(tensor: Tensor, *shape: int) -> np.ndarray:
    """Return a tensor as a contiguous array, on the same memory if it is contiguous.

    It is broadcast to `shape`, or refused: a kernel trusts its arguments' sizes to agree.
    """
    if shape and tensor.shape != shape:
        tensor = tensor.expand(shape)
    try:
        return tensor.contiguous().numpy()
    except RuntimeError:
        # It is a lazy conjugate, or a parameter. Forcing costs three more operators.
        return tensor.contiguous().numpy(force=True)


def lanes_of(values: np.ndarray) -> int:
    """Return the lanes of a vector in the precision of these complex numbers."""
    return 2 * VECTOR_BYTES // values.itemsize


class Kernel:
    """Runs `body(task, scratch, *arguments)` for tasks that write to separate memory.

    The first argument is an array in the kernel's precision. `scratch` points at a thread's own
    vectors. Which thread takes a task does not change its result.
    """

    def __init__(self, body: Callable[..., None]) -> None:
        self._name = body.__name__
        self._body = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(body)
        self._entries: dict[np.dtype, Any] = {}

    def __call__(
        self,
        *arguments: Any,
        tasks: int,
        flops: float = 0,
        other: float = 0,
        scratch: int = 0,
        phases: int = 1,
    ) -> None:
        """Run `phases` sets of `tasks`, numbered through. Each set ends before the next begins.

        `flops` are those of its products and factorisations, and `other` stands for as many as
        would take the time of its other work. `scratch` is a thread's number of vectors.
        """
        for counts in _COUNTERS:
            counts.append(flops)
        if not tasks:
            return
        dtype = arguments[0].dtype
        entry = self._entries.get(dtype) or self._entries.setdefault(dtype, self._entry(dtype))
        threads = thread_count((flops + other) / phases) if tasks > 1 else 1
        size = (2 * VECTOR_BYTES * scratch + _CACHE_LINE) // dtype.itemsize
        memory, openmp = np.empty((threads, size), dtype), parallel_address()
        if threads == 1 or openmp:
            failed = entry(0, tasks, phases, memory, openmp, arguments)
        else:
            failed = _on_python_threads(entry, tasks, phases, memory, arguments)
        if failed:
            raise IndexError(f"the kernel {self._name} reached outside its arrays")

    def _entry(self, dtype: np.dtype) -> Any:
        # Numba cannot cache a closure, and processes that add to one function's cache can clash.
        scope = {"__name__": __name__, "_run_tasks": _run_tasks, "_BODY": self._body}
        function = FunctionType(_entry_point.__code__, scope)
        function.__qualname__ = f"{self._name}_{dtype}"
        entry = numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
        if (folder := _cache_folder()) is not None:
            with _numba_setting("CACHE_DIR", str(folder)):
                entry.enable_caching()
        return entry


@contextmanager
def _numba_setting(name: str, value: Any) -> Iterator[None]:
    """Change a setting for our own functions alone: the lock keeps other compilations out."""
    with global_compiler_lock:
        theirs = getattr(numba.config, name)
        setattr(numba.config, name, value)
        try:
            yield
        finally:
            setattr(numba.config, name, theirs)


@contextmanager
def counting_flops() -> Iterator[list[float]]:
    """Yield a list that gets the `flops` of each kernel that runs."""
    _COUNTERS.append([])
    try:
        yield _COUNTERS[-1]
    finally:
        _COUNTERS.pop()


def thread_count(flops: float) -> int:
    # All threads or one: OpenMP would end the rest, and PyTorch would have to start them again.
    return torch.get_num_threads() if flops >= _THREADED_FLOPS else 1


def _on_python_threads(entry: Any, tasks: int, phases: int, memory: Any, arguments: Any) -> int:
    """For a PyTorch without OpenMP. These threads are slower to wake."""
    ends = np.arange(len(memory) + 1) * tasks // len(memory)

    def run(first: int, last: int, own: np.ndarray) -> int:
        return entry(int(first), int(last), 1, own[None], 0, arguments)

    with ThreadPoolExecutor(len(memory)) as pool:
        shares = (ends + phase * tasks for phase in range(phases))
        return sum(sum(pool.map(run, share, share[1:], memory)) for share in shares)


_BODY: Any = None


def _entry_point(
    first: int, last: int, phases: int, memory: np.ndarray, openmp: int, arguments: Any
) -> int:
    failed = 0
    for phase in range(phases):
        done = phase * (last - first)
        failed += _run_tasks(_BODY, done + first, done + last, memory, openmp, arguments)
    return failed


@intrinsic
def _run_tasks(
    _: Any, body: Any, first: Any, last: Any, memory: Any, openmp: Any, arguments: Any
) -> Any:
    """Run the tasks on a thread for each row of `memory`. Return 1 if one of them failed."""
    _announce()
    scratch = Pointer(getattr(memory.dtype, "underlying_float", memory.dtype), "vectors")
    kinds = (types.intp, scratch, *arguments)
    # Numba optimises each routine anew in each of its callers. Once, in the entry point, is enough.
    with _numba_setting("OPT", type(numba.config.OPT)(0)):
        body.dispatcher.compile(kinds)
    compiled = body.dispatcher.overloads[kinds]

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
        _, first, last, rows, openmp, shared = values
        rows = context.make_array(memory)(context, builder, rows)
        threads, size = cgutils.unpack_tuple(builder, rows.shape)
        chunk = builder.sdiv(builder.sub(last, first), builder.mul(threads, _INT(16)))
        fields = (
            first,
            builder.ptrtoint(rows.data, _INT),
            _INT(0),
            last,
            builder.add(chunk, _INT(1)),
            builder.mul(size, rows.itemsize),
            shared,
        )
        state = cgutils.alloca_once_value(builder, cgutils.make_anonymous_struct(builder, fields))
        context.add_linking_libs([compiled.library])
        worker = _worker(context, builder.module, compiled, state.type)
        data = builder.bitcast(state, _BYTES)
        with builder.if_else(builder.icmp_signed(">", threads, _INT(1))) as (team, alone):
            with team:
                kind = ir.FunctionType(ir.VoidType(), [worker.type, _BYTES, _INT32, _INT32])
                parallel = builder.inttoptr(openmp, kind.as_pointer())
                builder.call(parallel, [worker, data, builder.trunc(threads, _INT32), _INT32(0)])
            with alone:
                builder.call(worker, [data])
        return builder.load(cgutils.gep_inbounds(builder, state, 0, 2))

    return types.intp(body, first, last, memory, openmp, arguments), lower


def _worker(context: Any, module: ir.Module, compiled: Any, state_type: ir.Type) -> ir.Function:
    """Write what each thread runs: take scratch memory, then tasks until none is left."""
    worker = ir.Function(module, ir.FunctionType(ir.VoidType(), [_BYTES]), "worker")
    worker.linkage = "internal"
    builder = ir.IRBuilder(worker.append_basic_block())
    state = builder.bitcast(worker.args[0], state_type)
    next_task, next_memory, failed, *constants = (
        cgutils.gep_inbounds(builder, state, 0, field) for field in range(7)
    )
    last, chunk, size, shared = map(builder.load, constants)
    start = builder.atomic_rmw("add", next_memory, size, "monotonic")
    aligned = builder.and_(builder.add(start, _INT(_CACHE_LINE - 1)), _INT(-_CACHE_LINE))
    kind = compiled.signature.args[1]
    reals = builder.sdiv(builder.sub(size, _INT(_CACHE_LINE)), _INT(kind.vector.real.bitwidth // 8))
    scratch = Emitter(context, builder, kind.vector).pointer(
        kind, builder.inttoptr(aligned, _BYTES), reals
    )
    restore = _flush_denormals(builder)
    take, work, done = (worker.append_basic_block() for _ in range(3))
    builder.branch(take)
    builder.position_at_end(take)
    first = builder.atomic_rmw("add", next_task, chunk, "monotonic")
    builder.cbranch(builder.icmp_signed("<", first, last), work, done)
    builder.position_at_end(work)
    end = builder.add(first, chunk)
    end = builder.select(builder.icmp_signed("<", end, last), end, last)
    with cgutils.for_range(builder, end, start=first) as loop:
        values = [loop.index, scratch, *cgutils.unpack_tuple(builder, shared)]
        status, _ = context.call_internal_no_propagate(
            builder, compiled.fndesc, compiled.signature, values
        )
        with builder.if_then(status.is_error, likely=False):
            builder.store(_INT(1), failed)
    builder.branch(take)
    builder.position_at_end(done)
    restore()
    builder.ret_void()
    return worker


def _flush_denormals(builder: ir.IRBuilder) -> Callable[[], Any]:
    """Switch denormals off on x86. Return a function that writes the switch back."""
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return lambda: None

    def call(name: str, register: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [_BYTES])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{name}")
        builder.call(function, [builder.bitcast(register, _BYTES)])

    theirs, ours = builder.alloca(_INT32), builder.alloca(_INT32)
    call("stmxcsr", theirs)
    builder.store(builder.or_(builder.load(theirs), _INT32(_FLUSH_DENORMALS)), ours)
    call("ldmxcsr", ours)
    return lambda: call("ldmxcsr", theirs)


@cache
def _cache_folder() -> Path | None:
    """Return a writable folder for this source and processor, if there is one.

    Numba's own cache does not notice a change in a file that a kernel calls into.
    """
    package = Path(__file__).parent
    source = b"".join(path.read_bytes() for path in sorted(package.glob("*.py")))
    build = f"{CHECKED} {numba.__version__} {binding.get_host_cpu_name()}"
    name = hashlib.sha256(source + build.encode()).hexdigest()[:16]
    user = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for parent in (numba.config.CACHE_DIR or user, package / "__pycache__"):
        with suppress(OSError):
            folder = Path(parent, "ucn_torch", name)
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


@cache
def _announce() -> None:
    kept = "once" if _cache_folder() else "set NUMBA_CACHE_DIR to a writable folder to keep them"
    print(f"Compiling the native kernels that this solve needs ({kept}).", file=sys.stderr)
