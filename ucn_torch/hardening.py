"""The hardening bound: the rate of users who know only their mean gain over the fading."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ucn_torch._support.tensors import as_tensor
from ucn_torch.problem import Problem, as_precoder, on_each_sample


class GainMoments(NamedTuple):
    """What the bound needs of each draw, in complex128 and units of the noise.

    Add them up over any number of draws; their means give the bound. `N` and `D` are 1 for users
    with one antenna.

    Attributes:
        signal: The gains of each user's own streams at its antennas, `[..., K, N, D]`.
        received: The covariance at its antennas of all streams, `[..., K, N, N]`.
    """

    signal: Tensor
    received: Tensor

    def bound(self) -> Tensor:
        """Return each user's rate in bit/s/Hz, `[..., K]`, taking these as the means over draws."""
        signal, received = self
        identity = torch.eye(received.shape[-1], dtype=received.dtype, device=received.device)
        total = received + identity
        disturbance = total - signal @ signal.mH
        nats = torch.linalg.slogdet(total).logabsdet - torch.linalg.slogdet(disturbance).logabsdet
        return nats.clamp(min=0) / math.log(2)


def gain_moments(problem: Problem, precoder: Tensor, *, known: Tensor | None = None) -> GainMoments:
    """Return the moments of each draw. The arguments are those of `hardening_bound`."""
    precoder = as_precoder(problem, precoder)
    if problem.error_covariance is not None or problem.error_variance is not None:
        raise ValueError(
            "the hardening bound needs the true channels, but the problem has a channel error; "
            "pass the estimates as known="
        )

    def by_user(links: Tensor) -> Tensor:
        """`[..., B, K, (N), M]` as `[..., K, N, B * M]`."""
        links = links if problem.rx_antennas else links.unsqueeze(-2)
        return links.movedim(-4, -2).flatten(-2).to(torch.complex128)

    streams = on_each_sample(problem, by_user(precoder), 3)
    noise = problem.noise if problem.samples is None else problem.noise[..., None, :]
    rows = by_user(problem.channels) / noise.double().sqrt()[..., None, None]
    signal = rows @ streams.mT
    effective = (rows.flatten(-3, -2) @ streams.flatten(-3, -2).mT).unflatten(-2, rows.shape[-3:-1])
    if known is not None:
        known = as_tensor("known", known)
        if known.shape != problem.channels.shape:
            raise ValueError(
                f"known has shape {list(known.shape)}, but the channels have "
                f"{list(problem.channels.shape)}"
            )
        expected = (by_user(known) @ streams.mT)[..., : streams.shape[-2], :]
        signal = signal @ _rotation(expected).mH
    return GainMoments(signal, effective @ effective.mH)


def _rotation(gains: Tensor) -> Tensor:
    """Return the unitary factor of the polar decomposition of square matrices."""
    if gains.shape[-1] == 1:
        return torch.where(gains == 0, 1, gains).sgn()
    left, _, right = torch.linalg.svd(gains)
    return left @ right


def hardening_bound(problem: Problem, precoder: Tensor, *, known: Tensor | None = None) -> Tensor:
    """Return the rate in bit/s/Hz, `[..., K]`, of users who know only their mean gain.

    With `A[t, k]` as in `sinr` and means over many fading draws of one layout,
    `SINR_k = |E A[k, k]|^2 / (noise_k + sum_t E |A[t, k]|^2 - |E A[k, k]|^2)`; with several
    antennas it is the log-determinant. Few draws overrate it. No time is taken off for pilots.
    To design for it, give the problem `rate="hardening"`.

    Args:
        problem: The true channels. The draws are its `samples`, or else its first batch axis.
        precoder: One for each draw.
        known: The channels that the precoder was designed on. If given, each user's phase (with
            several streams, their rotation) is first set so that its gain on them is positive.
            Pass it for iterative methods: they leave that phase to chance, which cancels the mean.

    Examples:
        >>> model = Rayleigh(base_stations=3, users=4, antennas=2, subcarriers=50, gain_db=0)
        >>> draws = Problem(model.drop(seed=0).channels, power=10.0, noise=1.0)
        >>> precoders = RZFPrecoder()(draws)
        >>> bool((hardening_bound(draws, precoders) < user_rates(draws, precoders).mean(0)).all())
        True
    """
    signal, received = gain_moments(problem, precoder, known=known)
    if signal.ndim < 4 or not len(signal):
        raise ValueError(
            "the hardening bound averages over fading draws, so the channels need a first axis "
            f"of draws; they have shape {list(problem.channels.shape)}"
        )
    draws = 0 if problem.samples is None else -4
    return GainMoments(signal.mean(draws), received.mean(draws)).bound().to(problem.noise.dtype)
