"""The baselines' own starts, tuned on generated drops for the rate after 50 iterations."""

from torch import Tensor

from ucn_torch._support.tensors import add_scaled, inverse_sqrt
from ucn_torch.solvers.core.cluster_blocks import cooperates_fully
from ucn_torch.solvers.core.cluster_step import clips_draws, cluster_rzf, shrink_together
from ucn_torch.solvers.core.forms import suits_cluster_blocks
from ucn_torch.solvers.core.network import Network
from ucn_torch.solvers.core.starts import Shaping, mrt, rzf_for_clusters, select_start

_CELLULAR_SHAPING = Shaping(regulariser=0.3, protection=1.0, power=1.0)
_CLUSTER_SHAPING = Shaping(regulariser=2.0, power=0.2)
_SHRINK = 0.3


def wmmse_start(network: Network) -> Tensor:
    """At high SNR, favour the weak users: WMMSE is slow to take power from a strong one.

    Under full cooperation that would spoil the start's nulls.
    """
    profile = network.profile()
    tilt = ((profile.level - 7) / 4).clamp(0, 0.8) * (profile.cluster < profile.stations)
    # A single BS has no neighbours for whose sake its weak users should get less power.
    local = _CELLULAR_SHAPING if network.conj_channels.shape[1] > 1 else _CLUSTER_SHAPING
    return rzf_for_clusters(network, Shaping(power=-tilt[:, None]), local)


def cluster_start(network: Network) -> Tensor:
    """At full power: WMMSE hardly changes a strong user's signal, and could not take more later."""
    position = cluster_rzf(network, _CLUSTER_SHAPING)
    if not clips_draws(network):
        return network.within_limits(position, full_power=True)
    # Filling each draw would make the gains vary, so fill their mean.
    loads = network.ties.mean(network.limits.loads(network.links, position)).amax(2)
    return shrink_together(network, network.links.scale(position, inverse_sqrt(loads)), _SHRINK)


def gradient_start(network: Network) -> Tensor:
    """Where the other methods start from each user's own cluster, so do the gradient methods."""
    shared = (
        suits_cluster_blocks(network) & ~cooperates_fully(network) & ~network.profile().cellular
    )
    return select_start(shared, network, cluster_start, _blurred_rzf)


def _blurred_rzf(network: Network) -> Tensor:
    """Blur joint RZF a little: at the bottom of its nulls, a line search takes tiny steps."""
    profile, links = network.profile(), network.links
    blur = (0.055 - 0.035 * profile.cluster / profile.stations) * ~profile.cellular
    rzf = rzf_for_clusters(network, Shaping(power=0.5), _CELLULAR_SHAPING)
    return links.within_limits(add_scaled(rzf, mrt(network), blur), full_power=True)
