"""Finished solves on disk, each under a hash of everything that decides it."""

import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from ucn_torch.experiments.store import RecordFormat

_FORMAT = RecordFormat("ucn-reproduce", 1, "ucn-torch-reproduce-solve", indent=None)


class SolveRecord(NamedTuple):
    """One solve on one drop.

    Attributes:
        rates: the sum rate that the method returns after 0, 1, ... iterations; if timed, from 1.
        iterates: the rate of each iterate, which may lie below the best so far; empty if timed.
        seconds: the wall time to each of them, if the solve is timed; else empty.
        cpu_seconds: the processor time that the solve took.
    """

    rates: list[float]
    iterates: list[float]
    seconds: list[float]
    cpu_seconds: float


def digest(*tensors: Tensor) -> str:
    """Return a hash of the tensors' shapes, types and values."""
    hasher = hashlib.sha256()
    for tensor in tensors:
        hasher.update(f"{tensor.dtype}{list(tensor.shape)}".encode())
        hasher.update(tensor.detach().cpu().resolve_conj().numpy().tobytes())
    return hasher.hexdigest()


class SolveCache:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def load(self, key: dict[str, Any]) -> SolveRecord | None:
        """Return the record of `key`, or `None` if it is absent or damaged."""
        try:
            stored = _FORMAT.read(self._path(key))
            rates, iterates, seconds = (
                [float(x) for x in stored[name]] for name in ("rates", "iterates", "seconds")
            )
            return (
                SolveRecord(rates, iterates, seconds, float(stored["cpu_seconds"]))
                if rates
                else None
            )
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return None

    def store(self, key: dict[str, Any], record: SolveRecord) -> None:
        _FORMAT.write(self._path(key), {"key": key} | record._asdict())

    def _path(self, key: dict[str, Any]) -> Path:
        name = hashlib.sha256(json.dumps(key, sort_keys=True).encode()).hexdigest()
        return self.folder / f"{name[:32]}.json"
