"""Which subcarriers or fading draws a run solves together, and on which of a group it designs."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from ucn_torch._support.checks import check_int
from ucn_torch._support.memory import memory_limit
from ucn_torch.channels.source import DropReader
from ucn_torch.experiments.problem_config import ProblemBuilder
from ucn_torch.experiments.run.warm import correlation
from ucn_torch.precoders.base import Precoder
from ucn_torch.problem import problem_bytes

# The share of the memory limit that tied samples may take, unless their number is given.
_SHARE_OF_MEMORY_LIMIT = 1 / 8
# A group with fewer channel coefficients is quick to design on whole.
_SMALL_GROUP = 2**20
# With this correlation to the nearest subcarrier designed on, and at least 4 of those, the rate
# was within 2% of a design on the whole group, on UMa drops at several spacings.
_MIN_CORRELATION = 0.965
_DESIGN_COUNTS = (4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)
_USERS_COMPARED = 64


class SamplePlan(NamedTuple):
    """The default is a problem for each subcarrier or draw.

    Attributes:
        tied_samples: how many neighbours make one problem: a whole number of groups, or all.
        design_subcarriers: how many of each group the precoder is designed on.
    """

    tied_samples: int = 1
    design_subcarriers: int = 1


def plan_samples(
    drop: DropReader, builder: ProblemBuilder, method: Precoder, design: Any, dtype: torch.dtype
) -> SamplePlan:
    """Return the plan for drops like this one, or refuse now what would not fit in memory."""
    config, group = builder.config, builder.group_size
    # Fairness alone ties samples only for a method that is known to take them.
    ties_fairness = config.objective != "sum_rate" and "samples" in method._supported_fields()
    tied, copies = builder.samples or 1, getattr(method, "starts", 1)
    shape, is_chosen = builder.solved_shape(drop), config.tied_samples != "auto"
    if not is_chosen and (config.ties_groups or ties_fairness):
        size = problem_bytes(shape, dtype, copies)
        if has_covariance(drop):
            size += 3 * copies * math.prod(shape) * shape[2] * dtype.itemsize
        fitting = min(memory_limit() * 2**30 * _SHARE_OF_MEMORY_LIMIT / size, drop.subcarriers)
        groups = math.ceil(drop.subcarriers / group)
        blocks = (
            1 if fitting == drop.subcarriers else math.ceil(groups / max(int(fitting) // group, 1))
        )
        tied = min(math.ceil(groups / blocks) * group, drop.subcarriers)
    builder.require_memory(drop, tied, dtype, copies)
    return SamplePlan(tied, _design_count(drop, group, design))


def has_covariance(drop: DropReader) -> bool:
    estimates = drop.read_estimates(0, 1)
    return estimates is not None and estimates.error_covariance is not None


def design_indices(samples: int, group: int, count: int, *, in_proportion: bool) -> list[list[int]]:
    """Return, for each group of `samples`, the `count` that stand for it, evenly spread.

    A short last group gives fewer. With `in_proportion`, `count` grows until that group keeps its
    exact weight in a mean.
    """
    while in_proportion and samples > group and count * (samples % group) % group:
        count += 1
    indices = []
    for first in range(0, samples, group):
        size = min(group, samples - first)
        wanted = count * size // group if in_proportion and first else min(count, size)
        indices.append([first + (2 * place + 1) * size // (2 * wanted) for place in range(wanted)])
    return indices


def _design_count(drop: DropReader, group: int, wanted: Any) -> int:
    if wanted not in ("auto", "all"):
        if isinstance(wanted, str):
            raise ValueError(f"design_subcarriers must be a number, all or auto; got {wanted!r}")
        return min(check_int("design_subcarriers", wanted, 1), group)
    counts = [count for count in _DESIGN_COUNTS if count < group]
    is_small = group * math.prod(drop.shape) < _SMALL_GROUP
    if wanted == "all" or is_small or drop.fading_draws or not counts:
        return group
    channels = drop.read(0, group)[:, :, :: math.ceil(drop.shape[1] / _USERS_COMPARED)].numpy()
    for count in counts:
        (chosen,) = np.array(design_indices(group, group, count, in_proportion=False))
        nearest = chosen[abs(np.arange(group)[:, None] - chosen).argmin(1)]
        if correlation(channels, channels[nearest]).mean() >= _MIN_CORRELATION:
            return count
    return group
