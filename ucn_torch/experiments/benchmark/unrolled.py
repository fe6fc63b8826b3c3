"""Trained layers against the fixed mode and tuned constants, on the same unseen drops."""

import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from statistics import fmean
from typing import Any, NamedTuple

import torch
from torch.nn.utils import parameters_to_vector

from ucn_torch import Problem, SymplecticPrecoder, UnrolledPrecoder, check_precoder
from ucn_torch.channels import CellFree, Rayleigh, UMa
from ucn_torch.experiments.benchmark.tuning import (
    TunedConstants,
    tune_constants,
    untrained_constants,
)
from ucn_torch.experiments.problem_config import ProblemConfig, Problems
from ucn_torch.experiments.statistics import half_width_95
from ucn_torch.experiments.store import crc32
from ucn_torch.rates import objective_value

_CACHED_DROPS = 32


class Case(NamedTuple):
    """A `cluster_size` of `auto` keeps the drop's own clusters."""

    power_dbm: float
    cluster_size: int | str
    users: int


class Gain(NamedTuple):
    """The mean over drops of `rate / reference - 1`, and its 95% interval's half-width."""

    mean: float
    half_width: float


def paired_gain(rates: Sequence[float], reference: Sequence[float]) -> Gain:
    gains = [rate / other - 1 for rate, other in zip(rates, reference, strict=True)]
    return Gain(fmean(gains), half_width_95(gains))


class UnrolledComparison:
    """Solves each method on each drop once.

    Args:
        generator: makes the drops. A case with fewer users keeps a drop's first ones.
        config: what all cases share.
        seeds: the drops that are reported.
        tuning_seeds: the drops that the constants are tuned on.
        histories: the rates by iteration found so far, which this object adds to.
        on_solved: called after each addition.
    """

    def __init__(
        self,
        generator: UMa | CellFree | Rayleigh,
        *,
        config: ProblemConfig,
        seeds: Sequence[int],
        tuning_seeds: Sequence[int],
        device: torch.device,
        histories: dict[str, list[float]],
        on_solved: Callable[[], None],
    ) -> None:
        self._generator, self._config = generator, config
        self._problems = lru_cache(len(seeds[:_CACHED_DROPS]) + len(tuning_seeds))(self._pose)
        self._seeds, self._tuning_seeds, self._device = seeds, tuning_seeds, device
        self._histories, self._on_solved = histories, on_solved

    @torch.no_grad()
    def compare(self, layer: UnrolledPrecoder, case: Case) -> dict[str, Any]:
        """Return the tuned constants, each method's rate on each drop, and the layer's gains."""
        layer = layer.to(self._device)
        constants = self._tune(layer, case)
        methods = {
            "unrolled": partial(self._unrolled_rate, layer, None),
            "fixed": partial(self._fixed_rate, layer, {}),
            "tuned": partial(self._constant_rate, layer, constants),
        }
        pairs = {"over_fixed": ("unrolled", "fixed"), "over_tuned": ("unrolled", "tuned")}
        if layer.mass == "identity":
            # From the tuned constants' start, the layer differs from them in its schedule alone.
            methods["same_start"] = partial(self._unrolled_rate, layer, constants.start)
            pairs["schedule_only"] = ("same_start", "tuned")
        rates = {name: [rate(case, seed) for seed in self._seeds] for name, rate in methods.items()}
        gains = {name: paired_gain(rates[a], rates[b])._asdict() for name, (a, b) in pairs.items()}
        return {**case._asdict(), "constants": constants._asdict(), "gain": gains, "rates": rates}

    def _tune(self, layer: UnrolledPrecoder, case: Case) -> TunedConstants:
        def rate(constants: TunedConstants) -> float:
            return fmean(
                self._constant_rate(layer, constants, case, seed) for seed in self._tuning_seeds
            )

        problem = self._problems(case, self._tuning_seeds[0]).design
        step_size, damping, _ = untrained_constants(layer.mass, problem)
        return tune_constants(rate, mass=layer.mass, step_size=step_size, damping=damping)

    def _constant_rate(
        self, layer: UnrolledPrecoder, constants: TunedConstants, case: Case, seed: int
    ) -> float:
        return self._fixed_rate(layer, {"adaptive": False, **constants._asdict()}, case, seed)

    def _fixed_rate(
        self, layer: UnrolledPrecoder, options: dict[str, Any], case: Case, seed: int
    ) -> float:
        options = {"mass": layer.mass, "full_power": layer.full_power, **options}
        method = SymplecticPrecoder(iterations=layer.layers, **options)
        return self._rate(options, method.solve, layer.layers, case, seed)

    def _unrolled_rate(
        self, layer: UnrolledPrecoder, start: str | None, case: Case, seed: int
    ) -> float:
        options: dict[str, Any] = {"mass": layer.mass, "full_power": layer.full_power}

        def solve(problem: Problem) -> Any:
            if start is None:
                return layer.solve(problem)
            begun = SymplecticPrecoder(iterations=0, start=start, **options)(problem)
            return layer.solve(problem, start=begun)

        weights = crc32(parameters_to_vector(layer.parameters()))
        name = options | {"weights": weights, "start": start}
        return self._rate(name, solve, layer.layers, case, seed)

    def _rate(
        self, method: dict[str, Any], solve: Callable[..., Any], depth: int, case: Case, seed: int
    ) -> float:
        # The first iterations do not depend on their total, so a deeper run serves a shallower.
        key = json.dumps([method, case, seed])
        if len(self._histories.get(key, ())) > depth:
            return self._histories[key][depth]
        # A history is of the estimates, though, so there each depth is scored on its own.
        scored = json.dumps([method, case, seed, depth])
        if scored in self._histories:
            return self._histories[scored][0]
        design, truth = self._problems(case, seed)
        solution = solve(design)
        check_precoder(truth, solution.precoder)
        if design is truth:
            self._histories[key] = solution.history.tolist()
        else:
            self._histories[scored] = [objective_value(truth, solution.precoder).item()]
        self._on_solved()
        return self._rate(method, solve, depth, case, seed)

    def _pose(self, case: Case, seed: int) -> Problems:
        drop = self._generator.drop(seed)
        config = replace(self._config, power_dbm=case.power_dbm, cluster_size=case.cluster_size)
        design, truth = config.builder(drop).problems(drop, seed, device=self._device)
        fewer = _first_users(truth, case.users)
        return Problems(fewer if design is truth else _first_users(design, case.users), fewer)


def _first_users(problem: Problem, count: int) -> Problem:
    fields = {name: getattr(problem, name)[:count] for name in ("noise", "weights")}
    for name in ("channels", "serving", "error_covariance", "error_variance"):
        if (links := getattr(problem, name)) is not None:
            fields[name] = links[:, :count].contiguous()
    return problem.replace(**fields)
