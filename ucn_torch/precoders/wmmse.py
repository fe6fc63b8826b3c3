"""The weighted minimum mean-square error (WMMSE) precoder."""

from torch import Tensor

from ucn_torch.precoders.base import RATE_FIELDS
from ucn_torch.precoders.iterative import IterativePrecoder
from ucn_torch.solvers.baselines.wmmse import GaussSeidel, Jacobi
from ucn_torch.solvers.core.forms import Choice, Form, either, suits_cluster_blocks
from ucn_torch.solvers.core.network import Network
from ucn_torch.solvers.core.selection import annealing

# A longer solve lowers the noise no more slowly than one of this many iterations.
_ANNEALED_ITERATIONS = 50


class WMMSEPrecoder(IterativePrecoder):
    """WMMSE for joint transmission, with one power multiplier per BS.

    An iteration sets the receivers and weights, then minimises the weighted mean-square error
    within the limits, so the sum rate never falls. It uses the same blocks as the curvature mass:
    one for each user's cluster where the arrays are small, and else each BS in turn. On crowded
    networks of users with several antennas, the first iterations assume more noise than there is,
    and the rate can fall during those.

    Args:
        iterations, starts, seed, tolerance: as for every iterative precoder.
        start: `auto` is RZF, in the variant and with the users' powers that suit this method.
        backward: `unrolled` or `implicit`, as for `SymplecticPrecoder`.

    Examples:
        >>> bool(sum_rate(problem, WMMSEPrecoder()(problem)) > sum_rate(problem, precoder))
        True
    """

    _supported = (*RATE_FIELDS, "antenna_power")

    def __init__(
        self,
        *,
        iterations: int = 50,
        start: str = "auto",
        starts: int = 1,
        seed: int = 0,
        tolerance: float | None = None,
        backward: str = "unrolled",
    ) -> None:
        super().__init__(
            iterations=iterations, start=start, starts=starts, seed=seed, tolerance=tolerance
        )
        self._set_backward(backward)

    def _annealing(self, network: Network) -> Tensor | None:
        return annealing(network, min(self.iterations, _ANNEALED_ITERATIONS))

    def _forms(self, network: Network) -> Choice[Form]:
        return either(suits_cluster_blocks(network), Jacobi(), GaussSeidel())
