"""The cell-free network of Demir, Björnson and Sanguinetti (2021)."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ucn_torch._support.checks import check_flag, check_int, check_number
from ucn_torch._support.memory import require_memory
from ucn_torch.channels.drop import Drop, check_dtype, check_seed, complex_normal, random_stream
from ucn_torch.channels.pilots import assign_pilots, mmse_estimator, pilot_clusters, sum_over_pilot
from ucn_torch.channels.scattering import local_scattering
from ucn_torch.channels.source import Estimates

# A stream for each purpose, so that pilots or antennas change nothing else in a drop.
_ACCESS_POINTS, _USERS, _SHADOWING, _FADING, _PILOT_NOISE = range(5)


@dataclass(frozen=True, kw_only=True)
class CellFree:
    """Access points (APs) and users uniform in a square with wrap-around, under Rayleigh fading.

    The defaults are the running example of *Foundations of User-Centric Cell-Free Massive MIMO*,
    which goes with 23 dBm for each AP and noise of -94 dBm.

    Args:
        access_points: The number of APs `B`.
        antennas: Of each AP, `M`: half a wavelength apart along the y axis.
        users: The number of users `K`.
        rx_antennas: Of each user, `N`. They fade independently.
        side: Of the square, in metres.
        height: Of the APs above the users, in metres.
        gain_db: The mean gain at one metre.
        path_loss_exponent: The gain falls with this power of the distance.
        shadowing_db: The standard deviation of the shadowing.
        shadowing_distance: Two users this many metres apart have shadowing correlated by a half.
        local_scattering: Whether an AP's antennas are correlated; if not, they fade independently.
        angular_spread: The scattering's standard deviation in azimuth and elevation, in degrees.
        fading_draws: The number `S` of independent fading draws of the one layout.
        pilots: The number of orthogonal pilots that the users share. The drop then brings MMSE
            estimates and pilot-based clusters. With `None` the channels are known.
        pilot_power_dbm: Of each user.
        pilot_noise_dbm: At each antenna of an AP.
        dtype: `torch.complex64` or `torch.complex128`: the same drop, up to rounding.

    Examples:
        >>> CellFree(pilots=10, fading_draws=3).drop(seed=0).estimates.channels.shape
        torch.Size([3, 100, 40, 4])
    """

    access_points: int = 100
    antennas: int = 4
    users: int = 40
    rx_antennas: int = 1
    side: float = 1000.0
    height: float = 10.0
    gain_db: float = -30.5
    path_loss_exponent: float = 3.67
    shadowing_db: float = 4.0
    shadowing_distance: float = 9.0
    local_scattering: bool = True
    angular_spread: float = 15.0
    fading_draws: int = 1
    pilots: int | None = None
    pilot_power_dbm: float = 20.0
    pilot_noise_dbm: float = -94.0
    dtype: torch.dtype = torch.complex64

    def __post_init__(self) -> None:
        counts = ["access_points", "antennas", "users", "rx_antennas", "fading_draws"]
        for name in counts + ["pilots"] * (self.pilots is not None):
            object.__setattr__(self, name, check_int(name, getattr(self, name), 1))
        for name in ("side", "height", "shadowing_distance"):
            check_number(name, getattr(self, name), above=0, maximum=1e9)
        for name in ("gain_db", "pilot_power_dbm", "pilot_noise_dbm"):
            check_number(name, getattr(self, name), minimum=-300, maximum=300)
        check_number("path_loss_exponent", self.path_loss_exponent, minimum=0, maximum=10)
        check_number("shadowing_db", self.shadowing_db, minimum=0, maximum=30)
        check_flag("local_scattering", self.local_scattering)
        check_number("angular_spread (in degrees)", self.angular_spread, minimum=0, maximum=180)
        check_dtype(self.dtype)

    def drop(self, seed: int) -> "CellFreeDrop":
        """Return the drop of this seed, a whole number from 0 to `2**63 - 1`."""
        return CellFreeDrop(self, check_seed(seed))


class CellFreeDrop(Drop):
    """A layout, in double precision, and its fading draws.

    Attributes:
        bs_positions: `[B, 3]`, as `(x, y, height)` in metres.
        user_positions: `[K, 3]`, at height 0.
        gains: `[B, K]`, the mean power of one coefficient: path loss and shadowing.
        pilot: `[K]`, the number of each user's pilot; `None` without pilots.
        serving: `[B, K]`, the pilot-based clusters; `None` without pilots.
    """

    gains: Tensor
    pilot: Tensor | None = None

    def __init__(self, model: CellFree, seed: int) -> None:
        shape = (model.access_points, model.users, model.antennas)
        super().__init__(shape, model.fading_draws, model.dtype, model.rx_antennas)
        self.fading_draws = model.fading_draws > 1
        self._model = model
        self._seed = seed
        require_memory(
            self._working_bytes(),
            "a cell-free drop of {} APs x {} users x {} antennas".format(*shape),
        )
        stations, users = (
            torch.from_numpy(random_stream(seed, purpose).uniform(0, model.side, (count, 2)))
            for purpose, count in ((_ACCESS_POINTS, shape[0]), (_USERS, shape[1]))
        )
        self.bs_positions = torch.nn.functional.pad(stations, (0, 1), value=model.height)
        self.user_positions = torch.nn.functional.pad(users, (0, 1))
        east, north = _shortest_way(stations, users, model.side).unbind(-1)
        self._azimuth = torch.atan2(north, east)
        self._distance = (east.square() + north.square() + model.height**2).sqrt()
        shadowing = _correlated_shadowing(random_stream(seed, _SHADOWING), users, model)
        gains_db = model.gain_db - 10 * model.path_loss_exponent * self._distance.log10()
        self.gains = 10 ** ((gains_db + shadowing) / 10)
        if model.pilots is not None:
            self.pilot = assign_pilots(self.gains, model.pilots)
            self.serving = pilot_clusters(self.gains, self.pilot)

    @property
    def covariance(self) -> Tensor:
        """`E[h h^H]` of each link, `[B, K, M, M]`."""
        if self._model.local_scattering:
            return self._covariance.clone()
        return torch.diag_embed(self._covariance[..., 0].expand(self.shape))

    def read_estimates(self, start: int, stop: int) -> Estimates | None:
        """Return the MMSE estimates of those fading draws, or `None` without pilots."""
        if self.pilot is None:
            return None
        estimates = self._allocate(start, stop)
        filters, error = self._estimator
        for draw, estimate in enumerate(estimates, start):
            noise = self._white(_PILOT_NOISE, draw) * math.sqrt(self._pilot_noise)
            received = sum_over_pilot(self._fading(draw), self.pilot) + noise[:, self.pilot]
            estimate.copy_(_transform(filters, received).view_as(estimate))
        if self._model.local_scattering:
            return Estimates(estimates, error_covariance=error[None].to(self.dtype, copy=True))
        variance = error[None, :, :, 0, 0].real
        return Estimates(estimates, error_variance=variance.to(self.dtype.to_real(), copy=True))

    def _working_bytes(self) -> int:
        model = self._model
        stations, users, antennas = self.shape
        # For each link: the matrices, the scattering's series, and one draw.
        matrices = (8 if model.pilots else 3) * antennas**2 + 8 * antennas + 20
        link = matrices * model.local_scattering + 5 * model.rx_antennas * antennas + 8
        return (stations * users * link + 4 * users**2) * torch.complex128.itemsize

    @cached_property
    def _covariance(self) -> Tensor:
        """`[B, K, M, M]`; with independent antennas `[B, K, 1, 1]`, a multiple of the identity."""
        model, gains = self._model, self.gains[..., None, None]
        if not model.local_scattering:
            return gains.to(torch.complex128)
        elevation = (model.height / self._distance).clamp(max=1).asin()
        spread = math.radians(model.angular_spread)
        correlation = local_scattering(self._azimuth, elevation, spread, model.antennas)
        correlation.diagonal(dim1=-2, dim2=-1).add_(1e-11 * model.antennas)  # It may be singular.
        return correlation.mul_(gains)

    @cached_property
    def _colouring(self) -> Tensor:
        return torch.linalg.cholesky(self._covariance)

    @property
    def _pilot_noise(self) -> float:
        """The noise variance on a channel coefficient, once the pilot is despread."""
        model = self._model
        return 10 ** ((model.pilot_noise_dbm - model.pilot_power_dbm) / 10) / (model.pilots or 1)

    @cached_property
    def _estimator(self) -> tuple[Tensor, Tensor]:
        assert self.pilot is not None
        return mmse_estimator(self._covariance, self.pilot, self._pilot_noise)

    def _white(self, purpose: int, draw: int) -> Tensor:
        """Return unit Gaussians `[B, K, N, M]`, whose first antenna does not depend on `N`."""
        shape = (self._model.rx_antennas, *self.shape)
        return complex_normal(random_stream(self._seed, purpose, draw), shape).movedim(0, 2)

    def _fading(self, draw: int) -> Tensor:
        return _transform(self._colouring, self._white(_FADING, draw))

    def _fill(self, channels: Tensor, start: int) -> None:
        for draw, fading in enumerate(channels, start):
            fading.copy_(self._fading(draw).view_as(fading))


def _transform(matrices: Tensor, rows: Tensor) -> Tensor:
    """Apply each link's matrix, or its one factor, to that link's `[N, M]`."""
    return rows * matrices if matrices.shape[-1] == 1 else rows @ matrices.mT


def _shortest_way(origins: Tensor, targets: Tensor, side: float) -> Tensor:
    """Return the steps `[origins, targets, 2]` across a square whose opposite edges meet."""
    steps = targets - origins[:, None]
    return steps - side * (steps / side).round()


def _correlated_shadowing(random: np.random.Generator, users: Tensor, model: CellFree) -> Tensor:
    """Return `[B, K]` in dB, independent between APs."""
    separation = _shortest_way(users, users, model.side).norm(dim=-1)
    correlation = 2 ** (-separation / model.shadowing_distance)
    factor, failed = torch.linalg.cholesky_ex(correlation)
    if failed:
        # In a square of few correlation distances, wrap-around makes the matrix indefinite.
        values, vectors = torch.linalg.eigh(correlation)
        factor = (vectors * values.clamp(min=0).sqrt()) @ vectors.T
        factor = factor / factor.norm(dim=1, keepdim=True)
    normals = torch.from_numpy(random.standard_normal((model.access_points, model.users)))
    return model.shadowing_db * normals @ factor.T
