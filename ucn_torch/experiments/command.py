"""One call of a command, as its task sees it."""

import shlex
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from ucn_torch._support.checks import check_choice, check_flag

CONFIG = "config.yaml"
_DTYPES = {"complex64": torch.complex64, "complex128": torch.complex128}

# Takes the amount that is done.
SetProgress = Callable[[float], None]


@dataclass(frozen=True, kw_only=True)
class Command:
    """A command's options, and its ways of reaching the user.

    Attributes:
        options: the config as plain values. A task may replace one by the value that it stands for.
        device: where to solve.
        sweep_folder: the job's own folder, if it is one of a sweep.
        say: prints a line.
        progress: opens a progress bar with a description and a total.
        write_options: writes `options` to a YAML file that `--config` reads.
    """

    options: dict[str, Any]
    device: torch.device
    sweep_folder: Path | None
    say: Callable[[str], None]
    progress: Callable[[str, float], AbstractContextManager[SetProgress]]
    write_options: Callable[[dict[str, Any], Path], None]

    @property
    def dtype(self) -> torch.dtype:
        return _DTYPES[check_choice("dtype", self.options["dtype"], _DTYPES)]

    @property
    def resume_advice(self) -> str:
        folder = shlex.quote(self.options["output_dir"])
        return f"to resume, repeat the command with resume=true output_dir={folder}"

    def output_folder(self, results: Iterable[str]) -> Path:
        """Return `output_dir`, or in a sweep the job's folder in it, without making it.

        `results` are the names or glob patterns of what the command writes. If the folder holds
        any, that is an error unless `overwrite` or (where the command has it) `resume` is set.
        """
        options, name = self.options, self.options["output_dir"]
        overwrite = check_flag("overwrite", options["overwrite"])
        resume = check_flag("resume", options.get("resume", False))
        if overwrite and resume:
            raise ValueError("overwrite=true and resume=true contradict each other: choose one")
        if not isinstance(name, str) or not name:
            raise ValueError(f"output_dir must be the path of a folder, got {name!r}")
        folder = (self.sweep_folder or Path(name)).expanduser()
        for path in (folder, *folder.parents):
            if path.exists() and not path.is_dir():
                raise ValueError(f"output_dir={folder} cannot be made: {path} is a file")
        earlier = next((path for pattern in results for path in folder.glob(pattern)), None)
        if earlier and not (overwrite or resume):
            go_on = "resume=true to go on, " if "resume" in options else ""
            raise ValueError(
                f"{folder} already holds {earlier.name}; add {go_on}overwrite=true to replace it, "
                "or choose another output_dir"
            )
        return folder

    def choice(self, group: str) -> dict[str, Any]:
        """Return the name and options of `method` or `channels`.

        Their `network` block is dropped: it only supplies defaults through interpolation.
        """
        block = self.options[group]
        if not isinstance(block, dict):
            raise ValueError(f"write {group}=NAME without a + in front")
        return {key: value for key, value in block.items() if key != "network"}

    def save_config(self, folder: Path) -> None:
        self.write_options(self.options, folder / CONFIG)


@contextmanager
def noting(describe: Callable[[], str | None]) -> Iterator[None]:
    """Add what `describe` returns to any error or interruption, to say what work is kept."""
    try:
        yield
    except BaseException as stop:
        if note := describe():
            stop.add_note(note)
        raise
