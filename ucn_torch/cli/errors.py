"""How a command ends: one line for what went wrong, and an exit code."""

import argparse
import os
import re
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

import yaml
from hydra.errors import HydraException, MissingConfigException
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from ucn_torch.cli.console import complain, one_line_warnings

_USER_ERRORS = (
    ValueError,
    TypeError,
    OSError,
    HydraException,
    OmegaConfBaseException,
    yaml.YAMLError,
    argparse.ArgumentError,
)
_OUT_OF_MEMORY = re.compile("can't allocate memory|not enough memory|out of memory|bad_alloc")


class Terminated(KeyboardInterrupt):
    """SIGTERM, raised so that a command cleans up as it does after Ctrl-C."""


class Failure(BaseException):
    """Carries an error past Hydra, which would add lines of its own to an `Exception`."""


def exit_code(action: Callable[[], None]) -> int:
    """Call `action`; return 0, or print one line and return 1, 130 (Ctrl-C) or 143 (SIGTERM)."""
    try:
        with _sigterm_raises(), one_line_warnings():
            action()
    except KeyboardInterrupt as stop:
        complain("interrupted", " ".join(getattr(stop, "__notes__", ["stopped before the end"])))
        return 128 + (signal.SIGTERM if isinstance(stop, Terminated) else signal.SIGINT)
    except (Failure, Exception) as error:
        if not gets_one_line(error):
            raise
        complain("error", describe(error))
        return 1
    return 0


def gets_one_line(error: BaseException) -> bool:
    """Whether `error` is the user's to mend, and no traceback was asked for."""
    if os.environ.get("UCN_TRACEBACK") == "1":
        return False
    return isinstance(error, (Failure, *_USER_ERRORS)) or _is_out_of_memory(error)


def _is_out_of_memory(error: BaseException) -> bool:
    # On a CPU, PyTorch raises a plain RuntimeError.
    is_torchs = isinstance(error, RuntimeError) and _OUT_OF_MEMORY.search(str(error))
    return isinstance(error, MemoryError) or bool(is_torchs)


def describe(error: BaseException) -> str:
    return "; ".join([_cause(error), *getattr(error, "__notes__", [])])


def _cause(error: BaseException) -> str:
    text = str(error)
    if _is_out_of_memory(error):
        size = re.search(r"allocate ([\d.]+ \w+)", text)
        return (
            f"out of memory{f' when asking for {size[1]} more' if size else ''}; set "
            "memory_limit_gib to what this machine has free, or use a smaller network or batch"
        )
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        return f"{group} must be one of {', '.join(error.options)}; got {name!r}"
    if isinstance(error, HydraException):
        return text.partition("Config search path:")[0] or str(error.__cause__)
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} is needed: add {error.full_key}=..."
    if isinstance(error, OmegaConfBaseException):
        return f"{error.full_key}: {text.splitlines()[0]}" if error.full_key else text
    return text or type(error).__name__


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
