"""What the commands keep on disk: versioned records, output folders, and the rule for resuming."""

import hashlib
import json
import shutil
import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from filelock import FileLock, Timeout
from omegaconf import OmegaConf
from torch import Tensor

from ucn_torch._support.atomic import write_text
from ucn_torch._support.checks import check_format_version
from ucn_torch._support.resources import resource_folder
from ucn_torch.experiments.problem_config import ProblemConfig
from ucn_torch.experiments.tables import show

START_AGAIN = "overwrite=true starts again"
_PACKAGE = Path(__file__).resolve().parents[1]
# Any other folder, a new one too, counts as the solvers'.
_AROUND_THE_SOLVERS = {"channels", "cli", "experiments", "files.py", "sionna.py"}

Record = dict[str, Any]


class ForeignFileError(ValueError):
    """The file is sound, but something else wrote it."""


class RecordFormat(NamedTuple):
    """A kind of JSON record. Within a version, keys are only ever added.

    Attributes:
        writer: the command that writes it.
        version: the one that is written. All earlier ones are read.
        name: the record's `format`, if it has that key.
        indent: of the JSON text.
    """

    writer: str
    version: int
    name: str | None = None
    indent: int | None = 2

    def encode(self, record: Record) -> str:
        stamp = {"format": self.name} if self.name else {}
        stamped = {**stamp, "format_version": self.version, **record}
        return json.dumps(stamped, indent=self.indent, ensure_ascii=False, allow_nan=False) + "\n"

    def decode(self, text: str | bytes, path: Path, keys: Iterable[str] = ()) -> Record:
        """Return the record that was read from `path`, if it is of this format and has `keys`."""
        try:
            record = json.loads(text)
        except ValueError as error:
            raise ValueError(f"{path} is damaged: {error}") from None
        if not isinstance(record, dict) or record.get("format") != self.name:
            raise ForeignFileError(f"{path} was not written by {self.writer}")
        check_format_version(record, path, self.version)
        for key in keys:
            if key not in record:
                raise ValueError(f"{path} is damaged: it has no {key!r}")
        return record

    def write(self, path: Path, record: Record) -> None:
        write_text(path, self.encode(record))

    def read(self, path: Path, keys: Iterable[str] = ()) -> Record:
        return self.decode(path.read_bytes(), path, keys)


@contextmanager
def claim_folder(folder: Path) -> Iterator[None]:
    """Make `folder`, and keep other runs out of it. Remove it again if nothing was written."""
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise ValueError(f"another run is writing to {folder}; choose another output_dir") from None
    try:
        yield
    finally:
        with suppress(OSError):
            Path(lock.lock_file).unlink()
        lock.release()
        if is_new:
            with suppress(OSError):
                folder.rmdir()


def require_space(folder: Path, size: float, what: str, remedy: str) -> None:
    """Refuse to write `size` bytes that would not fit on the disk."""
    if size > (free := shutil.disk_usage(folder).free):
        raise ValueError(
            f"{what} would take {size / 2**30:.3g} GiB more, but {folder} has "
            f"{free / 2**30:.3g} GiB free; {remedy}"
        )


def remove_outputs(folder: Path, patterns: Iterable[str]) -> None:
    """Remove these files, with the temporary ones that a killed process leaves."""
    for pattern in patterns:
        path = Path(pattern)
        temporary = path.with_name(f".{path.stem}.*.tmp{path.suffix}")
        for found in (*folder.glob(pattern), *folder.glob(str(temporary))):
            found.unlink(missing_ok=True)


def publish(work: Path, folder: Path, outputs: Sequence[str], written: Collection[str]) -> None:
    """Move the `written` ones of `outputs` from `work` to `folder`, and remove the others there.

    The first of `outputs` is the record. The old one goes first and the new one comes last, so
    that it never stands beside the files of another run. A stopped call can be repeated.
    """
    record, *others = outputs
    (folder / record).unlink(missing_ok=True)
    for name in others:
        if name not in written:
            (folder / name).unlink(missing_ok=True)
        elif (work / name).exists():
            (work / name).replace(folder / name)
    (work / record).replace(folder / record)


def require_same_settings(before: Record, now: Record, *, subject: str, remedy: str) -> None:
    """Refuse to resume stored work unless all that decides its results is unchanged."""
    before, now = full_settings(before), full_settings(now)
    for key in now | before:
        if before.get(key) != now.get(key):
            old, new = show(before.get(key)), show(now.get(key))
            raise ValueError(f"{subject} with {key}={old}, not {new}; {remedy}")


def full_settings(settings: Record) -> Record:
    """Return `flatten(settings)`, with the default of each option that is newer than they are."""
    given, implied = flatten(settings), asdict(ProblemConfig())
    del implied["auto_cluster_size"]
    for group in ("method", "channels"):
        implied |= _defaults(group, str(given.get(f"{group}.name")))
    return given | {key: value for key, value in implied.items() if key not in given}


@cache
def _defaults(group: str, name: str) -> dict[str, Any]:
    files = {path.stem: path for path in (resource_folder("conf") / group).glob("*.yaml")}
    options: Any = OmegaConf.to_container(OmegaConf.load(files[name])) if name in files else {}
    return {
        f"{group}.{key}": value
        for key, value in options.items()
        if key not in ("defaults", "network") and "${" not in str(value)
    }


def flatten(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return nested settings under the dotted keys of the command line."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, dict):
            flat |= {f"{key}.{inner}": item for inner, item in flatten(value).items()}
        else:
            flat[key] = value
    return flat


def crc32(tensor: Tensor, previous: int = 0) -> int:
    return zlib.crc32(np.ascontiguousarray(tensor.numpy(force=True)).data, previous)


@cache
def solver_digest(package: Path = _PACKAGE) -> str:
    """Return a hash of all the code that can decide what a method returns for a problem.

    The package's version stays the same while a checkout changes, so stored solves go by this.
    """
    paths = package.rglob("*.py")
    return _digest(p for p in paths if p.relative_to(package).parts[0] not in _AROUND_THE_SOLVERS)


@cache
def source_digest(pattern: str) -> str:
    """Return a hash of the package's source files that match `pattern`."""
    return _digest(_PACKAGE.glob(pattern))


def _digest(paths: Iterable[Path]) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(paths))).hexdigest()
