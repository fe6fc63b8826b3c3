"""The power that a precoder uses, and whether a network could send it."""

from typing import Any

import torch
from torch import Tensor

from ucn_torch._support.checks import check_int, first_index, has_values
from ucn_torch._support.fields import as_links
from ucn_torch._support.tensors import abs_squared, energy
from ucn_torch.problem import Problem, as_precoder, on_each_sample

# A limit may be passed by this share: rounding in single precision.
_SLACK = 1e-5


def power_used(precoder: Tensor, *, streams: int | None = None) -> Tensor:
    """Return the watts that each BS sends, `[..., B]`. Give `streams` for `[..., B, K, D, M]`.

    Examples:
        >>> power_used(precoder).round()
        tensor([10., 10., 10.])
    """
    if streams is not None:
        check_int("streams", streams, 1)
    return energy(as_links("precoder", precoder, "streams", streams), 2 if streams is None else 3)


@torch.no_grad()
def check_precoder(problem: Problem, precoder: Any) -> None:
    """Raise a `ValueError` unless the precoder is finite, on its clusters and within every limit.

    The message names the first fault. Limits hold for each instance, to 1e-5 of themselves: with
    `samples`, on each of them or in their mean, as `power_limit` says.

    Examples:
        >>> check_precoder(problem, precoder)
        >>> check_precoder(problem, 2 * precoder)  # doctest: +IGNORE_EXCEPTION_DETAIL
        Traceback (most recent call last):
        ValueError: ...
    """
    precoder = as_precoder(problem, precoder)
    if not has_values(precoder):
        return
    if problem.streams is None:
        precoder = precoder[..., None, :]
    sending, sent = (precoder != 0).flatten(-2).any(-1), abs_squared(precoder).sum((-3, -2))
    total, note = sent.sum(-1), ""
    if problem.power_limit == "mean":
        sent = on_each_sample(problem, sent, 2).mean(-3)
        total, note = sent.sum(-1), " in the mean over the samples"
    elif problem.samples is not None:
        sent, total, note = sent.amax(-3), total.amax(-2), " on some sample"
    stray = (sending if problem.samples is None else sending.any(-3)) & ~problem.serving
    if stray.any():
        *batch, station, user = first_index(stray)
        raise ValueError(
            f"the precoder leaves its clusters: BS {station} sends to user {user}, whom it does "
            f"not serve{_instance(batch)} ({int(stray.sum())} such links in all)"
        )
    _check_limit("power", total, problem.power, "BS {0}", note)
    if problem.antenna_power is not None:
        _check_limit("antenna_power", sent, problem.antenna_power, "antenna {1} of BS {0}", note)


def _check_limit(name: str, sent: Tensor, limit: Tensor, owner: str, note: str) -> None:
    sent, limit = torch.broadcast_tensors(sent, limit)
    over = sent > limit * (1 + _SLACK)
    if over.any():
        index, axes = first_index(over), owner.count("{")
        raise ValueError(
            f"the precoder breaks the limit {name}: {owner.format(*index[-axes:])} sends "
            f"{sent[tuple(index)].item():.7g} W{note}, over its {limit[tuple(index)].item():.7g} W"
            f"{_instance(index[:-axes])}"
        )


def _instance(batch: list[int]) -> str:
    return f", in instance {batch}" if batch else ""
