"""Carry out a plan, one drop at a time. Each solve is kept under a hash of all that decides it."""

import hashlib
import itertools
import json
import math
import platform
import time
from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ucn_torch import Problem, check_precoder, dbm_to_watts, sum_rate
from ucn_torch.channels.source import centre_channels
from ucn_torch.experiments.benchmark.timing import rate_against_time
from ucn_torch.experiments.drops import Drops
from ucn_torch.experiments.paper.plan import PaperSettings, Solve, SolvedPlan, SolveRecord
from ucn_torch.experiments.paper.study import study_rzf, study_wmmse
from ucn_torch.experiments.problem_config import ProblemConfig
from ucn_torch.experiments.store import RecordFormat, solver_digest, source_digest
from ucn_torch.precoders.base import Precoder
from ucn_torch.precoders.registry import build_method
from ucn_torch.solvers.kernels import path_for

_FORMAT = RecordFormat("ucn-reproduce", 1, "ucn-torch-reproduce-solve", indent=None)
_POSING_CODE = ("experiments/problem_config.py", "experiments/paper/solver.py")


def digest(*tensors: Tensor) -> str:
    """Return a hash of the tensors' shapes, types and values."""
    hasher = hashlib.sha256()
    for tensor in tensors:
        hasher.update(f"{tensor.dtype}{list(tensor.shape)}".encode())
        hasher.update(tensor.detach().cpu().resolve_conj().numpy().tobytes())
    return hasher.hexdigest()


class SolveCache:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def load(self, key: dict[str, Any]) -> SolveRecord | None:
        """Return the record of `key`, or `None` if it is absent or damaged."""
        try:
            stored = _FORMAT.read(self._path(key))
            rates, iterates, seconds = (
                [float(x) for x in stored[name]] for name in ("rates", "iterates", "seconds")
            )
            return (
                SolveRecord(rates, iterates, seconds, float(stored["cpu_seconds"]))
                if rates
                else None
            )
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return None

    def store(self, key: dict[str, Any], record: SolveRecord) -> None:
        _FORMAT.write(self._path(key), {"key": key} | record._asdict())

    def _path(self, key: dict[str, Any]) -> Path:
        name = hashlib.sha256(json.dumps(key, sort_keys=True).encode()).hexdigest()
        return self.folder / f"{name[:32]}.json"


def build_layer(solve: Solve, seed: int) -> Precoder:
    options: dict[str, Any] = {
        "iterations": solve.iterations,
        "start": solve.start,
        "checkpoint": solve.checkpoint,
    }
    if solve.start == "random":
        options["seed"] = seed
    if solve.step is not None:
        # The layer's step is for unit power: positions shrink by the root of the limit.
        options["step_size"] = solve.step / math.sqrt(dbm_to_watts(solve.power_dbm))
        options["adaptive"] = False
    given = {name: value for name, value in options.items() if value is not None}
    return build_method(solve.method, **given).eval()


class PlanSolver:
    """Solves on the drops of `sources`, which are listed by `Solve.site_distance`."""

    def __init__(
        self,
        settings: PaperSettings,
        sources: Mapping[float | None, Drops],
        cache: SolveCache,
        *,
        device: torch.device,
        dtype: torch.dtype,
    ) -> None:
        self._settings, self._sources, self._cache = settings, sources, cache
        self._device, self._dtype = device, dtype
        self.solved = SolvedPlan()

    @torch.no_grad()
    def carry_out(self, needs: Mapping[Solve, int], report: Callable[[int], None]) -> SolvedPlan:
        """Do each solve on as many drops as `needs` says, and `report` the drop after each."""
        # Built first, so that a missing checkpoint shows before any work.
        layers = {
            solve: build_layer(solve, self._settings.seed).to(self._device) for solve in needs
        }
        for index, distance in itertools.product(range(self._settings.drops), self._sources):
            due = {
                solve: layer
                for solve, layer in layers.items()
                if solve.site_distance == distance and index < needs[solve]
            }
            if due:
                self._solve_drop(self._sources[distance], index, due, report)
        return self.solved

    def _solve_drop(
        self, drops: Drops, index: int, due: Mapping[Solve, Precoder], report: Callable[[int], None]
    ) -> None:
        drop = drops[index]
        channels, weights = centre_channels(drop).to(self._device, self._dtype), drop.weights
        content = digest(channels) if weights is None else digest(channels, weights)
        for solve, layer in due.items():
            key = self._key(solve, layer, content)
            record = self._cache.load(key)
            if record is None:
                builder = ProblemConfig(
                    power_dbm=solve.power_dbm,
                    noise_dbm=self._settings.noise_dbm,
                    cluster_size=solve.cluster_size,
                ).builder(drop)
                serving = builder.clusters(builder.gains(channels))
                problem = builder.build(
                    channels, None, serving, weights, device=self._device, dtype=self._dtype
                ).truth
                record = _measure(solve, layer, problem)
                if not record.rates[0] > 0:
                    raise ValueError(f"drop {index} has no rate to compare: are its channels zero?")
                self._cache.store(key, record)
            else:
                self.solved.reused += 1
            self.solved.records[solve].append(record)
            report(index)

    def _key(self, solve: Solve, layer: Precoder, content: str) -> dict[str, Any]:
        key = {
            "solve": asdict(solve),
            "noise_dbm": self._settings.noise_dbm,
            "channels": content,
            "layer": repr(layer),
            "parameters": digest(*layer.parameters()),
            "code": [solver_digest(), *map(source_digest, _POSING_CODE)],
            "torch": torch.__version__,
            "device": self._device.type,
            "kernels": path_for(self._device, self._dtype),
        }
        if solve.study_rzf or solve.study_wmmse:
            key["study"] = source_digest("experiments/paper/study.py")
        if solve.timed:
            key["clock"] = source_digest("experiments/benchmark/timing.py")
            key["machine"] = [platform.node(), str(self._device), torch.get_num_threads()]
        return key


def _measure(solve: Solve, layer: Precoder, problem: Problem) -> SolveRecord:
    began = time.process_time()
    if solve.timed:
        seconds, rates = rate_against_time(layer, problem)
        return SolveRecord(rates, [], seconds, time.process_time() - began)
    iterates = _iterates(solve, layer, problem)
    # A layer returns its best iterate. A study's WMMSE is taken as printed: it returns its last.
    rates = iterates if solve.study_wmmse else list(itertools.accumulate(iterates, max))
    return SolveRecord(rates, iterates, [], time.process_time() - began)


def _iterates(solve: Solve, layer: Precoder, problem: Problem) -> list[float]:
    if solve.study_rzf is None and solve.study_wmmse is None:
        return _trajectory(layer, problem, None)
    start = (
        study_rzf(problem, *solve.study_rzf) if solve.study_rzf else build_method("rzf")(problem)
    )
    if solve.method == "rzf":
        return [_score(problem, start)]
    if solve.study_wmmse is None:
        return _trajectory(layer, problem, start)
    iterates = itertools.islice(study_wmmse(problem, start, *solve.study_wmmse), solve.iterations)
    return [_score(problem, precoder) for precoder in itertools.chain([start], iterates)]


def _trajectory(layer: Precoder, problem: Problem, start: Tensor | None) -> list[float]:
    solution = layer.solve(problem, start=start)
    check_precoder(problem, solution.precoder)
    return solution.trajectory.nan_to_num(0.0).tolist()


def _score(problem: Problem, precoder: Tensor) -> float:
    check_precoder(problem, precoder)
    return sum_rate(problem, precoder).item()
