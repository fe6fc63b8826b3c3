"""What generated and stored drops have in common."""

from typing import Protocol

from torch import Tensor


class DropReader(Protocol):
    """One drop, whose subcarriers are read in pieces so that memory stays bounded."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of BSs, users and antennas."""

    @property
    def subcarriers(self) -> int:
        """The number of subcarriers: 1 for a narrowband drop."""

    @property
    def weights(self) -> Tensor | None:
        """The users' weights `[K]`, if the drop brings its own."""

    @property
    def serving(self) -> Tensor | None:
        """The serving mask `[B, K]`, if the drop brings its own."""

    def read(self, start: int, stop: int) -> Tensor:
        """Return subcarriers `start` to `stop - 1` as complex `[stop - start, B, K, M]`."""


def centre_channels(drop: DropReader) -> Tensor:
    """Return `[B, K, M]`; of a wideband drop, the subcarrier at the carrier."""
    centre = drop.subcarriers // 2
    return drop.read(centre, centre + 1)[0]
