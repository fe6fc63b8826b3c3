"""Kernels for the few antennas and streams of each user, in scalar double precision."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ucn_torch._support.receivers import Reception
from ucn_torch.solvers.kernels.launch import Kernel, array, routine


def reception_of(effective: Tensor, noise: Tensor) -> Reception:
    gains = array(effective)
    batch, users, streams, _, antennas = gains.shape
    rate = np.empty((batch, users), gains.real.dtype)
    found = [
        np.empty((batch * users, n, streams), gains.dtype) for n in (streams, antennas, streams)
    ]
    _receive(
        gains,
        array(noise, batch, users),
        np.empty((batch * users, antennas, antennas), np.complex128),
        np.empty((batch * users, antennas, streams), np.complex128),
        rate,
        *found,
        tasks=batch * users,
        other=40 * gains.size * antennas,
    )
    by_user = (matrices.reshape(batch, users, -1, streams) for matrices in found)
    return Reception(*map(torch.from_numpy, (rate, *by_user)))


@routine
def _factor(matrices: Any, task: int, size: int) -> float:
    """Replace the lower triangle of X by the Cholesky factor of I + X. Return `log det(I + X)`."""
    total = 0.0
    for i in range(size):
        for j in range(i + 1):
            rest = matrices[task, i, j]
            for k in range(j):
                rest -= matrices[task, i, k] * matrices[task, j, k].conjugate()
            if j < i:
                matrices[task, i, j] = rest * (1 / matrices[task, j, j].real)
            else:
                excess = 0.0 if rest.real < 0 else rest.real
                matrices[task, i, i], total = math.sqrt(1 + excess), total + math.log1p(excess)
    return total


@routine
def _whiten(factors: Any, columns: Any, task: int, size: int) -> None:
    for d in range(columns.shape[2]):
        for i in range(size):
            for k in range(i):
                columns[task, i, d] -= factors[task, i, k] * columns[task, k, d]
            columns[task, i, d] *= 1 / factors[task, i, i].real


@Kernel
def _receive(
    task: int,
    _: Any,
    effective: Any,
    noise: Any,
    factor: Any,
    white: Any,
    rate: Any,
    gains: Any,
    matched: Any,
    root: Any,
) -> None:
    _, users, streams, _, antennas = effective.shape
    n, user = task // users, task % users
    per_noise = 1 / np.float64(noise[n, user])
    for i in range(antennas):
        for j in range(i + 1):
            total = 0j
            for t in range(users):
                for d in range(streams if t != user else 0):
                    other = np.complex128(effective[n, t, d, user, j]).conjugate()
                    total += effective[n, t, d, user, i] * other
            factor[task, i, j] = total * per_noise
        for d in range(streams):
            white[task, i, d] = effective[n, user, d, user, i] * math.sqrt(per_noise)
    _factor(factor, task, antennas)
    _whiten(factor, white, task, antennas)
    for d in range(streams):
        for i in range(antennas - 1, -1, -1):
            total = white[task, i, d] * math.sqrt(per_noise)
            for k in range(i + 1, antennas):
                total -= factor[task, k, i].conjugate() * matched[task, k, d]
            matched[task, i, d] = total * (1 / factor[task, i, i].real)
    for d in range(streams):
        for e in range(streams):
            total = 0j
            for i in range(antennas):
                total += white[task, i, d].conjugate() * white[task, i, e]
            gains[task, d, e], factor[task, d, e], root[task, d, e] = total, total, d == e
    rate[n, user] = _factor(factor, task, streams)
    _whiten(factor, root, task, streams)


def jacobi_rotations(matrix: Tensor, sweeps: int, resolution: float) -> tuple[Tensor, Tensor]:
    size, values, vectors = (
        matrix.shape[-1],
        matrix.real.new_empty(matrix.shape[:-1]),
        matrix.new_zeros(matrix.shape),
    )
    work = array(matrix).reshape(-1, size, size).astype(np.complex128)
    found = values.numpy().reshape(-1, size), vectors.numpy().reshape(work.shape)
    _rotate(
        found[1],
        found[0],
        work,
        sweeps,
        resolution,
        tasks=len(work),
        other=200 * work.size * sweeps,
    )
    return values, vectors


@Kernel
def _rotate(
    task: int, _: Any, vectors: Any, values: Any, matrix: Any, sweeps: int, resolution: float
) -> None:
    size, trace = matrix.shape[1], 0.0
    for i in range(size):
        vectors[task, i, i], trace = 1, trace + matrix[task, i, i].real
    for _ in range(sweeps if trace > 0 else 0):
        for p in range(size):
            for q in range(p + 1, size):
                coupling = matrix[task, p, q] * (1 / trace)
                half_gap = (matrix[task, p, p].real - matrix[task, q, q].real) / (2 * trace)
                squared = coupling.real**2 + coupling.imag**2
                radius = math.sqrt(half_gap**2 + squared + resolution**2)
                per_gap = 1 / (half_gap - radius if half_gap < 0 else half_gap + radius)
                cosine = 1 / math.sqrt(1 + squared * per_gap**2)
                sine = coupling * (per_gap * cosine)
                for i in range(size):
                    a, b = matrix[task, i, p], matrix[task, i, q]
                    matrix[task, i, p] = a * cosine + b * sine.conjugate()
                    matrix[task, i, q] = b * cosine - a * sine
                    u, v = vectors[task, i, p], vectors[task, i, q]
                    vectors[task, i, p] = u * cosine + v * sine.conjugate()
                    vectors[task, i, q] = v * cosine - u * sine
                for i in range(size):
                    a, b = matrix[task, p, i], matrix[task, q, i]
                    matrix[task, p, i] = a * cosine + b * sine
                    matrix[task, q, i] = b * cosine - a * sine.conjugate()
    for i in range(size):
        values[task, i] = matrix[task, i, i].real
