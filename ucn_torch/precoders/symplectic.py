"""The symplectic precoder with fixed rules for step size and damping."""

from torch import Tensor

from ucn_torch._support.checks import check_flag, check_number
from ucn_torch.precoders.dynamics import RattlePrecoder
from ucn_torch.solvers.core.network import Network
from ucn_torch.solvers.core.selection import annealing
from ucn_torch.solvers.symplectic.mass import Settings

_ITERATIONS = {"identity": 50, "curvature": 20}


class SymplecticPrecoder(RattlePrecoder):
    """Maximise the weighted sum rate by damped Hamiltonian dynamics, integrated with RATTLE.

    The precoder moves like a particle whose potential is minus the rate, held within each BS's
    power limit. Step sizes are in units where every limit and noise power is 1.

    Args:
        iterations: 50 for the identity mass and 20 for the curvature mass, unless given.
        mass: `identity`, as in the paper, or `curvature`, which factorises matrices and reaches
            a higher rate in less time.
        full_power: pin each BS that has users to its limit, as the paper does.
        step_size: h, or its first value if `adaptive`. None chooses it for each instance.
        damping: gamma. None chooses it for each instance.
        adaptive: with the identity mass, use the paper's step controller. With the curvature mass,
            let the damping fade, and drop the momentum and shorten the step when the rate falls.
        target_error: the controller's r. None chooses it, and lowers it while steps are unstable.
        gain: the controller's theta.
        backward: `unrolled` differentiates every step. `implicit`, for the curvature mass,
            differentiates the optimality conditions at the result, and stores nothing of the
            steps. Each stream's own gain is then real and positive, and of a `Solution` only the
            precoder has a gradient.
        recompute: repeat each step in the unrolled backward pass instead of storing its
            intermediates.
        start, starts, seed, tolerance: as for every iterative precoder.

    Examples:
        >>> layer = SymplecticPrecoder(mass="curvature")  # the default mass is the paper's
        >>> bool(sum_rate(problem, layer(problem)) > sum_rate(problem, precoder))
        True
    """

    def __init__(
        self,
        *,
        iterations: int | None = None,
        mass: str = "identity",
        full_power: bool = False,
        step_size: float | None = None,
        damping: float | None = None,
        adaptive: bool = True,
        target_error: float | None = None,
        gain: float = 0.5,
        backward: str = "unrolled",
        recompute: bool = False,
        start: str = "auto",
        starts: int = 1,
        seed: int = 0,
        tolerance: float | None = None,
    ) -> None:
        if iterations is None:
            iterations = _ITERATIONS["curvature" if mass == "curvature" else "identity"]
        super().__init__(
            iterations=iterations, start=start, starts=starts, seed=seed, tolerance=tolerance
        )
        self._set_mass(mass)
        self._set_flags(full_power=full_power, recompute=recompute)
        self._set_backward(backward)
        if backward == "implicit" and mass == "identity":
            raise ValueError(
                "backward=implicit needs a solve that converges: use mass=curvature, or WMMSE"
            )
        self.step_size = _optional("step_size", step_size, above=0)
        self.damping = _optional("damping", damping, minimum=0)
        self.adaptive = check_flag("adaptive", adaptive)
        self.target_error = _optional("target_error", target_error, above=0)
        self.gain = check_number("gain", gain, minimum=0, maximum=2)
        if target_error is not None and not (adaptive and mass == "identity"):
            raise ValueError("target_error needs the step controller: mass=identity and adaptive")

    def _annealing(self, network: Network) -> Tensor | None:
        if self.mass == "identity" or not self.adaptive:
            return None
        return annealing(network, min(self.iterations, _ITERATIONS[self.mass]))

    def _settings(self) -> Settings:
        return Settings(
            self.full_power,
            self.step_size,
            self.damping,
            self.adaptive,
            self.target_error,
            self.gain,
        )


def _optional(name: str, value: float | None, **bounds: float) -> float | None:
    return None if value is None else check_number(name, value, **bounds)
