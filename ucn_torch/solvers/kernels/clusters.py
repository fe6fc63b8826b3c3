"""Kernels for the users' small systems over their clusters, with one user in each lane.

A Hermitian system is kept as its lower triangle, by pairs of rows of equal length. The conjugate
of its right-hand side is one more row, so that factorising does the forward substitution too.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from ucn_torch.solvers.kernels.launch import Kernel, array, inline_routine, lanes_of, routine
from ucn_torch.solvers.kernels.matrices import block_of, store_hermitian
from ucn_torch.solvers.kernels.simd import (
    conj,
    constant,
    fma,
    lane_count,
    load_column,
    no_rows,
    numbers,
    reciprocal,
    scaled,
    sqrt,
    vectors,
    where_finite,
    with_row,
    zero,
)
from ucn_torch.solvers.kernels.tiles import adjacent_rows, conjugate, gather, multiply, scatter

# A Gram matrix is summed over at most this many receivers at a time, which stay in the cache.
_DEPTH = 64


@inline_routine
def _row(index: int) -> int:
    """Return where a row begins."""
    return (index + 1) // 2 * (index // 2 + 1) * 2


@inline_routine
def _triangle(size: int) -> int:
    """Return the length of a system with its right-hand side."""
    return _row(size // 2 * 2 + 2)


@inline_routine
def _four_dots(a: Any, next_a: Any, b: Any, next_b: Any, length: int) -> Any:
    """Return each of two rows times the conjugate of each of two others."""
    s00 = s01 = s10 = s11 = zero(a)
    for k in range(length):
        a0, a1, b0, b1 = a[k], next_a[k], conj(b[k]), conj(next_b[k])
        s00, s01, s10, s11 = fma(a0, b0, s00), fma(a0, b1, s01), fma(a1, b0, s10), fma(a1, b1, s11)
    return s00, s01, s10, s11


@inline_routine
def _listed_rows(listed: Any, first: int, count: int, member: int, length: int) -> Any:
    """Return the rows that `listed` names for one member of some users' clusters."""
    rows = no_rows()
    for lane in range(count):
        if listed[first + lane, member] >= 0:
            rows = with_row(rows, lane, listed[first + lane, member] * length)
    return rows


@routine
def _solve(system: Any, size: int, x: Any, scratch: Any) -> None:
    """Solve by Cholesky's method, in place. Where that fails, divide by the diagonal instead."""
    per_pivot, fallback, right = scratch, scratch + (size + 2), system + _row(size)
    for i in range(size):
        fallback[i] = scaled(conj(right[i]), reciprocal(system[_row(i) + i]))
    for i in range(0, size + 1, 2):
        a, next_a = system + _row(i), system + _row(i + 1)
        for j in range(0, i + 2, 2):
            b, next_b = system + _row(j), system + _row(j + 1)
            s00, s01, s10, s11 = _four_dots(a, next_a, b, next_b, j)
            if j == i:
                per_pivot[i] = reciprocal(sqrt(a[i] - s00))
            upper, lower = scaled(a[j] - s00, per_pivot[j]), scaled(next_a[j] - s10, per_pivot[j])
            a[j], next_a[j] = upper, lower
            between = conj(next_b[j])
            upper, lower = (
                a[j + 1] - fma(upper, between, s01),
                next_a[j + 1] - fma(lower, between, s11),
            )
            if j == i:
                per_pivot[i + 1] = reciprocal(sqrt(lower))
            a[j + 1], next_a[j + 1] = (
                scaled(upper, per_pivot[j + 1]),
                scaled(lower, per_pivot[j + 1]),
            )
    all_pivots = zero(x)
    for i in range(size):
        x[i], all_pivots = conj(right[i]), all_pivots + per_pivot[i]
    for i in range(size - 1, -1, -1):
        z, row = scaled(x[i], per_pivot[i]), system + _row(i)
        x[i] = where_finite(all_pivots, z, fallback[i])
        for k in range(i):
            x[k] = fma(-z, conj(row[k]), x[k])


def cluster_systems(
    clusters: Any, weights: Tensor, priced: Tensor, origin: Tensor | None, lift: float
) -> Callable[[Tensor, Tensor | None], Tensor]:
    channels, stations, slots = map(
        array, (clusters.conj_channels, clusters.stations, clusters.slots)
    )
    batch, count, receivers, antennas = channels.shape
    stations, slots = (listed.reshape(-1, listed.shape[2]) for listed in (stations, slots))
    size, groups = stations.shape[1] * antennas, -(-len(stations) // lanes_of(channels))
    # PyTorch's memory is aligned to whole vectors.
    systems = clusters.conj_channels.new_empty(groups, _triangle(size), lanes_of(channels)).numpy()
    gains = batch, len(stations) // batch, receivers
    depth = -(-receivers // -(-receivers // _DEPTH))
    _grams(
        channels,
        stations,
        array(weights, *gains),
        array(priced, *gains),
        depth,
        systems,
        tasks=groups,
        flops=4 * len(stations) * receivers * size * (size + 2),
        other=100 * len(stations) * receivers * size,
        scratch=depth * (size + 3 + antennas),
    )
    shape = batch, clusters.slot_count, antennas
    start = np.zeros(shape, channels.dtype) if origin is None else array(origin, *shape)

    def solve(diagonal: Tensor, matrix: Tensor | None) -> Tensor:
        position = clusters.conj_channels.new_zeros(shape)
        _minimise(
            start,
            systems,
            stations,
            slots,
            array(diagonal, batch, count, diagonal.shape[2]),
            np.empty((0,) * 4, start.dtype)
            if matrix is None
            else array(matrix, batch, count, antennas, antennas),
            lift,
            position.numpy(),
            tasks=groups,
            flops=len(stations) * size**2 * (4 * size / 3 + 8),
            other=300 * len(stations) * size,
            scratch=_triangle(size) + 4 * size + 2 + antennas,
        )
        return position

    return solve


@Kernel
def _grams(
    group: int,
    h: Any,
    channels: Any,
    stations: Any,
    weights: Any,
    priced: Any,
    depth: int,
    out: Any,
) -> None:
    """Each system is `H diag(weights) H^H`, with the right-hand side `H priced`."""
    receivers, antennas = channels.shape[2:]
    members, first = stations.shape[1], group * lane_count(h)
    size, count = members * antennas, min(lane_count(h), len(stations) - first)
    system = vectors(out) + group * _triangle(size)
    root, coefficient, raw = h + depth * (size + 1), h + depth * (size + 2), h + depth * (size + 3)
    right, users = system + _row(size), adjacent_rows(first, count, receivers)
    for i in range(_triangle(size)):
        system[i] = zero(h)
    for start in range(0, receivers, depth):
        length = min(depth, receivers - start)
        gather(coefficient, numbers(priced) + start, users, length)
        for k in range(length):
            root[k] = sqrt(load_column(numbers(weights) + (start + k), users))
            h[size * depth + k] = zero(h)
        for member in range(members):
            rows = _listed_rows(stations, first, count, member, receivers * antennas)
            gather(raw, numbers(channels) + start * antennas, rows, length * antennas)
            for m in range(antennas):
                i, total = member * antennas + m, zero(h)
                for k in range(length):
                    z = raw[k * antennas + m]
                    h[i * depth + k] = scaled(z, root[k])
                    # Added apart, so that no product waits for the one before it.
                    total = total + fma(z, coefficient[k], zero(h))
                right[i] = right[i] + conj(total)
        for i in range(0, size, 2):
            a, next_a = system + _row(i), system + _row(i + 1)
            for j in range(0, i + 2, 2):
                one, other = h + i * depth, h + j * depth
                s00, s01, s10, s11 = _four_dots(one, one + depth, other, other + depth, length)
                a[j], a[j + 1] = a[j] + s00, a[j + 1] + s01
                next_a[j], next_a[j + 1] = next_a[j] + s10, next_a[j + 1] + s11


@Kernel
def _minimise(
    group: int,
    system: Any,
    origin: Any,
    systems: Any,
    stations: Any,
    slots: Any,
    diagonal: Any,
    matrix: Any,
    lift: float,
    out: Any,
) -> None:
    """Add each member's penalty to the system, and its gradient to the right-hand side. Solve."""
    antennas, members, first = origin.shape[2], stations.shape[1], group * lane_count(system)
    size, count = members * antennas, min(lane_count(system), len(stations) - first)
    length, stored = _triangle(size), vectors(systems) + group * _triangle(size)
    x, move, right = system + length, system + (length + size), system + _row(size)
    scratch, levels = system + (length + 2 * size), diagonal.shape[2]
    for i in range(length):
        system[i] = stored[i]
    for member in range(members):
        at = member * antennas
        gather(
            x + at, numbers(origin), _listed_rows(slots, first, count, member, antennas), antennas
        )
        of_diagonal = _listed_rows(stations, first, count, member, levels)
        of_matrix = _listed_rows(stations, first, count, member, antennas * antennas)
        for m in range(antennas if len(matrix) else 0):
            gather(scratch, numbers(matrix) + m * antennas, of_matrix, antennas)
            for n in range(antennas):
                right[at + n] = right[at + n] + conj(fma(x[at + m], scratch[n], zero(x)))
                if n >= m:
                    system[_row(at + n) + at + m] = system[_row(at + n) + at + m] + scratch[n]
        for m in range(antennas):
            i, level = at + m, load_column(numbers(diagonal) + m % levels, of_diagonal)
            right[i] = right[i] + scaled(conj(x[i]), level)
            entry = system[_row(i) + i]
            entry = fma(entry, constant(x, lift), entry + level)
            # A cluster's missing member has no channel and no penalty.
            system[_row(i) + i] = where_finite(reciprocal(entry), entry, constant(x, 1.0))
    _solve(system, size, move, scratch)
    for i in range(size):
        x[i] = x[i] - move[i]
    for member in range(members):
        rows = _listed_rows(slots, first, count, member, antennas)
        scatter(x + member * antennas, numbers(out), rows, antennas, False)


def cluster_grams(clusters: Any, rows: Tensor) -> Tensor:
    channels, stations = (
        array(rows, *clusters.serving.shape[:2], *rows.shape[2:]),
        array(clusters.stations),
    )
    batch, count, size, antennas = channels.shape
    grams = rows.new_empty(batch, stations.shape[1], size, size)
    _summed_grams(
        channels,
        stations,
        grams.numpy(),
        tasks=batch * -(-size // lanes_of(channels)),
        flops=4 * size * channels.size,
        other=4 * size**2 * stations.size,
        scratch=(count + 1) * (size + 3) + antennas,
    )
    return grams.mT


@Kernel
def _summed_grams(task: int, parts: Any, channels: Any, stations: Any, grams: Any) -> None:
    """A few rows of each BS's Gram matrix, and from them those of each cluster's."""
    _, count, size, antennas = channels.shape
    instance, first, rows = block_of(task, size, lane_count(parts))
    columns, stride = first + rows, (first + rows + 3) // 4 * 4
    total, tile = parts + count * stride, parts + (count + 1) * stride
    for station in range(count):
        own = numbers(channels) + (instance * count + station) * size * antennas
        gather(tile, own, adjacent_rows(first, rows, antennas), antennas)
        conjugate(tile, antennas)
        multiply(parts + station * stride, columns, tile, antennas, own, 1, antennas)
    for user in range(stations.shape[1]):
        for j in range(0, columns, 4):
            s0 = s1 = s2 = s3 = zero(parts)
            for member in range(stations.shape[2]):
                if stations[instance, user, member] < 0:
                    break
                part = parts + ((stations[instance, user, member] - instance * count) * stride + j)
                s0, s1, s2, s3 = s0 + part[0], s1 + part[1], s2 + part[2], s3 + part[3]
            total[j], total[j + 1], total[j + 2], total[j + 3] = s0, s1, s2, s3
        conjugate(total, columns)
        gram = numbers(grams) + (instance * stations.shape[1] + user) * size * size
        store_hermitian(total, gram, size, first, rows)


def solve_lifted(gram: Tensor, regulariser: Tensor, row: Tensor, lift: float) -> Tensor:
    size, result = row.shape[-1], row.new_empty(row.shape)
    rows = array(row).reshape(-1, size)
    _solve_each(
        rows,
        array(gram.mT, *row.shape, size).reshape(-1),
        array(regulariser, *row.shape).reshape(-1),
        lift,
        result.numpy().reshape(-1),
        tasks=-(-len(rows) // lanes_of(rows)),
        flops=len(rows) * size**2 * (4 * size / 3 + 8),
        other=300 * rows.size,
        scratch=_triangle(size) + 3 * size + 2,
    )
    return result


@Kernel
def _solve_each(
    group: int, system: Any, rows: Any, grams: Any, added: Any, lift: float, out: Any
) -> None:
    size, first = rows.shape[1], group * lane_count(system)
    count, x = min(lane_count(system), len(rows) - first), system + _triangle(size)
    matrices, own = adjacent_rows(first, count, size * size), adjacent_rows(first, count, size)
    for i in range(_row(size), _triangle(size)):
        system[i] = zero(system)
    for i in range(size):
        row = system + _row(i)
        gather(row, numbers(grams) + i * size, matrices, min(i // 2 * 2 + 2, size))
        row[i] = fma(row[i], constant(x, lift), row[i] + load_column(numbers(added) + i, own))
    gather(system + _row(size), numbers(rows), own, size)
    conjugate(system + _row(size), size)
    _solve(system, size, x, x + size)
    scatter(x, numbers(out), own, size, False)
