"""Turn the arguments of a `Problem` into tensors, or say what is wrong with them."""

import math
from typing import Any

import torch
from torch import Tensor

from ucn_torch._support.checks import check_finite, first_index, has_values, refuse_vmap
from ucn_torch._support.tensors import as_tensor, energy

_DBM_HINT = "; it is in watts, so convert a level in dBm with dbm_to_watts()"
# A covariance may miss being Hermitian and semidefinite by this share of its trace: rounding.
_COVARIANCE_SLACK = 1e-4


def as_complex(name: str, value: Any) -> Tensor:
    tensor = as_tensor(name, value)
    if tensor.dtype in (torch.float32, torch.float64):
        tensor = torch.complex(tensor, torch.zeros_like(tensor))
    if tensor.dtype not in (torch.complex64, torch.complex128):
        raise TypeError(f"{name} must be complex64 or complex128, got {tensor.dtype}")
    return tensor


def as_links(name: str, value: Any, axis: str = "", length: int | None = None) -> Tensor:
    """Return complex `[..., B, K, M]`, or with a `length` `[..., B, K, length, M]`."""
    tensor = as_complex(name, value)
    if length is not None:
        if tensor.ndim < 4 or 0 in tensor.shape[-4:] or tensor.shape[-2] != length:
            raise ValueError(
                f"with {axis}={length}, {name} must have shape [..., BSs, users, {length}, "
                f"antennas] with at least one of each, got {list(tensor.shape)}"
            )
    elif tensor.ndim < 3 or 0 in tensor.shape[-3:]:
        raise ValueError(
            f"{name} must have shape [..., BSs, users, antennas] with at least one of each, got "
            f"{list(tensor.shape)}; for a single BS, add an axis with {name}[..., None, :, :]"
        )
    return tensor


def common_batch(**shapes: torch.Size) -> torch.Size:
    """Broadcast batch shapes. `torch.broadcast_shapes` would import SymPy, which takes 0.4 s."""
    batch = [1] * max(len(shape) for shape in shapes.values())
    for shape in shapes.values():
        for axis in range(-len(shape), 0):
            if batch[axis] == 1:
                batch[axis] = shape[axis]
            elif shape[axis] != 1 and shape[axis] != batch[axis]:
                found = ", ".join(f"{name} {list(axes)}" for name, axes in shapes.items() if axes)
                raise ValueError(f"the batch axes disagree: {found}")
    return torch.Size(batch)


def refuse_sample_axes(samples: int, batches: dict[str, torch.Size]) -> None:
    """An argument with the channels' sample axis would silently make a batch of that length."""
    channels = batches["channels"]
    for name, batch in batches.items():
        is_added = len(batch) > len(channels) or batch[-1:] != channels[-1:]
        if samples > 1 and batch[-1:] == (samples,) and is_added:
            remedy = "it holds for all samples"
            if name == "serving":
                remedy = "use select_clusters_by_rsrp(rsrp(channels).mean(-3), size)"
            raise ValueError(
                f"{name} has an axis of {samples} samples, which only channels and their errors "
                f"have: {remedy}. For a batch of {samples}, give the channels that batch axis too"
            )


class FieldReader:
    """Reads the arguments that go with `channels`, onto their device and in their precision."""

    def __init__(self, channels: Tensor, rx_antennas: int | None, samples: int | None) -> None:
        self._channels, self._rx_antennas, self._samples = channels, rx_antennas, samples

    def sample_axis(self, name: str, value: Tensor, axes: int) -> tuple[int, ...]:
        """Return the length of the sample axis before the last `axes`; nothing without samples.

        Only a channel error may be the same for all samples.
        """
        samples = self._samples
        if samples is None:
            return ()
        length, shared = value.shape[-axes - 1] if value.ndim > axes else None, name != "channels"
        if length != samples and not (shared and length in (None, 1)):
            raise ValueError(
                f"with samples={samples}, {name} must have an axis of length {samples}"
                f"{' or 1' if shared else ''} just before that of the BSs, got {list(value.shape)}"
            )
        return (length or 1,)

    def levels(self, name: str, value: Any, shape: tuple[int, ...], owner: str) -> Tensor:
        """Return non-negative numbers that broadcast to `[..., *shape]`."""
        device = self._channels.device
        dtype = torch.float32 if self._channels.dtype == torch.complex64 else torch.float64
        if isinstance(value, int | float) and not isinstance(value, bool):
            limits = torch.finfo(dtype)
            if 0 < abs(value) < limits.tiny or limits.max < abs(value) < math.inf:
                raise ValueError(f"{name}={value:g} is outside the range of {dtype}; rescale it")
            # Unlike `torch.full`, a product lets one compiled graph serve every value.
            levels = torch.ones((), dtype=dtype, device=device) * float(value)
        else:
            levels = as_tensor(name, value)
            if levels.is_complex():
                raise TypeError(f"{name} must be real, got {levels.dtype}")
            levels = levels.to(dtype).to(device)
        for axis in range(1, min(levels.ndim, len(shape)) + 1):
            if levels.shape[-axis] not in (1, shape[-axis]):
                wanted = f"a number or {_written(shape)}, one for each {owner}"
                raise self._shape_error(name, levels, wanted)
        check_finite(name, levels)
        if has_values(levels):
            _check_sign(name, levels)
        return levels

    def mask(self, serving: Any, shape: tuple[int, ...]) -> Tensor:
        if serving is None:
            return torch.ones(shape, dtype=torch.bool, device=self._channels.device)
        mask = as_tensor("serving", serving)
        refuse_vmap("serving", mask)
        if mask.dtype != torch.bool:
            raise TypeError(
                f"serving must be a bool mask, as from select_clusters(), got {mask.dtype}"
            )
        if mask.shape[-2:] != shape:
            raise self._shape_error("serving", mask, _written(shape))
        return mask.to(self._channels.device)

    def covariance(self, name: str, value: Any, shape: tuple[int, ...]) -> Tensor:
        matrices = as_complex(name, value)
        if matrices.shape[-4:] != shape:
            wanted = f"{_written(shape)}, a matrix for each BS and user"
            raise self._shape_error(name, matrices, wanted)
        matrices = matrices.to(self._channels.dtype).to(self._channels.device)
        check_finite(name, matrices)
        if has_values(matrices):
            _check_covariance(name, matrices.detach())
        return matrices

    def _shape_error(self, name: str, value: Tensor, wanted: str) -> ValueError:
        layout, hint = "BSs, users, receive antennas, antennas", ""
        if self._rx_antennas is None:
            layout = "BSs, users, antennas"
            if self._channels.ndim > (3 if self._samples is None else 4):
                hint = " (leading axes are a batch; users with several antennas need rx_antennas=)"
        if self._samples is not None:
            layout = f"samples, {layout}"
        return ValueError(
            f"{name} has shape {list(value.shape)}, but channels of shape "
            f"{list(self._channels.shape)}, read as [..., {layout}], need {wanted}{hint}"
        )


def _written(shape: tuple[int, ...]) -> str:
    return f"[..., {', '.join(map(str, shape))}]"


def _check_sign(name: str, levels: Tensor) -> None:
    wrong = levels <= 0 if name == "noise" else levels < 0
    if wrong.any():
        index = first_index(wrong)
        where = f" at index {index}" if index else ""
        rule = "must be positive" if name == "noise" else "cannot be negative"
        hint = _DBM_HINT if name in ("power", "noise", "antenna_power") else ""
        raise ValueError(f"{name} is {levels[tuple(index)].item():g}{where}, but {rule}{hint}")


def _check_covariance(name: str, matrices: Tensor) -> None:
    size = matrices.diagonal(dim1=-2, dim2=-1).abs().sum(-1)
    unit = matrices / size.clamp_min(torch.finfo(size.dtype).tiny)[..., None, None]
    wrong, fault = energy(unit - unit.mH, 2) > _COVARIANCE_SLACK**2, "Hermitian"
    if not wrong.any():
        unit.diagonal(dim1=-2, dim2=-1).add_(_COVARIANCE_SLACK)
        wrong, fault = torch.linalg.cholesky_ex(unit).info != 0, "positive semidefinite"
    if wrong.any():
        raise ValueError(
            f"{name} is not {fault} at index {first_index(wrong)} (..., BS, user); it must be "
            "E[e e^H] of the error e of that link's channel"
        )
