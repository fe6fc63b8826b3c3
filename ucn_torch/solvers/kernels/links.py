"""Kernels for link vectors: products with the channels, inner products and the projection.

`links` is a `Links` or a `StationLinks`.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ucn_torch.solvers.kernels.launch import Kernel, array, inline_routine, lanes_of, thread_count
from ucn_torch.solvers.kernels.matrices import by_factors, tiles_of
from ucn_torch.solvers.kernels.simd import no_rows, numbers, scaled, with_lane, with_row
from ucn_torch.solvers.kernels.tiles import adjacent_rows, conjugate, gather, multiply, scatter


def reals(vector: Tensor, *shape: int) -> np.ndarray:
    values = array(vector, *shape)
    return values.view(np.float32 if values.itemsize == 8 else np.float64)


def packing_for(widths: list[int], users: int, *_: Any) -> str:
    """The kernels need no padding. One large product is still faster where most links serve."""
    return "dense" if 2 * sum(widths) > users * len(widths) else "ragged"


def effective_channel(links: Any, position: Tensor) -> Tensor:
    effective = position.new_zeros(len(position), links.user_count, links.conj_channels.shape[2])
    add_effective(links, position, effective)
    return effective


def add_effective(links: Any, position: Tensor, effective: Tensor) -> None:
    channels, users, widths, first = links.packing
    rows, receivers = array(position, *users.shape, channels.shape[3]), channels.shape[2]
    if effective.shape[::2] != (len(rows), receivers) or not effective.is_contiguous():
        raise ValueError(f"the effective channel {list(effective.shape)} does not fit these links")
    flops, other = 8 * rows.size * receivers, 40 * users.size * receivers
    # BSs add to the same streams, so threads share an instance's receivers and not its BSs.
    parts = -(-thread_count(flops + other) // len(rows))
    length = 4 * -(-receivers // (4 * parts))
    _add_effective(
        channels,
        users,
        tiles_of(widths, lanes_of(rows), first),
        rows,
        length,
        effective.numpy(),
        tasks=len(rows) * -(-receivers // length),
        flops=flops,
        other=other,
        scratch=rows.shape[2] + length + 3,
    )


@inline_routine
def stream_rows(
    users: Any, instance: int, first: int, count: int, streams: int, length: int
) -> Any:
    """Return the rows of these slots' streams in `[N, streams, length]`, and if there are any."""
    rows, used = no_rows(), False
    for lane in range(count):
        user = users[instance, first + lane]
        if user >= 0:
            rows, used = with_row(rows, lane, (instance * streams + user) * length), True
    return rows, used


@Kernel
def _add_effective(
    task: int,
    tile: Any,
    channels: Any,
    users: Any,
    tiles: Any,
    position: Any,
    length: int,
    out: Any,
) -> None:
    _, stations, receivers, antennas = channels.shape
    parts = (receivers + length - 1) // length
    instance, start = task // parts, task % parts * length
    length, added = min(length, receivers - start), tile + antennas
    for index in range(len(tiles)):
        station, first, count = tiles[index, 0], tiles[index, 1], tiles[index, 2]
        streams, used = stream_rows(users, instance, first, count, out.shape[1], receivers)
        if used:
            slots = adjacent_rows(instance * users.shape[1] + first, count, antennas)
            own = (
                numbers(channels) + ((instance * stations + station) * receivers + start) * antennas
            )
            gather(tile, numbers(position), slots, antennas)
            conjugate(tile, antennas)
            multiply(added, length, tile, antennas, own, 1, antennas)
            conjugate(added, length)
            scatter(added, numbers(out) + start, streams, length, True)


def combine(links: Any, coefficients: Tensor) -> Tensor:
    batch, _, receivers, _ = links.conj_channels.shape
    return _combine(links.packing, array(coefficients, batch, links.user_count, receivers))


def priced_sum(links: Any, effective: Tensor, price: Tensor, own: Tensor) -> Tensor:
    (batch, receivers, _), group = links.conj_channels.shape, own.shape[2]
    priced = array(effective, batch, receivers // group, receivers), array(price, batch, receivers)
    return _combine(links.packing, *priced, array(own, *links.packing.users.shape, group))


def times(links: Any, vector: Tensor, matrices: Tensor) -> Tensor:
    _, users, widths, first = links.packing
    slots = np.where(users < 0, -1, np.arange(users.shape[1]))
    size = vector.shape[2]
    of_stations = array(matrices, len(users), len(widths), size, size)
    return _combine((of_stations, slots, widths, first), array(vector, *users.shape, size))


def _combine(
    packing: tuple[np.ndarray, np.ndarray, tuple[int, ...], int],
    coefficients: np.ndarray,
    price: np.ndarray | None = None,
    own: np.ndarray | None = None,
) -> Tensor:
    channels, users, widths, first = packing
    tiles, (receivers, antennas) = tiles_of(widths, lanes_of(channels), first), channels.shape[2:]
    result = torch.empty((*users.shape, antennas), dtype=_COMPLEX[channels.itemsize], device="cpu")
    _priced_sum(
        channels,
        users,
        tiles,
        coefficients,
        np.empty((0, 0), channels.real.dtype) if price is None else price,
        np.empty((0, 0, 0), channels.dtype) if own is None else own,
        result.numpy(),
        tasks=len(users) * len(tiles),
        flops=8 * users.size * receivers * antennas,
        other=40 * users.size * receivers,
        scratch=receivers + antennas + 3,
    )
    return result


_COMPLEX = {8: torch.complex64, 16: torch.complex128}


@Kernel
def _priced_sum(
    task: int,
    tile: Any,
    channels: Any,
    users: Any,
    tiles: Any,
    coefficients: Any,
    price: Any,
    own: Any,
    out: Any,
) -> None:
    _, stations, receivers, antennas = channels.shape
    instance, index = task // len(tiles), task % len(tiles)
    station, first, count = tiles[index, 0], tiles[index, 1], tiles[index, 2]
    streams, _ = stream_rows(users, instance, first, count, coefficients.shape[1], receivers)
    gather(tile, numbers(coefficients), streams, receivers)
    if len(price):
        for k in range(receivers):
            tile[k] = scaled(tile[k], numbers(price)[instance * receivers + k])
        group = own.shape[2]
        for lane in range(count):
            user = users[instance, first + lane]
            for i in range(group if user >= 0 else 0):
                k = user * group + i
                tile[k] = with_lane(tile[k], lane, own[instance, first + lane, i])
    sums, matrix = tile + receivers, (instance * stations + station) * receivers * antennas
    multiply(sums, antennas, tile, receivers, numbers(channels) + matrix, antennas, 1)
    slots = adjacent_rows(instance * users.shape[1] + first, count, antennas)
    scatter(sums, numbers(out), slots, antennas, False)


def whitened(links: Any, vector: Tensor, factors: Tensor) -> Tensor:
    return by_factors(vector, factors, links.packing.widths, True, False)


def divided(links: Any, vector: Tensor, factors: Tensor) -> Tensor:
    return by_factors(vector, factors, links.packing.widths, True, True)


def inner(links: Any, a: Tensor, b: Tensor) -> Tensor:
    return _binned_inner(a, b, runs_of(links.packing.widths)[1], len(links.packing.widths))


def user_power(links: Any, position: Tensor) -> Tensor:
    return _binned_inner(position, position, links.packing.users, links.user_count)


@lru_cache(maxsize=4096)
def runs_of(widths: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return where each BS's slots begin and the last ends, and each slot's BS as `[1, L]`."""
    return np.cumsum((0, *widths)), np.repeat(np.arange(len(widths)), widths)[None]


def _binned_inner(a: Tensor, b: Tensor, bins: np.ndarray, count: int) -> Tensor:
    shape = max(a.shape[0], b.shape[0]), bins.shape[1], max(a.shape[2], b.shape[2])
    first = reals(a, *shape)
    sums = np.zeros((len(first), count), first.dtype)
    second = first if b is a else reals(b, *shape)
    _inner(first, second, bins, sums, tasks=len(first), other=16 * first.size)
    return torch.from_numpy(sums)


@Kernel
def _inner(instance: int, _: Any, a: Any, b: Any, bins: Any, sums: Any) -> None:
    row = instance % len(bins)
    for slot in range(a.shape[1]):
        if bins[row, slot] >= 0:
            total = a.dtype.type(0)
            for m in range(a.shape[2]):
                total += a[instance, slot, m] * b[instance, slot, m]
            sums[instance, bins[row, slot]] += total


def constrained(
    links: Any,
    position: Tensor,
    free: Tensor,
    normal: Tensor,
    full_power: bool,
    bounds: tuple[float, float, float],
) -> Tensor:
    shape = *links.packing.users.shape, free.shape[2]
    result, (ends, _) = free.new_empty(shape), runs_of(links.packing.widths)
    vectors = [
        reals(vector, *shape).reshape(shape[0], -1) for vector in (position, free, normal, result)
    ]
    _project(
        *vectors,
        ends * (2 * free.shape[2]),
        full_power,
        tuple(bounds),
        tasks=shape[0] * (len(ends) - 1),
        other=40 * vectors[0].size,
    )
    return result


@Kernel
def _project(
    task: int,
    _: Any,
    position: Any,
    free: Any,
    normal: Any,
    result: Any,
    ends: Any,
    full_power: bool,
    bounds: tuple[float, float, float],
) -> None:
    instance, station = task // (len(ends) - 1), task % (len(ends) - 1)
    # Numba checks a signed index for wrapping, which would keep the loops scalar.
    entries, real = range(np.uint64(ends[station]), np.uint64(ends[station + 1])), free.dtype.type
    length = along = held = across = real(0)
    for i in entries:
        length += normal[instance, i] * normal[instance, i]
        along += free[instance, i] * normal[instance, i]
        held += position[instance, i] * normal[instance, i]
    along = real(along / length if length > bounds[0] else 0.0)
    for i in entries:
        result[instance, i] = free[instance, i] - along * normal[instance, i]
        across += result[instance, i] * result[instance, i]
    shrink, kept = onto_limit(length, along, held, across, full_power, bounds)
    for i in entries:
        result[instance, i] = real(shrink) * result[instance, i] + real(kept) * normal[instance, i]


@inline_routine
def onto_limit(
    length: float,
    along: float,
    held: float,
    across: float,
    full_power: bool,
    bounds: tuple[float, float, float],
) -> tuple[float, float]:
    """Return the factors on the step's part across the normal, and on the normal."""
    silent, steepest, least_room = bounds
    per_length = 1 / length if length > silent else 1.0
    room = max(1 - across, across * max(held * per_length * held / steepest, least_room))
    limit = math.sqrt(room * per_length)
    kept = limit * (length > silent) if full_power else min(max(along, -limit), limit)
    shrink = 1 / math.sqrt(max(across + kept * length * kept, 1.0))
    return shrink, shrink * kept


def leaked_power(links: Any, position: Tensor, covariances: Tensor) -> Tensor:
    rows = array(position, *links.users.shape, position.shape[2])
    sizes = len(rows), len(links.widths), covariances.shape[2], rows.shape[2] ** 2
    errors = reals(covariances.flatten(3), *sizes)
    leak = np.zeros((len(rows), errors.shape[2]), errors.dtype)
    sent = np.empty((len(rows), rows.shape[2] ** 2), rows.dtype)
    ends, _ = runs_of(links.packing.widths)
    _leak(
        rows,
        ends,
        errors,
        sent,
        sent.view(errors.dtype),
        leak,
        tasks=len(rows),
        other=8 * errors.size,
    )
    return torch.from_numpy(leak)


@Kernel
def _leak(
    instance: int, _: Any, position: Any, ends: Any, errors: Any, sent: Any, parts: Any, leak: Any
) -> None:
    """`sent` takes one BS's transmit covariance at a time, and `parts` is its real view."""
    antennas = position.shape[2]
    for station in range(len(ends) - 1):
        for i in range(parts.shape[1]):
            parts[instance, i] = 0
        for slot in range(np.uint64(ends[station]), np.uint64(ends[station + 1])):
            for m in range(antennas):
                x = position[instance, slot, m].conjugate()
                for n in range(antennas):
                    sent[instance, np.uint64(m * antennas + n)] += x * position[instance, slot, n]
        for k in range(errors.shape[2]):
            total = leak.dtype.type(0)
            for i in range(parts.shape[1]):
                total += errors[instance, station, k, i] * parts[instance, i]
            leak[instance, k] += total


def received_powers(effective: Tensor) -> tuple[Tensor, Tensor]:
    values = reals(effective)
    signal, interference = np.zeros((2, len(values), effective.shape[2]), values.dtype)
    _received(values, signal, interference, tasks=len(values), other=16 * values.size)
    return torch.from_numpy(signal), torch.from_numpy(interference)


@Kernel
def _received(instance: int, _: Any, effective: Any, signal: Any, interference: Any) -> None:
    streams, receivers = effective.shape[1], signal.shape[1]
    group = receivers // streams
    for t in range(streams):
        for k in range(receivers):
            real, imaginary = effective[instance, t, 2 * k], effective[instance, t, 2 * k + 1]
            is_own = t * group <= k < (t + 1) * group
            interference[instance, k] += (
                signal.dtype.type(0) if is_own else real * real + imaginary * imaginary
            )
        for k in range(t * group, (t + 1) * group):
            real, imaginary = effective[instance, t, 2 * k], effective[instance, t, 2 * k + 1]
            signal[instance, k] = real * real + imaginary * imaginary
