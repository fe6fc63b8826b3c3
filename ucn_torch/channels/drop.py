"""A generated drop, and the random streams that it is drawn from."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ucn_torch._checks import check_int
from ucn_torch.memory import require_memory


def random_stream(seed: int, *purpose: int) -> np.random.Generator:
    """Return the stream of one seed for one purpose, independent of all others."""
    # NumPy's generator, because torch's CPU generator keeps only 32 bits of a seed.
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=purpose)))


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
        subcarriers: The number of subcarriers `S`.
        dtype: The channels' complex type.
        weights: `None`: a generated drop brings no weights.
        serving: `None`: a generated drop brings no serving mask.
    """

    weights: Tensor | None = None
    serving: Tensor | None = None

    def __init__(self, shape: tuple[int, int, int], subcarriers: int, dtype: torch.dtype) -> None:
        self.shape = shape
        self.subcarriers = subcarriers
        self.dtype = dtype

    @cached_property
    def channels(self) -> Tensor:
        """Linear amplitudes: `[B, K, M]` for one subcarrier, else `[S, B, K, M]`."""
        channels = self.read(0, self.subcarriers)
        return channels[0] if self.subcarriers == 1 else channels

    def read(self, start: int, stop: int) -> Tensor:
        """Return subcarriers `start` to `stop - 1` as a new tensor `[stop - start, B, K, M]`.

        A subcarrier's values do not depend on the range that it is read in.
        """
        start, stop = check_int("start", start), check_int("stop", stop)
        if not start <= stop <= self.subcarriers:
            raise ValueError(
                f"need start <= stop <= {self.subcarriers} (the number of subcarriers), "
                f"got start={start} and stop={stop}"
            )
        stations, users, antennas = self.shape
        require_memory(
            (stop - start) * stations * users * antennas * self.dtype.itemsize
            + self._working_bytes(),
            f"generating {stop - start} subcarrier(s) of {stations} BSs x {users} users x "
            f"{antennas} antennas",
        )
        channels = torch.empty(stop - start, *self.shape, dtype=self.dtype, device="cpu")
        if stop > start:
            self._fill(channels, start)
        return channels

    @abstractmethod
    def _working_bytes(self) -> int:
        """The memory that `_fill` needs besides its output."""

    @abstractmethod
    def _fill(self, channels: Tensor, start: int) -> None:
        """Write the subcarriers from `start` on into `channels`."""
