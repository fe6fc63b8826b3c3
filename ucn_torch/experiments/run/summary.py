"""Sum up a solved run as the content of `result.json`."""

from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import torch

from ucn_torch import __version__
from ucn_torch.experiments.run.job import Job
from ucn_torch.experiments.statistics import fairness, percentiles
from ucn_torch.hardening import GainMoments
from ucn_torch.precoders.registry import METHODS


class RunSummary(NamedTuple):
    """The record, each user's mean rate `[drops, K]`, and over fading draws its hardening bound."""

    result: dict[str, Any]
    user_rates: np.ndarray
    hardening_rates: np.ndarray | None


def summarise(job: Job) -> RunSummary:
    store, tally, builder = job.store, job.store.tally, job.solver.builder
    drops, (stations, users, antennas) = len(job.drops), job.drops[0].shape
    sum_rates = store.arrays["sum_rates"].drop_means(drops)[:, 0]
    user_rates = store.arrays["user_rates"].drop_means(drops)
    reachable = store.arrays["reachable"].drop_means(drops) > 0
    weights, device = _weights(job), job.solver.device
    history = [total / tally.problems for total in tally.history]
    history_of = "sum_rate" if builder.config.objective == "sum_rate" else "geometric_mean_rate"
    if (method := METHODS.get(store.settings["method"]["name"])) and method.history_of:
        history_of = method.history_of
    elif "least_rate_upper_bound" in tally.totals:  # a user's subclass of max-min
        history_of = "least_rate"
    is_whole = builder.config.rate == "mean" and tally.design_subcarriers == store.group_size
    is_true_sum = (
        is_whole and history_of == "sum_rate" and "sum_rate_on_estimates" not in tally.totals
    )
    hardening_rates, hardening = None, {}
    if "signal" in store.arrays:
        hardening_rates = _hardening_rates(job)
        hardening = {"sum_rate": float((weights * hardening_rates).sum(1).mean())}
        hardening |= percentiles(hardening_rates)
    result = {
        "method": store.settings["method"]["name"],
        "sum_rate": float(sum_rates.mean()),
        "start_sum_rate": history[0] if is_true_sum else None,
        **{name: total / tally.problems for name, total in tally.totals.items()},
        **{f"hardening_{name}": value for name, value in hardening.items()},
        **percentiles(user_rates),
        **fairness(user_rates, weights * reachable),
        "power_used_watts": tally.power_used / (tally.problems * stations),
        "max_power_used_watts": tally.max_power_used,
        "power_limit_watts": builder.power.mean().item(),
        **_least_power(job),
        "seconds": tally.seconds,
        **({"cluster_seconds": tally.cluster_seconds} if builder.config.chooses_clusters else {}),
        "iterations": tally.iterations / tally.problems,
        "converged": tally.converged / tally.problems,
        "drops": drops,
        "subcarriers": store.subcarriers,
        "fading_draws": job.solver.fading_draws,
        "group_size": store.group_size,
        **tally.plan._asdict(),
        "base_stations": stations,
        "users": users,
        "antennas": antennas,
        "rx_antennas": builder.rx_antennas,
        "streams": builder.streams,
        "mean_cluster_size": tally.links / (tally.problems * users),
        **_blanks(job, reachable),
        "device": torch.cuda.get_device_name(device) if device.type == "cuda" else "cpu",
        "threads": torch.get_num_threads(),
        "kernels": job.solver.kernels,
        "versions": {"ucn_torch": __version__, "torch": str(torch.__version__)},
        "settings": store.settings,
        "checksum": asdict(tally.checksum),
        "history_of": history_of,
        "history": history,
        "sum_rate_per_drop": sum_rates.tolist(),
    }
    # The long lists go last, so that the file opens on its figures.
    result = dict(sorted(result.items(), key=lambda item: item[0].endswith("_per_drop")))
    return RunSummary(result, user_rates, hardening_rates)


def _weights(job: Job) -> np.ndarray:
    first = job.drops[0]
    if first.weights is None:
        return np.ones((len(job.drops), first.shape[1]))
    return np.array([drop.weights for drop in job.drops], dtype=np.float64)


def _least_power(job: Job) -> dict[str, Any]:
    """Return which problems have their rates met, and the mean power and bound of those."""
    arrays, problems = job.store.arrays, job.problems
    if "feasible" not in arrays:
        return {}
    feasible = arrays["feasible"].read(0, problems)[:, 0]

    def mean(name: str) -> float | None:
        return float(arrays[name].read(0, problems)[feasible].mean()) if feasible.any() else None

    return {
        "feasible": float(feasible.mean()),
        "total_power_watts": mean("total_power"),
        "power_lower_bound_watts": mean("power_lower_bound"),
        "infeasible_drops": np.unique(np.flatnonzero(~feasible) // job.store.subcarriers).tolist(),
    }


def _hardening_rates(job: Job) -> np.ndarray:
    drops = len(job.drops)
    arrays = (job.store.arrays[name] for name in GainMoments._fields)
    means = (array.drop_means(drops).reshape(drops, *array.drop_shape[-3:]) for array in arrays)
    return GainMoments._make(map(torch.from_numpy, means)).bound().numpy()


def _blanks(job: Job, reachable: np.ndarray) -> dict[str, Any]:
    share = job.store.arrays["blank"].drop_means(len(job.drops))[:, 0].astype(np.float64)
    missing = (~reachable).sum(1) * (share < 1)
    return {
        "blank_drops": np.flatnonzero(share == 1).tolist(),
        "blank_subcarriers": round(share[share < 1].sum() * job.store.subcarriers),
        "unreachable_users": {str(drop): int(missing[drop]) for drop in np.flatnonzero(missing)},
    }
