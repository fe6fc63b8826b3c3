"""A run's folder. Everything is written under `unfinished/`, and moved up when the run is whole."""

import math
import zipfile
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ucn_torch._support.atomic import atomic_path
from ucn_torch.channels.source import DropReader
from ucn_torch.experiments.problem_config import ProblemBuilder
from ucn_torch.experiments.run.arrays import GrowingArray
from ucn_torch.experiments.run.batches import Batch
from ucn_torch.experiments.run.plan import SamplePlan
from ucn_torch.experiments.run.result import PROGRESS, RESULT, RUN_FORMAT, UNFINISHED, read_result
from ucn_torch.experiments.run.solve import Solved
from ucn_torch.experiments.run.tally import Checksum, Tally
from ucn_torch.experiments.run.warm import Chain
from ucn_torch.experiments.store import START_AGAIN, publish, remove_outputs, require_space
from ucn_torch.precoders.base import Precoder
from ucn_torch.precoders.min_power import MinPowerPrecoder

OUTPUTS = (
    RESULT,
    "precoder.npy",
    "precoder.mat",
    "user_rates.npy",
    "sum_rates.npy",
    "serving.npy",
    "config.yaml",
    "convergence.png",
    "convergence.pdf",
    "user_rate_cdf.png",
    "user_rate_cdf.pdf",
    "hardening_rates.npy",
    "feasible.npy",
    "total_power.npy",
    "power_lower_bound.npy",
)
# Arrays that only the summary needs. They never leave `unfinished/`.
_SCRATCH = ("blank", "reachable", "signal", "received")

# The shape of one problem's row, and its type.
Layouts = dict[str, tuple[tuple[int, ...], np.dtype]]


def array_layouts(
    drop: DropReader, builder: ProblemBuilder, method: Precoder, *, dtype: str, save_precoder: bool
) -> Layouts:
    """Return the arrays that a run of such drops keeps a row of for each problem."""
    stations, users, antennas = drop.shape
    layouts: Layouts = {
        "user_rates": ((users,), np.finfo(np.dtype(dtype)).dtype),
        "sum_rates": ((), np.dtype(np.float64)),
        "blank": ((), np.dtype(bool)),
        "reachable": ((users,), np.dtype(bool)),
    }
    if save_precoder:
        streams = () if builder.streams is None else (builder.streams,)
        layouts["precoder"] = ((stations, users, *streams, antennas), np.dtype(dtype))
    if isinstance(method, MinPowerPrecoder):
        layouts["feasible"] = ((), np.dtype(bool))
        layouts["total_power"] = layouts["power_lower_bound"] = ((), np.dtype(np.float64))
    if drop.fading_draws or builder.config.rate == "hardening":
        rx_antennas, wide = builder.rx_antennas or 1, np.dtype(np.complex128)
        layouts["signal"] = ((users, rx_antennas, builder.streams or 1), wide)
        layouts["received"] = ((users, rx_antennas, rx_antennas), wide)
    return layouts


class RunFolder:
    """The arrays and the tally of a run in progress.

    Args:
        folder: The run's folder. Nothing in it is touched before the first `add`.
        links: A drop's `(B, K)`.
        band: `(S,)` if the arrays have an axis of subcarriers or fading draws, else `()`.
        group_size: How many of those share a row of the precoder.
        plan: That of a new run. One that is resumed keeps its own.
        layouts: From `array_layouts`.
        settings: All that decides the results.
    """

    def __init__(
        self,
        folder: Path,
        *,
        links: tuple[int, int],
        band: tuple[int, ...],
        group_size: int,
        plan: SamplePlan,
        layouts: Layouts,
        settings: dict[str, Any],
    ) -> None:
        self.folder = folder
        self.work = folder / UNFINISHED
        self.settings = settings
        self.subcarriers = band[0] if band else 1
        self.group_size, self.groups = group_size, math.ceil(self.subcarriers / group_size)
        self.tally = Tally(*plan)
        # Only while a warm-started drop is partly solved.
        self.chain: Chain | None = None
        self.arrays = {}
        for name, (row, dtype) in layouts.items():
            shape = (self.groups, *row) if band and name == "precoder" else (*band, *row)
            self.arrays[name] = GrowingArray(
                self.work / f"{name}.npy", shape, math.prod(row), dtype
            )
        self.arrays["serving"] = GrowingArray(
            self.work / "serving.npy", links, math.prod(links), np.dtype(bool)
        )

    @property
    def files(self) -> list[str]:
        """The names of the arrays that a finished run keeps."""
        return [f"{name}.npy" for name in self.arrays if name not in _SCRATCH]

    def load(self) -> dict[str, Any]:
        """Take over the progress on disk, and return its record."""
        path = self.folder / PROGRESS
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
                text = str(saved["record"])
                # Version 1 kept no anchor, so its next subcarrier starts cold.
                if "anchor" in saved:
                    self.chain = Chain._make(saved[name] for name in Chain._fields)
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile):
            raise ValueError(f"{path} is damaged; {START_AGAIN}") from None
        record = RUN_FORMAT.decode(text, path, ("settings", "tally"))
        checksum = Checksum(**record["tally"].pop("checksum"))
        self.tally = Tally(**record["tally"], checksum=checksum)
        return record

    def check_arrays(self) -> None:
        for name, array in self.arrays.items():
            if not array.holds(self._rows(name)):
                raise ValueError(f"{array.path} is missing or cut short; {START_AGAIN}")

    def _rows(self, name: str) -> int:
        """Return how many rows of an array the problems solved so far fill."""
        drops, begun = divmod(self.tally.problems, self.subcarriers)
        rows = {
            "serving": drops + (begun > 0),
            "precoder": drops * self.groups + begun // self.group_size,
        }
        return rows.get(name, self.tally.problems)

    def require_space(self, drops: int, *, with_mat: bool) -> None:
        """Refuse a run whose outputs would not fit on the disk."""
        drop_bytes = sum(array.drop_bytes for array in self.arrays.values())
        needed = drop_bytes * (drops * (1 + with_mat) - self.tally.problems / self.subcarriers)
        require_space(
            self.folder, needed, "the outputs", "save_precoder=false keeps only the rates"
        )

    def add(self, batch: Batch, solved: Solved) -> None:
        """Store the next batch. Once this returns, not even a kill loses it."""
        if not self.tally.problems:
            _clear(self.work)
            self.work.mkdir(exist_ok=True)
        for name, array in self.arrays.items():
            if name != "serving":
                array.write(self._rows(name), solved.arrays[name])
            elif batch.subcarrier == 0:
                array.write(batch.drop, batch.serving.numpy())
        self.tally.add(batch, solved)
        record = RUN_FORMAT.encode({"settings": self.settings, "tally": asdict(self.tally)})
        saved: dict[str, Any] = {"record": record}
        self.chain = solved.chain if self.tally.problems % self.subcarriers else None
        if self.chain is not None:
            saved |= self.chain._asdict()
        with atomic_path(self.folder / PROGRESS) as temporary:
            np.savez(temporary, **saved)


def publish_run(folder: Path) -> None:
    """Move a whole run out of `unfinished/`, in place of any earlier one. Safe to repeat."""
    work = folder / UNFINISHED
    files = read_result(work)["files"]
    (folder / PROGRESS).unlink(missing_ok=True)
    publish(work, folder, OUTPUTS, files)
    _clear(work)


def _clear(work: Path) -> None:
    """Remove what a run wrote to `work`, and the folder itself unless it holds anything else."""
    remove_outputs(work, [Path(PROGRESS).name, *OUTPUTS, *(f"{name}.npy" for name in _SCRATCH)])
    with suppress(OSError):
        work.rmdir()
