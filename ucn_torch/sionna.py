"""Sionna's tensors to ours and back. Sionna itself is not imported.

Both libraries let a user receive `sum(channel * signal)`, so nothing is conjugated. Sionna's
transmitters are the BSs and its receivers the users: simulate the downlink. The adapters keep
the device and the precision, and pass gradients.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ucn_torch._checks import check_finite
from ucn_torch.memory import require_memory

__all__ = ["channels_from_cir", "channels_from_ofdm", "precoder_to_sionna"]


def _check_tensor(name: str, value: Any, *, complex_valued: bool) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a torch tensor, got {type(value).__name__}")
    if not (value.is_complex() if complex_valued else value.is_floating_point()):
        kind = "complex" if complex_valued else "real floating-point"
        raise TypeError(f"{name} must be {kind}, got {value.dtype}")


def _single_antenna_links(name: str, links: Tensor, last_axes: str) -> Tensor:
    """Check a channel tensor of Sionna's, and return it without the receive-antenna axis."""
    _check_tensor(name, links, complex_valued=True)
    if links.ndim not in (6, 7):
        raise ValueError(
            f"{name} must be [batch, rx, rx_ant, tx, tx_ant, {last_axes}], with or without the "
            f"batch axis; got shape {list(links.shape)}"
        )
    if links.shape[-5] != 1:
        raise ValueError(
            f"users with several antennas are not supported yet: {name} has {links.shape[-5]} "
            "antennas per receiver (if these are a BS's, simulate the downlink instead)"
        )
    check_finite(name, links)
    return links.squeeze(-5)


def channels_from_ofdm(h_freq: Tensor) -> Tensor:
    """Return the channels of an OFDM frequency response, as a view of it.

    Args:
        h_freq: Complex `[batch, rx, 1, tx, tx_ant, time, subcarrier]`, as `GenerateOFDMChannel`
            and `cir_to_ofdm_channel` give it. The batch axis may be missing.

    Returns:
        Complex `[batch, time, subcarrier, B, K, M]`.
    """
    links = _single_antenna_links("h_freq", h_freq, "time, subcarrier")
    return torch.einsum("...kbmts->...tsbkm", links)


def channels_from_cir(a: Tensor, tau: Tensor, frequencies: Tensor | None = None) -> Tensor:
    """Return the channels of an impulse response: the sum over paths of `a exp(-2j pi f tau)`.

    Args:
        a: Path gains, complex `[batch, rx, 1, tx, tx_ant, path, time]`. The batch axis may be
            missing, here and in `tau`.
        tau: Path delays in seconds, `[batch, rx, tx, path]` or `[batch, rx, 1, tx, tx_ant, path]`.
        frequencies: Offsets from the carrier in Hz, `[subcarrier]`. `None`: the carrier alone.

    Returns:
        Complex `[batch, time, subcarrier, B, K, M]`.
    """
    gains = _single_antenna_links("a", a, "path, time")
    *batch, users, stations, antennas, paths, instants = gains.shape
    _check_tensor("tau", tau, complex_valued=False)
    per_link = (*batch, users, stations, paths)
    if tau.shape not in (per_link, a.shape[:-1]):
        raise ValueError(
            f"tau must have shape {list(per_link)} or {list(a.shape[:-1])} to match a, "
            f"got {list(tau.shape)}"
        )
    check_finite("tau", tau)
    if frequencies is None:
        frequencies = tau.new_zeros(1)
    _check_tensor("frequencies", frequencies, complex_valued=False)
    if frequencies.ndim != 1:
        raise ValueError(f"frequencies must have one axis, got shape {list(frequencies.shape)}")
    check_finite("frequencies", frequencies)
    per_subcarrier = math.prod(batch) * instants * stations * users * antennas + 3 * tau.numel()
    require_memory(
        len(frequencies) * per_subcarrier * a.dtype.itemsize,
        f"the response at {len(frequencies)} frequencies",
    )

    angles = -math.tau * tau[..., None] * frequencies.to(tau.device)
    turns = torch.complex(angles.cos(), angles.sin()).to(a.dtype)
    if tau.shape == per_link:
        return torch.einsum("...kbmpt,...kbps->...tsbkm", gains, turns)
    return torch.einsum("...kbmpt,...kbmps->...tsbkm", gains, turns.squeeze(-5))


def precoder_to_sionna(precoder: Tensor) -> Tensor:
    """Return a precoder `[..., B, K, M]` as one matrix `[M, K]` for each BS, `[..., B, M, K]`.

    BS `b` sends `result[..., b, :, :] @ symbols` for unit-power symbols `[K]`. The powers are in
    the columns' norms, so do not normalise them as Sionna's own precoders do.
    """
    _check_tensor("precoder", precoder, complex_valued=True)
    if precoder.ndim < 3:
        raise ValueError(f"precoder must be [..., B, K, M], got shape {list(precoder.shape)}")
    return precoder.mT
