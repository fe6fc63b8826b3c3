"""From `conf/train.yaml` to the LightningModule and the DataModule."""

from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig

from ucn_torch import UnrolledPrecoder
from ucn_torch._support.checks import check_int, check_number
from ucn_torch.channels import ChannelFiles
from ucn_torch.cli.channels import build_channels
from ucn_torch.cli.output import plain
from ucn_torch.experiments.run.tally import crc32
from ucn_torch.experiments.train.data import ProblemData
from ucn_torch.experiments.train.dataset import StoredDrops
from ucn_torch.experiments.train.drops import SPLITS, SplitDrops, default_options
from ucn_torch.experiments.train.module import UnrolledTraining
from ucn_torch.experiments.train.problems import ProblemSampler
from ucn_torch.experiments.train.ranges import Ranges
from ucn_torch.experiments.train.recipe import Recipe
from ucn_torch.precoders.checkpoints import ADDED_OPTIONS, LAYER_OPTIONS
from ucn_torch.precoders.unrolled import layer_options
from ucn_torch.problem import require_problem_memory

_SMOOTHING = {"identity": 0.1, "curvature": 0.0}
_RANGES = ("power_dbm", "cluster_size", "user_share", "noise_dbm")
# The options that pose a problem as in `ucn-run`, with what holds where they are not given.
_POSING = {
    "objective": "sum_rate",
    "streams": None,
    "antenna_power_dbm": None,
    "estimation_error_db": None,
}


def build_data(config: DictConfig) -> ProblemData:
    if check_int("seed", config.seed) >= 2**32:
        raise ValueError(f"seed must be below 2**32, got {config.seed}")
    for group in ("channels", "model", "data", "training"):
        if not isinstance(config[group], DictConfig):
            raise ValueError(f"{group} is a group of options; add --help to list them")
    options, source = plain(config.data), build_channels(config.channels)
    counts = {split: options[f"{split}_drops"] for split in SPLITS}
    if options["dataset_dir"] is None:
        drops = SplitDrops(source, **counts)
    else:
        drops = StoredDrops(source, Path(options["dataset_dir"]).expanduser(), **counts)
    ranges = _ranges(config, drops)
    if isinstance(source, ChannelFiles) and drops.drop("train", 0).serving is not None:
        ranges["cluster_size"] = None
    posing = {key: plain(config)[key] for key in _POSING}
    problems = ProblemSampler(drops, Ranges(**ranges), seed=config.seed, **posing)
    data = ProblemData(
        problems, **{key: options[key] for key in ("batch_size", "accumulate", "workers")}
    )
    # Refuse a batch that is too large now, not after making its channels.
    shape = problems.network.solved_shape(drops.drop("train", 0))
    require_problem_memory((data.batch_size, *shape), torch.complex64)
    return data


def build_module(config: DictConfig, data: ProblemData) -> UnrolledTraining:
    layer = _build_layer(plain(config.model))
    options = plain(config.training)
    if options["smoothing"] == "auto":
        options["smoothing"] = _SMOOTHING[layer.mass]
    if options["smoothing"] and layer.corrections:
        raise ValueError("model.corrections needs exact gradients: set training.smoothing=0")
    settings = _settings(config, layer, data) | {"training": options}
    return UnrolledTraining(layer, Recipe(**options), settings)


def implied_settings(data: ProblemData) -> dict[str, Any]:
    """Return the settings of a run that began before they were options."""
    return {
        "channels": default_options(data.problems.drops.source),
        "model": ADDED_OPTIONS,
        **_POSING,
    }


def describe_run(module: UnrolledTraining, data: ProblemData) -> str:
    drops, layer = data.problems.drops, module.layer
    counts = drops.counts | ({"train": "endless"} if drops.is_endless else {})
    stations, users, antennas = data.problems.shape
    lines = [
        f"Training {layer.layers} layer{'' if layer.layers == 1 else 's'} with the {layer.mass} "
        f"mass{' and corrections' if layer.corrections else ''} on {stations} BSs x {antennas} "
        f"antennas and {users} users",
        "Drops: {train} for training, {validation} for validation, {test} for the test".format(
            **counts
        ),
    ]
    if isinstance(drops.source, ChannelFiles):
        lines.insert(0, drops.source.description)
    if data.problems.ranges.keeps_clusters:
        lines.append("The drops' own clusters take the place of data.cluster_size")
    if data.problems.has_estimates:
        lines.append("The layer sees estimates; the loss and all rates are on the true channels")
    if isinstance(drops, StoredDrops):
        lines.append(f"Dataset: {drops.folder}")
    return "\n".join(lines)


def _ranges(config: DictConfig, drops: SplitDrops) -> dict[str, Any]:
    """Return the arguments of `Ranges`. `auto` lies around the levels that the channels bring."""
    options = plain(config)
    automatic: dict[str, Any] = {"power_dbm": [14, 42], "cluster_size": [1, 5]}
    if levels := options["channels"].get("network"):
        power = check_number("channels.network.power_dbm", levels["power_dbm"])
        size = check_int("channels.network.cluster_size", levels["cluster_size"], 1)
        has_clusters = drops.drop("train", 0).serving is not None
        automatic["power_dbm"] = [power - 10, power + 10]
        automatic["cluster_size"] = None if has_clusters else [max(1, size // 2), 2 * size]
    ranges = {key: options["data"][key] for key in _RANGES}
    if ranges["cluster_size"] is None:
        raise ValueError("data.cluster_size must be a range or auto, not null")
    return ranges | {key: value for key, value in automatic.items() if ranges[key] == "auto"}


def _build_layer(options: dict[str, Any]) -> UnrolledPrecoder:
    given = {key: options[key] for key in LAYER_OPTIONS if options[key] is not None}
    if options["checkpoint"] is None:
        return UnrolledPrecoder(**given, recompute=options["recompute"])
    # The weights' shapes do not depend on the rounds, so training may go on with others.
    changed = {"rounds": given["rounds"]} if "rounds" in given else {}
    layer = UnrolledPrecoder.from_pretrained(
        options["checkpoint"], recompute=options["recompute"], **changed
    )
    for key, value in given.items():
        if value != getattr(layer, key):
            raise ValueError(
                f"model.{key}={value}, but {options['checkpoint']} has {key}={getattr(layer, key)}"
            )
    return layer.train().requires_grad_()


def _settings(config: DictConfig, layer: UnrolledPrecoder, data: ProblemData) -> dict[str, Any]:
    """Return all that decides the weights, and so must be the same to resume."""
    options = plain(config)
    settings = {key: options[key] for key in ("channels", "model", "data", "seed", *_POSING)}
    settings["ranks"] = config.devices * config.nodes
    settings["model"] |= layer_options(layer)
    del settings["model"]["recompute"], settings["data"]["dataset_dir"], settings["data"]["workers"]
    drops = data.problems.drops
    settings["data"] |= _ranges(config, drops)
    if not drops.is_endless:
        settings["data"] |= {f"{split}_drops": count for split, count in drops.counts.items()}
    if isinstance(drops.source, ChannelFiles):
        firsts = torch.cat([drops.drop(split, 0).read(0, 1) for split in SPLITS])
        settings["channels"]["checksum"] = crc32(firsts)
    return settings
