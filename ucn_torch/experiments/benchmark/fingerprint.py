"""Hashes of the package's source: its version stays the same while a checkout changes."""

import functools
import hashlib
from collections.abc import Iterable
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[2]
# Any other folder, a new one too, counts as the solvers'.
_AROUND_THE_SOLVERS = {"channels", "cli", "experiments"}


@functools.cache
def solver_digest(package: Path = _PACKAGE) -> str:
    """Return a hash of all the code that can decide what a method returns for a problem."""
    paths = package.rglob("*.py")
    return _digest(p for p in paths if p.relative_to(package).parts[0] not in _AROUND_THE_SOLVERS)


@functools.cache
def source_digest(pattern: str) -> str:
    """Return a hash of the package's source files that match `pattern`."""
    return _digest(_PACKAGE.glob(pattern))


def _digest(paths: Iterable[Path]) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(paths))).hexdigest()
