"""Complex matrix products, each as one real product of the same flop count.

Real products can go through oneDNN, which on AMD processors is about twice as fast as torch's
complex BLAS. A *planar* tensor is real `[..., rows, 2, columns]`: each row's real part, then its
imaginary part.
"""

from typing import Any

import torch
from torch import Tensor

from ucn_torch._tensors import as_pairs, from_pairs

_HAS_ONEDNN = (
    torch.backends.mkldnn.is_available()
    and hasattr(torch.ops.mkldnn, "_linear_pointwise")
    and torch.backends.cpu.get_cpu_capability().startswith("AVX")
)
# Below this many multiplications, oneDNN's call overhead outweighs its speed.
_ONEDNN_FROM = 400_000


def _onednn(a: Tensor, b: Tensor) -> Tensor:
    weight = b.reshape(b.shape[-2:]).mT
    if not (weight.is_contiguous() or weight.mT.is_contiguous()):
        weight = weight.contiguous()
    return torch.ops.mkldnn._linear_pointwise.default(a, weight, None, "none", [], "")


class _OneDnnProduct(torch.autograd.Function):
    @staticmethod
    def forward(a: Tensor, b: Tensor) -> Tensor:
        return _onednn(a, b)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
        a, b = ctx.saved_tensors
        return (
            real_product(grad, b.mT) if ctx.needs_input_grad[0] else None,
            real_product(a.mT, grad) if ctx.needs_input_grad[1] else None,
        )


def real_product(a: Tensor, b: Tensor) -> Tensor:
    """Return `a @ b` for real tensors with the same leading axes."""
    if (
        not torch.compiler.is_compiling()
        and _HAS_ONEDNN
        and a.is_cpu
        and a.dtype == torch.float32
        and b.numel() == b.shape[-2] * b.shape[-1]
        and a.numel() * b.shape[-1] >= _ONEDNN_FROM
    ):
        if torch.is_grad_enabled() and (a.requires_grad or b.requires_grad):
            return _OneDnnProduct.apply(a, b)
        return _onednn(a, b)
    return a @ b


def with_quadrature(z: Tensor) -> Tensor:
    """Turn complex `[..., n, m]` into real `[..., 2n, 2m]`, the left factor of `z @ u^H`."""
    return as_pairs(torch.stack([z, z * -1j], -2)).flatten(-3, -2)


def from_planar(planar: Tensor) -> Tensor:
    return torch.complex(*planar.unbind(-2))


def to_planar(z: Tensor) -> Tensor:
    return torch.stack([z.real, z.imag], -2)


def join_parts(product: Tensor, sign: complex = 1j) -> Tensor:
    """Finish `planar @ u`: turn real `[..., 2n, 2m]` into complex `[..., n, m]`."""
    of_real, of_imaginary = from_pairs(product).unflatten(-2, (-1, 2)).unbind(-2)
    return torch.add(of_real, of_imaginary, alpha=sign)


def user_gram(u: Tensor) -> Tensor:
    """Return `u @ u^H`, `[..., K, K]`, for complex `[..., K, M]`."""
    product = real_product(with_quadrature(u), as_pairs(u).mT)
    return from_planar(product.unflatten(-2, (-1, 2)))


def antenna_gram(u: Tensor, weights: Tensor) -> Tensor:
    """Return `u^H @ diag(weights) @ u`, `[..., M, M]`, for complex `[..., K, M]`."""
    pairs = as_pairs(u)
    return join_parts(real_product((pairs * weights[..., None]).mT, pairs), -1j)


def product(a: Tensor, u: Tensor) -> Tensor:
    """Return the complex `a @ u`."""
    return join_parts(real_product(to_planar(a).flatten(-3, -2), as_pairs(u)))


def rounding_margin(matrix: Tensor) -> float:
    """The share of its diagonal by which rounding can make a Gram matrix indefinite."""
    return 16 * torch.finfo(matrix.dtype).eps * matrix.shape[-1] ** 0.5


def regularised_cholesky(gram: Tensor, regulariser: Tensor | float) -> Tensor:
    """Factor `gram + regulariser * I`, lifted enough to stay definite. Overwrites `gram`."""
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    diagonal.add_(rounding_margin(gram) * diagonal.real + regulariser)
    return torch.linalg.cholesky_ex(gram).L


def hermitian_inverse(gram: Tensor, regulariser: Tensor) -> Tensor:
    """Invert `gram + diag(regulariser)`. Overwrites `gram`."""
    factor = regularised_cholesky(gram, regulariser)
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device).expand_as(gram)
    root = whiten(identity, factor)
    return user_gram(root)


def whiten(rows: Tensor, factor: Tensor) -> Tensor:
    """Return `rows @ factor^-H`."""
    return torch.linalg.solve_triangular(factor.mH, rows, upper=True, left=False)


def unwhiten(rows: Tensor, factor: Tensor) -> Tensor:
    """Return `rows @ factor^-1`; after `whiten`, that divides by the factored matrix."""
    return torch.linalg.solve_triangular(factor, rows, upper=False, left=False)
