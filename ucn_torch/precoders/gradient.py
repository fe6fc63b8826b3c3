"""The first-order precoders with a line search."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ucn_torch.precoders.base import RATE_FIELDS
from ucn_torch.precoders.iterative import IterativePrecoder
from ucn_torch.solvers.baselines.gradient import ConjugateGradient, GradientDescent, Nesterov
from ucn_torch.solvers.baselines.starts import gradient_start
from ucn_torch.solvers.core.forms import Choice
from ucn_torch.solvers.core.loop import Stepper
from ucn_torch.solvers.core.network import Network


class _LineSearch:
    """The one form of a gradient method."""

    def __init__(self, kind: Callable[[Network], Stepper[Any]]) -> None:
        self._kind = kind

    def start(self, network: Network) -> Tensor:
        return gradient_start(network)

    def stepper(self, network: Network, start: Tensor) -> Stepper[Any]:
        return self._kind(network)


class _LineSearchPrecoder(IterativePrecoder):
    """Its result carries no gradient: the search makes it jump as the problem changes."""

    _differentiable = False
    _supported = RATE_FIELDS

    def _stepper(self, network: Network) -> Stepper[Any]:
        raise NotImplementedError

    def _forms(self, network: Network) -> Choice[_LineSearch]:
        return [(_LineSearch(self._stepper), None)]


class GDPrecoder(_LineSearchPrecoder):
    """Projected gradient descent with Armijo's search, begun at a Barzilai-Borwein step.

    It takes the options of every iterative precoder. The `auto` start is a tuned RZF.

    Examples:
        >>> GDPrecoder(iterations=5).solve(problem).history.shape
        torch.Size([6])
    """

    def _stepper(self, network: Network) -> GradientDescent:
        return GradientDescent(network)


class NAGDPrecoder(_LineSearchPrecoder):
    """Nesterov's accelerated gradient descent with Armijo's search, restarted if the rate falls.

    It takes the options of every iterative precoder. The `auto` start is a tuned RZF.

    Examples:
        >>> NAGDPrecoder(iterations=5).solve(problem).history.shape
        torch.Size([6])
    """

    def _stepper(self, network: Network) -> Nesterov:
        return Nesterov(network)


class RCGPrecoder(_LineSearchPrecoder):
    """Riemannian conjugate gradient with Armijo's search, after Sun et al., arXiv 2404.07425.

    It moves on the manifold where every BS that has users sends at its limit. It takes the
    options of every iterative precoder. The `auto` start is a tuned RZF.

    Examples:
        >>> power_used(RCGPrecoder()(problem)).round()
        tensor([10., 10., 10.])
    """

    def __init__(
        self,
        *,
        iterations: int = 50,
        start: str = "auto",
        starts: int = 1,
        seed: int = 0,
        tolerance: float | None = None,
    ) -> None:
        super().__init__(
            iterations=iterations, start=start, starts=starts, seed=seed, tolerance=tolerance
        )
        self._set_flags(full_power=True)

    def _stepper(self, network: Network) -> ConjugateGradient:
        return ConjugateGradient(network)
