"""Where a command writes, and the record of its config."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from ucn_torch._support.atomic import write_text
from ucn_torch._support.checks import check_flag
from ucn_torch.cli.entry import in_sweep
from ucn_torch.cli.overrides import escape_interpolation


def output_folder(config: DictConfig, results: Iterable[str]) -> Path:
    """Return `output_dir`, or in a sweep the job's folder in it, without making it.

    `results` are the names or glob patterns of what the command writes. If the folder holds any,
    that is an error unless `overwrite` or (where the command has it) `resume` is set.
    """
    overwrite = check_flag("overwrite", config.overwrite)
    resume = "resume" in config and check_flag("resume", config.resume)
    if overwrite and resume:
        raise ValueError("overwrite=true and resume=true contradict each other: choose one")
    if not isinstance(config.output_dir, str) or not config.output_dir:
        raise ValueError(f"output_dir must be the path of a folder, got {config.output_dir!r}")
    folder = Path(HydraConfig.get().runtime.output_dir if in_sweep() else config.output_dir)
    folder = folder.expanduser()
    for path in (folder, *folder.parents):
        if path.exists() and not path.is_dir():
            raise ValueError(f"output_dir={folder} cannot be made: {path} is a file")
    earlier = next((path for pattern in results for path in folder.glob(pattern)), None)
    if earlier and not (overwrite or resume):
        go_on = "resume=true to go on, " if "resume" in config else ""
        raise ValueError(
            f"{folder} already holds {earlier.name}; add {go_on}overwrite=true to replace it, "
            "or choose another output_dir"
        )
    return folder


def plain(config: DictConfig) -> dict[str, Any]:
    """Return the config as plain Python values, with interpolations resolved."""
    return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))


def save_config(config: DictConfig, folder: Path) -> None:
    """Write the resolved config to `folder/config.yaml`."""
    write_text(folder / "config.yaml", OmegaConf.to_yaml(_escaped(plain(config))))


def _escaped(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _escaped(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_escaped(item) for item in value]
    return escape_interpolation(value) if isinstance(value, str) else value
