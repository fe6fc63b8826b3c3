"""From a `Problem` in watts to a network in the solvers' units."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ucn_torch._support.tensors import as_pairs, from_pairs, safe_sqrt, scale
from ucn_torch.problem import Problem, reachable_users
from ucn_torch.solvers.core.csi_error import CorrelatedErrors, WhiteErrors
from ucn_torch.solvers.core.limits import AntennaLimits, Limits
from ucn_torch.solvers.core.network import Network
from ucn_torch.solvers.core.objectives import ProportionalFair, SumRate, mean_shares
from ucn_torch.solvers.core.sampled import GroupedNetwork, HardenedNetwork
from ucn_torch.solvers.core.sampled_streams import SampledMultiAntennaNetwork
from ucn_torch.solvers.core.streams import MultiAntennaNetwork
from ucn_torch.solvers.core.ties import UNTIED, Ties


def network_of(problem: Problem) -> Network:
    """Return the problem's precoders along one axis, with every BS's limit and noise at 1."""
    batch_axes, ties = len(problem.batch_shape), ties_of(problem)

    def flat(values: Tensor) -> Tensor:
        values = values.reshape(-1, *values.shape[batch_axes:])
        return values if ties.groups == 1 else ties.to_entries(values)

    def of_links(values: Tensor) -> Tensor:
        """Return `[N, B, K, g or 1, ...]` of a field that has the sample axis."""
        values = values.reshape(-1, *values.shape[batch_axes:])
        return values.unsqueeze(3) if problem.samples is None else _grouped(values, ties)

    sharing = ties if problem.power_limit == "mean" else UNTIED
    power, channels, limits = flat(problem.power), of_links(problem.channels), Limits(sharing)
    channels = channels.reshape(*channels.shape[:3], -1, channels.shape[-1])
    if problem.antenna_power is not None:
        caps = flat(problem.antenna_power)
        power = torch.minimum(power, caps.sum(2))
        limits = AntennaLimits(caps / torch.where(power > 0, power, 1.0)[..., None], sharing)
        channels = channels * (caps > 0)[:, :, None, None]
    amplitude = safe_sqrt(power)
    factor = amplitude[:, :, None] / flat(problem.noise).sqrt()[:, None]
    # Conjugated in place: a second copy of the channels would cost more than the product.
    pairs = as_pairs(channels) * factor[..., None, None]
    signs = 1 - 2 * (torch.arange(pairs.shape[-1], device=pairs.device) % 2)
    conj_channels = from_pairs(pairs.mul_(signs.to(pairs.dtype))).flatten(2, 3)

    errors = None
    if problem.error_variance is not None:
        errors = WhiteErrors(
            scale(scale(of_links(problem.error_variance), factor), factor).flatten(2, 3)
        )
    if problem.error_covariance is not None:
        covariance = scale(scale(of_links(problem.error_covariance), factor), factor).flatten(2, 3)
        errors = CorrelatedErrors(((covariance + covariance.mH) / 2).contiguous())

    weights, objective = flat(problem.weights), SumRate(ties)
    if problem.objective == "proportional_fair":
        weights = mean_shares(weights, flat(reachable_users(problem)))
        objective = ProportionalFair(ties)

    serving = flat(problem.serving) & (amplitude > 0)[..., None]
    kind = HardenedNetwork if ties.hardening else GroupedNetwork if ties.group_size > 1 else Network
    if (problem.rx_antennas or 1) > 1:
        serving = serving.repeat_interleave(problem.streams or 1, 2)
        kind = MultiAntennaNetwork if kind is Network else SampledMultiAntennaNetwork
    return kind(conj_channels, serving, weights, amplitude, objective, errors, limits)


def ties_of(problem: Problem) -> Ties:
    if (problem.samples or 1) == 1:
        return UNTIED
    assert problem.samples is not None
    hardening = problem.rate == "hardening"
    coupled = hardening or problem.power_limit == "mean" or problem.objective != "sum_rate"
    return Ties(problem.samples, min(problem.group_size, problem.samples), coupled, hardening)


def _grouped(values: Tensor, ties: Ties) -> Tensor:
    """Turn `[instances, S or 1, B, K, ...]` into `[N, B, K, g or 1, ...]`."""
    if values.shape[1] == 1:
        return ties.to_entries(values.movedim(1, 3))
    if missing := -ties.samples % ties.group_size:
        values = pad(values, (0, 0) * (values.ndim - 2) + (0, missing))
    return values.unflatten(1, (ties.groups, -1)).flatten(0, 1).movedim(1, 3)
