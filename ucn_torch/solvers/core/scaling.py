"""From a `Problem` in watts to a network in the solvers' units."""

import torch
from torch import Tensor

from ucn_torch._support.tensors import as_pairs, from_pairs, safe_sqrt, scale
from ucn_torch.problem import Problem, reachable_users
from ucn_torch.solvers.core.csi_error import CorrelatedErrors, WhiteErrors
from ucn_torch.solvers.core.limits import AntennaLimits, Limits
from ucn_torch.solvers.core.network import Network
from ucn_torch.solvers.core.objectives import ProportionalFair, SumRate, mean_shares
from ucn_torch.solvers.core.streams import MultiAntennaNetwork


def network_of(problem: Problem) -> Network:
    """Return the problem's instances along one axis, with every BS's limit and noise at 1."""
    batch_axes = len(problem.batch_shape)

    def flat(values: Tensor) -> Tensor:
        return values.reshape(-1, *values.shape[batch_axes:])

    power, channels, limits = flat(problem.power), flat(problem.channels), Limits()
    channels = channels.reshape(*channels.shape[:3], -1, channels.shape[-1])
    if problem.antenna_power is not None:
        caps = flat(problem.antenna_power)
        power = torch.minimum(power, caps.sum(2))
        limits = AntennaLimits(caps / torch.where(power > 0, power, 1.0)[..., None])
        channels = channels * (caps > 0)[:, :, None, None]
    amplitude = safe_sqrt(power)
    factor = amplitude[:, :, None] / flat(problem.noise).sqrt()[:, None]
    conj_channels = from_pairs(as_pairs(channels.conj()) * factor[..., None, None]).flatten(2, 3)

    errors = None
    if problem.error_variance is not None:
        errors = WhiteErrors(flat(problem.error_variance) * factor * factor)
    if problem.error_covariance is not None:
        covariance = scale(scale(flat(problem.error_covariance), factor), factor)
        errors = CorrelatedErrors(((covariance + covariance.mH) / 2).contiguous())

    weights, objective = flat(problem.weights), SumRate()
    if problem.objective == "proportional_fair":
        weights = mean_shares(weights, flat(reachable_users(problem)))
        objective = ProportionalFair()

    serving = flat(problem.serving) & (amplitude > 0)[..., None]
    if (problem.rx_antennas or 1) == 1:
        return Network(conj_channels, serving, weights, amplitude, objective, errors, limits)
    serving = serving.repeat_interleave(problem.streams or 1, 2)
    return MultiAntennaNetwork(
        conj_channels, serving, weights, amplitude, objective, errors, limits
    )
