"""The largest SINR that all users can have at once, by an interior-point method on the uplink.

With the uplink's filters as directions, the optimum is where

1. all users have one SINR in the uplink,
2. all have one SINR in the downlink, and
3. each limit's load and slack add up to 1, with `multiplier * slack = 0`.

Newton's method solves these, while that product is lowered step by step. Every
iterate gives a precoder, once scaled into the limits, and a bound: if the uplink's powers add up to
its multipliers, no precoder gives all users more than the best uplink SINR.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ucn_torch._support.checks import has_values
from ucn_torch._support.tensors import energy, select
from ucn_torch.solvers.baselines.uplink import Filters, Uplink
from ucn_torch.solvers.core.loop import Callback
from ucn_torch.solvers.core.network import Network

_FIRST_SLACK, _FIRST_LOAD = 0.2, 0.5
# The most that a step adds to a dual or slack, as a share of it, and to a signal's logarithm.
_MOST_RISE, _MOST_SIGNAL_CHANGE = 10.0, 2.5


class _Pace(NamedTuple):
    """How fast the slacks shrink.

    Attributes:
        of_slack, of_gap: a step aims at the larger of these shares of the mean slack and of the
            logarithmic gap. Slacks that shrink faster than the gap make the equations too stiff.
        most_fall: the largest share that a step takes from a dual or a slack.
        most_shortening: beyond this factor a step is clipped, not shortened, so that one wild
            entry cannot hold up the rest.
    """

    of_slack: float
    of_gap: float
    most_fall: float
    most_shortening: float


# Most networks are nearly done after the bold steps. On the others, more of them can cycle.
_BOLD, _BOLD_STEPS, _CAREFUL = _Pace(0.05, 0.03, 0.97, 10), 4, _Pace(0.1, 0.1, 0.9, 10)
# The rare network that cycles all the same starts again, at another pace.
_FIRST_TRY_STEPS, _SECOND_TRY = 40, _Pace(0.2, 0.1, 0.9, 30)


class Certified(NamedTuple):
    """Rates are in nats.

    Attributes:
        precoder: `[N, B, K, M]`, in units of each BS's limit.
        trajectory: the least rate of each iterate, `[N, n + 1]`.
        bound: on the least rate, `[N]`.
    """

    precoder: Tensor
    trajectory: Tensor
    iterations: Tensor
    converged: Tensor
    bound: Tensor


class _State(NamedTuple):
    """The duals of `Uplink`, the downlink signal of each user, and the slack of each limit."""

    duals: Tensor
    signal: Tensor
    slack: Tensor


def max_min(
    network: Network, counted: Tensor, gap: float, iterations: int, callback: Callback | None
) -> Certified:
    """Serve the users in bool `counted`, `[N, K]`, until each bound is within `gap` of its rate."""
    uplink, users = Uplink(network, counted), counted.shape[1]
    state = start = _start(network, uplink, counted)
    newton = _Newton(counted, uplink.limits)
    done, taken = ~counted.any(1), torch.zeros_like(counted[:, 0], dtype=torch.int64)
    rate = best = torch.zeros_like(state.signal[:, 0])
    bound = torch.where(done, best, torch.inf)
    precoder, trajectory = network.conj_channels.new_zeros(len(counted), 1, 1, 1), []
    for number in range(iterations + 1):
        found = uplink.solve(state.duals, state.signal)
        # Each user's interference, then each limit's load.
        received = _ratio((state.signal[:, None] @ found.terms)[:, 0], state.duals)
        fullest = received[:, users:].amax(1, keepdim=True)
        sinr = state.signal / (received[:, :users] + fullest)
        least = torch.where(counted, sinr, torch.inf).amin(1)
        most = (state.duals[:, :users] * found.inverse_cost).amax(1)

        rate = torch.where(done, rate, least.log1p())
        bound = torch.where(done, bound, torch.fmin(bound, most.log1p()))
        amplitude = (state.signal / fullest).sqrt()
        precoder = select(rate > best, found.filters * amplitude[..., None, None], precoder)
        best = torch.fmax(best, rate)
        done = done | (bound <= (1 + gap) * best)
        trajectory.append(rate)
        if callback is not None and number:
            callback(number)
        if number == iterations or (has_values(done) and done.all()):
            break
        taken = taken + ~done
        if number == _FIRST_TRY_STEPS:
            state = start
        else:
            state = newton.step(state, found, received, (most / least).log(), _pace(number))
    return Certified(uplink.dense(precoder), torch.stack(trajectory, 1), taken, done, bound)


def _pace(number: int) -> _Pace:
    if number < _BOLD_STEPS:
        return _BOLD
    return _CAREFUL if number < _FIRST_TRY_STEPS else _SECOND_TRY


def _start(network: Network, uplink: Uplink, counted: Tensor) -> _State:
    """Take equal multipliers and signals, and uplink powers that come close to equal SINRs."""
    signal = counted.to(network.weights.dtype)
    multipliers = signal.new_ones(len(signal), uplink.limits)
    gains = (energy(network.conj_channels) * network.serving).sum(1)
    terms = uplink.solve(_duals(_ratio(signal, gains), multipliers), signal).terms
    mean_load = terms[..., signal.shape[1] :].sum((1, 2))[:, None]
    return _State(
        _duals(terms.sum(2), multipliers),
        _ratio(_FIRST_LOAD * signal, mean_load),
        _FIRST_SLACK * multipliers,
    )


class _Newton:
    """Steps on conditions 1 to 3.

    The unknowns are the relative changes of the duals and signals, and the logarithms of the two
    common SINRs. Those are equal only in the end: tying them sooner is ill-posed where
    interference outweighs noise.
    """

    def __init__(self, counted: Tensor, limits: int) -> None:
        count, users = counted.shape
        self._counted, self._sizes = counted, (users, limits, users, 2)
        # Rows: conditions 2, 3 and 1, then the sums of the uplink's powers and multipliers.
        size, duals = sum(self._sizes), users + limits
        self._fixed = counted.new_zeros((count, size, size), dtype=torch.float64)
        self._fixed[:, :users, duals:-2].diagonal(dim1=1, dim2=2).fill_(-1)
        self._fixed[:, duals:-2, :users].diagonal(dim1=1, dim2=2).fill_(-1)
        self._fixed[:, :users, -1] = counted
        self._fixed[:, duals:-2, -2] = counted
        self._summed = torch.zeros_like(self._fixed[:1, :2, :duals])
        self._summed[:, 0, :users], self._summed[:, 1, users:] = 1, 1
        entry = torch.arange(2 * duals, device=counted.device)
        self._is_signal = (entry >= duals) & (entry < duals + users)
        self._highest = torch.where(self._is_signal, _MOST_SIGNAL_CHANGE, _MOST_RISE).double()

    def step(
        self, state: _State, found: Filters, received: Tensor, gap: Tensor, pace: _Pace
    ) -> _State:
        """`received` holds interference and loads, and `gap` is the logarithm of the SINRs' one."""
        (users, limits, _, _), duals = self._sizes, state.duals.shape[1]
        powers, multipliers = state.duals.split_with_sizes((users, limits), 1)
        products = multipliers * state.slack
        mean_slack = products.sum(1)
        aim = torch.minimum(
            mean_slack, torch.maximum(pace.of_slack * mean_slack, pace.of_gap * gap)
        )
        to_aim = aim[:, None] / (limits * products) - 1

        # Each user's interference with its noise, then each load with its slack.
        totals = received + torch.nn.functional.pad(state.slack, (users, 0), value=1.0)
        per_total, slack_share = _ratio(1.0, totals * state.duals), state.slack / totals[:, users:]
        inverse_cost = _ratio(1.0, found.terms.sum(2))
        matrix = self._fixed.clone()
        rows = torch.cat([found.hessian, found.terms.mT * state.signal[:, None]], 2)
        matrix[:, :duals, :-2].addcmul_(rows, per_total[..., None])
        matrix[:, duals:-2, :duals].addcmul_(found.terms, inverse_cost[..., None])
        matrix[:, -2:, :duals].addcmul_(self._summed, state.duals[:, None])
        matrix.diagonal(dim1=1, dim2=2)[:, users:duals].sub_(slack_share)
        errors = torch.cat(
            [
                torch.where(self._counted, state.signal / totals[:, :users], 1.0).log(),
                -torch.addcmul(totals[:, users:].log(), slack_share, to_aim),
                torch.where(self._counted, powers * inverse_cost, 1.0).log(),
                to_aim.new_zeros(len(to_aim), 2),
            ],
            1,
        )
        change = torch.linalg.solve_ex(matrix, errors).result
        change = torch.cat([change[:, :-2], to_aim - change[:, users:duals]], 1)
        lowest = torch.where(self._is_signal, -self._highest, -pace.most_fall)
        excess = torch.maximum(change / lowest, change / self._highest).amax(1, keepdim=True)
        change = (change / excess.clamp(1, pace.most_shortening)).clamp(lowest, self._highest)
        # Multipliers move along lines: an antenna's can then replace its BS's at the same noise.
        moved = torch.cat(state, 1) * torch.where(self._is_signal, change.exp(), 1 + change)
        powers, multipliers, signal, slack = moved.split_with_sizes(2 * (users, limits), 1)
        return _State(_duals(powers, multipliers), signal, slack)


def _duals(powers: Tensor, multipliers: Tensor) -> Tensor:
    """Scale both to a sum of 1, as the bound needs."""
    return torch.cat([part / part.sum(1, keepdim=True) for part in (powers, multipliers)], 1)


def _ratio(numerator: Tensor | float, denominator: Tensor) -> Tensor:
    """Divide, with 0 for the users that are left out."""
    return torch.where(denominator > 0, numerator / denominator, 0.0)
