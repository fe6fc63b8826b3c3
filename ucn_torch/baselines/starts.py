"""The baselines' own starts, tuned on generated drops for the rate after 50 iterations."""

from torch import Tensor

from ucn_torch._tensors import add_scaled
from ucn_torch.core.network import Network
from ucn_torch.core.starts import Shaping, mrt, rzf_for_clusters

_CELLULAR_SHAPING = Shaping(regulariser=0.3, protection=1.0, power=1.0)


def wmmse_start(network: Network) -> Tensor:
    """At high SNR, favour the weak users: WMMSE is slow to take power from a strong one.

    Under full cooperation that would spoil the start's nulls.
    """
    profile = network.profile()
    tilt = ((profile.level - 7) / 4).clamp(0, 0.8) * (profile.cluster < profile.stations)
    return rzf_for_clusters(network, Shaping(power=-tilt[:, None]), _CELLULAR_SHAPING)


def gradient_start(network: Network) -> Tensor:
    """Blur joint RZF a little: at the bottom of its nulls, a line search takes tiny steps."""
    profile, links = network.profile(), network.links
    blur = (0.055 - 0.035 * profile.cluster / profile.stations) * ~profile.cellular
    rzf = rzf_for_clusters(network, Shaping(power=0.5), _CELLULAR_SHAPING)
    return links.within_limits(add_scaled(rzf, mrt(network), blur), full_power=True)
