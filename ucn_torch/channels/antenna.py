"""A tilted planar array's response to rays: TR 38.901 v16.1, 7.1, 7.3 and 7.5 step 11."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ucn_torch.channels.rays import SPLIT_CLUSTERS, SUBCLUSTER_OF_RAY, SUBCLUSTERS, Rays, phasor

# Table 7.3-1.
_PEAK_GAIN_DB = 8.0
_MAX_ATTENUATION_DB = 30.0
_BEAMWIDTH = math.radians(65)


def element_gain_db(azimuth: Tensor, elevation: Tensor) -> Tensor:
    """Return an element's gain in dBi, at angles in radians from its boresight."""
    # The table also caps each cut at 30 dB, which the cap on their sum implies.
    attenuation = (azimuth.square() + elevation.square()) * (12 / _BEAMWIDTH**2)
    return _PEAK_GAIN_DB - attenuation.clamp(max=_MAX_ATTENUATION_DB)


def _geometric_series(first: Tensor | float, ratio: Tensor, length: int) -> Tensor:
    """Return `first * ratio**n` along a new first axis: a product costs less than a sine."""
    series = ratio.new_empty(length, *ratio.shape)
    series[0] = first
    done = 1
    while done < length:
        count = min(done, length - done)
        torch.mul(series[:count], ratio, out=series[done : done + count])
        done += count
        if done < length:
            ratio = ratio * ratio
    return series


@dataclass(frozen=True, kw_only=True)
class Panel:
    """Vertically polarised elements half a wavelength apart; the angles are in radians.

    Antenna `column * rows + row` counts rows from the top, and columns along the panel's y axis.
    """

    rows: int
    columns: int
    azimuth: float
    downtilt: float

    def factors(self, rays: Rays) -> tuple[Tensor, Tensor]:
        """Return `[columns, ...]` and `[rows, ...]`, whose outer product is each ray's channel."""
        cos_tilt, sin_tilt = math.cos(self.downtilt), math.sin(self.downtilt)
        bearing = rays.azimuth - self.azimuth
        cos_bearing, sin_bearing = bearing.cos(), bearing.sin()
        cos_zenith, sin_zenith = rays.zenith.cos(), rays.zenith.sin()

        # The direction in the panel's own frame.
        ahead = sin_zenith * cos_bearing
        forward = cos_tilt * ahead - sin_tilt * cos_zenith
        sideways = sin_zenith * sin_bearing
        upward = (sin_tilt * ahead + cos_tilt * cos_zenith).clamp_(-1, 1)
        gain_db = element_gain_db(torch.atan2(sideways, forward), upward.asin())
        amplitude = (gain_db * (math.log(10) / 20)).exp_()

        # Tilting turns the polarisation, by the angle of equation 7.1-15.
        turn = torch.atan2(
            sin_tilt * sin_bearing, cos_tilt * sin_zenith - sin_tilt * cos_zenith * cos_bearing
        )
        gain = rays.vertical * (amplitude * turn.cos()) + rays.horizontal * (amplitude * turn.sin())

        column_step, row_step = math.pi * sideways, -math.pi * upward
        corner = column_step * ((1 - self.columns) / 2) + row_step * ((1 - self.rows) / 2)
        return (
            _geometric_series(1.0, phasor(column_step), self.columns),
            _geometric_series(gain * phasor(corner), phasor(row_step), self.rows),
        )

    def narrowband(self, rays: Rays) -> Tensor:
        """Return the sum over all rays, `[K, 1, M]`."""
        by_column, by_row = self.factors(rays)
        return _sum_rays(by_column.flatten(2), by_row.flatten(2))[:, None]

    def paths(self, rays: Rays) -> Tensor:
        """Return the sums over rays of equal delay, `[K, PATHS, M]`, ordered as `path_delays`."""
        by_column, by_row = self.factors(rays)
        members = by_row.new_tensor(
            [[own == subcluster for own in SUBCLUSTER_OF_RAY] for subcluster in range(SUBCLUSTERS)]
        )
        split = _sum_rays(
            by_column[:, :, :SPLIT_CLUSTERS, None], by_row[:, :, :SPLIT_CLUSTERS, None] * members
        )
        whole = _sum_rays(by_column, by_row)[:, SPLIT_CLUSTERS:]
        return torch.cat([split.flatten(1, 2), whole], dim=1)


def _sum_rays(by_column: Tensor, by_row: Tensor) -> Tensor:
    """Contract `[columns, ..., rays]` and `[rows, ..., rays]` to `[..., M]`."""
    return (by_column.movedim(0, -2) @ by_row.movedim(0, -1)).flatten(-2)
