"""From a command's config to its drops, and to the settings of their network."""

import inspect
from collections.abc import Callable
from typing import Any

from omegaconf import DictConfig

from ucn_torch._support.checks import check_choice, check_int
from ucn_torch.channels import CellFree, Rayleigh, UMa
from ucn_torch.channels.files import ChannelFiles, open_channels
from ucn_torch.cli.output import plain
from ucn_torch.experiments.run.drops import Drops, generated_drops

_BUILDERS: dict[str, Callable[..., Any]] = {
    "uma": UMa,
    "cell_free": CellFree,
    "rayleigh": Rayleigh,
    "file": open_channels,
}

NETWORK_KEYS = (
    "power_dbm",
    "noise_dbm",
    "cluster_size",
    "cluster_gap_db",
    "objective",
    "streams",
    "antenna_power_dbm",
    "estimation_error_db",
    "seed",
)


def build_channels(config: DictConfig) -> UMa | CellFree | Rayleigh | ChannelFiles:
    """Return the generator or the opened files that `config`, the `channels` node, describes."""
    if not isinstance(config, DictConfig):
        raise ValueError("write channels=NAME without a + in front")
    options = plain(config)
    options.pop("network", None)
    name = check_choice("channels.name", options.pop("name", None), _BUILDERS)
    known = [key for key in inspect.signature(_BUILDERS[name]).parameters if key != "dtype"]
    for key in options:
        if key not in known:
            raise ValueError(
                f"unknown option 'channels.{key}'; channels={name} takes {', '.join(known)}"
            )
    return _BUILDERS[name](**{key: value for key, value in options.items() if value is not None})


def open_drops(config: DictConfig, *, seed: int, drops: int | None) -> Drops:
    """Return `drops` drops of the `channels` node; `None` is one generated drop, or all on file."""
    seed = check_int("seed", seed)
    if seed >= 2**32:
        raise ValueError(f"seed must be below 2**32, got {seed}")
    if drops is not None:
        check_int("drops", drops, 1)
    source = build_channels(config)
    if not isinstance(source, ChannelFiles):
        return generated_drops(source.drop, name=config.name, seed=seed, count=drops or 1)
    if drops is not None and drops > len(source):
        raise ValueError(f"drops={drops}, but {config.path} holds only {len(source)}")
    return Drops(source.__getitem__, drops or len(source), source.description, files=source)


def network_settings(config: DictConfig) -> dict[str, Any]:
    """Return the arguments of `describe_network`: the `NETWORK_KEYS` that the config has."""
    options = plain(config)
    settings = {key: options[key] for key in NETWORK_KEYS if key in options}
    rule = (settings.get("cluster_size", "auto"), settings.get("cluster_gap_db"))
    if options["channels"].get("serving_key") is not None and rule != ("auto", None):
        raise ValueError(
            "the file's serving mask already fixes the clusters: remove either "
            "channels.serving_key, or cluster_size and cluster_gap_db"
        )
    if size := options["channels"].get("network", {}).get("cluster_size"):
        settings["auto_cluster_size"] = size
    return settings
