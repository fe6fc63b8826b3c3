"""The commands' entry points. Each takes the arguments, and returns an exit code."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, NoReturn

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from ucn_torch.cli.console import say
from ucn_torch.cli.entry import VERSION, run_command
from ucn_torch.cli.errors import exit_code

_GATHER = "ucn_torch.cli.gather:gather"


def run(argv: Sequence[str] | None = None) -> int:
    return run_command("ucn_torch.cli.run:run", "run", argv, open_groups=("method", "channels"))


def train(argv: Sequence[str] | None = None) -> int:
    groups = ("channels", "loggers", "callbacks")
    return run_command("ucn_torch.cli.train:train", "train", argv, open_groups=groups)


def reproduce(argv: Sequence[str] | None = None) -> int:
    return run_command("ucn_torch.cli.reproduce:reproduce", "reproduce", argv)


def benchmark(argv: Sequence[str] | None = None) -> int:
    groups = ("method", "channels", "options")
    return run_command("ucn_torch.cli.benchmark:benchmark", "benchmark", argv, open_groups=groups)


def compare_unrolled(argv: Sequence[str] | None = None) -> int:
    return run_command("ucn_torch.cli.compare_unrolled:compare", "compare_unrolled", argv)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see --help)")

    def print_help(self, file: object = None) -> None:
        say(self.format_help().rstrip())


def gather(argv: Sequence[str] | None = None) -> int:
    parser = _Parser(description="Sum up and compare the results of ucn-run.")
    parser.add_argument("folders", nargs="+", type=Path, help="searched for runs at any depth")
    parser.add_argument("--x", metavar="KEY", help="the setting on the plot's horizontal axis")
    parser.add_argument(
        "--output-dir", type=Path, metavar="DIR", help="where to write (default: the first folder)"
    )
    parser.add_argument("--version", action="version", version=VERSION)

    def task() -> None:
        options = vars(parser.parse_args(argv))
        resolve_name(_GATHER)(**options)

    return exit_code(task)


class GatherAtEnd(Callback):
    """Hydra calls this once all jobs of `ucn-run --multirun` have succeeded."""

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        written: Any = OmegaConf.to_container(config)
        # An output_dir such as outputs/${method.name} scatters the jobs.
        if config.gather and re.search(r"(?<!\\)\$\{(?!now:|oc\.env:)", written["output_dir"]):
            say("To compare the runs, pass the folder that holds them all to ucn-gather.")
        elif config.gather:
            resolve_name(_GATHER)([Path(config.hydra.sweep.dir)])
