"""Newton's step of the interior-point method that max-min and the minimum power share.

With the dual uplink's filters as directions, either optimum is where

1. each user has its target SINR in the uplink,
2. each user has its target SINR in the downlink, and
3. each limit's load and slack add up to 1, with `multiplier * slack = 0`.

Newton's method solves these, while that product is lowered step by step.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ucn_torch.solvers.baselines.uplink import Filters, Uplink

# The most that a step adds to a dual or slack, as a share of it, and to a signal's logarithm.
_MOST_RISE, _MOST_SIGNAL_CHANGE = 10.0, 2.5


class StepRule(NamedTuple):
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


class PrimalDual(NamedTuple):
    """The duals of `Uplink`, the downlink signal of each user, and the slack of each limit."""

    duals: Tensor
    signal: Tensor
    slack: Tensor

    def complementarity(self) -> Tensor:
        """Return each limit's `multiplier * slack`, `[N, J]`."""
        return self.duals[:, self.signal.shape[1] :] * self.slack


class Iterate(NamedTuple):
    """A state and what it achieves.

    Attributes:
        coupling: what a unit of each user's signal adds to `received`, `[N, K, K + J]`.
        received: each user's interference, then each limit's load, `[N, K + J]`.
        signal: the state's, scaled so that the fullest limit is just met.
        uplink_sinr, downlink_sinr: `[N, K]`; the downlink's is that of `signal`.
    """

    state: PrimalDual
    found: Filters
    coupling: Tensor
    received: Tensor
    signal: Tensor
    uplink_sinr: Tensor
    downlink_sinr: Tensor

    @staticmethod
    def at(uplink: Uplink, state: PrimalDual, price: Tensor | None = None) -> "Iterate":
        found, users = uplink.solve(state.duals, state.signal, price), state.signal.shape[1]
        coupling = found.terms * ratio(1.0, state.duals)[:, None]
        received = (state.signal[:, None] @ coupling)[:, 0]
        fullest = received[:, users:].amax(1, keepdim=True)
        up = state.duals[:, :users] * found.inverse_cost
        down = state.signal / (received[:, :users] + fullest)
        return Iterate(state, found, coupling, received, state.signal / fullest, up, down)

    def unscaled_sinr(self) -> Tensor:
        """Return the downlink's SINRs with the state's own signals."""
        return self.state.signal / (self.received[:, : self.signal.shape[1]] + 1)

    def least_share(self, rates: Tensor) -> Tensor:
        """Return the least share that a user gets of its entry of `rates`, in nats, `[N]`."""
        return torch.where(rates > 0, self.downlink_sinr.log1p() / rates, torch.inf).amin(1)


class Residuals(NamedTuple):
    """Each SINR over its target, in logarithms, `[N, K]`; 0 for the users that are left out.

    Attributes:
        slope: if the targets are unknown, how each moves with their common level. The uplink and
            the downlink then have a level each, which are equal only in the end: tying them
            sooner is ill-posed where interference outweighs noise.
    """

    uplink: Tensor
    downlink: Tensor
    slope: Tensor | None = None


class Newton:
    """Steps on conditions 1 to 3. The unknowns are the relative changes of duals and signals."""

    def __init__(self, counted: Tensor, limits: int) -> None:
        count, users = counted.shape
        self._sizes, duals = (users, limits), users + limits
        # Rows: conditions 2, 3 and 1, then the sums of the uplink's powers and multipliers.
        size = duals + users + 2
        self._fixed = counted.new_zeros((count, size, size), dtype=torch.float64)
        self._fixed[:, :users, duals:-2].diagonal(dim1=1, dim2=2).fill_(-1)
        self._fixed[:, duals:-2, :users].diagonal(dim1=1, dim2=2).fill_(-1)
        self._summed = torch.zeros_like(self._fixed[:1, :2, :duals])
        self._summed[:, 0, :users], self._summed[:, 1, users:] = 1, 1
        entry = torch.arange(2 * duals, device=counted.device)
        self._is_signal = (entry >= duals) & (entry < duals + users)
        self._highest = torch.where(self._is_signal, _MOST_SIGNAL_CHANGE, _MOST_RISE).double()

    def step(self, here: Iterate, residuals: Residuals, aim: Tensor, rule: StepRule) -> PrimalDual:
        """Step towards a sum `aim`, `[N, 1]`, of the limits' `multiplier * slack`."""
        state, found = here.state, here.found
        (users, limits), duals = self._sizes, state.duals.shape[1]
        to_aim = aim / (limits * state.complementarity()) - 1
        # Each user's interference with its noise, then each load with its slack.
        totals = here.received + torch.nn.functional.pad(state.slack, (users, 0), value=1.0)
        per_total, slack_share = ratio(1.0, totals * state.duals), state.slack / totals[:, users:]
        matrix = self._fixed.clone()
        rows = torch.cat([found.hessian, found.terms.mT * state.signal[:, None]], 2)
        matrix[:, :duals, :-2].addcmul_(rows, per_total[..., None])
        matrix[:, duals:-2, :duals].addcmul_(found.terms, found.inverse_cost[..., None])
        matrix.diagonal(dim1=1, dim2=2)[:, users:duals].sub_(slack_share)
        overload = torch.addcmul(totals[:, users:].log(), slack_share, to_aim)
        errors = torch.cat([residuals.downlink, -overload, residuals.uplink], 1)
        if residuals.slope is None:
            change = torch.linalg.solve_ex(matrix[:, :-2, :-2], errors).result
        else:
            matrix[:, :users, -1] = matrix[:, duals:-2, -2] = residuals.slope
            matrix[:, -2:, :duals].addcmul_(self._summed, state.duals[:, None])
            errors = torch.nn.functional.pad(errors, (0, 2))
            change = torch.linalg.solve_ex(matrix, errors).result[:, :-2]
        change = torch.cat([change, to_aim - change[:, users:duals]], 1)
        lowest = torch.where(self._is_signal, -self._highest, -rule.most_fall)
        excess = torch.maximum(change / lowest, change / self._highest).amax(1, keepdim=True)
        change = (change / excess.clamp(1, rule.most_shortening)).clamp(lowest, self._highest)
        # Multipliers move along lines: an antenna's can then replace its BS's at the same noise.
        moved = torch.cat(state, 1) * torch.where(self._is_signal, change.exp(), 1 + change)
        return PrimalDual(*moved.split_with_sizes((duals, users, limits), 1))


def ratio(numerator: Tensor | float, denominator: Tensor) -> Tensor:
    """Divide, with 0 for the users that are left out."""
    return torch.where(denominator > 0, numerator / denominator, 0.0)
