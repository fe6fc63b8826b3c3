"""The networks that an unrolled layer was trained on, and the warning for others."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ucn_torch._support.warnings import warn
from ucn_torch.problem import Problem
from ucn_torch.solvers.core.network import Network
from ucn_torch.solvers.core.scaling import network_of
from ucn_torch.solvers.core.selection import crowding

# The lowest and highest value of each of `_QUANTITIES`.
TrainingRange = dict[str, list[float]]


class TrainingRangeWarning(UserWarning):
    """A trained layer has met a network unlike those that it was trained on."""


class _Quantity(NamedTuple):
    """How messages name a quantity, and the factor and sum by which it may pass its range."""

    label: str
    factor: float = 1.0
    margin: float = 0.0


_QUANTITIES = {
    "snr_db": _Quantity("a mean SNR in dB", margin=3.0),
    "cluster_size": _Quantity("a mean cluster size", factor=1.5),
    "crowding": _Quantity("a crowding (users to null for each antenna of a cluster)", 1.25, 0.05),
    "rx_antennas": _Quantity("a number of antennas for each user"),
}


def range_of(problems: Iterable[Problem], earlier: TrainingRange | None = None) -> TrainingRange:
    """Return the range that these problems span, together with an `earlier` one."""
    rows = torch.cat([_measure(network_of(problem)) for problem in problems])
    if earlier is not None:
        rows = torch.cat([rows, rows.new_tensor([earlier[name] for name in _QUANTITIES]).mT])
    ends = torch.stack(rows.aminmax(dim=0), 1).tolist()
    return {
        name: [round(end, 3) for end in pair] for name, pair in zip(_QUANTITIES, ends, strict=True)
    }


def check_range(value: Any) -> TrainingRange | None:
    """Return a stored range, or raise."""

    def is_interval(pair: Any) -> bool:
        numbers = isinstance(pair, list) and all(isinstance(end, int | float) for end in pair)
        return numbers and len(pair) == 2 and pair[0] <= pair[1]

    if value is None:
        return None
    if not (isinstance(value, dict) and all(is_interval(value.get(name)) for name in _QUANTITIES)):
        raise ValueError(f"training_range needs [low, high] for each of {', '.join(_QUANTITIES)}")
    return {name: value[name] for name in _QUANTITIES}


def warn_outside(trained: TrainingRange, network: Network) -> bool:
    """Warn if an instance is clearly outside the range, and return whether one is."""
    causes = []
    for name, values in zip(_QUANTITIES, _measure(network).mT.tolist(), strict=True):
        (low, high), (label, factor, margin) = trained[name], _QUANTITIES[name]
        outside = [x for x in values if not low / factor - margin <= x <= high * factor + margin]
        if outside:
            span = f"{low:.3g}" if low == high else f"{low:.3g} to {high:.3g}"
            causes.append(f"{label} of {outside[0]:.3g}, where training had {span}")
    if causes:
        warn(
            f"the network is outside this layer's training range, with {'; and '.join(causes)}. "
            "Compare with SymplecticPrecoder(mass='curvature'), or take the model that "
            "docs/choosing.md names for such networks",
            TrainingRangeWarning,
        )
    return bool(causes)


@torch.no_grad()
def _measure(network: Network) -> Tensor:
    """Return the `_QUANTITIES` of each instance, `[N, 4]`."""
    profile = network.profile()
    receive = torch.full_like(profile.level, network.receive_antennas)
    snr_db = profile.level * (10 / math.log(10))
    return torch.stack([snr_db, profile.cluster, crowding(network), receive], 1)
