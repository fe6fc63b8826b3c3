"""Sionna's tensors to ours and back. Sionna itself is not imported.

Both libraries let a user receive `sum(channel * signal)`, so nothing is conjugated. Sionna's
transmitters are the BSs and its receivers the users: simulate the downlink. The adapters take
tensors or NumPy arrays and return tensors. They keep the device and the precision, and pass
gradients.
"""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ucn_torch._support.checks import check_finite, check_int
from ucn_torch._support.memory import require_memory
from ucn_torch._support.tensors import as_tensor

__all__ = ["channels_from_cir", "channels_from_ofdm", "precoder_to_sionna"]

_NO_PATH = -1.0  # Sionna RT's delay for the paths that pad a link.


def _tensor(name: str, value: Any, *, complex_valued: bool) -> Tensor:
    # Sionna RT's default is a pair of real and imaginary parts, which must not become a batch.
    if not isinstance(value, Tensor | np.ndarray):
        raise TypeError(
            f"{name} must be a torch tensor or a NumPy array, got {type(value).__name__} "
            '(ask Sionna RT for out_type="numpy")'
        )
    tensor = as_tensor(name, value)
    if tensor.is_complex() != complex_valued or tensor.dtype == torch.bool:
        kind = "complex" if complex_valued else "real"
        raise TypeError(f"{name} must be {kind}, got {value.dtype}")
    return tensor


def _links(name: str, value: Any, last_axes: str) -> Tensor:
    links = _tensor(name, value, complex_valued=True)
    if links.ndim not in (6, 7):
        raise ValueError(
            f"{name} must be [batch, rx, rx_ant, tx, tx_ant, {last_axes}], with or without the "
            f"batch axis; got shape {list(links.shape)}"
        )
    check_finite(name, links)
    return links


def _warn_of_normalised_delays(delays: Tensor) -> None:
    """Warn if several BSs reach a user, and each link of `[..., K, B, path]` begins at delay 0."""
    reached = (delays != _NO_PATH).any(-1)
    if (reached.sum(-1) > 1).any() and torch.equal((delays == 0).any(-1), reached):
        warnings.warn(
            "every link in tau begins at delay 0. If these are traced paths, their delays were "
            "normalised and the phases between BSs are lost: use paths.cir(normalize_delays=False)",
            stacklevel=3,
        )


def channels_from_ofdm(h_freq: Tensor | np.ndarray) -> Tensor:
    """Return the channels of an OFDM frequency response; of a tensor, as a view of it.

    Args:
        h_freq: Complex `[batch, rx, rx_ant, tx, tx_ant, time, subcarrier]`, as
            `GenerateOFDMChannel` and `cir_to_ofdm_channel` give it. The batch axis may be missing.
            From Sionna RT, take `paths.cfr(frequencies, normalize_delays=False, ...)`.

    Returns:
        Complex `[batch, time, subcarrier, B, K, (N), M]`. The axis `N` is there if users have
        several antennas: give `Problem` that number as `rx_antennas`.

    Examples:
        >>> h_freq = torch.ones(1, 4, 1, 3, 8, 14, 64, dtype=torch.complex64)
        >>> channels_from_ofdm(h_freq).shape
        torch.Size([1, 14, 64, 3, 4, 8])
    """
    links = _links("h_freq", h_freq, "time, subcarrier")
    return torch.einsum("...knbmts->...tsbknm", links).squeeze(-2)


def channels_from_cir(
    a: Tensor | np.ndarray, tau: Tensor | np.ndarray, frequencies: Tensor | np.ndarray | None = None
) -> Tensor:
    """Return the channels of an impulse response: the sum over paths of `a exp(-2j pi f tau)`.

    From Sionna RT, take `paths.cir(normalize_delays=False, out_type="numpy")`. By default it moves
    each link's first path to delay 0, which loses the phases between BSs, and this function warns.

    Args:
        a: Path gains, complex `[batch, rx, rx_ant, tx, tx_ant, path, time]`. The batch axis may
            be missing, here and in `tau`.
        tau: Path delays in seconds, `[batch, rx, tx, path]` or
            `[batch, rx, rx_ant, tx, tx_ant, path]`. A delay of -1 is no path, as in Sionna RT.
        frequencies: Offsets from the carrier in Hz, `[subcarrier]`. `None`: the carrier alone.

    Returns:
        Complex `[batch, time, subcarrier, B, K, (N), M]`, as `channels_from_ofdm`.

    Examples:
        >>> a, tau = np.ones((4, 1, 3, 8, 5, 1), complex), np.full((4, 3, 5), 1e-6)
        >>> channels_from_cir(a, tau, frequencies=30e3 * np.arange(12)).shape
        torch.Size([1, 12, 3, 4, 8])
    """
    gains = _links("a", a, "path, time")
    *batch, users, _, stations, _, paths, _ = gains.shape
    delays = _tensor("tau", tau, complex_valued=False).to(gains.device)
    per_link = (*batch, users, stations, paths)
    if delays.shape not in (per_link, gains.shape[:-1]):
        raise ValueError(
            f"tau must have shape {list(per_link)} or {list(gains.shape[:-1])} to match a, "
            f"got {list(delays.shape)}"
        )
    check_finite("tau", delays)
    # Sionna's statistical models begin each link at 0 too, but their phases are random anyway.
    # They give tensors with a batch axis and no padding.
    if not (isinstance(a, Tensor) and batch) or (delays == _NO_PATH).any():
        _warn_of_normalised_delays(
            delays if delays.shape == per_link else delays.movedim(-4, -3).flatten(-3)
        )
    offsets = delays.new_zeros(1)
    if frequencies is not None:
        offsets = _tensor("frequencies", frequencies, complex_valued=False)
    if offsets.ndim != 1:
        raise ValueError(f"frequencies must have one axis, got shape {list(offsets.shape)}")
    check_finite("frequencies", offsets)
    per_subcarrier = gains.numel() // max(paths, 1) + 3 * delays.numel()
    require_memory(
        len(offsets) * per_subcarrier * gains.dtype.itemsize,
        f"the response at {len(offsets)} frequencies",
    )

    angles = -math.tau * delays[..., None] * offsets.to(delays.device)
    turns = torch.complex(angles.cos(), angles.sin()).to(gains.dtype)
    turns = turns.masked_fill(delays[..., None] == _NO_PATH, 0)
    link = "kb" if delays.shape == per_link else "knbm"
    return torch.einsum(f"...knbmpt,...{link}ps->...tsbknm", gains, turns).squeeze(-2)


def precoder_to_sionna(
    precoder: Tensor | np.ndarray,
    *,
    streams: int | None = None,
    group_size: int = 1,
    samples: int | None = None,
) -> Tensor:
    """Return a precoder as one matrix for each BS, with a column for each stream.

    BS `b` sends `result[..., b, :, :] @ symbols` for unit-power symbols. The powers are in the
    columns' norms, so do not normalise them as Sionna's own precoders do.

    Args:
        precoder: `[..., B, K, M]`, or with `streams` `[..., B, K, D, M]`.
        streams: D, which is `problem.streams`.
        group_size: `problem.group_size`. Above 1, the axis before B holds groups, and each is
            repeated for its subcarriers.
        samples: `problem.samples`, the number of subcarriers. It is needed if the last group is
            short.

    Returns:
        `[..., B, M, K]`, or `[..., B, M, K * D]` with user k's stream d in column `k * D + d`.

    Examples:
        >>> precoder_to_sionna(precoder).shape
        torch.Size([3, 2, 4])
    """
    rows = _tensor("precoder", precoder, complex_valued=True)
    if streams is None:
        if rows.ndim < 3:
            raise ValueError(f"precoder must be [..., B, K, M], got shape {list(rows.shape)}")
    elif check_int("streams", streams, 1) != (rows.shape[-2] if rows.ndim >= 4 else None):
        raise ValueError(
            f"with streams={streams}, precoder must be [..., B, K, {streams}, M], got shape "
            f"{list(rows.shape)}"
        )
    matrices = (rows if streams is None else rows.flatten(-3, -2)).mT
    if check_int("group_size", group_size, 1) == 1 and samples is None:
        return matrices
    groups = matrices.shape[-4] if matrices.ndim > 3 else 0
    samples = groups * group_size if samples is None else check_int("samples", samples, 1)
    if not groups or groups != math.ceil(samples / group_size):
        raise ValueError(
            f"with group_size={group_size}, precoder needs an axis of ceil(samples / group_size) "
            f"groups before that of the BSs, got shape {list(rows.shape)}"
        )
    return matrices.index_select(-4, torch.arange(samples, device=rows.device) // group_size)
