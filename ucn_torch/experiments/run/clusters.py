"""Choose each drop's clusters once, for all of its subcarriers or fading draws."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ucn_torch.channels.source import Estimates
from ucn_torch.experiments.drops import Drops
from ucn_torch.experiments.run.batches import Batch, stack_estimates
from ucn_torch.experiments.run.solve import BatchSolver, without_warnings_of_blanks
from ucn_torch.problem import Problem

# Clusters are chosen on at most this many evenly spaced samples, and channel coefficients in all.
_MOST_SAMPLES, _MOST_COEFFICIENTS = 32, 2**23


def choose_clusters(batch: Batch, drops: Drops, solver: BatchSolver) -> tuple[Tensor, float]:
    """Return the clusters `[D, B, K]` of the drops that begin in `batch`, and the time it took."""
    builder, first = solver.builder, drops[0]
    fitting = _MOST_COEFFICIENTS // math.prod(builder.solved_shape(first))
    count = max(min(first.subcarriers, _MOST_SAMPLES, fitting), 1)
    picks = [(2 * index + 1) * first.subcarriers // (2 * count) for index in range(count)]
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
        designs = [part.problems_of(builder, solver.device, solver.dtype).design for part in parts]
        problem = designs[0] if count == 1 else _as_samples(designs)
        with solver.timed() as seconds:
            serving = builder.chosen_clusters(problem).cpu()
    return serving, seconds[0]


def _as_samples(problems: list[Problem]) -> Problem:
    """Join problems that have one batch axis and differ only in what is known of the channels."""
    names = [name for name in Estimates._fields if getattr(problems[0], name) is not None]
    joined = {name: torch.stack([getattr(one, name) for one in problems], 1) for name in names}
    return problems[0].replace(samples=len(problems), **joined)
