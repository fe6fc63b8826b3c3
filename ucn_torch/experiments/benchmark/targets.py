"""The cases of speed and memory, by the names that `targets` takes."""

from collections.abc import Callable, Iterator
from functools import partial

from ucn_torch.experiments.benchmark.cases import (
    ablations,
    cell_free,
    clusters,
    dense,
    gradients,
    max_min,
    native,
    paper,
    samples,
    shapes,
    trained,
)
from ucn_torch.experiments.benchmark.cases.measures import Measurement
from ucn_torch.experiments.benchmark.workload import Workload

CASES: dict[str, Callable[[Workload], Iterator[Measurement]]] = {
    "native": native.native,
    "threads": native.threads,
    "time_to_rate": partial(paper.time_to_rate, power_dbm=24, cluster_size=3),
    "time_to_rate_40dbm": partial(paper.time_to_rate, power_dbm=40, cluster_size=3),
    "cluster_sizes": paper.cluster_sizes,
    "full_cooperation": partial(paper.time_to_rate, power_dbm=24, cluster_size=None),
    "iteration": paper.iteration,
    "error_variance": paper.error_variance,
    "fairness": paper.fairness,
    "two_streams": shapes.two_streams,
    "memory": paper.memory,
    "large_network": paper.large_network,
    "cell_free": cell_free.cell_free_shapes,
    "cell_free_fairness": cell_free.cell_free_fairness,
    "large_cell_free": cell_free.large_cell_free,
    "batch": shapes.batch,
    "large_arrays": shapes.large_arrays,
    "seven_cells": shapes.seven_cells,
    "max_min": max_min.max_min,
    "min_power": max_min.min_power,
    "clusters": clusters.clusters,
    "crowded": shapes.crowded,
    "momentum": ablations.momentum,
    "forms": ablations.forms,
    "unrolled": trained.unrolled,
    "dense_models": dense.dense_models,
    "gradients": gradients.gradients,
    "gradient_error": gradients.gradient_error,
    "groups": samples.groups,
    "hardening": samples.hardening,
    "fresh_draws": samples.fresh_draws,
}
