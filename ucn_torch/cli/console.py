"""Terminal output. Nothing printed here is read as markup, so users' text stays text."""

import os
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    TaskProgressColumn,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)
from rich.table import Table

_UNLIMITED_WIDTH = 10_000


def _console(*, stderr: bool = False) -> Console:
    return Console(markup=False, highlight=False, emoji=False, stderr=stderr)


def say(text: str) -> None:
    """Print to standard output without wrapping, so that a path can be copied."""
    try:
        print(text, flush=True)
    except UnicodeEncodeError:
        say(text.encode("ascii", "backslashreplace").decode())
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough. That is no reason to lose a run.
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())


def complain(kind: str, message: object) -> None:
    """Print `kind: message` to standard error, as one line."""
    lines = (line.strip() for line in str(message).splitlines())
    print(f"{kind}: {' '.join(filter(None, lines))}", file=sys.stderr, flush=True)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table whose first column is set left and the others right."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for index, name in enumerate(header):
        table.add_column(name, justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    console = _console()
    if not console.is_terminal:
        console.width = _UNLIMITED_WIDTH
    with console.capture() as capture:
        console.print(table)
    say(capture.get().removesuffix("\n"))


@contextmanager
def progress_bar(description: str, total: float) -> Iterator[Callable[[float], None]]:
    """Yield what sets the amount done of a bar on standard error, shown only on a terminal."""
    console = _console(stderr=True)
    bar = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        TimeRemainingColumn(),
        console=console,
        transient=True,
        refresh_per_second=4,
        redirect_stdout=sys.stdout.isatty(),
        disable=not console.is_terminal,
    )
    with bar:
        task = bar.add_task(description, total=total)
        yield lambda done: bar.update(task, completed=done)


@contextmanager
def one_line_warnings() -> Iterator[None]:
    """Show each warning as one line, and only once however its figures vary from drop to drop."""
    shown: set[str] = set()

    def show(message: Warning | str, *args: Any, **kwargs: Any) -> None:
        pattern = re.sub(r"[-+]?\d[\d.e+-]*", "", str(message))
        if pattern not in shown:
            shown.add(pattern)
            complain("warning", message)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield
