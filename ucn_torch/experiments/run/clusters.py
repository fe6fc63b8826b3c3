"""Choose each drop's clusters once, for all of its subcarriers or fading draws."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ucn_torch.channels.source import Estimates
from ucn_torch.experiments.drops import Drops
from ucn_torch.experiments.run.batches import Batch, stack_estimates
from ucn_torch.experiments.run.solve import BatchSolver, without_warnings_of_blanks

# Clusters are chosen on at most this many samples, and channel coefficients in all.
_MOST_SAMPLES, _MOST_COEFFICIENTS = 32, 2**23
# A group that shares a precoder is stood for by this many of its samples.
_OF_A_GROUP = 4


def choose_clusters(batch: Batch, drops: Drops, solver: BatchSolver) -> tuple[Tensor, float]:
    """Return the clusters `[D, B, K]` of the drops that begin in `batch`, and the time it took."""
    builder, first = solver.builder, drops[0]
    group = builder.group_size
    most = min(_MOST_SAMPLES, _MOST_COEFFICIENTS // math.prod(builder.solved_shape(first)))
    within = _spread(group, _OF_A_GROUP)
    groups = _spread(first.subcarriers // group, max(most // len(within), 1))
    picks = [group * number + offset for number in groups for offset in within]
    if batch.channels.shape[1] == first.subcarriers:
        parts = [batch.part(pick, pick + 1) for pick in picks]
    else:
        drop = builder.observe(drops[batch.drop], batch.drop)
        parts = [
            replace(
                batch,
                channels=drop.read(pick, pick + 1)[None],
                estimates=stack_estimates([drop.read_estimates(pick, pick + 1)]),
            )
            for pick in picks
        ]
    with without_warnings_of_blanks():
        if first.subcarriers == 1:
            problem = batch.problems_of(builder, solver.device, solver.dtype).design
        else:
            thinned = replace(builder, group_size=len(within))
            problem = _joined(parts).over_samples(thinned, len(within), solver.device, solver.dtype)
        with solver.timed() as seconds:
            serving = builder.chosen_clusters(problem).cpu()
    return serving, seconds[0]


def _spread(count: int, most: int) -> list[int]:
    """Return at most `most` evenly spaced indices below `count`."""
    taken = min(count, most)
    return [(2 * index + 1) * count // (2 * taken) for index in range(taken)]


def _joined(parts: list[Batch]) -> Batch:
    """Join batches of the same drops along their samples."""
    estimates = None
    if known := [part.estimates for part in parts if part.estimates is not None]:
        fields = zip(*known, strict=True)
        estimates = Estimates._make(None if one[0] is None else torch.cat(one, 1) for one in fields)
    channels = torch.cat([part.channels for part in parts], 1)
    return replace(parts[0], channels=channels, estimates=estimates)
