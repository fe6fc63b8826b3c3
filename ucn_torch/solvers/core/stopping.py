"""When an instance counts as converged."""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

from ucn_torch._support.checks import has_values
from ucn_torch.solvers.core.network import Network, Point
from ucn_torch.solvers.core.profile import Profile

_WINDOW = 5
# Signals that grow by this factor a window may belong to this share of the users, by weight.
_SIGNAL_GROWTH, _GROWING_USERS = 1.005, 0.01
_FAINT_SINR = 1e-9
# The trial steps may gain this share of the rate.
_TRIAL_GAIN = 5e-4
# The most that the linearised rate may gain, as a share of the rate.
_GAP = 0.003
# With this many users, a mean SNR up to 50 dB and antennas to spare, the trial alone is enough.
_MANY_USERS, _MODERATE_LEVEL, _LIGHT_LOAD = 50, 11.5, 0.5


class StoppingRule:
    """Four tests, since a rate that barely moves may be crawling or passing a saddle.

    The rate has moved by less than `tolerance` of itself over five steps; hardly any user's signal
    is still growing; a few trial steps with the curvature mass gain next to nothing; and the
    gradient promises little within the limits. Only the last one sees a long plateau. Large
    networks are spared it, since there it overstates what is left a hundredfold.

    Args:
        trial: returns the highest objective on the default method's way from a position.
    """

    def __init__(
        self, tolerance: float, full_power: bool, trial: Callable[[Network, Tensor], Tensor]
    ) -> None:
        self._tolerance, self._full_power, self._trial = tolerance, full_power, trial
        self._steps = 0
        self._rates: deque[Tensor] = deque(maxlen=_WINDOW + 1)
        self._signals: deque[Tensor] = deque(maxlen=_WINDOW + 1)

    @torch.no_grad()
    def is_met(self, network: Network, point: Point, best_rate: Tensor, running: Tensor) -> Tensor:
        """Take the point after a step, and return bool `[N]`: which `running` instances stop."""
        self._steps += 1
        self._rates.append(point.value.detach())
        signal, interference = (
            values.detach().unflatten(1, (network.weights.shape[1], -1)).sum(2)
            for values in (point.signal, point.interference)
        )
        self._signals.append(signal)
        # Trials are costly, so they grow rarer as a solve goes on.
        spacing = _WINDOW << (self._steps // 50).bit_length()
        if self._steps <= _WINDOW or self._steps % spacing:
            return torch.zeros_like(running)
        lowest = torch.stack(list(self._rates)).amin(0)
        joint = network.ties.joint
        growing = joint((network.weights * self._is_growing(interference)).sum(1))
        met = running & (best_rate - lowest <= self._tolerance * best_rate)
        met = met & (growing <= _GROWING_USERS * joint(network.weights.sum(1)))
        if has_values(met) and not met.any():
            return met
        met = met & (_is_spared(network) | (self._linear_gap(network, point) <= _GAP * point.value))
        if has_values(met) and not met.any():
            return met
        return met & (self._trial(network, point.position) <= (1 + _TRIAL_GAIN) * best_rate)

    def _is_growing(self, interference: Tensor) -> Tensor:
        signals = torch.stack(list(self._signals))
        grew = signals[-1] > _SIGNAL_GROWTH * signals[:-1].amax(0)
        # A faint signal wanders with rounding, so it must grow in every step.
        steady = (signals.diff(dim=0) > 0).all(0)
        return grew & (steady | (signals[-1] > _FAINT_SINR * interference))

    def _linear_gap(self, network: Network, point: Point) -> Tensor:
        """Return the most that the linearised rate can gain within the limits: 0 at a KKT point."""
        gradient = network.gradient(point)
        length = network.limits.reach(network.links, gradient)
        radial = network.limits.mean(network.links.inner(point.position, gradient))
        gap = 2 * (length + (-radial.abs() if self._full_power else radial)).sum(1)
        return network.ties.joint(gap)


def _is_spared(network: Network) -> Tensor:
    profile = Profile(*map(network.ties.joint, network.profile()))
    large = (profile.users >= _MANY_USERS) & (profile.load <= _LIGHT_LOAD)
    return large & (profile.level <= _MODERATE_LEVEL)
