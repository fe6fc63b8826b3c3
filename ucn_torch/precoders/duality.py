"""What the layers share that find a global optimum by uplink-downlink duality."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from typing import ClassVar

import torch
from torch import Tensor

from ucn_torch._support.checks import check_int, check_number, has_values
from ucn_torch._support.memory import require_memory
from ucn_torch._support.tensors import scale
from ucn_torch._support.torch_internals import is_transformed
from ucn_torch.precoders.base import Precoder, UnsupportedFieldError
from ucn_torch.problem import Problem
from ucn_torch.solvers.core.network import Network
from ucn_torch.solvers.core.scaling import network_of


class DualityPrecoder(Precoder):
    """Solves in double precision, until a bound certifies the result to within `gap`."""

    _differentiable = False
    # Of `rx_antennas` it takes only 1, which `_check_fields` checks.
    _supported = ("antenna_power", "rx_antennas")
    # How messages name the method, and its solution's bound.
    _name: ClassVar[str]
    _bound: ClassVar[str]

    def __init__(self, *, gap: float = 1e-3, iterations: int = 100) -> None:
        super().__init__()
        self.gap = check_number("gap", gap, minimum=1e-6)
        self.iterations = check_int("iterations", iterations)

    def extra_repr(self) -> str:
        return f"gap={self.gap}, iterations={self.iterations}"

    def _check_fields(self, problem: Problem) -> None:
        super()._check_fields(problem)
        if (problem.rx_antennas or 1) > 1:
            raise UnsupportedFieldError(
                f"{type(self).__name__} does not support rx_antennas: with several antennas a user "
                "the problem is not convex; the curvature mass and WMMSE take them"
            )

    def _require_memory(self, problem: Problem) -> None:
        stations, users = problem.serving.shape[-2:]
        antennas, count = problem.channels.shape[-1], problem.batch_shape.numel()
        limits = stations * (1 if problem.antenna_power is None else antennas + 1)
        # Real numbers in the copies of Newton's matrix, of the channels and of the Gram matrices.
        entries = 8 * (2 * users + limits) ** 2 + stations * users * (12 * antennas + 2 * users)
        require_memory(
            8 * count * entries, f"{self._name} for {count} x ({users} users, {limits} limits)"
        )

    def _certified(
        self, problem: Problem, solve: Callable[[Network], tuple[Tensor, ...]]
    ) -> list[Tensor]:
        """Return the fields of `solve`'s result in the problem's batch shape.

        The first is the precoder, which comes back in root watts. The others keep double precision.
        """
        # On small networks, autograd's bookkeeping of views is a fifth of the time.
        plain = has_values(problem.channels) and not is_transformed()
        with torch.inference_mode() if plain else nullcontext():
            network = network_of(problem.to(torch.complex128))
            position, *rest = solve(network)
        precoder = scale(position, network.amplitude).to(problem.channels.dtype)
        batch = problem.batch_shape
        rest = [field.clone().view((*batch, *field.shape[1:])) for field in rest]
        return [precoder.reshape(problem.precoder_shape), *rest]

    def _warn_unless(self, converged: Tensor) -> None:
        if has_values(converged) and (unmet := int((~converged).sum())):
            warnings.warn(
                f"{self._name} did not close gap={self.gap:g} in {self.iterations} iterations on "
                f"{unmet} of {converged.numel()} instances; its {self._bound} still holds",
                stacklevel=1,
            )


def rounding(dtype: torch.dtype) -> float:
    """The share by which a bound is loosened, so that it still holds in `dtype`."""
    return 1e-12 + torch.finfo(dtype).eps
