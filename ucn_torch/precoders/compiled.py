"""A layer under `torch.compile`: its class, options and weights go into one opaque operator."""

import inspect
import re
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ucn_torch import _compile
from ucn_torch.problem import Problem
from ucn_torch.solvers.core.loop import Callback

if TYPE_CHECKING:
    from ucn_torch.precoders.base import Precoder


def register_layer(kind: type["Precoder"]) -> tuple[str, tuple[str, ...]] | None:
    """Return the computation's name, and the options, which the layer keeps under their names.

    The operator rebuilds a user's subclass as our class, and so cannot run one that changes how
    that solves: it gets None.
    """
    ours = next(base for base in kind.__mro__ if _is_ours(base))
    if ours is not kind:
        theirs = [base for base in kind.__mro__ if not issubclass(ours, base)]
        private = {name for base in theirs for name in vars(base) if re.match("_[^_]", name)}
        changes = any(hasattr(ours, name) for name in private - {"_computation"})
        return None if changes else ours._computation  # type: ignore[attr-defined]
    name, parameters = f"{kind.__module__}.{kind.__name__}", inspect.signature(kind).parameters
    _compile.register(name, partial(_solve, kind))
    return name, tuple(key for key, value in parameters.items() if value.kind is value.KEYWORD_ONLY)


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("ucn_torch.")


def solve_as_operator(
    layer: "Precoder", problem: Problem, start: Tensor | None, callback: Callback | None
) -> Any:
    if callback is not None or layer._computation is None:
        reason = "a callback, or a subclass that overrides private members, runs in eager mode"
        eager = torch.compiler.disable(layer._solve_precisely, reason=reason)
        return eager(problem, start, callback)
    (name, option_names), weights = layer._computation, layer._weights()
    options = [(option, getattr(layer, option)) for option in option_names], list(weights)
    others = [*weights.values(), *([] if start is None else [start])]
    blank = layer._blank_solution(problem)
    return type(blank)(*_compile.call(name, problem, others, options, blank))


def _solve(
    kind: type["Precoder"], problem: Problem, others: Sequence[Tensor], options: Any
) -> Sequence[Tensor]:
    arguments, weight_names = options
    layer = kind(**dict(arguments))
    for name, values in zip(weight_names, others, strict=False):
        delattr(layer, name)
        setattr(layer, name, values)
    start = others[-1] if len(others) > len(weight_names) else None
    solution = layer._solve_precisely(problem, start, None)

    def in_full(values: Tensor) -> Tensor:
        """A compiled program's shapes are fixed, even if all instances stop early."""
        missing = layer.iterations + 1 - values.shape[-1]
        return pad(values.reshape(-1, values.shape[-1]), (0, missing), "replicate").view(
            *values.shape[:-1], -1
        )

    history, trajectory = in_full(solution.history), in_full(solution.trajectory)
    return solution._replace(history=history, trajectory=trajectory)
