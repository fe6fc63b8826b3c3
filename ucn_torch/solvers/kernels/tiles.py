"""What kernels do to a tile: some rows of a matrix, one in each lane."""

from typing import Any

from ucn_torch.solvers.kernels.launch import inline_routine, routine
from ucn_torch.solvers.kernels.simd import (
    conj,
    fma,
    lane_count,
    load_column,
    load_columns,
    no_rows,
    reciprocal,
    scaled,
    store_column,
    store_columns,
    with_row,
    zero,
)


@inline_routine
def adjacent_rows(first: int, count: int, length: int) -> Any:
    """Return `count` rows from number `first`, in a matrix whose rows have this `length`."""
    rows = no_rows()
    for lane in range(count):
        rows = with_row(rows, lane, (first + lane) * length)
    return rows


@routine
def gather(tile: Any, source: Any, rows: Any, length: int) -> None:
    step = lane_count(tile) // 2
    whole = length - length % step
    for column in range(0, whole, step):
        load_columns(source + column, rows, tile + column)
    for column in range(whole, length):
        tile[column] = load_column(source + column, rows)


@routine
def scatter(tile: Any, target: Any, rows: Any, length: int, add: bool) -> None:
    step = lane_count(tile) // 2
    whole = length - length % step
    for column in range(0, whole, step):
        store_columns(target + column, rows, tile + column, add)
    for column in range(whole, length):
        before = load_column(target + column, rows) if add else zero(tile)
        store_column(target + column, rows, before + tile[column])


@inline_routine
def conjugate(tile: Any, length: int) -> None:
    for column in range(length):
        tile[column] = conj(tile[column])


@inline_routine
def _four_sums(tile: Any, length: int, matrix: Any, along: int, across: int, left: int) -> Any:
    """Return `sum_i tile[i] matrix[i along + j across]` for four j. Only `left` of them exist."""
    second, third, fourth = min(1, left - 1), min(2, left - 1), min(3, left - 1)
    s0 = s1 = s2 = s3 = zero(tile)
    for i in range(length):
        z, row = tile[i], matrix + i * along
        s0, s1 = fma(z, row[0], s0), fma(z, row[second * across], s1)
        s2, s3 = fma(z, row[third * across], s2), fma(z, row[fourth * across], s3)
    return s0, s1, s2, s3


@routine
def multiply(
    out: Any, columns: int, tile: Any, length: int, matrix: Any, along: int, across: int
) -> None:
    """Set `out[j] = sum_i tile[i] matrix[i along + j across]`. `out` needs 3 spare vectors."""
    j = 0
    # Six sums hide the latency of the multiplications, where four only just do.
    while columns - j > 8 or columns - j == 6:
        s0 = s1 = s2 = s3 = s4 = s5 = zero(tile)
        for i in range(length):
            z, row = tile[i], matrix + (i * along + j * across)
            s0, s1, s2 = fma(z, row[0], s0), fma(z, row[across], s1), fma(z, row[2 * across], s2)
            row = row + 3 * across
            s3, s4, s5 = fma(z, row[0], s3), fma(z, row[across], s4), fma(z, row[2 * across], s5)
        out[j], out[j + 1], out[j + 2], out[j + 3], out[j + 4], out[j + 5] = s0, s1, s2, s3, s4, s5
        j += 6
    while j < columns:
        sums = _four_sums(tile, length, matrix + j * across, along, across, columns - j)
        out[j], out[j + 1], out[j + 2], out[j + 3] = sums
        j += 4


@inline_routine
def dot(a: Any, b: Any, length: int) -> Any:
    """Return each lane's `sum a conj(b)`."""
    total = zero(a)
    for i in range(length):
        total = fma(a[i], conj(b[i]), total)
    return total


@routine
def substitute(tile: Any, size: int, triangle: Any, along: int, across: int) -> None:
    """Divide by the triangular matrix with entries `triangle[i along + j across]`, for i <= j.

    Its diagonal is real.
    """
    for j in range(0, size, 4):
        block = triangle + j * across
        s0, s1, s2, s3 = _four_sums(tile, j, block, along, across, size - j)
        block = block + j * along
        tile[j] = y0 = scaled(tile[j] - s0, reciprocal(block[0]))
        if j + 1 < size:
            block = block + across
            tile[j + 1] = y1 = scaled(tile[j + 1] - fma(y0, block[0], s1), reciprocal(block[along]))
            if j + 2 < size:
                block = block + across
                s2 = fma(y1, block[along], fma(y0, block[0], s2))
                tile[j + 2] = y2 = scaled(tile[j + 2] - s2, reciprocal(block[2 * along]))
                if j + 3 < size:
                    block = block + across
                    s3 = fma(y2, block[2 * along], fma(y1, block[along], fma(y0, block[0], s3)))
                    tile[j + 3] = scaled(tile[j + 3] - s3, reciprocal(block[3 * along]))


@inline_routine
def _reverse_conjugate(tile: Any, size: int) -> None:
    for i in range((size + 1) // 2):
        tile[i], tile[size - 1 - i] = conj(tile[size - 1 - i]), conj(tile[i])


@inline_routine
def whiten_tile(tile: Any, factor: Any, size: int) -> None:
    """Multiply by the inverse of an upper triangular `factor` that is stored by columns."""
    substitute(tile, size, factor, 1, size)


@inline_routine
def unwhiten_tile(tile: Any, factor: Any, size: int) -> None:
    """Multiply by the inverse of its conjugate transpose: the same, from the last entry."""
    _reverse_conjugate(tile, size)
    substitute(tile, size, factor + (size * size - 1), -size, -1)
    _reverse_conjugate(tile, size)
