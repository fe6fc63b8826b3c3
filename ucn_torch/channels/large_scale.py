"""Path loss and correlated large-scale parameters: TR 38.901 v16.1, 7.5 steps 1 to 4, UMa NLOS."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ucn_torch.channels.layout import distances

SPEED_OF_LIGHT = 299_792_458.0

# Table 7.5-6, in the order shadowing, delay spread, ASD, ASA, ZSD, ZSA.
_CROSS_CORRELATION = (
    (1.0, -0.4, -0.6, 0.0, 0.0, -0.4),
    (-0.4, 1.0, 0.4, 0.6, -0.5, 0.0),
    (-0.6, 0.4, 1.0, 0.4, 0.5, -0.1),
    (0.0, 0.6, 0.4, 1.0, 0.0, 0.0),
    (0.0, -0.5, 0.5, 0.0, 1.0, 0.0),
    (-0.4, 0.0, -0.1, 0.0, 0.0, 1.0),
)
_CORRELATION_DISTANCES = (50.0, 40.0, 50.0, 50.0, 50.0, 50.0)
_SHADOWING_DB = 6.0
_MAX_AZIMUTH_SPREAD = 104.0
_MAX_ZENITH_SPREAD = 52.0
_ENVIRONMENT_HEIGHT = 1.0


class LargeScale(NamedTuple):
    """What a site's sectors share about each user: `[sites, K]`, in seconds and degrees."""

    gain_db: Tensor
    delay_spread: Tensor
    cluster_delay_spread: Tensor
    departure_azimuth: Tensor
    departure_azimuth_spread: Tensor
    departure_zenith: Tensor
    departure_zenith_spread: Tensor
    cluster_departure_zenith_spread: Tensor
    arrival_azimuth: Tensor
    arrival_azimuth_spread: Tensor
    arrival_zenith: Tensor
    arrival_zenith_spread: Tensor

    def of_site(self, site: int) -> "LargeScale":
        """Return one site's parameters as `[K, 1]`, to broadcast over clusters."""
        return LargeScale(*(values[site, :, None] for values in self))


def path_loss_db(distance: Tensor, carrier: float, bs_height: float, user_height: float) -> Tensor:
    """Return the loss of table 7.4.1-1 at a ground distance in metres and a carrier in Hz."""
    rise = bs_height - user_height
    log_distance = (distance.square() + rise**2).log10() / 2
    effective_heights = (bs_height - _ENVIRONMENT_HEIGHT) * (user_height - _ENVIRONMENT_HEIGHT)
    break_distance = 4 * effective_heights * carrier / SPEED_OF_LIGHT
    line_of_sight = 28 + torch.where(
        distance <= break_distance,
        22 * log_distance,
        40 * log_distance - 9 * math.log10(break_distance**2 + rise**2),
    )
    obstructed = 13.54 + 39.08 * log_distance - 0.6 * (user_height - 1.5)
    return torch.maximum(line_of_sight, obstructed) + 20 * math.log10(carrier / 1e9)


def correlated_normals(random: np.random.Generator, sites: int, users: Tensor) -> Tensor:
    """Return unit normals `[6, sites, K]`, correlated over parameters and over nearby users."""
    normals = torch.from_numpy(random.standard_normal((6, sites, len(users))))
    separation = distances(users, users)
    for length in set(_CORRELATION_DISTANCES):
        correlation = (separation / -length).exp_()
        correlation.diagonal().add_(1e-9)  # Users may all but coincide.
        chosen = [index for index, own in enumerate(_CORRELATION_DISTANCES) if own == length]
        normals[chosen] = normals[chosen] @ torch.linalg.cholesky(correlation).T
    mixing = torch.linalg.cholesky(normals.new_tensor(_CROSS_CORRELATION))
    return torch.tensordot(mixing, normals, dims=1)


def draw_large_scale(
    random: np.random.Generator,
    sites: Tensor,
    users: Tensor,
    *,
    carrier: float,
    bs_height: float,
    user_height: float,
) -> LargeScale:
    """Draw the parameters between sites `[sites, 2]` and users `[K, 2]`."""
    east, north = (users - sites[:, None]).unbind(-1)
    distance = torch.hypot(east, north)
    azimuth = torch.atan2(north, east).rad2deg()
    zenith = torch.atan2(distance, distance.new_tensor(user_height - bs_height)).rad2deg()

    # Tables 7.5-6 and 7.5-7, which keep their 6 GHz values at lower carriers.
    log_carrier = math.log10(max(carrier / 1e9, 6.0))
    raised = user_height - 1.5
    mean_log_zsd = (0.9 - 2.1 * distance / 1000 - 0.01 * raised).clamp(min=-0.5)
    zenith_offset = (7.66 * log_carrier - 5.96) - 10 ** (
        (0.208 * log_carrier - 0.782) * distance.clamp(min=25).log10()
        + (2.03 - 0.13 * log_carrier)
        - 0.07 * raised
    )
    cluster_delay_spread = 1e-9 * max(0.25, 6.5622 - 3.4084 * log_carrier)

    shadowing, delay, asd, asa, zsd, zsa = correlated_normals(random, len(sites), users)
    log_asd = 1.5 - 0.1144 * log_carrier + 0.28 * asd
    log_asa = 2.08 - 0.27 * log_carrier + 0.11 * asa
    log_zsd = mean_log_zsd + 0.49 * zsd
    log_zsa = 1.512 - 0.3236 * log_carrier + 0.16 * zsa
    return LargeScale(
        gain_db=_SHADOWING_DB * shadowing - path_loss_db(distance, carrier, bs_height, user_height),
        delay_spread=10 ** (-6.28 - 0.204 * log_carrier + 0.39 * delay),
        cluster_delay_spread=torch.full_like(distance, cluster_delay_spread),
        departure_azimuth=azimuth,
        departure_azimuth_spread=(10**log_asd).clamp(max=_MAX_AZIMUTH_SPREAD),
        departure_zenith=zenith + zenith_offset,
        departure_zenith_spread=(10**log_zsd).clamp(max=_MAX_ZENITH_SPREAD),
        cluster_departure_zenith_spread=3 / 8 * 10**mean_log_zsd,
        arrival_azimuth=azimuth + 180,
        arrival_azimuth_spread=(10**log_asa).clamp(max=_MAX_AZIMUTH_SPREAD),
        arrival_zenith=180 - zenith,
        arrival_zenith_spread=(10**log_zsa).clamp(max=_MAX_ZENITH_SPREAD),
    )
