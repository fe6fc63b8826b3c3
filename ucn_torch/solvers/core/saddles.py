"""Ways around the saddle points that hold every local method: collinear users and zero streams."""

from collections.abc import Callable

import torch
from torch import Tensor

from ucn_torch._support.checks import has_values
from ucn_torch._support.tensors import abs_squared, energy, inverse_sqrt, scale, select
from ucn_torch.solvers.core.network import Network
from ucn_torch.solvers.core.products import user_gram
from ucn_torch.solvers.core.selection import can_select
from ucn_torch.solvers.core.starts import random_phases

# Collinear users' channels are parallel but for this share of their energy, or less.
_ALIKE, _PROBES = 1e-4, 6
# A stream with less of the mean stream's power is zero.
_ZERO = 1e-10
# The amplitudes at which zero streams are tried, and the share of the objective they may cost.
_AMPLITUDES, _AFFORDABLE = (1e-3, 0.03, 0.2, 1.0), 1e-3


def without_collinear_users(network: Network) -> Network:
    """Leave out each user whom no precoder can tell from another that is at least as good.

    The sum rate then serves one of the two, but equal ones would share forever, by symmetry.
    """
    # With fewer streams than antennas, collinear users can be served on different eigenmodes.
    has_spare_modes = network.serving.shape[2] < network.weights.shape[1] * network.receive_antennas
    # Under the hardening bound, a user cannot be left out of some draws only.
    drops_users = network.objective.drops_users and not network.ties.hardening
    if not drops_users or (has_spare_modes and can_select(network)):
        return network
    with torch.no_grad():
        collinear = _dominated_users(network)
    return network if collinear is None else network.without(collinear)


def _dominated_users(network: Network) -> Tensor | None:
    batch, stations = network.amplitude.shape
    users = network.weights.shape[1]
    channels = network.conj_channels.reshape(batch, stations, users, -1)
    index = torch.arange(users, device=channels.device)
    # A few random projections find the candidates, at a fraction of a Gram matrix's cost.
    counter = torch.arange(stations * channels.shape[3] * _PROBES, device=index.device)
    probes = random_phases(counter, 0, network.weights.dtype).view(stations, -1, _PROBES)
    sketch = (channels @ probes).sum(1)
    sketch = scale(sketch, inverse_sqrt(energy(sketch)))
    alike = (abs_squared(user_gram(sketch)) > 1 - 10 * _ALIKE) & (index[:, None] != index)
    if has_values(alike) and not alike.any():
        return None

    rows = channels.transpose(1, 2).flatten(2)
    gain = energy(rows)
    served = network.serving.unflatten(2, (users, -1))[..., 0].to(gain.dtype)
    # covers[t, k]: user t has all that user k has.
    covers = (1 - served).mT @ served == 0
    merits = [network.weights, gain]
    if network.errors is not None:
        merits.append(-network.errors.strength().unflatten(1, (users, -1)).sum(2))
    for merit in merits:
        covers = covers & (merit[..., None] >= (merit - 1e-5 * merit.abs())[:, None])
    beats = alike & covers & (~covers.mT | (index[:, None] < index))
    closeness = torch.where(beats, abs_squared(user_gram(sketch)), 0)
    other = rows.gather(1, closeness.argmax(1)[..., None].expand_as(rows))
    other = scale(other, inverse_sqrt(energy(other)))
    rest = energy(rows - other * (rows * other.conj()).sum(2, keepdim=True))
    # What sets the two apart is below the noise even at full power, or it is rounding.
    faint = (stations * rest < 1) | (rest < (16 * torch.finfo(gain.dtype).eps) ** 2 * gain)
    collinear = beats.any(1) & faint & (rest <= _ALIKE * gain)
    return None if has_values(collinear) and not collinear.any() else collinear


def silence_unreachable(network: Network, position: Tensor) -> Tensor:
    """Set the streams to zero whose users have no channel from their BSs, or were left out."""
    effective = network.profile().snr > 0
    return scale(position, network.links.of_users(effective.to(network.weights.dtype)))


def reinitialise_zero_streams(
    network: Network, start: Tensor, own_start: Callable[[], Tensor]
) -> Tensor:
    """Give the zero streams of `start` their part of the method's own start.

    The gradient of a zero stream is zero, whatever it could gain. Streams that would cost begin
    faint, so a start that is right to leave them off stays as good as it was.
    """
    links = network.links
    with torch.no_grad():
        sent = network.ties.steady(links.user_power(start))
        effective = network.profile().snr > 0
        zero = effective & (sent <= _ZERO * sent.mean(1, keepdim=True))
    if has_values(zero) and not zero.any():
        return start
    seed = scale(own_start(), links.of_users(zero.to(sent.dtype)))
    before, reinitialised = network.point(start).value, start
    for amplitude in _AMPLITUDES:
        trial = network.within_limits(start + amplitude * seed, full_power=False)
        affordable = network.point(trial).value >= (1 - _AFFORDABLE) * before
        reinitialised = select(affordable | (amplitude == _AMPLITUDES[0]), trial, reinitialised)
    return reinitialised
