"""Computations on a `Problem` as one operator, which `torch.compile` calls and does not look into.

Inductor loses the solvers' conjugates, and takes minutes over their loops. The
operator's backward pass computes the result again, this time with autograd.
"""

import operator
from ast import literal_eval
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from ucn_torch._support.torch_internals import eager_dispatch, is_exporting
from ucn_torch.problem import Problem, flatten_problem, unflatten_problem

# From a problem, further tensors and options that are Python literals, to tensors.
Computation = Callable[[Problem, Sequence[Tensor], Any], Sequence[Tensor]]

_COMPUTATIONS: dict[str, Computation] = {}
# The hook of each weight that is about to get zeros in place of no gradient.
_DROPPING = WeakIdKeyDictionary()


def register(name: str, computation: Computation) -> None:
    _COMPUTATIONS[name] = computation


def is_compiled() -> bool:
    """Whether `torch.compile` is tracing. An exported program must hold plain operators."""
    return torch.compiler.is_dynamo_compiling() and not is_exporting()


def call(
    name: str, problem: Problem, others: Sequence[Tensor], options: Any, blanks: Sequence[Tensor]
) -> list[Tensor]:
    """Run a registered computation, whose results have the shapes and types of `blanks`."""
    fields, layout = flatten_problem(problem)
    numbers: list[Tensor] = []
    request = _written((name, len(fields), layout, options), numbers)
    return torch.ops.ucn_torch.compute(request, numbers, [*fields, *others], list(blanks))


def _written(value: Any, numbers: list[Tensor]) -> str:
    """Return `value` as a Python literal, with `...` for each float, which goes into `numbers`.

    One compiled graph then serves every step size, and a trace's symbols never reach the text.
    """
    if isinstance(value, list | tuple):
        items = "".join([_written(item, numbers) + "," for item in value])
        return f"[{items}]" if isinstance(value, list) else f"({items})"
    if isinstance(value, float):
        numbers.append(torch.ones((), dtype=torch.float64, device="cpu") * value)
        return "..."
    # A whole number sets shapes or counts, so the graph is specialised to it.
    is_count = isinstance(value, int) and not isinstance(value, bool)
    return repr(operator.index(value) if is_count else value)


def _filled(value: Any, numbers: Iterator[Tensor]) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(_filled(item, numbers) for item in value)
    return next(numbers).item() if value is ... else value


def _run(request: str, numbers: list[Tensor], inputs: list[Tensor]) -> Sequence[Tensor]:
    name, count, layout, options = _filled(literal_eval(request), iter(numbers))
    return _COMPUTATIONS[name](unflatten_problem(inputs[:count], layout), inputs[count:], options)


def _own_copy(tensor: Tensor) -> Tensor:
    """An operator's results share no memory, and have the strides that it promised."""
    return tensor.detach().resolve_conj().clone(memory_format=torch.contiguous_format)


def _like(tensors: list[Tensor]) -> list[Tensor]:
    return [tensor.new_empty(tensor.shape) for tensor in tensors]


# The operators read values from the device, which a CUDA graph cannot capture.
_TAGS = (torch.Tag.cudagraph_unsafe,)


@torch.library.custom_op("ucn_torch::compute", mutates_args=(), tags=_TAGS)
def _compute(
    request: str, numbers: list[Tensor], inputs: list[Tensor], blanks: list[Tensor]
) -> list[Tensor]:
    with eager_dispatch(), torch.no_grad():
        return [_own_copy(result) for result in _run(request, numbers, inputs)]


@torch.library.custom_op("ucn_torch::gradients", mutates_args=(), tags=_TAGS)
def _gradients(
    request: str,
    numbers: list[Tensor],
    inputs: list[Tensor],
    wanted: list[int],
    upstream: list[Tensor],
) -> list[Tensor]:
    with eager_dispatch(), torch.enable_grad():
        copies = [tensor.detach().requires_grad_(i in wanted) for i, tensor in enumerate(inputs)]
        pairs = zip(_run(request, numbers, copies), upstream, strict=True)
        found: Sequence[Tensor | None] = [None] * len(wanted)
        if reached := [pair for pair in pairs if pair[0].requires_grad]:
            results, weights = zip(*reached, strict=True)
            leaves = [copies[index] for index in wanted]
            found = torch.autograd.grad(results, leaves, weights, allow_unused=True)
        return [
            _no_gradient(inputs[index]) if gradient is None else _own_copy(gradient)
            for index, gradient in zip(wanted, found, strict=True)
        ]


def _no_gradient(tensor: Tensor) -> Tensor:
    """A compiled graph must return zeros where eager mode has None. A weight then drops them.

    Otherwise AdamW would decay the weights of the forms that a solve did not take.
    """

    def drop_zeros(weight: Tensor) -> None:
        _DROPPING.pop(weight).remove()
        if weight.grad is not None and not weight.grad.any():
            weight.grad = None

    if isinstance(tensor, nn.Parameter) and tensor not in _DROPPING:
        _DROPPING[tensor] = tensor.register_post_accumulate_grad_hook(drop_zeros)
    return tensor.new_zeros(tensor.shape)


def _remember(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    ctx.request, numbers, tensors, blanks = inputs
    ctx.wanted = [index for index, tensor in enumerate(tensors) if tensor.requires_grad]
    ctx.numbers, ctx.blanks = len(numbers), len(blanks)
    ctx.save_for_backward(*numbers, *tensors)


def _backward(ctx: Any, upstream: list[Tensor]) -> tuple[Any, ...]:
    saved = list(ctx.saved_tensors)
    numbers, inputs = saved[: ctx.numbers], saved[ctx.numbers :]
    found = torch.ops.ucn_torch.gradients(ctx.request, numbers, inputs, ctx.wanted, upstream)
    by_index = dict(zip(ctx.wanted, found, strict=True))
    gradients = [by_index.get(index) for index in range(len(inputs))]
    return None, [None] * ctx.numbers, gradients, [None] * ctx.blanks


_compute.register_fake(lambda request, numbers, inputs, blanks: _like(blanks))
_gradients.register_fake(
    lambda request, numbers, inputs, wanted, _: _like([inputs[index] for index in wanted])
)
_compute.register_autograd(_backward, setup_context=_remember)
