"""Kernels for Gram matrices, Cholesky factors and triangular solves, one matrix at a time."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ucn_torch.solvers.kernels.launch import Kernel, array, lanes_of, routine
from ucn_torch.solvers.kernels.simd import (
    broadcast,
    conj,
    fma,
    lane,
    lane_count,
    load_adjacent,
    load_column,
    numbers,
    reciprocal,
    scaled,
    sqrt,
    store_adjacent,
    store_column,
    zero,
)
from ucn_torch.solvers.kernels.tiles import (
    adjacent_rows,
    conjugate,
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
        batch = torch.broadcast_shapes(batch, weights.shape[:-1])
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
    return antenna_gram(u.mH, u.real.new_ones(u.shape[:-2] + u.shape[-1:]))


@Kernel
def _gram(task: int, tile: Any, rows: Any, weights: Any, gram: Any) -> None:
    """A few columns of one Gram matrix, down to the diagonal, and their mirror image."""
    _, length, size = rows.shape
    lanes = lane_count(tile)
    blocks = (size + lanes - 1) // lanes
    matrix, first = task // blocks, task % blocks * lanes
    count = min(lanes, size - first)
    source, weight = numbers(rows) + matrix * length * size, numbers(weights)
    target, columns = numbers(gram) + matrix * size * size, first + count
    total, part, entries = tile + _DEPTH, tile + (_DEPTH + size), adjacent_rows(first, count, 1)
    for column in range(columns):
        total[column] = zero(tile)
    for start in range(0, length, _DEPTH):
        depth, piece = min(_DEPTH, length - start), source + start * size
        for k in range(depth):
            row = piece + k * size
            z = load_adjacent(row, first) if count == lanes else load_column(row, entries)
            tile[k] = scaled(conj(z), weight[matrix * length + start + k])
        multiply(part, columns, tile, depth, piece, size, 1)
        for column in range(columns):
            total[column] = total[column] + part[column]
    for column in range(first):
        if count == lanes:
            store_adjacent(target + column * size, first, total[column])
        else:
            store_column(target + column * size, entries, total[column])
    conjugate(total, columns)
    scatter(total, target, adjacent_rows(first, count, size), columns, False)


def lifted_cholesky(gram: Tensor, regulariser: Tensor | float, lift: float) -> Tensor:
    size, by_columns = gram.shape[-1], array(gram.mT)
    added = np.empty(by_columns.shape[:-1], by_columns.real.dtype)
    added[...] = array(regulariser) if isinstance(regulariser, Tensor) else regulariser
    count, factor = added.size // size, gram.new_empty(gram.shape)
    _cholesky(
        by_columns.reshape(count, size, size),
        added.reshape(count, size),
        lift,
        factor.numpy().reshape(count, size, size),
        tasks=count,
        flops=count * (4 * size**3 / 3 + 5000),
        scratch=size + 11,
    )
    return factor.mT


@Kernel
def _cholesky(task: int, tile: Any, matrices: Any, added: Any, lift: float, factors: Any) -> None:
    """Lift one matrix's diagonal, and factor it a few columns at a time."""
    size, lanes = matrices.shape[1], lane_count(tile)
    factor, sums = numbers(factors) + task * size * size, tile + size
    for i in range(size):
        matrices[task, i, i] = (1 + lift) * matrices[task, i, i].real + added[task, i]
    failed = False
    for first in range(0, size, lanes):
        count = min(lanes, size - first)
        rows, corner = adjacent_rows(first, count, size), tile + first
        gather(tile, numbers(matrices) + task * size * size, rows, first + count)
        conjugate(tile, first + count)
        substitute(tile, first, factor, 1, size)
        conjugate(tile, first)
        scatter(tile, factor, rows, first, False)
        conjugate(tile, first)
        multiply(sums, count, tile, first, factor + first * size, 1, size)
        for j in range(count):
            z = corner[j] - sums[j]
            for i in range(j):
                z = fma(corner[i], -conj(broadcast(corner[i], j)), z)
            failed |= not 0 < lane(z, j).real < np.inf
            corner[j] = scaled(z, reciprocal(sqrt(broadcast(z, j))))
        conjugate(corner, count)
        scatter(corner, factor + first, rows, count, False)
    for i in range(size):
        pivot = math.sqrt(abs(matrices[task, i, i].real)) if failed else factors[task, i, i].real
        for j in range(0 if failed else i, size):
            factors[task, i, j] = 0
        factors[task, i, i] = pivot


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
        batch = torch.broadcast_shapes(rows.shape[:-2], factor.shape[:-2])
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
    triangles = array(factors.mT).reshape(-1, len(widths), size, size)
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
        unused if own is None else array(own).reshape(-1),
        unused if relief is None else array(relief).reshape(-1),
        result.numpy().reshape(-1),
        tasks=len(source) * len(tiles),
        flops=4 * (forward + backward) * source.size * (size + 8),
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
        link, directions, mixing = instance * length + first, tile + size, tile + size * (rank + 1)
        gather(directions, numbers(own), adjacent_rows(link, count, rank * size), rank * size)
        gather(mixing, numbers(relief), adjacent_rows(link, count, rank * rank), rank * rank)
        _add_low_rank(tile, size, directions, mixing, rank)
    if backward:
        unwhiten_tile(tile, factor, size)
    scatter(tile, numbers(result), rows, size, False)


@routine
def _add_low_rank(tile: Any, size: int, directions: Any, mixing: Any, rank: int) -> None:
    """Add `tile directions^H mixing directions`, with each lane's own matrices."""
    overlaps = mixing + rank * rank
    for i in range(rank):
        overlap = zero(tile)
        for m in range(size):
            overlap = fma(tile[m], conj(directions[i * size + m]), overlap)
        overlaps[i] = overlap
    for j in range(rank):
        share = zero(tile)
        for i in range(rank):
            share = fma(overlaps[i], mixing[i * rank + j], share)
        for m in range(size):
            tile[m] = fma(share, directions[j * size + m], tile[m])
