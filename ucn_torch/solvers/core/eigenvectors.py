"""Eigenvectors of small Hermitian matrices, by Jacobi's rotations.

Unlike `torch.linalg.eigh`, they have finite gradients at equal eigenvalues, have no arbitrary
phase, and read nothing back from a GPU.
"""

from itertools import combinations

import torch
from torch import Tensor

from ucn_torch._support.tensors import abs_squared, safe_divide, scale
from ucn_torch.solvers.kernels import operator

# Eigenvalues that differ by less of their sum count as equal, and their vectors stay as they are.
_RESOLUTION = 1e-6


def diagonalise(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return `values` `[..., n]`, in no order, and unitary V with `V^H matrix V = diag(values)`."""
    size = matrix.shape[-1]
    return jacobi_rotations(matrix, 1 if size == 2 else 2 + size // 2, _RESOLUTION)


@operator
def jacobi_rotations(matrix: Tensor, sweeps: int, resolution: float) -> tuple[Tensor, Tensor]:
    size = matrix.shape[-1]
    trace = matrix.diagonal(dim1=-2, dim2=-1).real.sum(-1)
    identity = torch.eye(size, dtype=matrix.dtype, device=matrix.device)
    vectors, unit = identity.expand_as(matrix), scale(matrix, safe_divide(1.0, trace))
    for _ in range(sweeps):
        for first, second in combinations(range(size), 2):
            coupling = unit[..., first, second]
            half_gap = (unit[..., first, first] - unit[..., second, second]).real / 2
            radius = (half_gap.square() + abs_squared(coupling) + resolution**2).sqrt()
            tangent = coupling / (half_gap + torch.where(half_gap < 0, -radius, radius))
            cosine = (1 + abs_squared(tangent)).rsqrt()
            rotation = identity.expand_as(matrix).clone()
            rotation[..., first, first] = rotation[..., second, second] = cosine
            rotation[..., first, second] = -tangent * cosine
            rotation[..., second, first] = tangent.conj() * cosine
            unit, vectors = rotation.mH @ unit @ rotation, vectors @ rotation
    return unit.diagonal(dim1=-2, dim2=-1).real * trace[..., None], vectors


def strongest_first(values: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Sort the result of `diagonalise`."""
    values, order = values.sort(dim=-1, descending=True, stable=True)
    return values, vectors.gather(-1, order[..., None, :].expand_as(vectors))
