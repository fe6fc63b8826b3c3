"""The weighted sum-rate problem of a user-centric network."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree

from ucn_torch._checks import check_finite, first_index, has_values
from ucn_torch._tensors import as_tensor, energy
from ucn_torch.memory import require_memory

_FIELDS = ("channels", "power", "noise", "serving", "weights")
_PLAUSIBLE_SNR_DB = (-30.0, 100.0)
_DBM_HINT = "; it is in watts, so convert a level in dBm with dbm_to_watts()"


class Problem:
    """Maximise `sum_k w_k log2(1 + SINR_k)` with a power limit on each base station (BS).

    User k receives `sum(channels[b, k, m] * x[b, m])` plus noise, with no conjugate, where BS b
    sends `x[b] = sum_k precoder[b, k] * symbol[k]`. Leading axes are a batch, and broadcast
    between the arguments. The attributes hold the arguments broadcast to their full shapes.

    Args:
        channels: complex64 or complex128 `[..., B, K, M]` (BSs, users, antennas), linear amplitude.
        power: the most each BS may send, in watts: a number or `[..., B]`.
        noise: each user's noise power, in watts: a number or `[..., K]`.
        serving: bool `[..., B, K]`, which BS serves which user. None: all serve all.
        weights: non-negative `[..., K]`. None: all 1.
    """

    def __init__(
        self,
        channels: Tensor,
        *,
        power: float | Tensor,
        noise: float | Tensor,
        serving: Tensor | None = None,
        weights: Tensor | None = None,
    ) -> None:
        channels = as_channels(channels)
        stations, users, antennas = channels.shape[-3:]
        power = _as_levels("power", power, channels, stations, "BS")
        noise = _as_levels("noise", noise, channels, users, "user")
        weights = _as_levels("weights", 1 if weights is None else weights, channels, users, "user")
        mask = _as_mask(serving, channels)
        batch = _common_batch(
            channels=channels.shape[:-3],
            power=power.shape[:-1],
            noise=noise.shape[:-1],
            serving=mask.shape[:-2],
            weights=weights.shape[:-1],
        )
        self.channels = channels.expand(*batch, stations, users, antennas)
        self.power = power.expand(*batch, stations)
        self.noise = noise.expand(*batch, users)
        self.serving = mask.expand(*batch, stations, users)
        self.weights = weights.expand(*batch, users)
        if has_values(channels):
            require_problem_memory(self.channels.shape, channels.dtype)
            check_finite("channels", channels)
            _check_sign("power", power, power < 0, "cannot be negative" + _DBM_HINT)
            _check_sign("noise", noise, noise <= 0, "must be positive" + _DBM_HINT)
            _check_sign("weights", weights, weights < 0, "cannot be negative")
            _warn_of_unit_mix_up(self)

    @property
    def batch_shape(self) -> torch.Size:
        return self.channels.shape[:-3]

    def to(self, *args: Any, **kwargs: Any) -> "Problem":
        """Return the problem on another device or with another complex dtype, as `Tensor.to`."""
        channels = self.channels.new_empty(0).to(*args, **kwargs)
        if not channels.is_complex():
            raise TypeError(f"a Problem is complex64 or complex128, not {channels.dtype}")
        levels = channels.real
        return _from_fields(
            [
                self.channels.to(channels),
                self.power.to(levels),
                self.noise.to(levels),
                self.serving.to(channels.device),
                self.weights.to(levels),
            ]
        )

    def __repr__(self) -> str:
        stations, users, antennas = self.channels.shape[-3:]
        return (
            f"Problem(batch={list(self.batch_shape)}, base_stations={stations}, users={users}, "
            f"antennas={antennas}, dtype={self.channels.dtype}, device={self.channels.device})"
        )


def _from_fields(fields: Any, _context: Any = None) -> Problem:
    problem = object.__new__(Problem)
    vars(problem).update(zip(_FIELDS, fields, strict=True))
    return problem


# As a pytree, a Problem can be an input of an exported program.
_pytree.register_pytree_node(
    Problem,
    lambda problem: ([getattr(problem, name) for name in _FIELDS], None),
    _from_fields,
    serialized_type_name="ucn_torch.Problem",
    flatten_with_keys_fn=lambda problem: (
        [(_pytree.GetAttrKey(name), getattr(problem, name)) for name in _FIELDS],
        None,
    ),
)


def require_problem_memory(shape: Sequence[int], dtype: torch.dtype, copies: int = 1) -> None:
    """Refuse channels whose solution, from `copies` starts, would pass the memory limit."""
    *batch, stations, users, antennas = shape
    instances = math.prod(batch) * copies
    # Working copies of the channels, of the user-by-user gains and of a matrix per BS.
    entries = 8 * stations * users * antennas + 8 * users**2 + 3 * stations * antennas**2
    require_memory(
        instances * entries * dtype.itemsize,
        f"solving {instances} x ({stations} BSs, {users} users, {antennas} antennas)",
    )


def as_channels(channels: Any, name: str = "channels") -> Tensor:
    """Return a complex `[..., B, K, M]` tensor, or say why the argument is not one."""
    tensor = as_tensor(name, channels)
    if tensor.dtype in (torch.float32, torch.float64):
        tensor = torch.complex(tensor, torch.zeros_like(tensor))
    if tensor.dtype not in (torch.complex64, torch.complex128):
        raise TypeError(f"{name} must be complex64 or complex128, got {tensor.dtype}")
    if tensor.ndim < 3 or 0 in tensor.shape[-3:]:
        raise ValueError(
            f"{name} must have shape [..., BSs, users, antennas] with at least one of each, got "
            f"{list(tensor.shape)}; for a single BS, add an axis with {name}[..., None, :, :]"
        )
    return tensor


def as_precoder(problem: Problem, precoder: Any, name: str = "precoder") -> Tensor:
    """Check a precoder against `problem`, and return it in the problem's dtype."""
    tensor, channels = as_channels(precoder, name), problem.channels
    if tensor.shape[-3:] != channels.shape[-3:]:
        raise ValueError(
            f"{name} has shape {list(tensor.shape)}, but the channels have "
            f"{list(channels.shape)}: both are [..., BSs, users, antennas]"
        )
    if tensor.device != channels.device:
        raise ValueError(f"{name} is on {tensor.device}, but the channels on {channels.device}")
    _common_batch(channels=problem.batch_shape, **{name: tensor.shape[:-3]})
    check_finite(name, tensor)
    return tensor.to(channels.dtype)


def _shape_error(name: str, shape: torch.Size, wanted: str, channels: Tensor) -> ValueError:
    hint = ""
    if channels.ndim > 3:
        hint = " (users with several antennas are not supported yet: leading axes are a batch)"
    return ValueError(
        f"{name} has shape {list(shape)}, but channels of shape {list(channels.shape)}, read as "
        f"[..., BSs, users, antennas], need {wanted}{hint}"
    )


def _as_levels(name: str, value: Any, channels: Tensor, count: int, owner: str) -> Tensor:
    dtype = torch.float32 if channels.dtype == torch.complex64 else torch.float64
    if isinstance(value, int | float) and not isinstance(value, bool):
        limits = torch.finfo(dtype)
        if 0 < abs(value) < limits.tiny or limits.max < abs(value) < math.inf:
            raise ValueError(f"{name}={value:g} is outside the range of {dtype}; rescale it")
        levels = torch.full((), value, dtype=dtype, device=channels.device)
    else:
        levels = as_tensor(name, value)
        if levels.is_complex():
            raise TypeError(f"{name} must be real, got {levels.dtype}")
        levels = levels.to(channels.device, dtype)
    if levels.ndim and levels.shape[-1] not in (1, count):
        raise _shape_error(
            name, levels.shape, f"a number or [..., {count}], one a {owner}", channels
        )
    check_finite(name, levels)
    return levels


def _as_mask(serving: Any, channels: Tensor) -> Tensor:
    stations, users = channels.shape[-3:-1]
    if serving is None:
        return torch.ones(stations, users, dtype=torch.bool, device=channels.device)
    mask = as_tensor("serving", serving)
    if mask.dtype != torch.bool:
        raise TypeError(f"serving must be a bool mask, as from select_clusters(), got {mask.dtype}")
    if mask.shape[-2:] != (stations, users):
        raise _shape_error("serving", mask.shape, f"[..., {stations}, {users}]", channels)
    return mask.to(channels.device)


def _common_batch(**shapes: torch.Size) -> torch.Size:
    try:
        return torch.broadcast_shapes(*shapes.values())
    except RuntimeError:
        found = ", ".join(f"{name} {list(shape)}" for name, shape in shapes.items() if shape)
        raise ValueError(f"the batch axes disagree: {found}") from None


def _check_sign(name: str, levels: Tensor, wrong: Tensor, rule: str) -> None:
    if wrong.any():
        index = first_index(wrong)
        where = f" at index {index}" if index else ""
        raise ValueError(f"{name} is {levels[tuple(index)].item():g}{where}, but {rule}")


@torch.no_grad()
def _warn_of_unit_mix_up(problem: Problem) -> None:
    gain = energy(problem.channels).double() * problem.power[..., None]
    # Silent BSs and zero channels are valid, and say nothing about units.
    snr = (gain.amax(-2) / problem.noise).flatten()
    snr = snr[snr > 0]
    if snr.numel():
        median_db = 10 * math.log10(snr.median().item())
        if not _PLAUSIBLE_SNR_DB[0] <= median_db <= _PLAUSIBLE_SNR_DB[1]:
            warnings.warn(
                f"the median SNR is {median_db:.0f} dB, which suggests a unit mix-up: channels "
                "are linear amplitudes, and power and noise are in watts (dBm in commands)",
                stacklevel=4,
            )
