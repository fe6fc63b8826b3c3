"""The objectives: how the users' rates add up, and what each rate is worth at the margin."""

from typing import NamedTuple

import torch
from torch import Tensor

from ucn_torch._support.tensors import safe_divide, safe_sqrt
from ucn_torch.solvers.core.ties import UNTIED, Ties

# Rates are floored here, so that a user with none has a finite logarithm.
_LEAST_RATE = 1e-15


def mean_shares(weights: Tensor, counted: Tensor) -> Tensor:
    """Scale the weights of the `counted` users, `[..., K]`, to a sum of 1."""
    weights = weights * counted
    return safe_divide(weights, weights.sum(-1, keepdim=True))


def geometric_mean(rates: Tensor, shares: Tensor) -> Tensor:
    """Return `prod(rates ** shares)`, and 0 where nobody has a share."""
    return (shares * rates.clamp_min(_LEAST_RATE).log()).sum(-1).exp() * (shares.sum(-1) > 0)


class SignalTerms(NamedTuple):
    """What the price of a user's signal depends on, beside the signal itself."""

    marginal: Tensor
    interference: Tensor
    rate: Tensor
    concavity: Tensor


class SumRate:
    """The weighted sum rate. Weights, signals and interference are `[N, K]`; rates are in nats.

    Rates are those of each entry. Coupled entries all get their instance's value.
    """

    # Whether the optimum may leave a user without any rate.
    drops_users = True
    # While the BSs take their turns, a rate's marginal worth grows by at most the inverse of this.
    least_share = 0.1

    def __init__(self, ties: Ties = UNTIED) -> None:
        self.ties = ties

    def for_streams(self, streams: int) -> "SumRate":
        """Return the objective of a network in which each user is `streams` users."""
        return self

    def value(self, weights: Tensor, rates: Tensor) -> Tensor:
        return self.ties.joint((weights * rates).sum(1))

    def marginal(self, weights: Tensor, rates: Tensor) -> Tensor:
        """Return the value's derivative by each rate: the weights of the tangent sum rate."""
        return weights

    def follow(self, last: Tensor, weights: Tensor, rates: Tensor) -> Tensor:
        """Move the `last` marginal weights towards the present ones, for a method that needs it."""
        return weights

    def concavity(self, rates: Tensor) -> Tensor:
        """Return by what share a rate's marginal worth falls for each nat that it gains."""
        return torch.zeros_like(rates)

    def signal_price(self, signal: Tensor, terms: SignalTerms) -> Tensor:
        """Return the worth of a unit of signal, once the signal has moved to `signal`."""
        return terms.marginal / (terms.interference + signal)


class ProportionalFair(SumRate):
    """The weighted geometric mean, for weights that sum to 1."""

    drops_users = False

    def __init__(self, ties: Ties = UNTIED, streams: int = 1) -> None:
        super().__init__(ties)
        self._streams = streams

    def for_streams(self, streams: int) -> "ProportionalFair":
        return ProportionalFair(self.ties, streams)

    def value(self, weights: Tensor, rates: Tensor) -> Tensor:
        return geometric_mean(self._of_users(rates), weights / self._streams)

    def marginal(self, weights: Tensor, rates: Tensor) -> Tensor:
        return weights * self.value(weights, rates)[:, None] * self.concavity(rates)

    def follow(self, last: Tensor, weights: Tensor, rates: Tensor) -> Tensor:
        # Half the way in the logarithm: with the whole change, weak users' rates would swing.
        return safe_sqrt(last) * safe_sqrt(self.marginal(weights, rates))

    def concavity(self, rates: Tensor) -> Tensor:
        return self._of_users(rates).clamp_min(_LEAST_RATE).reciprocal()

    def signal_price(self, signal: Tensor, terms: SignalTerms) -> Tensor:
        gained = torch.log1p(signal / terms.interference) - terms.rate
        return super().signal_price(signal, terms) / (1 + terms.concavity * gained).clamp_min(
            self.least_share
        )

    def _of_users(self, rates: Tensor) -> Tensor:
        """Give each stream the rate of its user, over all samples."""
        rates = self.ties.mean(rates)
        if self._streams == 1:
            return rates
        by_user = rates.unflatten(1, (-1, self._streams))
        return by_user.sum(2, keepdim=True).expand_as(by_user).flatten(1)
