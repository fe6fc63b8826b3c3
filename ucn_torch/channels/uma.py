"""The urban macro scenario of 3GPP TR 38.901, without line of sight."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ucn_torch._support.checks import check_int, check_number
from ucn_torch._support.memory import require_memory
from ucn_torch.channels.antenna import Panel
from ucn_torch.channels.drop import Drop, check_dtype, check_seed, random_stream
from ucn_torch.channels.large_scale import SPEED_OF_LIGHT, draw_large_scale
from ucn_torch.channels.layout import place_users, sector_azimuths, site_positions
from ucn_torch.channels.rays import (
    CLUSTERS,
    PATHS,
    RAYS,
    Rays,
    draw_arrivals,
    draw_clusters,
    draw_rays,
    path_delays,
    phasor,
)

# A stream for each purpose, so that motion or bandwidth changes nothing else in a drop.
_PLACES, _LARGE_SCALE, _DEPARTURES, _HEADINGS, _ARRIVALS, _ARRAY_AXES = range(6)

# Few enough that their steering vectors stay in the processor's cache.
_USERS_AT_ONCE = 64

# Subcarriers are computed in fixed blocks, so that rounding does not depend on the range read.
_SUBCARRIER_BLOCK = 8


@dataclass(frozen=True, kw_only=True)
class UMa:
    """TR 38.901 v16.1 UMa NLOS with outdoor users; the paper's scenario by default.

    Args:
        sites: The number of sites, placed ring by ring on a hexagonal grid (full at 1, 7, 19, 37).
        sectors: The BSs of each site. BS `sectors * site + sector` faces
            `30 + 360 * sector / sectors` degrees.
        users: The number of users `K`, uniform in a disc around the first site.
        rx_antennas: Of each user, `N`: half a wavelength apart on a horizontal line that points
            in a random direction. The first is the antenna of the single-antenna drop.
        rows: A panel's elements in height, half a wavelength apart.
        columns: A panel's elements in width; `M = rows * columns`.
        site_distance: Between neighbouring sites, in metres.
        radius: Of the users' disc, in metres.
        min_distance: The least ground distance from a user to a site, in metres.
        bs_height: In metres.
        user_height: In metres, from 1.5 to 22.5.
        downtilt: The panels' mechanical tilt below the horizon, in degrees.
        carrier: In Hz, from 0.5e9 to 100e9.
        subcarriers: The number of subcarriers `S`. Number `S // 2` is at the carrier.
        subcarrier_spacing: In Hz.
        speed: Of every user, in m/s, each in a random horizontal direction.
        time: The instant in seconds. One seed at several instants gives one drop as it ages.
        dtype: `torch.complex64` or `torch.complex128`: the same drop, up to rounding.

    Examples:
        >>> UMa(sites=1, users=10).drop(seed=0).channels.shape
        torch.Size([3, 10, 128])
    """

    sites: int = 7
    sectors: int = 3
    users: int = 300
    rx_antennas: int = 1
    rows: int = 8
    columns: int = 16
    site_distance: float = 500.0
    radius: float = 1000.0
    min_distance: float = 35.0
    bs_height: float = 25.0
    user_height: float = 1.5
    downtilt: float = 12.0
    carrier: float = 6.7e9
    subcarriers: int = 1
    subcarrier_spacing: float = 30e3
    speed: float = 3 / 3.6
    time: float = 0.0
    dtype: torch.dtype = torch.complex64

    def __post_init__(self) -> None:
        for name in ("sites", "sectors", "users", "rx_antennas", "rows", "columns", "subcarriers"):
            object.__setattr__(self, name, check_int(name, getattr(self, name), 1))
        for name in ("site_distance", "radius", "min_distance", "subcarrier_spacing"):
            check_number(name, getattr(self, name), above=0, maximum=1e9)
        check_number("bs_height", self.bs_height, above=1, maximum=1e9)
        check_number("user_height", self.user_height, minimum=1.5, maximum=22.5)
        check_number("downtilt", self.downtilt, minimum=-90, maximum=90)
        check_number("carrier (in Hz)", self.carrier, minimum=0.5e9, maximum=100e9)
        check_number("speed", self.speed, minimum=0, maximum=SPEED_OF_LIGHT)
        check_number("time", self.time, minimum=-1e9, maximum=1e9)
        check_dtype(self.dtype)
        if self.radius <= self.min_distance:
            raise ValueError(
                f"radius must be above min_distance ({self.min_distance:g} m), got {self.radius}"
            )

    def drop(self, seed: int) -> "UMaDrop":
        """Return the drop of this seed, a whole number from 0 to `2**63 - 1`."""
        return UMaDrop(self, check_seed(seed))


class UMaDrop(Drop):
    """A drop with its geometry, in float64.

    Attributes:
        bs_positions: `[B, 3]`, as `(x, y, height)` in metres.
        bs_azimuths: `[B]`, the boresights in degrees, anticlockwise from the x axis.
        user_positions: `[K, 3]`, as `(x, y, height)` in metres.
    """

    def __init__(self, model: UMa, seed: int) -> None:
        shape = (model.sites * model.sectors, model.users, model.rows * model.columns)
        super().__init__(shape, model.subcarriers, model.dtype, model.rx_antennas)
        self._model = model
        self._seed = seed
        self._path_count = 1 if model.subcarriers == 1 else PATHS
        require_memory(
            self._working_bytes(),
            "a UMa drop of {} BSs x {} users x {} antennas".format(*shape),
        )
        self._sites = site_positions(model.sites, model.site_distance)
        self._users = place_users(
            random_stream(seed, _PLACES),
            model.users,
            self._sites,
            radius=model.radius,
            min_distance=model.min_distance,
        )
        stations = self._sites.repeat_interleave(model.sectors, dim=0)
        self.bs_positions = torch.nn.functional.pad(stations, (0, 1), value=model.bs_height)
        self.bs_azimuths = sector_azimuths(model.sectors).repeat(model.sites)
        self.user_positions = torch.nn.functional.pad(self._users, (0, 1), value=model.user_height)

    def _working_bytes(self) -> int:
        model = self._model
        stations, users, antennas = self.shape
        antennas *= model.rx_antennas
        paths = stations * users * antennas * self._path_count
        block = 0 if self.subcarriers == 1 else model.sectors * users * antennas * _SUBCARRIER_BLOCK
        steering = min(users, _USERS_AT_ONCE) * CLUSTERS * RAYS * (model.rows + model.columns)
        # In float64: the users' correlation matrices, one site's rays, every site's parameters.
        reals = users * (4 * users + 16 * CLUSTERS * RAYS + (32 + PATHS) * model.sites)
        return (paths + block + steering) * self.dtype.itemsize + 8 * reals

    @cached_property
    def _impulse_response(self) -> tuple[Tensor, Tensor]:
        """The paths' gains `[sites, sectors, K, paths, N, M]` and delays `[sites, K, PATHS]`.

        A narrowband drop keeps only the sum of its paths.
        """
        model = self._model
        large_scale = draw_large_scale(
            random_stream(self._seed, _LARGE_SCALE),
            self._sites,
            self._users,
            carrier=model.carrier,
            bs_height=model.bs_height,
            user_height=model.user_height,
        )
        headings, array_axes = (
            torch.from_numpy(random_stream(self._seed, purpose).uniform(0, math.tau, model.users))
            for purpose in (_HEADINGS, _ARRAY_AXES)
        )
        travel = math.tau * model.speed * model.time * model.carrier / SPEED_OF_LIGHT
        link_size = (model.rx_antennas, self.shape[2])
        gains = self._sites.new_empty(
            (model.sites, model.sectors, model.users, self._path_count, *link_size),
            dtype=self.dtype,
        )
        delays = self._sites.new_empty(model.sites, model.users, PATHS)
        for site in range(model.sites):
            link = large_scale.of_site(site)
            random = random_stream(self._seed, _DEPARTURES, site)
            clusters = draw_clusters(random, link)
            delays[site] = path_delays(link, clusters)
            rays = draw_rays(random, link, clusters, self.dtype.to_real())
            # One omnidirectional antenna notices the angles of arrival only by moving.
            if travel or self.rx_antennas:
                arrivals = draw_arrivals(random_stream(self._seed, _ARRIVALS, site), link, clusters)
            if travel:
                rays = rays.advanced(travel * arrivals.cosines(headings))
            for antenna in range(model.rx_antennas):
                if antenna:
                    rays = rays.advanced(math.pi * arrivals.cosines(array_axes))
                self._radiate(rays, gains[site, ..., antenna, :])
        return gains, delays

    def _radiate(self, rays: Rays, gains: Tensor) -> None:
        """Write the responses of one site's panels into `gains`, `[sectors, K, paths, M]`."""
        model = self._model
        for sector, azimuth in enumerate(sector_azimuths(model.sectors).tolist()):
            panel = Panel(
                rows=model.rows,
                columns=model.columns,
                azimuth=math.radians(azimuth),
                downtilt=math.radians(model.downtilt),
            )
            respond = panel.narrowband if self.subcarriers == 1 else panel.paths
            for first in range(0, model.users, _USERS_AT_ONCE):
                users = slice(first, first + _USERS_AT_ONCE)
                gains[sector, users] = respond(Rays(*(values[users] for values in rays)))

    def _fill(self, channels: Tensor, start: int) -> None:
        gains, delays = self._impulse_response
        gains = gains.flatten(-2)
        by_site = channels.flatten(3).unflatten(1, gains.shape[:2])
        if self.subcarriers == 1:
            by_site[0] = gains[:, :, :, 0]
            return
        stop = start + len(channels)
        for first in range(start - start % _SUBCARRIER_BLOCK, stop, _SUBCARRIER_BLOCK):
            indices = delays.new_tensor(range(first, first + _SUBCARRIER_BLOCK))
            frequencies = (indices - self.subcarriers // 2) * self._model.subcarrier_spacing
            low, high = max(first, start), min(first + _SUBCARRIER_BLOCK, stop)
            for site in range(len(gains)):
                turns = phasor(-math.tau * frequencies[:, None] * delays[site, :, None])
                block = (turns.to(self.dtype) @ gains[site]).movedim(2, 0)
                by_site[low - start : high - start, site] = block[low - first : high - first]
