"""Clusters and rays between one site and its users: TR 38.901 v16.1, 7.5 steps 5 to 10."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ucn_torch.channels.large_scale import LargeScale

CLUSTERS = 20
RAYS = 20

# Table 7.5-5: the two strongest clusters split into three sub-clusters, each with its own delay.
SPLIT_CLUSTERS = 2
SUBCLUSTER_OF_RAY = (0,) * 8 + (1,) * 4 + (2,) * 4 + (1,) * 2 + (0,) * 2
_SUBCLUSTER_DELAYS = (0.0, 1.28, 2.56)
SUBCLUSTERS = len(_SUBCLUSTER_DELAYS)
PATHS = CLUSTERS + SPLIT_CLUSTERS * (SUBCLUSTERS - 1)

# Table 7.5-3.
_RAY_OFFSETS = tuple(
    sign * size
    for size in (0.0447, 0.1413, 0.2492, 0.3715, 0.5129, 0.6797, 0.8844, 1.1481, 1.5195, 2.1551)
    for sign in (1, -1)
)

# Tables 7.5-2, 7.5-4 and 7.5-6, for UMa NLOS.
_AZIMUTH_SCALING = 1.289
_ZENITH_SCALING = 1.178
_DELAY_SCALING = 2.3
_CLUSTER_SHADOWING_DB = 3.0
_CLUSTER_ASD, _CLUSTER_ASA, _CLUSTER_ZSA = 2.0, 15.0, 7.0
_CROSS_POLAR_MEAN_DB, _CROSS_POLAR_DEVIATION_DB = 7.0, 3.0
_WEAKEST_CLUSTER = 10 ** (-25 / 10)


class RayClusters(NamedTuple):
    """Each user's clusters, strongest first: `[K, CLUSTERS]`. The powers sum to 1."""

    power: Tensor
    delay: Tensor

    def weakness(self) -> Tensor:
        return (self.power[:, :1] / self.power).log()


class Rays(NamedTuple):
    """Rays as they leave a site: `[K, CLUSTERS, RAYS]`.

    The angles are in radians. `vertical` and `horizontal` are the complex gains from a field of
    that polarisation to the user's vertical antenna.
    """

    azimuth: Tensor
    zenith: Tensor
    vertical: Tensor
    horizontal: Tensor

    def advanced(self, phase: Tensor) -> "Rays":
        """Return these rays with `phase`, in radians, added to each."""
        turn = phasor(phase).to(self.vertical.dtype)
        return self._replace(vertical=self.vertical * turn, horizontal=self.horizontal * turn)


def draw_clusters(random: np.random.Generator, link: LargeScale) -> RayClusters:
    shape = (len(link.gain_db), CLUSTERS)
    excess = torch.from_numpy(random.standard_exponential(shape))
    excess -= excess.amin(1, keepdim=True)
    shadowing_db = torch.from_numpy(random.normal(0, _CLUSTER_SHADOWING_DB, shape))
    power = ((1 - _DELAY_SCALING) * excess).exp() * 10 ** (-shadowing_db / 10)
    power, order = (power / power.sum(1, keepdim=True)).sort(dim=1, descending=True)
    return RayClusters(power, _DELAY_SCALING * link.delay_spread * excess.gather(1, order))


def path_delays(link: LargeScale, clusters: RayClusters) -> Tensor:
    """Return `[K, PATHS]` in seconds: the sub-clusters, then the clusters that do not split."""
    lags = link.cluster_delay_spread * clusters.delay.new_tensor(_SUBCLUSTER_DELAYS)
    split = clusters.delay[:, :SPLIT_CLUSTERS, None] + lags[:, None]
    return torch.cat([split.flatten(1), clusters.delay[:, SPLIT_CLUSTERS:]], dim=1)


def _scatter(random: np.random.Generator, deviation: Tensor, spread: Tensor) -> Tensor:
    """Put each cluster on a random side of the mean direction, and jitter it."""
    side = torch.from_numpy(random.choice((-1.0, 1.0), deviation.shape))
    jitter = torch.from_numpy(random.standard_normal(deviation.shape))
    return spread * (side * deviation + jitter / 7)


def _azimuths(
    random: np.random.Generator, clusters: RayClusters, mean: Tensor, spread: Tensor, fan: Tensor
) -> Tensor:
    deviation = 2 / 1.4 * clusters.weakness().sqrt() / _AZIMUTH_SCALING
    return ((mean + _scatter(random, deviation, spread))[..., None] + fan).deg2rad_()


def _zeniths(
    random: np.random.Generator, clusters: RayClusters, mean: Tensor, spread: Tensor, fan: Tensor
) -> Tensor:
    deviation = clusters.weakness() / _ZENITH_SCALING
    zenith = (mean + _scatter(random, deviation, spread))[..., None] + fan
    # Fold into 0 to 180 degrees.
    return (zenith - 360 * (zenith / 360).round_()).abs_().deg2rad_()


def _coupled_offsets(random: np.random.Generator, users: int) -> Tensor:
    """Return the ray offsets, shuffled within each cluster or, if it splits, each sub-cluster."""
    offsets = np.tile(_RAY_OFFSETS, (users, CLUSTERS, 1))
    offsets[:, SPLIT_CLUSTERS:] = random.permuted(offsets[:, SPLIT_CLUSTERS:], axis=-1)
    split = offsets[:, :SPLIT_CLUSTERS]
    for subcluster in range(SUBCLUSTERS):
        members = np.equal(SUBCLUSTER_OF_RAY, subcluster)
        split[..., members] = random.permuted(split[..., members], axis=-1)
    return torch.from_numpy(offsets)


class Arrivals(NamedTuple):
    """The directions from which rays reach their user: `[K, CLUSTERS, RAYS]`, in radians."""

    azimuth: Tensor
    zenith: Tensor

    def cosines(self, bearings: Tensor) -> Tensor:
        """Return the cosine between each ray and a horizontal direction `[K]` of its user."""
        return self.zenith.sin() * (self.azimuth - bearings[:, None, None]).cos()


def draw_arrivals(random: np.random.Generator, link: LargeScale, clusters: RayClusters) -> Arrivals:
    users = len(link.gain_db)
    fan = _CLUSTER_ASA * _coupled_offsets(random, users)
    azimuth = _azimuths(random, clusters, link.arrival_azimuth, link.arrival_azimuth_spread, fan)
    fan = _CLUSTER_ZSA * _coupled_offsets(random, users)
    zenith = _zeniths(random, clusters, link.arrival_zenith, link.arrival_zenith_spread, fan)
    return Arrivals(azimuth, zenith)


def phasor(angle: Tensor) -> Tensor:
    # Several times faster than torch.polar, which is not vectorised on the CPU.
    return torch.complex(angle.cos(), angle.sin())


def draw_rays(
    random: np.random.Generator, link: LargeScale, clusters: RayClusters, dtype: torch.dtype
) -> Rays:
    """Draw the rays in the real precision `dtype`, which does not alter the random numbers."""
    users = len(link.gain_db)
    fan = _CLUSTER_ASD * clusters.power.new_tensor(_RAY_OFFSETS)
    azimuth = _azimuths(
        random, clusters, link.departure_azimuth, link.departure_azimuth_spread, fan
    )
    fan = link.cluster_departure_zenith_spread[..., None] * _coupled_offsets(random, users)
    zenith = _zeniths(random, clusters, link.departure_zenith, link.departure_zenith_spread, fan)

    kept = clusters.power >= _WEAKEST_CLUSTER * clusters.power[:, :1]
    power = kept * clusters.power * 10 ** (link.gain_db / 10) / RAYS
    amplitude = power.sqrt().to(dtype)[..., None]
    shape = (users, CLUSTERS, RAYS)
    phases = math.tau * torch.from_numpy(random.random((2, *shape), dtype=np.float32)).to(dtype)
    normals = torch.from_numpy(random.standard_normal(shape, dtype=np.float32)).to(dtype)
    cross_polar_db = _CROSS_POLAR_MEAN_DB + _CROSS_POLAR_DEVIATION_DB * normals
    leakage = (cross_polar_db * (-math.log(10) / 20)).exp()
    return Rays(
        azimuth.to(dtype),
        zenith.to(dtype),
        vertical=amplitude * phasor(phases[0]),
        horizontal=amplitude * leakage * phasor(phases[1]),
    )
