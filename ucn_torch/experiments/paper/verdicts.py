"""The rules for "converged" and "holds", and a claim judged by them."""

from typing import NamedTuple

import numpy as np

_CONVERGED_WITHIN = 0.01
_HOLDS_WITHIN = 0.25


class Claim(NamedTuple):
    """A statement of the paper, with `values`, our figure for it on each drop."""

    statement: str
    paper: str
    ours: str
    holds: str
    values: np.ndarray


def converged_at(rates: np.ndarray, within: float = _CONVERGED_WITHIN) -> np.ndarray:
    """Return each drop's first iteration within that share of the run's final rate."""
    return (rates >= (1 - within) * rates[:, -1:]).argmax(1)


def is_near(ours: float, paper: float) -> bool:
    return abs(ours - paper) <= _HOLDS_WITHIN * abs(paper)


def percent(value: float) -> str:
    return f"{value:+.1f}%"


def gain_claim(statement: str, paper: float, gains: np.ndarray) -> Claim:
    """A stated percentage. Short of holding, it may still have the right sign on every drop."""
    mean = float(gains.mean())
    if is_near(mean, paper):
        holds = "yes"
    elif (gains * paper > 0).all():
        holds = "sign only, " + ("larger" if abs(mean) > abs(paper) else "smaller")
    else:
        holds = "no"
    return Claim(statement, f"{paper:+g}%", _spread(gains, "{:+.1f}", "%"), holds, gains)


def count_claim(statement: str, paper: int, counts: np.ndarray) -> Claim:
    holds = "yes" if is_near(float(counts.mean()), paper) else "no"
    return Claim(statement, str(paper), _spread(counts, "{:.0f}"), holds, counts)


def lead_claim(statement: str, gains: np.ndarray) -> Claim:
    """That one method is above another, with no figure stated."""
    return Claim(statement, "above 0", _spread(gains, "{:+.1f}", "%"), _always(gains > 0), gains)


def bound_claim(
    statement: str, paper: str, values: np.ndarray, met: np.ndarray, form: str
) -> Claim:
    return Claim(statement, paper, _spread(values, form), _always(met), values)


def _always(met: np.ndarray) -> str:
    return "yes" if met.all() else "on some drops" if met.any() else "no"


def _spread(values: np.ndarray, form: str, unit: str = "") -> str:
    mean, low, high = (form.format(value) for value in (values.mean(), values.min(), values.max()))
    return f"{mean}{unit}" if low == high else f"{mean}{unit} ({low} to {high})"
