"""A whole run: solve batch after batch into a store, or resume where it stopped."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch

from ucn_torch.experiments.drops import Drops
from ucn_torch.experiments.run.batches import Batch, read_batches
from ucn_torch.experiments.run.clusters import choose_clusters
from ucn_torch.experiments.run.folder import OUTPUTS, RunFolder, publish_run
from ucn_torch.experiments.run.result import PROGRESS, RESULT, read_result
from ucn_torch.experiments.run.solve import BatchSolver
from ucn_torch.experiments.run.tally import Checksum
from ucn_torch.experiments.store import START_AGAIN, require_same_settings


@dataclass(frozen=True, kw_only=True)
class Job:
    drops: Drops
    solver: BatchSolver
    store: RunFolder
    batch_size: int

    @property
    def problems(self) -> int:
        return len(self.drops) * self.store.subcarriers

    def resume(self) -> bool:
        """Take over what the folder holds, if it is this run's. Return whether it is finished."""
        store, folder = self.store, self.store.folder
        if (store.work / RESULT).exists():
            publish_run(folder)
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
                    f"not {len(self.drops)}; {START_AGAIN}"
                )
            self._check_input(self.problems, Checksum(**result["checksum"]))
            return True
        for name in OUTPUTS:
            if (folder / name).exists():
                raise ValueError(f"{folder} holds {name}, but no run to resume; {START_AGAIN}")
        return False

    def solve(self, report: Callable[[float], None]) -> None:
        """Solve what is left, calling `report` with the number of problems done."""
        store = self.store
        for batch in map(self._with_clusters, self._batches(start=store.tally.problems)):
            solved = self.solver.solve(
                batch,
                store.tally.plan,
                store.chain,
                lambda done: report(store.tally.problems + done),
            )
            store.add(batch, solved)
            report(store.tally.problems)

    def _with_clusters(self, batch: Batch) -> Batch:
        """Choose the clusters where a drop begins. Its later batches take the stored ones."""
        if not self.solver.builder.config.chooses_clusters:
            return batch
        if batch.subcarrier:
            serving = torch.from_numpy(self.store.arrays["serving"].read(batch.drop, 1))
        else:
            serving, seconds = choose_clusters(batch, self.drops, self.solver)
            self.store.tally.cluster_seconds += seconds
        return replace(batch, serving=serving.view(batch.serving.shape), allowed=batch.serving)

    def _add_coverage(self) -> None:
        """Write the arrays that a run of format version 1 did not keep."""
        done = 0
        for batch in self._batches(stop=self.store.tally.problems):
            for name, rows in self.solver.coverage(batch).items():
                self.store.arrays[name].write(done, rows)
            done += batch.problems

    def _batches(self, **span: int) -> Iterator[Batch]:
        sizes = {"size": self.batch_size, "tied": self.store.tally.tied_samples}
        return read_batches(self.drops, self.solver.builder, **sizes, **span)

    def _check_settings(self, earlier: dict[str, Any]) -> None:
        subject = f"cannot resume {self.store.folder}: it was run"
        require_same_settings(earlier, self.store.settings, subject=subject, remedy=START_AGAIN)

    def _check_input(self, problems: int, earlier: Checksum) -> None:
        if self.drops.files is None:
            return
        checksum = Checksum()
        for batch in self._batches(stop=problems):
            checksum.add(batch)
        if checksum != earlier:
            raise ValueError(
                f"cannot resume {self.store.folder}: the drops that it solved have changed in "
                f"the channel files; {START_AGAIN}"
            )
