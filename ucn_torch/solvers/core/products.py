"""Gram matrices, their Cholesky factors, and division by them.

Vectors are rows. Matrices are stored by columns and factors are upper triangular: LAPACK is
fastest that way.
"""

import torch
from torch import Tensor

from ucn_torch._support.tensors import scale
from ucn_torch.solvers.kernels import operator


@operator
def user_gram(u: Tensor) -> Tensor:
    """Return `u @ u^H`, `[..., K, K]`, for complex `[..., K, M]`."""
    return (u.conj() @ u.mT).mT


@operator
def antenna_gram(u: Tensor, weights: Tensor) -> Tensor:
    """Return `u^H @ diag(weights) @ u`, `[..., M, M]`, for complex `[..., K, M]`."""
    return (scale(u, weights).mT @ u.conj()).mT


def rounding_margin(matrix: Tensor, size: int | None = None) -> float:
    """The share of its diagonal by which rounding can make a Gram matrix indefinite."""
    return 16 * torch.finfo(matrix.dtype).eps * (size or matrix.shape[-1]) ** 0.5


def regularised_cholesky(gram: Tensor, regulariser: Tensor | float) -> Tensor:
    """Factor `gram + diag(regulariser)`, lifted enough to stay definite. Overwrites `gram`.

    A matrix that fails all the same gets the factor of its diagonal: a poor step, but no NaN.
    """
    return lifted_cholesky(gram, regulariser, rounding_margin(gram))


@operator
def lifted_cholesky(gram: Tensor, regulariser: Tensor | float, lift: float) -> Tensor:
    """The same, with the diagonal of `gram` raised by the share `lift`."""
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    lifted = (1 + lift) * diagonal.real + regulariser
    diagonal.copy_(lifted)
    factor, info = torch.linalg.cholesky_ex(gram, upper=True)
    failed = (info != 0)[..., None]
    if factor.requires_grad:
        factor = factor.clone()
    factor.masked_fill_(failed[..., None], 0)
    factor.diagonal(dim1=-2, dim2=-1).add_(torch.where(failed, lifted.abs(), 0).detach().sqrt())
    return factor


def hermitian_inverse(gram: Tensor, regulariser: Tensor | float) -> Tensor:
    """Invert `gram + diag(regulariser)`. Overwrites `gram`."""
    factor = regularised_cholesky(gram, regulariser)
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device).expand_as(gram)
    return user_gram(whiten(identity, factor))


@operator
def whiten(rows: Tensor, factor: Tensor) -> Tensor:
    """Return `rows @ factor^-1`."""
    return torch.linalg.solve_triangular(factor, rows, upper=True, left=False)


@operator
def unwhiten(rows: Tensor, factor: Tensor) -> Tensor:
    """Return `rows @ factor^-H`."""
    return torch.linalg.solve_triangular(factor.mH, rows, upper=False, left=False)


@operator
def divide(rows: Tensor, factor: Tensor) -> Tensor:
    """Return `rows` times the inverse of the factored matrix."""
    return unwhiten(whiten(rows, factor), factor)


def solve_regularised(gram: Tensor, regulariser: Tensor, row: Tensor) -> Tensor:
    """Divide one `row`, `[..., n]`, by each `gram + diag(regulariser)`. Overwrites `gram`."""
    return solve_lifted(gram, regulariser, row, rounding_margin(gram))


@operator
def solve_lifted(gram: Tensor, regulariser: Tensor, row: Tensor, lift: float) -> Tensor:
    return divide(row[..., None, :], lifted_cholesky(gram, regulariser, lift))[..., 0, :]


@operator
def divide_relieved(rows: Tensor, factor: Tensor, own: Tensor, relief: Tensor) -> Tensor:
    """`divide`, with a low-rank change to the matrix for each row, by Woodbury's formula.

    Args:
        rows: `[N, sets, L, M]`.
        factor: `[N, M, M]`.
        own: the whitened directions of each row's change, `[N, L, g, M]`.
        relief: their coefficients, `[N, L, g, g]`.
    """
    white = whiten(rows.flatten(1, 2), factor).view(rows.shape)
    if own.shape[2] == 1:
        # Batches of products this small are slow.
        own = own.transpose(1, 2)
        overlap = (white * own.conj()).sum(3, keepdim=True) * relief.transpose(1, 2)
        white = torch.addcmul(white, overlap, own)
    else:
        white = white + (white.transpose(1, 2) @ own.mH @ relief @ own).transpose(1, 2)
    return unwhiten(white.flatten(1, 2), factor).view(rows.shape)


def widened(tensor: Tensor) -> Tensor:
    """Return `tensor` in double precision, where its device has that."""
    if tensor.device.type == "mps":
        return tensor
    return tensor.to(torch.complex128 if tensor.is_complex() else torch.float64)
