import pytest
import torch
from solver_support import assert_near, gaussian

from ucn_torch.solvers.core.eigenvectors import diagonalise, strongest_first


@pytest.mark.parametrize("size", [1, 2, 3, 4, 8])
def test_rotations_agree_with_eigh(size, device):
    root = gaussian(20, size, size, device=device)
    matrix = root @ root.mH
    values, vectors = strongest_first(*diagonalise(matrix))
    assert_near(values, torch.linalg.eigvalsh(matrix).flip(1), 1e-8)
    assert_near((vectors * values[:, None]) @ vectors.mH, matrix, 1e-5)


@pytest.mark.parametrize("level", [0.0, 2.0])
def test_equal_eigenvalues_have_finite_gradients(level):
    matrix = (level * torch.eye(3, dtype=torch.complex64)).requires_grad_()
    values, vectors = diagonalise(matrix)
    (values.sum() + vectors.real.sum()).backward()
    assert_near(values, torch.full((3,), level), 1e-6)
    assert matrix.grad.isfinite().all()
