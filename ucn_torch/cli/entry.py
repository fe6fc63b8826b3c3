"""Run a command: Hydra, one-line errors and warnings, and exit codes."""

import argparse
import os
import re
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import FrameType

import hydra
import torch
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import env_override
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from ucn_torch._resources import resource_folder
from ucn_torch.cli.console import complain, one_line_warnings
from ucn_torch.cli.overrides import prepare_arguments

_USER_ERRORS = (
    ValueError,
    TypeError,
    OSError,
    MemoryError,
    torch.OutOfMemoryError,
    HydraException,
    OmegaConfBaseException,
    yaml.YAMLError,
    argparse.ArgumentError,
)


class Terminated(KeyboardInterrupt):
    """SIGTERM, raised so that a command cleans up as it does after Ctrl-C."""


class _Failure(BaseException):
    """Carries an error past Hydra, which would add lines of its own to an `Exception`."""


def run_command(
    task: Callable[[DictConfig], None],
    config_name: str,
    argv: Sequence[str] | None = None,
    *,
    open_groups: Sequence[str] = ("method", "channels"),
) -> int:
    """Call `task` with `conf/<config_name>.yaml` and the overrides in `argv`; return the exit code.

    `+key=value` is refused for an unknown key, except under `open_groups`, whose keys the task
    must pass to something that checks them.
    """

    def job(config: DictConfig) -> None:
        try:
            with one_line_warnings():
                _check_overrides(open_groups)
                task(config)
        except _USER_ERRORS as error:
            if _wants_traceback():
                raise
            if not in_sweep():
                raise _Failure(_describe(error)) from error
            # The other jobs go on, and Hydra reports only the first failure at the end.
            message = f"job {HydraConfig.get().job.num}: {_describe(error)}"
            complain("error", message)
            raise ValueError(f"the sweep is incomplete; {message}") from error

    def launch() -> None:
        original = sys.argv
        sys.argv = [original[0], *prepare_arguments(original[1:] if argv is None else argv)]
        try:
            with env_override({"HYDRA_FULL_ERROR": "1"}):
                hydra.main(str(resource_folder("conf")), config_name, version_base="1.3")(job)()
        finally:
            sys.argv = original

    return exit_code(launch)


def exit_code(action: Callable[[], None]) -> int:
    """Call `action`; return 0, or print one line and return 1, 130 (Ctrl-C) or 143 (SIGTERM)."""
    try:
        with _sigterm_raises(), one_line_warnings():
            action()
    except KeyboardInterrupt as stop:
        complain("interrupted", " ".join(getattr(stop, "__notes__", ["stopped before the end"])))
        return 128 + (signal.SIGTERM if isinstance(stop, Terminated) else signal.SIGINT)
    except (_Failure, *_USER_ERRORS) as error:
        if _wants_traceback():
            raise
        complain("error", _describe(error))
        return 1
    return 0


def in_sweep() -> bool:
    """Whether this is a job of `--multirun`."""
    return HydraConfig.initialized() and HydraConfig.get().mode == RunMode.MULTIRUN


def _wants_traceback() -> bool:
    return os.environ.get("UCN_TRACEBACK") == "1"


@contextmanager
def _sigterm_raises() -> Iterator[None]:
    def handle(number: int, frame: FrameType | None) -> None:
        raise Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def _check_overrides(open_groups: Sequence[str]) -> None:
    """Refuse what Hydra lets through: adding an unknown key, and deleting a key."""
    state = HydraConfig.get()
    kept, added = [], []
    for override in state.overrides.task:
        key = override.partition("=")[0].lstrip("+~")
        if override.startswith("~"):
            raise ValueError(f"{key} cannot be deleted; give it a value instead")
        if override.startswith("+") and key not in state.runtime.choices:
            added.append(key)
        else:
            kept.append(override)
    added = [key for key in added if not key.startswith(tuple(f"{g}." for g in open_groups))]
    if added:
        known = hydra.compose(state.job.config_name, kept)
        absent = object()
        for key in added:
            if OmegaConf.select(known, key, default=absent) is absent:
                raise ValueError(_unknown_option(key))


def _unknown_option(key: str) -> str:
    return f"unknown option {key!r}; add --help to the command to list the options"


def _describe(error: BaseException) -> str:
    return "; ".join([_cause(error), *getattr(error, "__notes__", [])])


def _cause(error: BaseException) -> str:
    text = str(error)
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        return f"{group} must be one of {', '.join(error.options)}; got {name!r}"
    if isinstance(error, HydraException):
        if match := re.match(r"Could not override '([^']*)'\.\s+To append", text):
            return _unknown_option(match[1])
        if match := re.match(r"Ambiguous value for argument '(.*)'", text):
            return f"{match[1]} lists several values: add --multirun to sweep over them"
        return text.partition("Config search path:")[0]
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} is needed: add {error.full_key}=..."
    if isinstance(error, OmegaConfBaseException):
        return f"{error.full_key}: {text.splitlines()[0]}" if error.full_key else text
    return text or type(error).__name__
