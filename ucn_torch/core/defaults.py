"""Step size, damping, start and mass constants for each instance, tuned on generated drops."""

from typing import NamedTuple

import torch
from torch import Tensor

from ucn_torch.core.masses import Curvature
from ucn_torch.core.network import Network
from ucn_torch.core.starts import Shaping

CURVATURE_START = Shaping(regulariser=1.0, protection=-0.3, power=0.9)


class Dynamics(NamedTuple):
    """The paper's h and gamma, `[N]`."""

    step_size: Tensor
    damping: Tensor


def identity_dynamics(network: Network, start: Tensor) -> Dynamics:
    """Scale with the gradient, and shorten the step where the start's nulls make it stiff."""
    profile = network.profile()
    prices = network.prices(network.point((start,)))
    stiffness = (prices.interference * profile.snr).amax(1)
    fastest = torch.maximum(profile.multiplier, stiffness / 8000).sqrt()
    return Dynamics(0.048 / fastest, 1.7 * (profile.multiplier.sqrt() * fastest).sqrt())


def opening_step(network: Network, step_size: Tensor) -> Tensor:
    """Return the controller's `h_0`: bolder than a fixed step, unless RZF has nulls to lose."""
    profile = network.profile()
    intact = torch.where(profile.cellular, 1.0, profile.cluster / profile.stations)
    return step_size * (2.8 - 2.4 * intact)


def target_error(network: Network, step_size: Tensor) -> Tensor:
    """Return the controller's r. Its error is h times the gradient, or at low SNR the move."""
    profile = network.profile()
    gradient = 4.6 * profile.multiplier * (0.13 * (profile.level.clamp(3, 12) - 7.3)).exp()
    speed = 2 * profile.multiplier.sqrt()
    return step_size * profile.stations.sqrt() * torch.maximum(gradient, speed)


def curvature_dynamics(network: Network, joint: bool) -> Dynamics:
    """The mass makes a kick of 1 a Newton step, so these need no scaling."""
    step_size, damping = (1.4, 5.0) if joint else (1.14, 0.24)
    like = network.weights[:, 0]
    return Dynamics(torch.full_like(like, step_size), torch.full_like(like, damping))


def curvature_constants(index: int) -> Curvature:
    return Curvature(
        multiplier=0.87, floor=0.22, caution=1.1 * 0.7**index, own=0.4, hope=0.6**index
    )
