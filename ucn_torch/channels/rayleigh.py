"""Independent Rayleigh fading."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ucn_torch._support.checks import check_int, check_number
from ucn_torch.channels.drop import Drop, check_dtype, check_seed, complex_normal, random_stream


@dataclass(frozen=True, kw_only=True)
class Rayleigh:
    """Circular Gaussian channels, independent over BSs, users, antennas and subcarriers.

    Args:
        base_stations: The number of BSs `B`.
        users: The number of users `K`.
        antennas: The number of antennas `M` of each BS.
        rx_antennas: The number of antennas `N` of each user.
        subcarriers: The number of subcarriers `S`.
        gain_db: The mean power of one coefficient. The default is about that of a median user's
            best link in `UMa()`, so the same powers and noise suit both; 0 gives unit variance.
        dtype: `torch.complex64` or `torch.complex128`: the same drop, up to rounding.

    Examples:
        >>> Rayleigh(base_stations=2, users=4, antennas=8).drop(seed=0).channels.shape
        torch.Size([2, 4, 8])
    """

    base_stations: int = 21
    users: int = 300
    antennas: int = 128
    rx_antennas: int = 1
    subcarriers: int = 1
    gain_db: float = -120.0
    dtype: torch.dtype = torch.complex64

    def __post_init__(self) -> None:
        for name in ("base_stations", "users", "antennas", "rx_antennas", "subcarriers"):
            object.__setattr__(self, name, check_int(name, getattr(self, name), 1))
        check_number("gain_db", self.gain_db, minimum=-300, maximum=300)
        check_dtype(self.dtype)

    def drop(self, seed: int) -> Drop:
        """Return the drop of this seed, a whole number from 0 to `2**63 - 1`."""
        return RayleighDrop(self, check_seed(seed))


class RayleighDrop(Drop):
    def __init__(self, model: Rayleigh, seed: int) -> None:
        shape = (model.base_stations, model.users, model.antennas)
        super().__init__(shape, model.subcarriers, model.dtype, model.rx_antennas)
        self._seed = seed
        self._gain = 10 ** (model.gain_db / 10)
        self.gains = torch.tensor(self._gain, dtype=torch.float64, device="cpu").expand(shape[:2])
        # The users' antennas come first, so that the first does not depend on their number.
        self._draw_shape = (model.rx_antennas, *shape)

    def _working_bytes(self) -> int:
        return math.prod(self._draw_shape) * torch.complex128.itemsize

    def _fill(self, channels: Tensor, start: int) -> None:
        for index, subcarrier in enumerate(channels, start):
            draw = complex_normal(random_stream(self._seed, index), self._draw_shape, self._gain)
            subcarrier.copy_(draw.movedim(0, 2).view_as(subcarrier))
