"""Factors by which an unrolled layer corrects a start or a step."""

from typing import NamedTuple

from torch import Tensor

from ucn_torch._support.tensors import scale
from ucn_torch.solvers.core.network import Prices


class Factors(NamedTuple):
    """None stands for 1, and costs nothing.

    Attributes:
        price: on each user's interference price; in a start, on its protection. `[N, K]`.
        signal: on the price of each user's signal; in a start, on its power. `[N, K]`.
        own: on the curvature along each user's own channel, `[N, K]`.
        multiplier: on each BS's power multiplier; in a start, on its regulariser. `[N, B]`.
        step: on the length of each link's step, `[N, L]`.
        pull: on the price of each link's signal, `[N, L]`.
    """

    price: Tensor | None = None
    signal: Tensor | None = None
    own: Tensor | None = None
    multiplier: Tensor | None = None
    step: Tensor | None = None
    pull: Tensor | None = None

    def on(self, prices: Prices) -> Prices:
        return Prices(times(prices.interference, self.price), times(prices.signal, self.signal))


UNCORRECTED = Factors()


def times(values: Tensor, factor: Tensor | None) -> Tensor:
    """Multiply along the leading axes."""
    return values if factor is None else scale(values, factor)
