"""A whole run: solve batch after batch into a store, or go on from where it stopped."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from ucn_torch.experiments.run.batches import Batch, read_batches
from ucn_torch.experiments.run.drops import Drops
from ucn_torch.experiments.run.result import RESULT, full_settings, read_result
from ucn_torch.experiments.run.solve import BatchSolver
from ucn_torch.experiments.run.store import OUTPUTS, PROGRESS, Store, publish
from ucn_torch.experiments.run.tally import Checksum

_START_AGAIN = "overwrite=true starts again"


@dataclass(frozen=True, kw_only=True)
class Job:
    drops: Drops
    solver: BatchSolver
    store: Store
    batch_size: int

    @property
    def problems(self) -> int:
        return len(self.drops) * self.store.subcarriers

    def resume(self) -> bool:
        """Take over what the folder holds, if it is this run's. Return whether it is finished."""
        store, folder = self.store, self.store.folder
        if (store.work / RESULT).exists():
            publish(folder)
        if (folder / PROGRESS).exists():
            record = store.load()
            self._check_settings(record["settings"])
            if store.tally.problems > self.problems:
                raise ValueError(f"{folder} already holds more than drops={len(self.drops)}")
            self._check_input(store.tally.problems, store.tally.checksum)
            if record["format_version"] == 1:
                self._add_coverage()
            store.check_arrays()
            return False
        if (folder / RESULT).exists():
            result = read_result(folder)
            self._check_settings(result["settings"])
            if result["drops"] != len(self.drops):
                raise ValueError(
                    f"cannot resume {folder}: it is finished, with drops={result['drops']} and "
                    f"not {len(self.drops)}; {_START_AGAIN}"
                )
            self._check_input(self.problems, Checksum(**result["checksum"]))
            return True
        for name in OUTPUTS:
            if (folder / name).exists():
                raise ValueError(f"{folder} holds {name}, but no run to resume; {_START_AGAIN}")
        return False

    def solve(self, report: Callable[[float], None]) -> None:
        """Solve what is left, calling `report` with the number of problems done."""
        store = self.store
        for batch in self._batches(start=store.tally.problems):
            solved = self.solver.solve(
                batch, store.chain, lambda done: report(store.tally.problems + done)
            )
            store.add(batch, solved)
            report(store.tally.problems)

    def _add_coverage(self) -> None:
        """Write the arrays that a run of format version 1 did not keep."""
        done = 0
        for batch in self._batches(stop=self.store.tally.problems):
            for name, rows in self.solver.coverage(batch).items():
                self.store.arrays[name].write(done, rows)
            done += batch.problems

    def _batches(self, **span: int) -> Iterator[Batch]:
        return read_batches(self.drops, self.solver.network, size=self.batch_size, **span)

    def _check_settings(self, earlier: dict[str, Any]) -> None:
        before, now = full_settings(earlier), full_settings(self.store.settings)
        for key in now | before:
            if before.get(key) != now.get(key):
                raise ValueError(
                    f"cannot resume {self.store.folder}: it was run with {key}={before.get(key)}, "
                    f"not {now.get(key)}; {_START_AGAIN}"
                )

    def _check_input(self, problems: int, earlier: Checksum) -> None:
        if self.drops.files is None:
            return
        checksum = Checksum()
        for batch in self._batches(stop=problems):
            checksum.add(batch)
        if checksum != earlier:
            raise ValueError(
                f"cannot resume {self.store.folder}: the drops that it solved have changed in "
                f"the channel files; {_START_AGAIN}"
            )
