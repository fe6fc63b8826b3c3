"""The baselines' own starts, tuned on generated drops for the rate after 50 iterations."""

from torch import Tensor

from ucn_torch._checks import has_values
from ucn_torch._tensors import select
from ucn_torch.core.network import Network
from ucn_torch.core.starts import Shaping, joint_rzf, local_rzf

_CELLULAR_BELOW = 1.5
_CELLULAR_SHAPING = Shaping(regulariser=0.3, protection=1.0, power=1.0)


def wmmse_start(network: Network) -> Tensor:
    """At high SNR, favour the weak users: WMMSE is slow to take power from a strong one.

    Under full cooperation that would spoil the start's nulls.
    """
    profile = network.profile()
    tilt = ((profile.level - 7) / 4).clamp(0, 0.8) * (profile.cluster < profile.stations)
    return _by_cluster_size(network, Shaping(power=-tilt[:, None]))


def gradient_start(network: Network) -> Tensor:
    return _by_cluster_size(network, Shaping(power=0.5))


def _by_cluster_size(network: Network, joint_shaping: Shaping) -> Tensor:
    """Local RZF where most users have one BS, and joint RZF elsewhere."""
    cellular = network.profile().cluster < _CELLULAR_BELOW
    if has_values(cellular) and cellular.all():
        return local_rzf(network, _CELLULAR_SHAPING)
    joint = joint_rzf(network, joint_shaping)
    if has_values(cellular) and not cellular.any():
        return joint
    return select(cellular, local_rzf(network, _CELLULAR_SHAPING), joint)
