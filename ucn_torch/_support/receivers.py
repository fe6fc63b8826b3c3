"""Receivers with several antennas: their rates, and MMSE combiners."""

from typing import NamedTuple

import torch
from torch import Tensor

from ucn_torch._support.tensors import energy, scale


class Reception(NamedTuple):
    """With A a user's own streams at its antennas, and R its interference and noise:

    Attributes:
        rate: `log det(I + A^H R^-1 A)` in nats, `[..., K]`.
        gains: `A^H R^-1 A`, `[..., K, D, D]`.
        matched: `R^-1 A`, `[..., K, N, D]`.
        root: a matrix whose `root^H root` is the mean-square error `(I + gains)^-1`.
    """

    rate: Tensor
    gains: Tensor
    matched: Tensor
    root: Tensor

    @staticmethod
    def of(effective: Tensor, noise: Tensor) -> "Reception":
        """`effective` is `[..., t, D, k, N]`: each user's streams at each user's antennas."""
        others = effective.masked_fill(_is_own(effective), 0).flatten(-4, -3).movedim(-3, -1)
        return Reception._from(_own_streams(effective), others, noise)

    @staticmethod
    def hardened(effective: Tensor, noise: Tensor) -> "Reception":
        """For users who know only A's mean over the samples of `[..., S, t, D, k, N]`.

        A's variation is interference.
        """
        mean = effective.mean(-5, keepdim=True)
        others = (effective - mean * _is_own(effective)) * effective.shape[-5] ** -0.5
        return Reception._from(
            _own_streams(mean.squeeze(-5)), others.flatten(-5, -3).movedim(-3, -1), noise
        )

    @staticmethod
    def _from(own: Tensor, others: Tensor, noise: Tensor) -> "Reception":
        """`own` is A, and `others`, `[..., K, N, any]`, holds all that interferes."""
        per_noise = noise.rsqrt()
        whitener = scale(_whitener(scale(others, per_noise).contiguous())[0], per_noise)
        white = whitener @ own
        root, excess = _whitener(white.mH)
        return Reception(excess.log1p().sum(-1), white.mH @ white, whitener.mH @ white, root)

    def combiners(self) -> Tensor:
        """Return `(R + A A^H)^-1 A`, `[..., K, N, D]`."""
        return self.matched @ self.root.mH @ self.root

    def sinr(self) -> Tensor:
        """Return each stream's SINR behind its combiner, `[..., K, D]`."""
        error = self.root.mH @ self.root
        mse = error.diagonal(dim1=-2, dim2=-1).real
        # Two forms of 1 - mse: the first cancels for weak streams, the second for strong.
        share = torch.where(mse < 0.5, 1 - mse, (error * self.gains.mT).real.sum(-1).clamp_min(0))
        return share / mse


def _own_streams(effective: Tensor) -> Tensor:
    return effective.diagonal(dim1=-4, dim2=-2).transpose(-3, -1)


def _is_own(effective: Tensor) -> Tensor:
    users = effective.shape[-2]
    return torch.eye(users, dtype=torch.bool, device=effective.device)[:, None, :, None]


def _whitener(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Return W with `W (I + rows rows^H) W^H = I`, and each pivot's excess over 1.

    By Gram-Schmidt on the few rows: their Gram matrix would lose the noise beside strong signals.
    """
    count, length = rows.shape[-2:]
    identity = torch.eye(count, dtype=rows.dtype, device=rows.device)
    rest = torch.cat([rows, identity.expand(*rows.shape[:-2], count, count)], -1)
    whitener, excess = [], []
    for index in range(count):
        row, rest = rest[..., :1, :], rest[..., 1:, :]
        excess.append(energy(row[..., : length + index]))
        row = scale(row, (1 + excess[-1]).rsqrt())
        whitener.append(row[..., length:])
        rest = rest - (rest * row.conj()).sum(-1, keepdim=True) * row
    return torch.cat(whitener, -2), torch.cat(excess, -1)
