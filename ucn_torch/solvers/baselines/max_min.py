"""The largest rate that all users can have at once, by an interior-point method on the uplink.

Every iterate gives a precoder, once scaled into the limits, and a bound: if the uplink's powers add
up to its multipliers, no precoder gives all users more than they have in the uplink.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ucn_torch._support.checks import has_values
from ucn_torch._support.tensors import select
from ucn_torch.solvers.baselines.interior_point import (
    Iterate,
    Newton,
    PrimalDual,
    Residuals,
    StepRule,
    ratio,
)
from ucn_torch.solvers.baselines.uplink import Uplink
from ucn_torch.solvers.core.loop import Callback
from ucn_torch.solvers.core.network import Network

_FIRST_SLACK, _FIRST_LOAD = 0.2, 0.5
# Most networks are nearly done after the bold steps. On the others, more of them can cycle.
_BOLD, _BOLD_STEPS, _CAREFUL = StepRule(0.05, 0.03, 0.97, 10), 4, StepRule(0.1, 0.1, 0.9, 10)
# The rare network that cycles all the same starts again, by another rule.
_FIRST_TRY_STEPS, _SECOND_TRY = 40, StepRule(0.2, 0.1, 0.9, 30)


class Certified(NamedTuple):
    """Rates are in nats.

    Attributes:
        precoder: `[N, B, K, M]`, in units of each BS's limit.
        trajectory: the minimum rate of each iterate, `[N, n + 1]`.
        bound: on the minimum rate, `[N]`.
    """

    precoder: Tensor
    trajectory: Tensor
    iterations: Tensor
    converged: Tensor
    bound: Tensor


class MaxMin:
    """Maximises the least share of `rates`, `[N, K]` in nats, among the users who have one."""

    def __init__(self, uplink: Uplink, rates: Tensor) -> None:
        self._uplink, self._rates, self._counted = uplink, rates, rates > 0
        self._newton = Newton(self._counted, uplink.limits)
        self._state = self._start = self._first_state()

    def evaluate(self) -> Iterate:
        return Iterate.at(self._uplink, self._state)

    def bound(self, here: Iterate) -> Tensor:
        """Return a share that no precoder gives to all users, `[N]`."""
        return ratio(here.uplink_sinr.log1p(), self._rates).amax(1)

    def step(self, here: Iterate, number: int) -> None:
        if number == _FIRST_TRY_STEPS:
            self._state = self._start
            return
        rule = _CAREFUL if number < _FIRST_TRY_STEPS else _SECOND_TRY
        rule = _BOLD if number < _BOLD_STEPS else rule
        state, counted, users = here.state, self._counted, self._rates.shape[1]
        # The targets' logarithms are linearised at the share that users have in the mean.
        rates = here.downlink_sinr.log1p().sum(1, keepdim=True) / self._rates.sum(1, keepdim=True)
        rates = rates * self._rates
        fraction = -torch.expm1(-rates)
        sinrs = torch.stack([here.uplink_sinr, here.unscaled_sinr(), here.downlink_sinr])
        up, down, scaled = torch.where(counted, (sinrs / fraction).log() - rates, 0.0)
        highest = torch.where(counted, up, -torch.inf).amax(1, keepdim=True)
        gap = highest - torch.where(counted, scaled, torch.inf).amin(1, keepdim=True)
        slack = state.complementarity().sum(1, keepdim=True)
        aim = torch.minimum(slack, torch.maximum(rule.of_slack * slack, rule.of_gap * gap))
        residuals = Residuals(up, down, ratio(rates, fraction))
        duals, signal, slack = self._newton.step(here, residuals, aim, rule)
        self._state = PrimalDual(_normalised(duals[:, :users], duals[:, users:]), signal, slack)

    def _first_state(self) -> PrimalDual:
        """Take equal multipliers, and powers that come close to the targets' SINRs."""
        uplink, signal = self._uplink, self._rates / self._rates.amax(1, keepdim=True)
        multipliers = signal.new_ones(len(signal), uplink.limits)
        duals = _normalised(ratio(signal, uplink.gains.sum(1)), multipliers)
        terms = uplink.solve(duals, signal).terms * signal[..., None]
        mean_load = terms[..., signal.shape[1] :].sum((1, 2))[:, None]
        return PrimalDual(
            _normalised(terms.sum(2), multipliers),
            ratio(_FIRST_LOAD * signal, mean_load),
            _FIRST_SLACK * multipliers,
        )


def max_min(
    network: Network, counted: Tensor, gap: float, iterations: int, callback: Callback | None
) -> Certified:
    """Serve the users in bool `counted`, `[N, K]`, until each bound is within `gap` of its rate."""
    uplink, rates = Uplink(network, counted), counted.double()
    method = MaxMin(uplink, rates)
    done, taken = ~counted.any(1), torch.zeros_like(counted[:, 0], dtype=torch.int64)
    rate = best = torch.zeros_like(done, dtype=torch.float64)
    bound = torch.where(done, best, torch.inf)
    precoder, trajectory = uplink.silence(), []
    for number in range(iterations + 1):
        here = method.evaluate()
        rate = torch.where(done, rate, here.least_share(rates))
        bound = torch.where(done, bound, torch.fmin(bound, method.bound(here)))
        precoder = select(rate > best, here.found.sending(here.signal), precoder)
        best = torch.fmax(best, rate)
        done = done | (bound <= (1 + gap) * best)
        trajectory.append(rate)
        if callback is not None and number:
            callback(number)
        if number == iterations or (has_values(done) and done.all()):
            break
        taken = taken + ~done
        method.step(here, number)
    return Certified(uplink.dense(precoder), torch.stack(trajectory, 1), taken, done, bound)


def _normalised(powers: Tensor, multipliers: Tensor) -> Tensor:
    """Scale both to a sum of 1, as the bound needs."""
    return torch.cat([part / part.sum(1, keepdim=True) for part in (powers, multipliers)], 1)
