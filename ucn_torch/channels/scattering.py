"""Gaussian local scattering around a half-wavelength linear array."""

import math

import numpy as np
import torch
from torch import Tensor

_NEGLIGIBLE = 1e-14


def local_scattering(azimuth: Tensor, elevation: Tensor, spread: float, antennas: int) -> Tensor:
    """Return the correlation `E[h h^H]`, `[..., M, M]`, of unit-power channels.

    Entry `(m, n)` is the mean of `exp(j pi (n - m) sin(a) cos(e))`, where `a` and `e` are Gaussian
    around `azimuth` (from broadside) and `elevation`, each with the deviation `spread`, in radians.
    """
    from scipy.special import jv  # slow to import, and only this model needs it

    # 2 sin(a) cos(e) = sin(a + e) + sin(a - e), and these two angles are independent. The mean for
    # each is then a Jacobi-Anger series, whose orders the spread damps: no integral is left.
    lags = np.arange(antennas)
    reach = math.pi / 2 * lags
    orders = np.arange(2 * reach[-1] + 30)
    series = jv(orders[:, None], reach) * np.exp(-((orders[:, None] * spread) ** 2))
    series[1:] *= 2
    count = 1 + np.flatnonzero(np.abs(series).max(1) > _NEGLIGIBLE)[-1]
    order, terms = torch.from_numpy(orders[:count]), torch.from_numpy(series[:count])
    angles = torch.stack([azimuth + elevation, azimuth - elevation])[..., None]
    means = torch.complex(
        (angles * order[::2]).cos_() @ terms[::2], (angles * order[1::2]).sin_() @ terms[1::2]
    )
    row = means[0] * means[1]
    by_lag = torch.cat([row[..., 1:].flip(-1).conj(), row], dim=-1)
    return by_lag[..., torch.from_numpy(lags - lags[:, None] + antennas - 1)]
