"""The first-order precoders with a line search."""

from ucn_torch.baselines.gradient import ConjugateGradient, GradientDescent, Nesterov
from ucn_torch.core.network import Network
from ucn_torch.precoders.iterative import IterativePrecoder


class GDPrecoder(IterativePrecoder):
    """Projected gradient descent with Armijo's search."""

    def _stepper(self, network: Network) -> GradientDescent:
        return GradientDescent(network)


class NAGDPrecoder(IterativePrecoder):
    """Nesterov's accelerated gradient descent with Armijo's search."""

    def _stepper(self, network: Network) -> Nesterov:
        return Nesterov(network)


class RCGPrecoder(IterativePrecoder):
    """Riemannian conjugate gradient (arXiv 2404.07425). Every serving BS sends at its limit."""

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
