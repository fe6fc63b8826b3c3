"""Run a command: from its arguments, through Hydra, to its task."""

import atexit
import gc
import os
import pkgutil
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import hydra
from hydra._internal.hydra import Hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import env_override
from hydra.errors import ConfigCompositionException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from ucn_torch import __version__
from ucn_torch._support.atomic import write_text
from ucn_torch.cli.arguments import Arguments, read_arguments
from ucn_torch.cli.catalogue import CONF, Catalogue, leaves
from ucn_torch.cli.console import complain, one_line_warnings, progress_bar, say
from ucn_torch.cli.errors import Failure, describe, exit_code, gets_one_line
from ucn_torch.cli.help import help_text
from ucn_torch.cli.overrides import escape_interpolation
from ucn_torch.cli.routing import Routes, deliver

VERSION = f"ucn-torch {__version__}"


def run_command(
    task: str,
    config_name: str,
    argv: Sequence[str] | None = None,
    *,
    open_groups: Sequence[str] = ("channels",),
) -> int:
    """Call `task` with `conf/<config_name>.yaml` and the options in `argv`; return the exit code.

    `task` is written `module:function`, and imported only once the options are known to be sound.
    An unknown key is refused even with a `+`, except under `open_groups`, whose keys the task
    must pass to something that checks them.
    """

    if argv is None:
        # This is the whole process. Its imports make a million lasting objects, which the garbage
        # collector would scan again and again, and once more at the exit.
        gc.disable()
        atexit.register(gc.freeze)

    def launch() -> None:
        catalogue = Catalogue.of(config_name, open_groups)
        arguments = read_arguments(sys.argv[1:] if argv is None else argv, catalogue)
        try:
            if arguments.wants_version:
                say(VERSION)
            elif arguments.wants_help:
                say(help_text(catalogue, arguments))
            else:
                _call_hydra(_job(task, catalogue, arguments.routes), config_name, arguments)
        except ConfigCompositionException as error:
            # An option of another choice than the chosen one shows only now.
            if match := re.match(r"Could not override '([^']*)'\.\s+To append", str(error)):
                raise ValueError(catalogue.unknown(match[1])) from error
            raise

    return exit_code(launch)


def in_sweep() -> bool:
    """Whether this is a job of `--multirun`."""
    return HydraConfig.initialized() and HydraConfig.get().mode == RunMode.MULTIRUN


def _job(task: str, catalogue: Catalogue, routes: Routes) -> Callable[[DictConfig], None]:
    def job(config: DictConfig) -> None:
        try:
            deliver(config, routes, HydraConfig.get().runtime.choices)
            # Groups from the user's --config-dir can bring keys that no argument shows.
            for key, _ in leaves(OmegaConf.to_container(config)):
                catalogue.check(key, may_add=True)
            with one_line_warnings():
                _call_task(
                    task, OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
                )
        except Exception as error:
            if not gets_one_line(error):
                raise
            if not in_sweep():
                raise Failure(describe(error)) from error
            # The other jobs go on, and Hydra reports only the first failure at the end.
            message = f"job {HydraConfig.get().job.num}: {describe(error)}"
            complain("error", message)
            raise ValueError(f"the sweep is incomplete; {message}") from error

    return job


def _call_task(task: str, options: Any) -> None:
    # Only now: these import PyTorch.
    from ucn_torch.experiments.command import Command
    from ucn_torch.experiments.machine import use_machine

    function = pkgutil.resolve_name(task)
    if not gc.isenabled():
        gc.freeze()
        gc.enable()
    with use_machine(options) as device:
        command = Command(
            options=options,
            device=device,
            sweep_folder=Path(HydraConfig.get().runtime.output_dir) if in_sweep() else None,
            say=say,
            progress=progress_bar,
            write_options=_write_options,
        )
        function(command)


def _write_options(options: dict[str, Any], path: Path) -> None:
    write_text(path, OmegaConf.to_yaml(_escaped(options)))


def _escaped(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _escaped(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_escaped(item) for item in value]
    return escape_interpolation(value) if isinstance(value, str) else value


def _call_hydra(job: Callable[[DictConfig], None], config_name: str, arguments: Arguments) -> None:
    original, get_mode = sys.argv, Hydra.get_mode
    # Hydra composes the config twice, first just to read `hydra.mode`, which ours never set.
    if arguments.folder is None and not any("hydra" in text for text in arguments.overrides):
        Hydra.get_mode = lambda *_, **__: None  # type: ignore[method-assign]
    # Lightning starts its other ranks with these arguments, too.
    sys.argv = [original[0], *arguments.overrides, *arguments.flags]
    try:
        with env_override({"HYDRA_FULL_ERROR": "1"}):
            hydra.main(os.fspath(CONF), config_name, version_base="1.3")(job)()
    finally:
        sys.argv = original
        Hydra.get_mode = get_mode  # type: ignore[method-assign]
