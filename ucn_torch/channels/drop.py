"""A generated drop, and the random streams that it is drawn from."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ucn_torch._support.checks import check_int
from ucn_torch._support.memory import require_memory
from ucn_torch.channels.source import Estimates, link_shape


def random_stream(seed: int, *purpose: int) -> np.random.Generator:
    """Return the stream of one seed for one purpose, independent of all others."""
    # NumPy's generator, because torch's CPU generator keeps only 32 bits of a seed.
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=purpose)))


def complex_normal(
    random: np.random.Generator, shape: tuple[int, ...], variance: float = 1.0
) -> Tensor:
    """Return circular Gaussians in complex128."""
    parts = random.normal(0, math.sqrt(variance / 2), (*shape, 2))
    return torch.view_as_complex(torch.from_numpy(parts))


def check_seed(seed: Any) -> int:
    if check_int("seed", seed) >= 2**63:
        raise ValueError(f"seed must be below 2**63, got {seed}")
    return int(seed)


def check_dtype(dtype: Any) -> None:
    if dtype not in (torch.complex64, torch.complex128):
        raise ValueError(f"dtype must be torch.complex64 or torch.complex128, got {dtype!r}")


class Drop(ABC):
    """One random draw of a network's channels, computed on the CPU when first asked for.

    Attributes:
        shape: The numbers of BSs, users and antennas, `(B, K, M)`.
        rx_antennas: The number of antennas `N` of each user; `None` for one, with no such axis.
        subcarriers: The number of subcarriers `S`, or of fading draws.
        fading_draws: Whether the `S` axis holds independent fading draws of one layout.
        dtype: The channels' complex type.
        weights: `None`: a generated drop brings no weights.
        serving: The serving mask `[B, K]` if the drop brings its own, else `None`.
        gains: The mean power of one coefficient `[B, K]` if the model fixes it, else `None`.

    Examples:
        >>> drop = UMa(sites=1, users=10, subcarriers=2048).drop(seed=0)
        >>> drop.read(100, 104).shape  # four subcarriers, without computing the others
        torch.Size([4, 3, 10, 128])
    """

    weights: Tensor | None = None
    serving: Tensor | None = None
    gains: Tensor | None = None
    rx_antennas: int | None = None
    fading_draws: bool = False

    def __init__(
        self,
        shape: tuple[int, int, int],
        subcarriers: int,
        dtype: torch.dtype,
        rx_antennas: int = 1,
    ) -> None:
        self.shape = shape
        self.subcarriers = subcarriers
        self.dtype = dtype
        self.rx_antennas = None if rx_antennas == 1 else rx_antennas

    @cached_property
    def channels(self) -> Tensor:
        """Linear amplitudes: `[B, K, (N), M]` for one subcarrier, else `[S, B, K, (N), M]`."""
        channels = self.read(0, self.subcarriers)
        return channels[0] if self.subcarriers == 1 else channels

    @cached_property
    def estimates(self) -> Estimates | None:
        """The estimates of `channels`, shaped as those, or `None` if the truth is known."""
        estimates = self.read_estimates(0, self.subcarriers)
        if estimates is None or self.subcarriers > 1:
            return estimates
        channels, *errors = estimates
        return Estimates(channels[0], *(None if error is None else error[0] for error in errors))

    def read(self, start: int, stop: int) -> Tensor:
        """Return subcarriers `start` to `stop - 1` as a new tensor `[stop - start, B, K, (N), M]`.

        A subcarrier's values do not depend on the range that it is read in.
        """
        channels = self._allocate(start, stop)
        if stop > start:
            self._fill(channels, start)
        return channels

    def read_estimates(self, start: int, stop: int) -> Estimates | None:
        """Return the estimates of those subcarriers, or `None` if the truth is known."""
        return None

    def _allocate(self, start: int, stop: int) -> Tensor:
        """Check a range of subcarriers, and return room for it."""
        start, stop = check_int("start", start), check_int("stop", stop)
        axis = "fading draw" if self.fading_draws else "subcarrier"
        if not start <= stop <= self.subcarriers:
            raise ValueError(
                f"need start <= stop <= {self.subcarriers} (the number of {axis}s), "
                f"got start={start} and stop={stop}"
            )
        shape = (stop - start, *link_shape(self))
        require_memory(
            math.prod(shape) * self.dtype.itemsize + self._working_bytes(),
            "generating {} {}(s) of {} BSs x {} users x {} antennas".format(
                stop - start, axis, *self.shape
            ),
        )
        return torch.empty(shape, dtype=self.dtype, device="cpu")

    @abstractmethod
    def _working_bytes(self) -> int:
        """The memory that `_fill` needs besides its output."""

    @abstractmethod
    def _fill(self, channels: Tensor, start: int) -> None:
        """Write the subcarriers from `start` on into `channels`."""
