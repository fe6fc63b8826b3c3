"""Small tensor helpers whose gradients stay finite at zero."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


def as_tensor(name: str, value: Any) -> Tensor:
    """Return `value` as a tensor; Python numbers keep double precision."""
    if isinstance(value, Tensor):
        return value
    try:
        array = np.asarray(value)
        return torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name} must be a tensor of numbers, got {type(value).__name__}"
        ) from error


def as_pairs(z: Tensor) -> Tensor:
    """View complex `[..., n]` as real `[..., 2n]`, real and imaginary parts interleaved."""
    return torch.view_as_real(z.resolve_conj()).flatten(-2)


def from_pairs(x: Tensor) -> Tensor:
    return torch.view_as_complex(x.unflatten(-1, (x.shape[-1] // 2, 2)).contiguous())


def abs_squared(z: Tensor) -> Tensor:
    real, imag = z.real, z.imag
    return torch.addcmul(real * real, imag, imag)


def inner(a: Tensor, b: Tensor, axes: int = 1) -> Tensor:
    """Return Re<a, b> over the last `axes` axes."""
    return (as_pairs(a) * as_pairs(b)).sum(tuple(range(-axes, 0)))


def energy(z: Tensor, axes: int = 1) -> Tensor:
    """Return the squared norm over the last `axes` axes."""
    return inner(z, z, axes)


def link_gains(channels: Tensor, axes: int = 1) -> Tensor:
    """`energy` with no copy of a large argument. Its gradient at zero is 0."""
    return torch.linalg.vector_norm(as_pairs(channels), dim=tuple(range(-axes, 0))).square()


def safe_sqrt(x: Tensor) -> Tensor:
    """Return the square root, and 0 with a zero gradient where `x <= 0`."""
    positive = x > 0
    return torch.where(positive, x, 1.0).sqrt() * positive


def safe_divide(numerator: Tensor | float, denominator: Tensor) -> Tensor:
    """Divide by a non-negative number, giving 0 where it is too small for a finite gradient."""
    usable = denominator > negligible(denominator.dtype)
    return numerator / torch.where(usable, denominator, 1.0) * usable


def inverse_sqrt(x: Tensor) -> Tensor:
    """Return `x ** -0.5`, and 0 where `x` is too small for a finite gradient."""
    usable = x > torch.finfo(x.dtype).tiny ** 0.6
    return torch.where(usable, x, 1.0).rsqrt() * usable


def negligible(dtype: torch.dtype) -> float:
    """The size below which a number's square underflows."""
    return torch.finfo(dtype).tiny ** 0.5


def per_instance(values: Tensor, like: Tensor) -> Tensor:
    """Append axes of length 1 so that `values` broadcasts along the leading axes of `like`."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))


def scale(z: Tensor, factor: Tensor) -> Tensor:
    """Multiply complex `z` by a real factor that broadcasts along its leading axes."""
    return z * per_instance(factor, z)


def add_scaled(base: Tensor, z: Tensor, factor: Tensor, sign: int = 1) -> Tensor:
    """Return `base + sign * scale(z, factor)` in one pass."""
    return torch.addcmul(base, z, per_instance(factor, z), value=sign)


def select(condition: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """`torch.where` with a condition on the leading axes."""
    return torch.where(per_instance(condition, chosen), chosen, other)
