"""`method=custom`: a user's own class or function as a precoder layer."""

import importlib
import inspect
import os
import sys
import traceback
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ucn_torch.precoders.base import Precoder, Solution
from ucn_torch.problem import Problem, flatten_problem, unflatten_problem
from ucn_torch.solvers.core.loop import Callback


class CustomPrecoder(Precoder):
    """Runs the class or function that `target` names, as `module.Name`.

    A class is built with the options and called with the problem; a function is called with both.
    The module is looked for in the current folder first.

    Attributes:
        source_crc: A checksum of the module's file, by which a run notices that it was edited.
    """

    def __init__(self, /, *, target: Any = None, **options: Any) -> None:
        super().__init__()
        found, self._file = _locate(target)
        self.target = target
        self.source_crc = zlib.crc32(Path(self._file).read_bytes()) if self._file else None
        is_class = inspect.isclass(found)
        if not callable(found) or (
            is_class and not any("__call__" in vars(c) for c in found.__mro__)
        ):
            raise TypeError(
                f"{target} must be a function of the problem, or a subclass of ucn_torch.Precoder "
                "with forward(self, problem)"
            )
        _check_options(target, found, () if is_class else (None,), options)
        with _naming_the_line(self._file):
            method = found(**options) if is_class else partial(found, **options)
        self.method = method if isinstance(method, Precoder) else _Call(method, target)
        self.iterations = self.method.iterations
        self.starts = getattr(self.method, "starts", 1)

    def solve(
        self, problem: Problem, *, start: Tensor | None = None, callback: Callback | None = None
    ) -> Solution:
        # A copy, so that code which scales the channels in place is still scored on the real ones.
        tensors, layout = flatten_problem(problem)
        copy = unflatten_problem([tensor.clone() for tensor in tensors], layout)
        # The commands turn autograd off, and the user's method may well need it.
        with torch.enable_grad(), _naming_the_line(self._file):
            solution = self.method.solve(copy, start=start, callback=callback)
        precoder = solution.precoder.detach()
        if precoder.shape != problem.precoder_shape:
            raise ValueError(
                f"{self.target} returned shape {list(precoder.shape)}, but the problem's "
                f"precoder_shape is {list(problem.precoder_shape)}: its leading axes are a batch"
            )
        history, trajectory = solution.history.detach(), solution.trajectory.detach()
        return solution._replace(precoder=precoder, history=history, trajectory=trajectory)


class _Call(Precoder):
    def __init__(self, function: Callable[[Problem], Any], target: str) -> None:
        super().__init__()
        self.function, self._target = function, target

    def forward(self, problem: Problem, *, start: Tensor | None = None) -> Tensor:
        precoder = self.function(problem)
        if precoder is None:
            raise TypeError(f"{self._target} returned nothing; it must return the precoder")
        return torch.as_tensor(precoder, device=problem.channels.device)


def _locate(target: Any) -> tuple[Any, str | None]:
    """Import `target`; return it and its module's file."""
    parts = target.replace(":", ".").split(".") if isinstance(target, str) else []
    if len(parts) < 2 or "py" in parts or not all(part.isidentifier() for part in parts):
        raise ValueError(
            "target must name a class or function as module.Name, such as mine.Matched for "
            f"Matched in mine.py; got {target!r}"
        )
    *path, name = parts
    module_name, folder = ".".join(path), os.getcwd()
    sys.path.insert(0, folder)
    importlib.invalidate_caches()
    try:
        module = importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        if not f"{module_name}.".startswith(f"{error.name}."):
            raise  # one of the user's own imports, whose traceback shows where
        raise ValueError(
            f"cannot import {target}: there is no {'/'.join(path)}.py in {folder}, and no such "
            "module is installed"
        ) from None
    finally:
        # From now on last: the module's later imports work, and it shadows no library's.
        sys.path.remove(folder)
        if folder not in sys.path:
            sys.path.append(folder)
    file = getattr(module, "__file__", None)
    if not hasattr(module, name):
        own = [k for k, v in vars(module).items() if getattr(v, "__module__", "") == module_name]
        raise ValueError(
            f"{file or module_name} has no {name}; it defines {', '.join(own) or 'nothing'}"
        )
    return getattr(module, name), file


def _check_options(
    target: str, found: Any, first: tuple[Any, ...], options: dict[str, Any]
) -> None:
    # nn.Module's own constructor claims to take anything.
    takes_none = inspect.isclass(found) and found.__init__ is torch.nn.Module.__init__
    signature = inspect.Signature() if takes_none else inspect.signature(found)
    try:
        signature.bind(*first, **options)
    except TypeError as error:
        raise ValueError(f"{target}{signature} does not fit its options: {error}") from None


@contextmanager
def _naming_the_line(file: str | None) -> Iterator[None]:
    """A command shows an error in one line, so say where in the user's file it arose."""
    try:
        yield
    except Exception as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
        if frames:
            error.add_note(f"in {frames[-1].filename}, line {frames[-1].lineno}")
        raise
