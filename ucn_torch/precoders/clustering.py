"""Clusters that are chosen with the precoder in view."""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ucn_torch._support.checks import check_int, check_number, has_values
from ucn_torch._support.memory import require_memory
from ucn_torch._support.precision import full_precision
from ucn_torch._support.tensors import select
from ucn_torch.precoders.symplectic import SymplecticPrecoder
from ucn_torch.problem import Problem, channel_gains, usable_links
from ucn_torch.solvers.clustering.budget import Budget, largest
from ucn_torch.solvers.clustering.link_values import (
    JointValues,
    Model,
    values_apart,
    without_silence,
)
from ucn_torch.solvers.core.scaling import network_of
from ucn_torch.solvers.kernels import native_kernels

# Clusters adapt in the model up to this many antennas a BS, and entries in an instance's arrays.
_JOINT_ANTENNAS, _JOINT_ENTRIES = 16, 2**25
# Beyond its size, a user weighs this many of its strongest BSs: small arrays, and large ones.
_JOINT_CANDIDATES, _CANDIDATES = 14, 5
# The rounds before the last, as factors on the budget: for each user's size, and on from there for
# a mean size. Where clusters do not adapt in the model, they must grow and then shrink.
_JOINT_PLANS, _PLANS = ((1.0,), ()), ((4 / 3,), (1.25, 1.1))
# Where they adapt, a user tries this many links in a round. With more, the prices would be stale.
_TRIED = 2
# Where they do not, a factor on new links' gains: the others have adapted to the present ones.
_OPTIMISM = 2.0
# Iterations after a round, and of the short solve that mostly suffices to prove a gain.
_ROUND_ITERATIONS, _SHORT_ITERATIONS = 2, 4


def optimize_clusters(
    problem: Problem,
    size: int | None = None,
    *,
    mean_size: float | None = None,
    max_users: int | None = None,
) -> Tensor:
    """Choose the links that give the highest objective within a budget.

    It starts from each user's strongest BSs, and in a few rounds exchanges the links that the
    precoder needs least for those that would gain most. It follows the problem's objective and
    fields. With `samples`, one set of clusters is chosen for all of them.

    Solved by `SymplecticPrecoder(mass="curvature")`, the result is never worse than the strongest
    BSs under the same budget, and a `mean_size` is never worse than that `size`. Each user that
    a BS can reach gets at least one. Links with no channel or power are never chosen.

    Args:
        problem: its `serving` holds the links to choose from, so leave it out to allow all.
        size: the most BSs for each user.
        mean_size: instead, the most BSs for a user in the mean, such as 2.5.
        max_users: the most users for each BS. Where that leaves too few links for the size,
            clusters are smaller.

    Returns:
        The serving mask, bool `[..., B, K]`.

    Raises:
        ValueError: if the budget cannot give each user a BS.

    Examples:
        >>> everyone = problem.replace(serving=None)
        >>> serving = optimize_clusters(everyone, 2)
        >>> precoder = SymplecticPrecoder(mass="curvature")(problem.replace(serving=serving))
    """
    budget = _budget_of(problem, size, mean_size, max_users)
    if 0 in problem.batch_shape or not has_values(problem.serving):
        return problem.serving.clone()
    channels = problem.channels
    with torch.no_grad(), full_precision(channels.device), native_kernels([channels]):
        return _Search(problem, budget).best().view(problem.serving.shape)


def strongest_clusters(
    problem: Problem,
    size: int | None = None,
    *,
    mean_size: float | None = None,
    max_users: int | None = None,
) -> Tensor:
    """Return the strongest BSs under a budget of `optimize_clusters`."""
    budget = _budget_of(problem, size, mean_size, max_users)
    gains, allowed = _flat(channel_gains(problem)), _flat(usable_links(problem))
    return _strongest(budget, gains, allowed).view(problem.serving.shape)


def _budget_of(
    problem: Problem, size: int | None, mean_size: float | None, max_users: int | None
) -> Budget:
    if not isinstance(problem, Problem):
        raise TypeError(f"the first argument must be a Problem, got {type(problem).__name__}")
    if (size is None) == (mean_size is None):
        raise ValueError("give either size, the BSs of each user, or mean_size, their mean number")
    name, links = "size", 0.0
    if size is not None:
        links = check_int(name, size, 1)
    else:
        name, links = "mean_size", check_number("mean_size", mean_size)
    stations = problem.serving.shape[-2]
    if links < 1:
        raise ValueError(f"mean_size={links:g} leaves users without a BS; it must be at least 1")
    if links > stations:
        raise ValueError(f"{name}={links:g} is larger than the network, which has {stations} BSs")
    most = None if max_users is None else check_int("max_users", max_users, 1)
    return Budget(links, size is None, most)


def _flat(links: Tensor) -> Tensor:
    return links.reshape(-1, *links.shape[-2:])


def _for_each_user(budget: Budget) -> Budget:
    return Budget(math.floor(budget.size), False, budget.max_users)


def _strongest(budget: Budget, gains: Tensor, allowed: Tensor) -> Tensor:
    """A mean size gives each user the whole number, and the rest to the strongest links left."""
    serving = _for_each_user(budget).select(gains, allowed)
    if not budget.in_mean:
        return serving
    return budget.select(serving + gains / (2 * gains.amax((1, 2), keepdim=True)), allowed)


class _Choice(NamedTuple):
    """Clusters `[instances, B, K]`, a precoder `[instances, -1]` on them, and its objective."""

    serving: Tensor
    precoder: Tensor
    value: Tensor

    def or_better(self, other: "_Choice") -> "_Choice":
        better = other.value > self.value
        return _Choice(*(select(better, *pair) for pair in zip(other, self, strict=True)))


class _Exchange(NamedTuple):
    """A link vector, and the function that gives the best clusters near it for a budget."""

    position: Tensor
    within: Callable[[Budget], Tensor]


class _Search:
    """Masks and values are `[instances, B, K]`, unless they are a network's."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self._problem, self._budget = problem, budget
        self._gains, self._allowed = _flat(channel_gains(problem)), _flat(usable_links(problem))
        self._first = _strongest(_for_each_user(budget), self._gains, self._allowed)
        stations, users = self._gains.shape[1:]
        size, antennas = math.floor(budget.size), problem.channels.shape[-1]
        width = min(size + _JOINT_CANDIDATES, stations) * antennas
        # For each stream: the channels from its candidates to all streams, and their products.
        streams = users * (problem.streams or 1)
        entries = (
            streams * width * (streams * (problem.samples or 1) + width * (problem.groups or 1))
        )
        self._is_joint = antennas <= _JOINT_ANTENNAS and entries <= _JOINT_ENTRIES
        if self._is_joint:
            needed = 2 * len(self._gains) * entries * problem.channels.itemsize
            require_memory(needed, f"choosing the clusters of {len(self._gains)} x {users} users")
        received = self._gains * problem.power.reshape(-1, stations, 1)
        count = size + (_JOINT_CANDIDATES if self._is_joint else _CANDIDATES)
        strongest = largest(received.masked_fill(~self._allowed, -torch.inf), count, 1)
        self._pool = self._first | strongest
        self._network = network_of(self._on(self._pool))

    def best(self) -> Tensor:
        budget, each, best = self._budget, _for_each_user(self._budget), self._solved(self._first)
        if torch.equal(self._first, self._allowed):
            return best.serving
        plans = _JOINT_PLANS if self._is_joint else _PLANS
        # The hardening bound's prices settle too slowly for a second round to gain.
        each_plan, mean_plan = ((), ()) if self._network.ties.hardening else plans
        exchange = self._after(self._exchange_at(best), each, each_plan)
        serving = exchange.within(each)
        if budget.in_mean:
            best = best.or_better(self._solved(serving))
            strongest = _strongest(budget, self._gains, self._allowed)
            if not torch.equal(strongest, self._first):
                best = best.or_better(self._solved(strongest))
            serving = self._after(exchange, budget, mean_plan).within(budget)
        # A solve keeps its best iterate, so clusters that lead after a few steps lead in the end.
        # For users with several antennas, the first steps depend on how many there are.
        if (self._problem.rx_antennas or 1) == 1:
            leads = self._solved(serving, _SHORT_ITERATIONS).value > best.value
            if (leads | (serving == best.serving).all((1, 2))).all():
                return serving
        return best.or_better(self._solved(serving)).serving

    def _after(self, exchange: _Exchange, budget: Budget, plan: tuple[float, ...]) -> _Exchange:
        """Take a round for each of the plan's factors on the budget, and return the next."""
        network = self._network
        for factor in plan:
            serving = exchange.within(budget.widened(factor))
            # The solver would otherwise take an iteration's time to try the silent streams again.
            start = network.to_precoder(
                without_silence(network, exchange.position, network.serving)
            )
            exchange = self._exchange_at(self._solved(serving, _ROUND_ITERATIONS, start))
        return exchange

    def _exchange_at(self, start: _Choice) -> _Exchange:
        network, serving = self._network, start.serving
        position = network.to_position(start.precoder.reshape(*network.serving.shape, -1))
        model = Model.at(network, position, self._of_streams(serving))
        prepare = self._jointly if self._is_joint else self._apart
        return _Exchange(position, prepare(model, serving))

    def _apart(self, model: Model, serving: Tensor) -> Callable[[Budget], Tensor]:
        gains, losses = map(self._of_users, values_apart(model))
        values = torch.where(serving, losses, _OPTIMISM * gains)
        return lambda budget: budget.select(values, self._pool)

    def _jointly(self, model: Model, serving: Tensor) -> Callable[[Budget], Tensor]:
        """Add each user's most promising links. Then drop the cheapest, one by one."""
        values, own, others = JointValues(model), self._of_streams(serving), self._pool & ~serving
        gains = self._of_users(values.gains(own, self._of_streams(others)))
        if self._budget.max_users is not None:
            losses = self._of_users(values.elimination(own).losses())
            gains = gains - self._budget.displaced(losses, serving)
        wider = serving | largest(gains.masked_fill(~others, -torch.inf), _TRIED, 1)
        first = values.elimination(self._of_streams(wider))

        def within(budget: Budget) -> Tensor:
            elimination, kept = first, wider
            for _ in range(_TRIED + 1 if budget.in_mean else _TRIED - 1):
                losses = self._of_users(elimination.losses())
                surplus = kept & ~budget.select(losses, kept)
                dropped = largest((-losses).masked_fill(~surplus, -torch.inf), 1, 1)
                elimination, kept = elimination.without(self._of_streams(dropped)), kept & ~dropped
            return budget.select(self._of_users(elimination.losses()), kept)

        return within

    def _of_streams(self, mask: Tensor) -> Tensor:
        """Repeat a mask for the network's groups of samples and streams."""
        return self._network.ties.to_entries(mask.repeat_interleave(self._problem.streams or 1, 2))

    def _of_users(self, values: Tensor) -> Tensor:
        """Sum the network's values over each user's streams, in the mean over the samples."""
        by_user = values.unflatten(2, (self._pool.shape[2], -1))
        return self._network.ties.of_instances(by_user.sum(3))

    def _solved(
        self, serving: Tensor, iterations: int | None = None, start: Tensor | None = None
    ) -> _Choice:
        layer = SymplecticPrecoder(mass="curvature", iterations=iterations)
        start = None if start is None else start.reshape(self._problem.precoder_shape)
        solution = layer.solve(self._on(serving), start=start)
        value = solution.history[..., -1].reshape(-1)
        return _Choice(serving, solution.precoder.reshape(len(serving), -1), value)

    def _on(self, serving: Tensor) -> Problem:
        """Return the problem on other clusters, without its checks and warnings again."""
        problem = copy.copy(self._problem)
        problem.serving = serving.view(problem.serving.shape)
        return problem
