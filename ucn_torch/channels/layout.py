"""Where sites and users stand. Positions are `(x, y)` in metres, in float64."""

import cmath
import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

_PLACEMENT_ROUNDS = 200
_MIN_CANDIDATES = 256


def _hexagonal_spiral() -> Iterator[complex]:
    """Yield a unit grid ring by ring, each ring anticlockwise from 30 degrees."""
    corners = [cmath.rect(1, math.radians(30 + 60 * side)) for side in range(6)]
    yield 0j
    for ring in itertools.count(1):
        for side, step in itertools.product(range(6), range(ring)):
            yield ring * corners[side] + step * corners[(side + 2) % 6]


def site_positions(sites: int, site_distance: float) -> Tensor:
    """Return `[sites, 2]` points of a hexagonal grid, the first at the origin."""
    points = np.fromiter(_hexagonal_spiral(), dtype=complex, count=sites)
    return torch.view_as_real(torch.from_numpy(points * site_distance))


def sector_azimuths(sectors: int) -> Tensor:
    """Return evenly spread boresights in degrees: 30, 150 and -90 for three sectors."""
    azimuths = 30 + 360 * np.arange(sectors) / sectors
    return torch.from_numpy((azimuths + 180) % 360 - 180)


def distances(first: Tensor, second: Tensor) -> Tensor:
    """Return the distances `[N, M]` between points `[N, 2]` and `[M, 2]`."""
    return torch.cdist(first, second, compute_mode="donot_use_mm_for_euclid_dist")


def place_users(
    random: np.random.Generator, users: int, sites: Tensor, *, radius: float, min_distance: float
) -> Tensor:
    """Return `[users, 2]` points, uniform in a disc less the surroundings of the sites."""
    placed = sites.new_empty(0, 2)
    for _ in range(_PLACEMENT_ROUNDS):
        area, turn = torch.from_numpy(random.random((max(users, _MIN_CANDIDATES), 2))).T
        candidates = torch.view_as_real(torch.polar(radius * area.sqrt(), math.tau * turn))
        allowed = distances(candidates, sites).amin(1) >= min_distance
        placed = torch.cat([placed, candidates[allowed]])
        if len(placed) >= users:
            return placed[:users]
    raise ValueError(
        f"no room for users: nearly all of the disc of radius={radius:g} m is within "
        f"min_distance={min_distance:g} m of a site"
    )
