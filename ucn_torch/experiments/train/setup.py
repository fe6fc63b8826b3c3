"""From the options of `conf/train.yaml` to Lightning's objects."""

from pathlib import Path
from typing import Any, TypeVar

import torch
from hydra.utils import instantiate

from ucn_torch._support.checks import check_int, check_number
from ucn_torch.channels import ChannelFiles
from ucn_torch.experiments.command import Command
from ucn_torch.experiments.drops import build_channels, check_seed
from ucn_torch.experiments.problem_config import ProblemConfig
from ucn_torch.experiments.store import crc32
from ucn_torch.experiments.train.data import ProblemData
from ucn_torch.experiments.train.dataset import StoredDrops
from ucn_torch.experiments.train.drops import SPLITS, SplitDrops
from ucn_torch.experiments.train.module import UnrolledTraining
from ucn_torch.experiments.train.problems import ProblemSampler
from ucn_torch.experiments.train.ranges import ADDED_RANGES, Ranges
from ucn_torch.experiments.train.recipe import Recipe
from ucn_torch.precoders.checkpoints import LAYER_OPTIONS
from ucn_torch.precoders.unrolled import UnrolledPrecoder, layer_options

_SMOOTHING = {"identity": 0.1, "curvature": 0.0}
_RANGES = ("power_dbm", "cluster_size", "user_share", "noise_dbm", *ADDED_RANGES)

Plugin = TypeVar("Plugin")


def build_data(command: Command) -> ProblemData:
    options = command.options
    check_seed(options["seed"])
    for group in ("channels", "model", "data", "training"):
        if not isinstance(options[group], dict):
            raise ValueError(f"{group} is a group of options; add --help to list them")
    given, source = options["data"], build_channels(command.choice("channels"))
    counts = {split: given[f"{split}_drops"] for split in SPLITS}
    if given["dataset_dir"] is None:
        drops = SplitDrops(source, **counts)
    else:
        drops = StoredDrops(source, Path(given["dataset_dir"]).expanduser(), **counts)
    ranges = _ranges(options, drops)
    if isinstance(source, ChannelFiles) and drops.drop("train", 0).serving is not None:
        ranges["cluster_size"] = None
    problems = ProblemSampler(drops, Ranges(**ranges), **ProblemConfig.given(options))
    data = ProblemData(
        problems, **{key: given[key] for key in ("batch_size", "accumulate", "workers")}
    )
    # Refuse a batch that is too large now, not after making its channels.
    builder, first = problems.builder, drops.drop("train", 0)
    builder.require_memory(first, builder.samples or 1, torch.complex64, data.batch_size)
    return data


def build_module(options: dict[str, Any], data: ProblemData) -> UnrolledTraining:
    layer, recipe = _build_layer(options["model"]), dict(options["training"])
    if recipe["smoothing"] == "auto":
        recipe["smoothing"] = _SMOOTHING[layer.mass]
    if recipe["smoothing"] and layer.corrections:
        raise ValueError("model.corrections needs exact gradients: set training.smoothing=0")
    settings = _settings(options, layer, data) | {"training": recipe}
    return UnrolledTraining(layer, Recipe(**recipe), settings)


def build_plugins(options: dict[str, Any], key: str, kind: type[Plugin]) -> list[Plugin]:
    """Return the user's `loggers` or `callbacks`. An entry that is null is left out."""
    blocks, built = options[key] or {}, []
    if not isinstance(blocks, dict):
        raise ValueError(f"each of {key} has a name, as in +{key}.NAME._target_=module.Class")
    for name, block in blocks.items():
        if block is None:
            continue
        if not isinstance(block, dict) or "_target_" not in block:
            raise ValueError(f"{key}.{name} needs its class: add +{key}.{name}._target_=...")
        built.append(instantiate(block, _convert_="all"))
        if not isinstance(built[-1], kind):
            raise TypeError(f"{key}.{name}: {block['_target_']} is no Lightning {kind.__name__}")
    return built


def _ranges(options: dict[str, Any], drops: SplitDrops) -> dict[str, Any]:
    """Return the arguments of `Ranges`. `auto` lies around the levels that the channels bring."""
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
    # The new training sets its own range.
    layer.training_range = None
    return layer.train().requires_grad_()


def _settings(
    options: dict[str, Any], layer: UnrolledPrecoder, data: ProblemData
) -> dict[str, Any]:
    """Return all that decides the weights, and so must be the same to resume."""
    settings = {key: dict(options[key]) for key in ("channels", "model", "data")}
    settings |= ProblemConfig.given(options) | {"ranks": options["devices"] * options["nodes"]}
    settings["model"] |= layer_options(layer)
    del settings["model"]["recompute"], settings["data"]["dataset_dir"], settings["data"]["workers"]
    drops = data.problems.drops
    settings["data"] |= _ranges(options, drops)
    if not drops.is_endless:
        settings["data"] |= {f"{split}_drops": count for split, count in drops.counts.items()}
    if isinstance(drops.source, ChannelFiles):
        firsts = torch.cat([drops.drop(split, 0).read(0, 1) for split in SPLITS])
        settings["channels"]["checksum"] = crc32(firsts)
    return settings
