"""Kernels for Gauss-Seidel over BSs, where PyTorch would spend its time on small operators."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ucn_torch.solvers.kernels.launch import Kernel, array, lanes_of, routine
from ucn_torch.solvers.kernels.links import onto_limit, runs_of, stream_rows
from ucn_torch.solvers.kernels.matrices import factorise, relieve
from ucn_torch.solvers.kernels.simd import (
    conj,
    constant,
    lane_count,
    lane_sum,
    numbers,
    scaled,
    vectors,
    with_lane,
)
from ucn_torch.solvers.kernels.tiles import (
    adjacent_rows,
    conjugate,
    dot,
    gather,
    multiply,
    scatter,
    unwhiten_tile,
    whiten_tile,
)


def constrained_sweep(
    network: Any,
    point: Any,
    forces: Any,
    blocks: Any,
    lengths: Tensor,
    full_power: bool,
    bounds: Any,
) -> tuple[Tensor, Tensor, Tensor]:
    channels, users, widths, _ = network.links.packing
    (batch, stations, receivers, antennas), lanes = channels.shape, lanes_of(channels)
    rank, most = blocks.own.shape[2], -(-max(widths) // lanes)
    position = point.position.clone(memory_format=torch.contiguous_format)
    effective = point.effective.clone(memory_format=torch.contiguous_format)
    radial = np.empty((batch, stations), channels.real.dtype)
    _sweep(
        channels,
        users,
        runs_of(widths)[0],
        array(forces.price, batch, receivers),
        array(forces.terms, *users.shape, rank, 4),
        forces.objective.least_share,
        np.empty((0, 0, 0), channels.dtype)
        if forces.fixed is None
        else array(forces.fixed, *position.shape),
        array(blocks.cholesky.mT, batch, stations, antennas, antennas),
        array(blocks.own, *users.shape, rank, antennas),
        array(blocks.relief, *users.shape, rank, rank),
        array(lengths, *users.shape),
        full_power,
        tuple(bounds),
        position.new_empty(batch, most, 2 * antennas, lanes).numpy(),
        np.empty((batch, most, 4)),
        position.numpy(),
        effective.numpy(),
        radial,
        phases=2 * stations,
        tasks=batch * most,
        flops=16 * users.size * antennas * (receivers + antennas),
        scratch=receivers + antennas * (rank + 3) + rank * (rank + 1) + 6,
    )
    return position, effective, torch.from_numpy(radial)


@Kernel
def _sweep(
    task: int,
    x: Any,
    channels: Any,
    users: Any,
    ends: Any,
    price: Any,
    terms: Any,
    least_share: float,
    fixed: Any,
    factors: Any,
    own: Any,
    relief: Any,
    lengths: Any,
    full_power: bool,
    bounds: tuple[float, float, float],
    moves: Any,
    sums: Any,
    position: Any,
    effective: Any,
    radial: Any,
) -> None:
    """One tile of a BS's links, in one of the two phases of its turn.

    The first leaves the free step and the normal in `moves`, and four inner products in `sums`.
    The second needs those of all the BS's tiles to project onto the limit.
    """
    batch, stations, receivers, size = channels.shape
    lanes, most, rank = lane_count(x), moves.shape[1], own.shape[2]
    phase, instance, index = task // (batch * most), task // most % batch, task % most
    station = phase // 2
    first = ends[station] + index * lanes
    count, link = min(lanes, ends[station + 1] - first), instance * users.shape[1] + first
    if count <= 0:
        return
    matrix, slots = instance * stations + station, adjacent_rows(link, count, size)
    own_channels = numbers(channels) + matrix * receivers * size
    streams, _ = stream_rows(users, instance, first, count, effective.shape[1], receivers)
    all_moves = vectors(moves) + instance * most * 2 * size
    free, normal = all_moves + index * 2 * size, all_moves + (index * 2 + 1) * size
    row, y = x + size, x + (size + receivers + 3)
    gather(x, numbers(position), slots, size)

    if phase % 2 == 0:
        gather(row, numbers(effective), streams, receivers)
        for k in range(receivers):
            row[k] = scaled(row[k], numbers(price)[instance * receivers + k])
        length = constant(x, 0.0)
        for w in range(count):
            length = with_lane(length, w, lengths[instance, first + w] + 0j)
            user = users[instance, first + w]
            for i in range(rank if user >= 0 else 0):
                k = user * rank + i
                pull = _pull(
                    effective[instance, user, k], terms, instance, first + w, i, least_share
                )
                row[k] = with_lane(row[k], w, pull)
        multiply(y, size, row, receivers, own_channels, size, 1)
        if len(fixed):
            gather(free, numbers(fixed), slots, size)
            for m in range(size):
                y[m] = y[m] + free[m]
        sums[instance, index, 3] = lane_sum(dot(x, y, size))
        factor = numbers(factors) + matrix * size * size
        for is_normal in range(2):
            whiten_tile(y, factor, size)
            relieve(y, size, rank, numbers(own), numbers(relief), link, count)
            unwhiten_tile(y, factor, size)
            for m in range(size):
                if is_normal:
                    normal[m] = y[m]
                else:
                    free[m], y[m] = x[m] - scaled(y[m], length), x[m]
        sums[instance, index, 0] = lane_sum(dot(normal, normal, size))
        sums[instance, index, 1] = lane_sum(dot(free, normal, size))
        sums[instance, index, 2] = lane_sum(dot(x, normal, size))
        return

    tiles = (ends[station + 1] - ends[station] + lanes - 1) // lanes
    squared = along = held = across = gradient = 0.0
    for other in range(tiles):
        squared, along = squared + sums[instance, other, 0], along + sums[instance, other, 1]
        held, gradient = held + sums[instance, other, 2], gradient + sums[instance, other, 3]
    if index == 0:
        radial[instance, station] = gradient
    along = along / squared if squared > bounds[0] else 0.0
    for other in range(tiles):
        theirs = all_moves + other * 2 * size
        for m in range(size):
            y[m] = theirs[m] - scaled(theirs[size + m], constant(x, along))
        across += lane_sum(dot(y, y, size))
    shrink, kept = onto_limit(squared, along, held, across, full_power, bounds)
    for m in range(size):
        rest = free[m] - scaled(normal[m], constant(x, along))
        y[m] = scaled(rest, constant(x, shrink)) + scaled(normal[m], constant(x, kept))
        x[m] = conj(y[m] - x[m])
    scatter(y, numbers(position), slots, size, False)
    multiply(row, receivers, x, size, own_channels, 1, size)
    conjugate(row, receivers)
    scatter(row, numbers(effective), streams, receivers, True)


@routine
def _pull(amplitude: complex, terms: Any, n: int, slot: int, i: int, least_share: float) -> complex:
    """Return an own receiver's amplitude times `signal_price`."""
    marginal, interference = terms[n, slot, i, 0], terms[n, slot, i, 1]
    rate, concavity = terms[n, slot, i, 2], terms[n, slot, i, 3]
    signal = amplitude.real * amplitude.real + amplitude.imag * amplitude.imag
    gained = math.log1p(signal / interference) - rate if concavity else 0.0
    return amplitude * (
        marginal / (interference + signal) / max(1 + concavity * gained, least_share)
    )


def newton_within_limit(
    curvature: Tensor, gradient: Tensor, position: Tensor, guess: Tensor, search: Any
) -> tuple[Tensor, Tensor]:
    start, result = array(position), position.new_empty(position.shape)
    (batch, links, size), multipliers = start.shape, array(guess, len(start)).copy()
    tiles, matrices = -(-links // lanes_of(start)), array(curvature.mT, batch, size, size)
    _newton(
        start,
        array(gradient, *start.shape),
        matrices,
        tuple(map(float, search)),
        np.empty((batch, size), multipliers.dtype),
        np.empty_like(matrices),
        multipliers,
        result.numpy(),
        tasks=batch,
        flops=batch * size**2 * (16 * links + 4 * size / 3),
        scratch=2 * tiles * size + size + 11,
    )
    return result, torch.from_numpy(multipliers)


@Kernel
def _newton(
    n: int,
    target: Any,
    position: Any,
    gradient: Any,
    curvature: Any,
    search: tuple[float, ...],
    added: Any,
    factors: Any,
    multipliers: Any,
    out: Any,
) -> None:
    tries, lift, least_share, tiny, close, exact = search
    _, links, size = position.shape
    lanes, factor = lane_count(target), numbers(factors) + n * size * size
    length = (links + lanes - 1) // lanes * size
    white, x = target + length, target + 2 * length
    floor, multiplier = tiny, float(multipliers[n])
    for m in range(size):
        floor += least_share * curvature[n, m, m].real / size
    power = slope = change = 0.0
    found = False
    for _ in range(int(tries)):
        for m in range(size):
            added[n, m] = multiplier + floor
        factorise(n, x, curvature, added, lift, factors)
        for first in range(0, links, lanes):
            rows = adjacent_rows(n * links + first, min(lanes, links - first), size)
            tile = target + first // lanes * size
            gather(x, numbers(position), rows, size)
            gather(tile, numbers(gradient), rows, size)
            for m in range(size):
                tile[m] = tile[m] + scaled(x[m], constant(x, multiplier))
            whiten_tile(tile, factor, size)
            unwhiten_tile(tile, factor, size)
            for m in range(size):
                tile[m] = x[m] - tile[m]
        power = lane_sum(dot(target, target, length))
        for m in range(length):
            white[m] = scaled(target[m], constant(x, 1 / math.sqrt(power) if power > 0 else 0.0))
        for m in range(0, length, size):
            whiten_tile(white + m, factor, size)
        slope, excess = max(lane_sum(dot(white, white, length)), tiny), math.sqrt(power) - 1
        change = max(excess / slope, -multiplier)
        found = abs(change) <= close * multiplier or abs(excess) <= exact
        if found:
            break
        multiplier += change
    multipliers[n] = multiplier + change * found
    if found:
        for m in range(0, length, size):
            unwhiten_tile(white + m, factor, size)
        for m in range(length):
            white[m] = scaled(white[m], constant(x, 1 / slope))
        norm = math.sqrt(max(power, tiny))
        root = math.sqrt(max(power - lane_sum(dot(white, white, length)) * (power - 1), tiny))
        distance = max((power - 1) / (norm + root), -multiplier * slope * norm)
        for m in range(length):
            target[m] = target[m] - scaled(white[m], constant(x, distance))
    shrink = constant(x, 1 / math.sqrt(max(lane_sum(dot(target, target, length)), 1.0)))
    for m in range(length):
        target[m] = scaled(target[m], shrink)
    for first in range(0, links, lanes):
        rows = adjacent_rows(n * links + first, min(lanes, links - first), size)
        scatter(target + first // lanes * size, numbers(out), rows, size, False)
