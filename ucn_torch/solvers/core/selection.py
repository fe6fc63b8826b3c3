"""User selection. Where clusters have too few antennas to null all users, a start must choose.

A local method finds whom to serve only slowly, and often badly, from a start that serves everyone.
"""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from ucn_torch._support.checks import has_values
from ucn_torch._support.tensors import abs_squared, energy, inverse_sqrt, scale
from ucn_torch.solvers.core.exposure import gains_of
from ucn_torch.solvers.core.network import Network
from ucn_torch.solvers.core.products import user_gram, widened
from ucn_torch.solvers.core.profile import TINY

# From this `crowding`, or this many users for each antenna of the network, a start selects.
_CROWDED, _USERS_PER_ANTENNA = 0.42, 1.5
# That share of all users must be near a cluster. Among far cells, power cannot be pooled as the
# search assumes, and the users' unequal gains make the choice for a local method.
_NEAR_USERS = 0.2
# From this `crowding`, there are more streams than precoders alone can keep apart.
_NEEDS_ALIGNMENT = 0.8
# A user counts half in `crowding` when a cluster has this share of its own cluster's gain.
_NEAR = 0.3
# Users whose strongest eigenmodes have this squared correlation need different modes.
_SAME_MODE = 0.9
# The most entries that the search may keep: 128 MB.
_ENTRIES = 2**23
# The weight in the start of a stream that was left out, from where it can still come back; and
# what is added to it under full `_alignment`, which the search cannot foresee.
_LEFT_OUT, _LEFT_OUT_IF_ALIGNED = 0.003, 0.5
# The search lowers the SNR by this share of its logarithm: later nulls cost more than it sees.
_CAUTION = 0.15
# Receive combiners adapt after the search, and most where a user has one stream. So a user's first
# and further streams are credited with these shares of `log(1 + SNR)`. Fairness serves everyone.
_CREDIT_FIRST, _CREDIT_FURTHER, _CREDIT_FAIR = 0.45, 0.15, 1e6
# The noise begins at the SNR to a power between these, by `_alignment`, and reaches its true value
# after this share of the iterations.
_NOISE_EXPONENTS, _NOISY_SHARE = (0.25, 0.8), 0.7
# Fairness over samples starts from weights that differ by up to this share between them.
_TILT, _GOLDEN_RATIO = 0.2, 0.618034


def selected_streams(network: Network) -> Network:
    """Return the single-antenna network on which to start, weighted towards the streams to serve.

    Users with several antennas listen along the eigenmodes that were chosen for them.
    """
    plain, ties = network.single_antenna(), network.ties
    if ties.hardening:
        # A choice that changed from draw to draw would count as noise.
        return plain
    if ties.groups > 1 and not network.objective.drops_users:
        return _tilted(plain)
    if ties.group_size > 1:
        network = plain
    wanted = _needs_selection(network)
    if wanted is None:
        return plain
    with torch.no_grad():
        chosen = _greedy_modes(network, wanted) | ~wanted[:, None, None]
    chosen, order = chosen.to(torch.uint8).sort(dim=2, descending=True, stable=True)
    left_out = _LEFT_OUT + _LEFT_OUT_IF_ALIGNED * _alignment(network).square()
    served = chosen[..., : plain.streams].flatten(1) > 0
    # However many are left out, together they stay small beside those that are served.
    count = served.sum(1).clamp_min(1).to(left_out.dtype)
    left_out = left_out * (count / (~served).sum(1)).clamp_max(1)
    worth = torch.where(served, 1.0, left_out[:, None])
    return network.on_modes(order[..., : plain.streams]).reweighted(plain.weights * worth)


def _tilted(plain: Network) -> Network:
    """Favour other users on each sample. On a flat channel, fairness would share each alike."""
    weights = plain.weights
    entries, users = (torch.arange(count, device=weights.device) for count in weights.shape)
    pattern = ((entries % plain.ties.groups + 1)[:, None] * (users + 1)).to(weights.dtype)
    return plain.reweighted(weights * (1 + _TILT * (_GOLDEN_RATIO * pattern).frac()))


def annealing(network: Network, iterations: int) -> Tensor | None:
    """Return the logarithm of the noise that each step assumes, `[N, steps]`; None if it is 1.

    Interference alignment crawls at a high SNR, so on crowded networks of users with several
    antennas the noise is lowered step by step.
    """
    count, first = int(_NOISY_SHARE * iterations), first_log_noise(network)
    if first is None or count < 2:
        return None
    steps = torch.arange(count, dtype=first.dtype, device=first.device)
    return first[:, None] * (1 - steps / count)


def first_log_noise(network: Network) -> Tensor | None:
    """Return where `annealing` begins, `[N]`; None if no instance needs it."""
    if network.receive_antennas == 1:
        return None
    crowded = network.ties.joint(crowding(network)) >= _NEEDS_ALIGNMENT
    if has_values(crowded) and not crowded.any():
        return None
    low, high = _NOISE_EXPONENTS
    exponent = low + (high - low) * _alignment(network)
    return crowded * network.ties.joint(network.profile().level * exponent)


def is_crowded(network: Network) -> Tensor:
    """Return bool `[N]`: whether clusters have too few antennas for the users near them."""
    profile, measured = network.profile(), crowding(network)
    near = measured * profile.cluster * network.conj_channels.shape[3]
    return (measured >= _CROWDED) & (near >= _NEAR_USERS * profile.users)


def crowding(network: Network) -> Tensor:
    """Return `[N]`: the streams that a cluster should null, for each of its antennas, in the mean.

    A stream counts if the cluster reaches it above the noise, and about as well as its own does.
    """
    plain = network.single_antenna()

    @torch.no_grad()
    def measure() -> Tensor:
        profile, antennas = plain.profile(), plain.conj_channels.shape[3]
        clusters = plain.serving.mT.to(profile.snr.dtype)
        size = clusters.sum(2, keepdim=True).clamp_min(1) * antennas
        reach = clusters @ gains_of(plain)
        noise = size * (profile.users / profile.stations)[:, None, None]
        near = reach / (reach + noise + _NEAR * profile.snr[:, None])
        return (near / size).sum((1, 2)) / profile.users

    return plain.derived("crowding", measure)


def can_select(network: Network) -> bool:
    """Whether the search can afford to follow each user's own cluster at these sizes."""
    return network.conj_channels.shape[2] ** 2 * _rounds(network) <= _ENTRIES


def _rounds(network: Network) -> int:
    (_, stations, streams), antennas = network.serving.shape, network.conj_channels.shape[3]
    if not network.objective.drops_users:
        return streams
    return min(streams, stations * antennas * network.receive_antennas)


def _needs_selection(network: Network) -> Tensor | None:
    """Return bool `[N]`, or None if no instance does."""
    _, stations, _, antennas = network.conj_channels.shape
    drops_users = network.objective.drops_users
    if drops_users and network.serving.shape[2] > _USERS_PER_ANTENNA * stations * antennas:
        return torch.ones_like(network.serving[:, 0, 0])
    if not can_select(network) or (network.receive_antennas == 1 and not drops_users):
        return None
    wanted = is_crowded(network) & drops_users
    if network.receive_antennas > 1:
        wanted = wanted | _share_a_mode(network.single_antenna())
    return None if has_values(wanted) and not wanted.any() else wanted


@torch.no_grad()
def _share_a_mode(plain: Network) -> Tensor:
    """Two users that start on one eigenmode have no gradient towards another."""
    strongest = plain.conj_channels[:, :, :: plain.streams].transpose(1, 2).flatten(2)
    strongest = scale(strongest, inverse_sqrt(energy(strongest)))
    return abs_squared(user_gram(strongest)).triu(1).amax((1, 2)) > _SAME_MODE


def _alignment(network: Network) -> Tensor:
    """Return `[N]`, from 0 to 1: how far nulls are made by receive combiners, not by precoders."""
    receive, antennas = network.receive_antennas, network.conj_channels.shape[3]
    return (receive * (receive > 1) / (antennas * network.profile().cluster)).clamp_max(1)


class _Candidates(NamedTuple):
    """The eigenmodes of all users, K in all.

    Attributes:
        channels: `[N, B, K, M]`, scaled by the root of the power that a mode sends in the uplink.
        clusters: bool `[N, K, B]`, or `[N, 1, B]` for one cluster that all share.
        weights: `[N, K]`; 0 for a mode that cannot be chosen.
        first, further: the credit in nats, `[N, K]`, if a mode is its user's first, or not.
        expected: how many modes share the power, `[N, 1]`.
    """

    channels: Tensor
    clusters: Tensor
    weights: Tensor
    first: Tensor
    further: Tensor
    expected: Tensor


def _greedy_modes(network: Network, wanted: Tensor) -> Tensor:
    """Return bool `[N, K, R]`: the users' eigenmodes to serve, in the `wanted` instances."""
    users, profile, channels = network.weights.shape[1], network.profile(), network.eigenmodes()
    modes, antennas = channels.shape[2:]
    receive, streams, rounds = modes // users, network.serving.shape[2] // users, _rounds(network)

    def of_modes(values: Tensor) -> Tensor:
        return values.repeat_interleave(receive, -1)

    expected = torch.minimum(profile.users, profile.cluster * antennas)[:, None]
    power = (profile.stations * (-_CAUTION * profile.level).exp())[:, None] / expected
    if network.errors is not None:
        power = power / (1 + of_modes(network.errors.strength()))
    clusters = of_modes(network.serving[..., ::streams]).mT
    strength = of_modes(profile.snr[:, ::streams]).log1p() * (receive > 1)
    shared = not can_select(network) or (has_values(wanted) and (clusters == clusters[:, :1]).all())
    candidates = _Candidates(
        channels * power.sqrt()[:, None, :, None],
        clusters.any(1, keepdim=True) if shared else clusters,
        of_modes(network.weights) * clusters.any(2) * wanted[:, None],
        strength * (_CREDIT_FIRST if network.objective.drops_users else _CREDIT_FAIR),
        strength * _CREDIT_FURTHER,
        expected,
    )
    # A few instances at a time, to bound the memory. A traced batch has no fixed size.
    parts: Iterable[Iterable[Tensor]] = [candidates]
    if has_values(wanted):
        size = max(1, _ENTRIES // (candidates.clusters.shape[1] * modes * rounds))
        parts = zip(*(field.split(size) for field in candidates), strict=True)
    return torch.cat([_search(_Candidates(*part), receive, streams, rounds) for part in parts])


def _search(candidates: _Candidates, receive: int, streams: int, rounds: int) -> Tensor:
    """Add the mode that most raises the sum rate of the dual uplink, until none does.

    All chosen modes send at one power, and each has the MMSE filter over its own cluster.
    """
    weights = candidates.weights
    uplink = _Uplink(widened(candidates.channels), candidates.clusters, rounds)
    chosen = torch.zeros_like(weights, dtype=torch.bool)
    chosen_weights, last = weights[:, :0], torch.zeros_like(weights[:, :1])
    running = torch.ones_like(chosen[:, :1])
    for count in range(1, rounds + 1):
        old, new = map(torch.log1p, uplink.sinr_with_each(candidates.expected / count))
        rates = (old * chosen_weights[..., None]).sum(1) + new * weights
        gains, barred = rates - last, chosen | (weights == 0)
        if receive > 1:
            taken = chosen.unflatten(1, (-1, receive)).sum(2).repeat_interleave(receive, 1)
            gains = gains + weights * torch.where(taken > 0, candidates.further, candidates.first)
            barred = barred | (taken >= streams)
        gain, mode = gains.masked_fill(barred, 0).max(1, keepdim=True)
        running = running & (gain > 0)
        if has_values(running) and not running.any():
            break
        chosen = chosen | torch.zeros_like(chosen).scatter(1, mode, running)
        chosen_weights = torch.cat([chosen_weights, weights.gather(1, mode)], 1)
        last = rates.gather(1, mode)
        uplink.add(mode)
    return chosen.unflatten(1, (-1, receive))


class _Uplink:
    """The dual uplink, as modes are added one at a time.

    With `M_t` the identity plus `u_k^H u_k` of the added modes, over the cluster of mode t, it
    keeps the products `u_j M_t^-1 u_k^H` that the next round needs, by a Cholesky update.

    Args:
        channels, clusters: as in `_Candidates`.
        rounds: the most modes that will be added.
    """

    def __init__(self, channels: Tensor, clusters: Tensor, rounds: int) -> None:
        batch, _, modes, _ = channels.shape
        self._channels, self._clusters = channels, clusters.to(channels.dtype)
        self._conjugate = channels.conj_physical()
        self._instances = torch.arange(batch, device=channels.device)
        # `u_k M_t^-1 u_k^H`, `[N, t, k]`; and `u_t M_t^-1 u_k^H` for the added t, `[N, added, k]`.
        self._reach = self._clusters.real @ energy(channels)
        self._cross = channels.new_zeros(batch, 0, modes)
        self._added = self._instances.new_zeros(batch, 0)
        self._factor = channels.new_empty(batch, clusters.shape[1], rounds, modes)

    def sinr_with_each(self, gain: Tensor) -> tuple[Tensor, Tensor]:
        """If mode k came next: the SINRs of the added modes, `[N, added, k]`, and its own."""
        own = self._cross.gather(2, self._added[..., None]).real
        share = own - abs_squared(self._cross) / (1 + self._of_added(self._reach))
        old = share.clamp_min(0) / (1 - share).clamp_min(TINY)
        new = self._reach.expand(-1, self._reach.shape[2], -1).diagonal(dim1=1, dim2=2)
        return old * gain[..., None], new * gain

    def add(self, mode: Tensor) -> None:
        """Add mode number `mode`, `[N, 1]`, in each instance."""
        instances, index, count = self._instances, mode[:, 0], self._added.shape[1]
        overlap = (self._conjugate * self._channels[instances, :, index, None]).sum(3)
        factor = self._factor[:, :, :count]
        known = (factor[instances, :, :, index].conj_physical()[:, :, None] @ factor)[:, :, 0]
        row = self._clusters @ overlap - known
        cross = torch.cat([self._cross, self._rows(row, mode)], 1)
        self._added = torch.cat([self._added, mode], 1)
        per_pivot = (1 + self._reach[instances, :, index, None]).rsqrt()
        row = row * per_pivot
        self._cross = cross - cross[instances, :, index, None] * self._of_added(row * per_pivot)
        self._reach = (self._reach - abs_squared(row)).clamp_min(0)
        self._factor[:, :, count] = row

    def _of_added(self, values: Tensor) -> Tensor:
        return self._rows(values, self._added)

    def _rows(self, values: Tensor, modes: Tensor) -> Tensor:
        """Pick the rows of `modes`, `[N, n]`, from `[N, t, k]`, where one t may stand for all."""
        return values.expand(-1, values.shape[2], -1)[self._instances[:, None], modes]
