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


@inline_routine
def _six_sums(tile: Any, length: int, matrix: Any, along: int, across: int) -> Any:
    """The same for six, which hide the latency of the multiplications where four only just do."""
    s0 = s1 = s2 = s3 = s4 = s5 = zero(tile)
    for i in range(length):
        z, row = tile[i], matrix + i * along
        s0, s1, s2 = fma(z, row[0], s0), fma(z, row[across], s1), fma(z, row[2 * across], s2)
        row = row + 3 * across
        s3, s4, s5 = fma(z, row[0], s3), fma(z, row[across], s4), fma(z, row[2 * across], s5)
    return s0, s1, s2, s3, s4, s5


@routine
def multiply(
    out: Any, columns: int, tile: Any, length: int, matrix: Any, along: int, across: int
) -> None:
    """Set `out[j] = sum_i tile[i] matrix[i along + j across]`. `out` needs 3 spare vectors."""
    j = 0
    while j < columns:
        if columns - j > 8 or columns - j == 6:
            sums = _six_sums(tile, length, matrix + j * across, along, across)
            out[j], out[j + 1], out[j + 2], out[j + 3], out[j + 4], out[j + 5] = sums
            j += 6
        else:
            four = _four_sums(tile, length, matrix + j * across, along, across, columns - j)
            out[j], out[j + 1], out[j + 2], out[j + 3] = four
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
    first = size % 6
    for j in range(first):
        total = zero(tile)
        for i in range(j):
            total = fma(tile[i], triangle[i * along + j * across], total)
        tile[j] = scaled(tile[j] - total, reciprocal(triangle[j * (along + across)]))
    for j in range(first, size, 6):
        s0, s1, s2, s3, s4, s5 = _six_sums(tile, j, triangle + j * across, along, across)
        for i in range(6):
            # The sums move up by one, so that they stay in registers. Past the block they are idle.
            row, last = triangle + (j + i) * (along + across), (5 - i) * across
            tile[j + i] = y = scaled(tile[j + i] - s0, reciprocal(row[0]))
            s0 = fma(y, row[across if i < 5 else last], s1)
            s1 = fma(y, row[2 * across if i < 4 else last], s2)
            s2 = fma(y, row[3 * across if i < 3 else last], s3)
            s3, s4 = fma(y, row[4 * across if i < 2 else last], s4), fma(y, row[last], s5)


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
