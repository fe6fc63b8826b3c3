"""The least total power that gives each user its rate, by max-min's method with fixed targets.

Every iterate gives directions, for which the least powers solve a linear system. It also gives a
bound: if no user passes its target in the uplink, every precoder that meets the targets within the
limits spends at least the uplink's powers less its multipliers.

Where no such precoder turns up in the first steps, max-min over the users' shares of their rates
runs alongside. It finds one, or proves that there is none and comes as near as possible.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ucn_torch._support.checks import has_values
from ucn_torch._support.tensors import energy, select
from ucn_torch.solvers.baselines.interior_point import (
    Iterate,
    Newton,
    PrimalDual,
    Residuals,
    StepRule,
    ratio,
)
from ucn_torch.solvers.baselines.max_min import MaxMin
from ucn_torch.solvers.baselines.uplink import Uplink
from ucn_torch.solvers.core.loop import Callback
from ucn_torch.solvers.core.network import Network

_BOLD, _BOLD_STEPS, _CAREFUL = StepRule(0.05, 0.03, 0.97, 10), 4, StepRule(0.1, 0.1, 0.9, 10)
# The first multipliers add up to this share of the uplink's powers.
_FIRST_MULTIPLIERS = 0.1
# Max-min joins in after this many steps.
_STEPS_ALONE = 8
# This share of the allowed gap is spent on more power, so that rounding leaves the rates met.
_HEADROOM = 0.1
# The slacks shrink until they cost this share of the allowed gap.
_LEAST_AIM = 0.1


class MinPowerOutcome(NamedTuple):
    """Powers are in watts.

    Attributes:
        precoder: `[N, B, K, M]`, in units of each BS's limit.
        history, trajectory: the power of the best precoder so far, and of each iterate.
        feasible: whether the precoder meets the rates.
        bound: on the power, `[N]`; infinite where no precoder meets the rates.
    """

    precoder: Tensor
    history: Tensor
    iterations: Tensor
    converged: Tensor
    trajectory: Tensor
    feasible: Tensor
    bound: Tensor


def min_power(
    network: Network,
    rates: Tensor,
    gap: float,
    iterations: int,
    callback: Callback | None,
) -> MinPowerOutcome:
    """Meet `rates`, `[N, K]` in nats, until each power is within `gap` of its bound."""
    uplink, limits = Uplink(network, rates > 0), network.amplitude.square()
    # Within the method, a power is a share of the sum of the limits, and so at most 1.
    total = limits.sum(1, keepdim=True)
    price = ratio(limits, total)
    descent, best = _Descent(uplink, rates, price, gap), _Best(uplink, rates, price, gap)
    search, joins = None, min(_STEPS_ALONE, iterations // 2)
    bound, most_share = torch.zeros_like(best.power), torch.full_like(best.power, torch.inf)
    done, taken = best.feasible, torch.zeros_like(best.power, dtype=torch.int64)
    history, trajectory = [], []
    for number in range(iterations + 1):
        descending, searching = ~done & bound.isfinite(), ~done & ~best.feasible
        here = near = None
        if _any(descending):
            here = descent.evaluate()
            best.offer(here, descending)
            bound = torch.where(descending, torch.fmax(bound, descent.bound(here)), bound)
        if number >= joins and _any(searching):
            search = search or MaxMin(uplink, rates)
            near = search.evaluate()
            best.offer(near, searching)
            most_share = torch.where(searching, most_share.fmin(search.bound(near)), most_share)
        bound = bound.masked_fill(~best.feasible & ((bound > 1) | (most_share < 1)), torch.inf)
        nearest = bound.isinf() & (most_share <= (1 + gap) * best.share)
        done = done | torch.where(best.feasible, best.power <= (1 + gap) * bound, nearest)
        history.append(best.power)
        trajectory.append(best.last_power)
        if callback is not None and number:
            callback(number)
        if number == iterations or not _any(~done):
            break
        taken = taken + ~done
        if here is not None:
            descent.step(here, number, bound)
        if search is not None and near is not None:
            search.step(near, number - joins)
    powers = torch.stack(history, 1) * total, torch.stack(trajectory, 1) * total
    precoder, bound = uplink.dense(best.precoder), bound * total[:, 0]
    return MinPowerOutcome(precoder, powers[0], taken, done, powers[1], best.feasible, bound)


def _any(mask: Tensor) -> bool:
    """A traced program cannot look, and goes on."""
    return not has_values(mask) or bool(mask.any())


class _Descent:
    """The interior-point method at fixed targets, with a price on each BS's power."""

    def __init__(self, uplink: Uplink, rates: Tensor, price: Tensor, gap: float) -> None:
        self._uplink, self._price, self._gap = uplink, price, gap
        self._counted, self._targets = rates > 0, rates.expm1()
        self._newton = Newton(self._counted, uplink.limits)
        # The powers that users would need alone, then those that they need against these.
        alone = ratio(self._targets, ratio(uplink.gains, price[..., None]).sum(1))
        found = uplink.solve(self._first_duals(alone), self._targets, price)
        duals = self._first_duals(ratio(self._targets, found.inverse_cost))
        self._state = PrimalDual(duals, self._targets, price.new_ones(len(price), uplink.limits))

    def evaluate(self) -> Iterate:
        return Iterate.at(self._uplink, self._state, self._price)

    def bound(self, here: Iterate) -> Tensor:
        powers, multipliers = here.state.duals.tensor_split([self._targets.shape[1]], 1)
        # The factor covers the rounding of the difference.
        bound = (1 - 1e-12) * powers.sum(1) - multipliers.sum(1)
        return torch.where((here.uplink_sinr <= self._targets).all(1), bound, 0.0)

    def step(self, here: Iterate, number: int, bound: Tensor) -> None:
        rule, users = _BOLD if number < _BOLD_STEPS else _CAREFUL, self._targets.shape[1]
        state, powers = here.state, here.state.duals[:, :users]
        sinrs = torch.stack([here.uplink_sinr, here.unscaled_sinr()])
        up, down = torch.where(self._counted, (sinrs / self._targets).log(), 0.0)
        overload = (here.received[:, users:] + state.slack).log()
        error = torch.cat([up, down, overload], 1).abs().amax(1, keepdim=True).clamp_max(1)
        slack, total = state.complementarity().sum(1, keepdim=True), powers.sum(1, keepdim=True)
        aim = torch.maximum(rule.of_slack * slack, rule.of_gap * error * total).minimum(slack)
        aim = torch.maximum(aim, _LEAST_AIM * self._gap * bound[:, None])
        # The bound needs an uplink just short of the targets. This margin costs it half the aim.
        sensitivity = total + (powers * here.received[:, :users]).sum(1, keepdim=True)
        residuals = Residuals(up + self._counted * (aim / (2 * sensitivity)), down)
        self._state = self._newton.step(here, residuals, aim, rule)

    def _first_duals(self, powers: Tensor) -> Tensor:
        multiplier = powers.sum(1, keepdim=True) * (_FIRST_MULTIPLIERS / self._uplink.limits)
        return torch.cat([powers, multiplier.expand(-1, self._uplink.limits)], 1)


class _Best:
    """The cheapest precoder so far that meets the rates, or while there is none the nearest.

    Attributes:
        share: the least share of its rate that the nearest precoder gives a user.
        last_power: the power of the last precoder that was offered.
    """

    def __init__(self, uplink: Uplink, rates: Tensor, price: Tensor, gap: float) -> None:
        self._rates, self._targets, self._price = rates, rates.expm1(), uplink.of_members(price)
        self._identity = torch.eye(rates.shape[1], dtype=rates.dtype, device=rates.device)
        self._headroom = 1 + _HEADROOM * gap
        self.feasible = ~(rates > 0).any(1)
        self.power = self.last_power = self.share = rates.new_zeros(len(rates))
        self.precoder = uplink.silence()

    def offer(self, here: Iterate, instances: Tensor) -> None:
        """Try the iterate's directions for the bool `instances`, `[N]`."""
        interference, loads = here.coupling.tensor_split([self._rates.shape[1]], 2)
        system = self._identity - self._targets[..., None] * interference.mT
        needed = torch.linalg.solve_ex(system, self._targets).result * (self._rates > 0)
        fullest = (needed[:, None] @ loads).amax(2)
        # A signal falls below its target only if no powers suffice.
        meets = (needed >= 0.5 * self._targets).all(1) & (fullest[:, 0] <= 1)
        meets = meets & ((here.found.inverse_cost > 0) == (self._rates > 0)).all(1)
        needed = needed * fullest.reciprocal().clamp_max(self._headroom)
        precoder = here.found.sending(select(meets, needed, here.signal))
        power, share = (energy(precoder) * self._price).sum((1, 2)), here.least_share(self._rates)
        better = instances & torch.where(
            self.feasible, meets & (power < self.power), meets | (share > self.share)
        )
        self.precoder = select(better, precoder, self.precoder)
        self.power = torch.where(better, power, self.power)
        self.share = torch.where(better, share, self.share)
        self.feasible = self.feasible | (better & meets)
        self.last_power = torch.where(instances & power.isfinite(), power, self.last_power)
