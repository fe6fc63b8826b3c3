"""The closed-form precoders."""

import torch
from torch import Tensor

from ucn_torch._support.checks import check_choice
from ucn_torch.precoders.base import RATE_FIELDS, Precoder
from ucn_torch.solvers.core import starts
from ucn_torch.solvers.core.loop import Callback, Outcome
from ucn_torch.solvers.core.network import Network


class MRTPrecoder(Precoder):
    """Maximum-ratio transmission: each stream is sent along its user's conjugate channel.

    Every user gets the same power, and then each BS is scaled to its limit. Weights are ignored.
    For a group of samples, a user's channel is their strongest mode: its eigenbeam.

    Examples:
        >>> one_user = Problem(np.array([[[3, 4j]]]), power=25.0, noise=1.0)
        >>> MRTPrecoder()(one_user).abs().flatten().round().tolist()
        [3.0, 4.0]
    """

    _supported = (*RATE_FIELDS, "antenna_power")

    def _solve(self, network: Network, start: Tensor | None, callback: Callback | None) -> Outcome:
        return closed_form(network, starts.mrt(network.single_antenna()))


class RZFPrecoder(Precoder):
    """Regularised zero forcing.

    Every user gets the same power, and then each BS is scaled to its limit. Weights are ignored.

    Args:
        variant: `joint` inverts the channels of all BSs together, with regulariser
            `K * noise / total power`, and cuts the result to the clusters. With `local`, each BS
            inverts its own channels to all users, with regulariser
            `its user count * noise / its power`, which suits clusters of one BS.

    Examples:
        >>> RZFPrecoder(variant="local")(problem).shape
        torch.Size([3, 4, 2])
    """

    _supported = (*RATE_FIELDS, "antenna_power")

    def __init__(self, *, variant: str = "joint") -> None:
        super().__init__()
        self.variant = check_choice("variant", variant, ("joint", "local"))

    def extra_repr(self) -> str:
        return f"variant={self.variant!r}"

    def _solve(self, network: Network, start: Tensor | None, callback: Callback | None) -> Outcome:
        rule = starts.joint_rzf if self.variant == "joint" else starts.local_rzf
        return closed_form(network, rule(network.single_antenna()))


def closed_form(network: Network, position: Tensor) -> Outcome:
    rate = network.point(position).value
    steps = torch.zeros_like(rate, dtype=torch.int64)
    return Outcome(position, rate[:, None], steps, torch.ones_like(rate, dtype=torch.bool))
