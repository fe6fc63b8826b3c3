"""Gram matrices, their Cholesky factors, and division by them.

Matrices are stored by columns and factors are upper triangular: LAPACK is fastest that way.
"""

import torch
from torch import Tensor

from ucn_torch._tensors import scale


def user_gram(u: Tensor) -> Tensor:
    """Return `u @ u^H`, `[N, K, K]`, for complex `[N, K, M]`."""
    return torch.bmm(u.conj(), u.mT).mT


def antenna_gram(u: Tensor, weights: Tensor) -> Tensor:
    """Return `u^H @ diag(weights) @ u`, `[N, M, M]`, for complex `[N, K, M]`."""
    return torch.bmm(scale(u, weights).mT, u.conj()).mT


def rounding_margin(matrix: Tensor) -> float:
    """The share of its diagonal by which rounding can make a Gram matrix indefinite."""
    return 16 * torch.finfo(matrix.dtype).eps * matrix.shape[-1] ** 0.5


def regularised_cholesky(gram: Tensor, regulariser: Tensor | float) -> Tensor:
    """Factor `gram + regulariser * I`, lifted enough to stay definite. Overwrites `gram`."""
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    diagonal.add_(rounding_margin(gram) * diagonal.real + regulariser)
    return torch.linalg.cholesky_ex(gram, upper=True).L


def hermitian_inverse(gram: Tensor, regulariser: Tensor) -> Tensor:
    """Invert `gram + diag(regulariser)`. Overwrites `gram`."""
    factor = regularised_cholesky(gram, regulariser)
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device).expand_as(gram)
    root = whiten(identity, factor)
    return user_gram(root)


def whiten(rows: Tensor, factor: Tensor) -> Tensor:
    """Return `rows @ factor^-1`."""
    return torch.linalg.solve_triangular(factor, rows, upper=True, left=False)


def unwhiten(rows: Tensor, factor: Tensor) -> Tensor:
    """Return `rows @ factor^-H`; after `whiten`, that divides by the factored matrix."""
    return torch.linalg.solve_triangular(factor.mH, rows, upper=False, left=False)
