"""Kernels for Gram matrices, Cholesky factors and triangular solves, one matrix at a time."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from torch import Tensor

from ucn_torch.solvers.kernels.launch import Kernel, array, inline_routine, lanes_of, routine
from ucn_torch.solvers.kernels.simd import (
    broadcast,
    conj,
    constant,
    fma,
    lane,
    lane_count,
    load_adjacent,
    load_column,
    numbers,
    scaled,
    store_adjacent,
    store_column,
    with_lane,
    zero,
)
from ucn_torch.solvers.kernels.tiles import (
    adjacent_rows,
    conjugate,
    dot,
    gather,
    multiply,
    scatter,
    substitute,
    unwhiten_tile,
    whiten_tile,
)

# A Gram matrix is summed over this many rows at a time, which stay in the cache.
_DEPTH = 128


@lru_cache(maxsize=4096)
def tiles_of(widths: tuple[int, ...], lanes: int, first_run: int = 0) -> np.ndarray:
    """Cut runs of rows into tiles. Return each tile's run, first row and number of rows."""
    starts = np.cumsum((0, *widths))
    tiles = [
        (first_run + run, starts[run] + offset, min(lanes, width - offset))
        for run, width in enumerate(widths)
        for offset in range(0, width, lanes)
    ]
    return np.array(tiles, np.int64).reshape(-1, 3)


def antenna_gram(u: Tensor, weights: Tensor) -> Tensor:
    *batch, length, size = u.shape
    if weights.shape != u.shape[:-1]:
        batch = list(np.broadcast_shapes(tuple(batch), weights.shape[:-1]))
        u, weights = u.expand(*batch, length, size), weights.expand(*batch, length)
    count, gram = math.prod(batch), u.new_empty((*batch, size, size))
    rows = array(u).reshape(count, length, size)
    _gram(
        rows,
        array(weights).astype(rows.real.dtype, copy=False).reshape(-1),
        gram.numpy().reshape(-1),
        tasks=count * -(-size // lanes_of(rows)),
        flops=4 * count * length * size**2,
        scratch=_DEPTH + 2 * size + 3,
    )
    return gram.mT


def user_gram(u: Tensor) -> Tensor:
    *batch, size, length = u.shape
    gram, rows = u.new_empty((*batch, size, size)), array(u).reshape(math.prod(batch), size, length)
    _row_gram(
        rows,
        gram.numpy().reshape(-1),
        tasks=len(rows) * -(-size // lanes_of(rows)),
        flops=4 * rows.size * size,
        other=32 * gram.numel(),
        scratch=_DEPTH + 2 * size + 3,
    )
    return gram.mT


@Kernel
def _row_gram(task: int, tile: Any, rows: Any, gram: Any) -> None:
    _, size, length = rows.shape
    matrix, first, count = block_of(task, size, lane_count(tile))
    source, total, part = (
        numbers(rows) + matrix * size * length,
        tile + _DEPTH,
        tile + _DEPTH + size,
    )
    for start in range(0, length, _DEPTH):
        depth = min(_DEPTH, length - start)
        gather(tile, source + start, adjacent_rows(first, count, length), depth)
        conjugate(tile, depth)
        multiply(part if start else total, first + count, tile, depth, source + start, 1, length)
        for column in range(first + count if start else 0):
            total[column] = total[column] + part[column]
    conjugate(total, first + count)
    store_hermitian(total, numbers(gram) + matrix * size * size, size, first, count)


@inline_routine
def block_of(task: int, size: int, lanes: int) -> tuple[int, int, int]:
    """Return a task's matrix, and the first of its columns and their number."""
    blocks = (size + lanes - 1) // lanes
    first = task % blocks * lanes
    return task // blocks, first, min(lanes, size - first)


@routine
def store_hermitian(tile: Any, matrix: Any, size: int, first: int, count: int) -> None:
    """Store a few rows of a matrix that is kept by columns, up to the diagonal, and mirror them."""
    entries = adjacent_rows(first, count, 1)
    for column in range(first):
        if count == lane_count(tile):
            store_adjacent(matrix + column * size, first, tile[column])
        else:
            store_column(matrix + column * size, entries, tile[column])
    conjugate(tile, first + count)
    scatter(tile, matrix, adjacent_rows(first, count, size), first + count, False)


@Kernel
def _gram(task: int, tile: Any, rows: Any, weights: Any, gram: Any) -> None:
    _, length, size = rows.shape
    matrix, first, count = block_of(task, size, lane_count(tile))
    source, weight = numbers(rows) + matrix * length * size, numbers(weights) + matrix * length
    total, part, entries = tile + _DEPTH, tile + (_DEPTH + size), adjacent_rows(first, count, 1)
    for start in range(0, length, _DEPTH):
        depth, piece = min(_DEPTH, length - start), source + start * size
        for k in range(depth):
            row, is_full = piece + k * size, count == lane_count(tile)
            z = load_adjacent(row, first) if is_full else load_column(row, entries)
            tile[k] = scaled(conj(z), weight[start + k])
        multiply(part if start else total, first + count, tile, depth, piece, size, 1)
        for column in range(first + count if start else 0):
            total[column] = total[column] + part[column]
    store_hermitian(total, numbers(gram) + matrix * size * size, size, first, count)


def lifted_cholesky(gram: Tensor, regulariser: Tensor | float, lift: float) -> Tensor:
    size, factor = gram.shape[-1], gram.new_empty(gram.shape)
    by_columns = array(gram.mT).reshape(-1, size, size)
    added = np.empty(gram.shape[:-1], by_columns.real.dtype)
    added[...] = array(regulariser) if isinstance(regulariser, Tensor) else regulariser
    _cholesky(
        by_columns,
        added.reshape(-1, size),
        lift,
        factor.numpy().reshape(-1, size, size),
        tasks=len(by_columns),
        flops=4 * by_columns.size * size / 3,
        other=5000 * len(by_columns),
        scratch=size + 11,
    )
    return factor.mT


@Kernel
def _cholesky(task: int, tile: Any, matrices: Any, added: Any, lift: float, factors: Any) -> None:
    factorise(task, tile, matrices, added, lift, factors)
    for i in range(factors.shape[1]):
        for j in range(np.uint64(i + 1), np.uint64(factors.shape[1])):
            factors[task, i, j] = 0


@routine
def factorise(index: int, tile: Any, matrices: Any, added: Any, lift: float, factors: Any) -> None:
    """Write the triangle of one Cholesky factor, with `size + 11` vectors of scratch at `tile`."""
    size, lanes, failed = matrices.shape[1], lane_count(tile), False
    factor, sums = numbers(factors) + index * size * size, tile + size
    for first in range(0, size, lanes):
        count = min(lanes, size - first)
        rows, corner = adjacent_rows(first, count, size), tile + first
        gather(tile, numbers(matrices) + index * size * size, rows, first + count)
        conjugate(tile, first + count)
        substitute(tile, first, factor, 1, size)
        conjugate(tile, first)
        scatter(tile, factor, rows, first, False)
        conjugate(tile, first)
        multiply(sums, count, tile, first, factor + first * size, 1, size)
        for j in range(count):
            z, diagonal = corner[j] - sums[j], lane(corner[j], j).real
            for i in range(j):
                z = fma(corner[i], -conj(broadcast(corner[i], j)), z)
            pivot = lane(z, j).real + lift * diagonal + added[index, first + j]
            failed |= not 0 < pivot < np.inf
            corner[j] = scaled(with_lane(z, j, pivot + 0j), constant(tile, 1 / math.sqrt(pivot)))
        conjugate(corner, count)
        scatter(corner, factor + first, rows, count, False)
    for i in range(size if failed else 0):
        for j in range(i):
            factors[index, i, j] = 0
        diagonal = (1 + lift) * matrices[index, i, i].real + added[index, i]
        factors[index, i, i] = math.sqrt(abs(diagonal))


def whiten(rows: Tensor, factor: Tensor) -> Tensor:
    return _by_one_factor(rows, factor, True, False)


def unwhiten(rows: Tensor, factor: Tensor) -> Tensor:
    return _by_one_factor(rows, factor, False, True)


def divide(rows: Tensor, factor: Tensor) -> Tensor:
    return _by_one_factor(rows, factor, True, True)


def divide_relieved(rows: Tensor, factor: Tensor, own: Tensor, relief: Tensor) -> Tensor:
    return by_factors(rows, factor, (rows.shape[-2],), True, True, own, relief)


def _by_one_factor(rows: Tensor, factor: Tensor, forward: bool, backward: bool) -> Tensor:
    if rows.shape[:-2] != factor.shape[:-2]:
        batch = np.broadcast_shapes(rows.shape[:-2], factor.shape[:-2])
        rows, factor = rows.expand(*batch, -1, -1), factor.expand(*batch, -1, -1)
    return by_factors(rows, factor, (rows.shape[-2],), forward, backward)


def by_factors(
    rows: Tensor,
    factors: Tensor,
    widths: tuple[int, ...],
    forward: bool,
    backward: bool,
    own: Tensor | None = None,
    relief: Tensor | None = None,
) -> Tensor:
    """Solve with one factor for each run of rows. Several sets of rows may share the factors."""
    source, result, size = array(rows), rows.new_empty(rows.shape), rows.shape[-1]
    if not source.size:
        return result
    if (group := rows.shape[-2] // sum(widths)) > 1:
        widths = tuple(group * width for width in widths)
    triangles = array(factors.mT, *factors.shape[:-2], size, size).reshape(
        -1, len(widths), size, size
    )
    source, tiles = source.reshape(-1, sum(widths), size), tiles_of(widths, lanes_of(source))
    rank = 0 if own is None else own.shape[-2]
    unused = source.reshape(-1)[:0]
    _triangular(
        source,
        triangles,
        tiles,
        forward,
        backward,
        rank,
        unused if own is None else array(own, len(triangles), sum(widths), rank, size).reshape(-1),
        unused
        if relief is None
        else array(relief, len(triangles), sum(widths), rank, rank).reshape(-1),
        result.numpy().reshape(-1),
        tasks=len(source) * len(tiles),
        flops=4 * (forward + backward) * source.size * size,
        other=64 * source.size,
        scratch=size + rank * (size + rank + 1),
    )
    return result


@Kernel
def _triangular(
    task: int,
    tile: Any,
    source: Any,
    factors: Any,
    tiles: Any,
    forward: bool,
    backward: bool,
    rank: int,
    own: Any,
    relief: Any,
    result: Any,
) -> None:
    sets, length, size = source.shape
    index, which = task // len(tiles), task % len(tiles)
    instance = index // (sets // len(factors))
    first, count = tiles[which, 1], tiles[which, 2]
    factor = numbers(factors) + (instance * factors.shape[1] + tiles[which, 0]) * size * size
    rows = adjacent_rows(index * length + first, count, size)
    gather(tile, numbers(source), rows, size)
    if forward:
        whiten_tile(tile, factor, size)
    if rank:
        relieve(tile, size, rank, numbers(own), numbers(relief), instance * length + first, count)
    if backward:
        unwhiten_tile(tile, factor, size)
    scatter(tile, numbers(result), rows, size, False)


@routine
def relieve(tile: Any, size: int, rank: int, own: Any, relief: Any, link: int, count: int) -> None:
    """Add `tile own^H relief own`, for `count` links from `link`. Scratch follows the tile."""
    directions, mixing = tile + size, tile + size * (rank + 1)
    gather(directions, own, adjacent_rows(link, count, rank * size), rank * size)
    gather(mixing, relief, adjacent_rows(link, count, rank * rank), rank * rank)
    overlaps = mixing + rank * rank
    for i in range(rank):
        overlaps[i] = dot(tile, directions + i * size, size)
    for j in range(rank):
        share = zero(tile)
        for i in range(rank):
            share = fma(overlaps[i], mixing[i * rank + j], share)
        for m in range(size):
            tile[m] = fma(share, directions[j * size + m], tile[m])
