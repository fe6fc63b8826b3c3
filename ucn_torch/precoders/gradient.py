"""The first-order precoders with a line search."""

from torch import Tensor

from ucn_torch.baselines.gradient import ConjugateGradient, GradientDescent, Nesterov
from ucn_torch.baselines.starts import gradient_start
from ucn_torch.core.network import Network
from ucn_torch.precoders.iterative import IterativePrecoder


class _LineSearchPrecoder(IterativePrecoder):
    def _own_start(self, network: Network) -> Tensor:
        return gradient_start(network)


class GDPrecoder(_LineSearchPrecoder):
    """Projected gradient descent with Armijo's search, begun at a Barzilai-Borwein step.

    It takes the options of every iterative precoder. The `auto` start is a tuned RZF.
    """

    def _stepper(self, network: Network) -> GradientDescent:
        return GradientDescent(network)


class NAGDPrecoder(_LineSearchPrecoder):
    """Nesterov's accelerated gradient descent with Armijo's search, restarted if the rate falls.

    It takes the options of every iterative precoder. The `auto` start is a tuned RZF.
    """

    def _stepper(self, network: Network) -> Nesterov:
        return Nesterov(network)


class RCGPrecoder(_LineSearchPrecoder):
    """Riemannian conjugate gradient with Armijo's search, after Sun et al., arXiv 2404.07425.

    It moves on the manifold where every BS that has users sends at its limit. It takes the
    options of every iterative precoder. The `auto` start is a tuned RZF.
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
