"""A whole run: solve batch after batch into a store, and sum it up."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from importlib import metadata
from typing import Any

import numpy as np
import torch

from ucn_torch.runs.batches import read_batches
from ucn_torch.runs.drops import Drops
from ucn_torch.runs.result import RESULT, flatten, read_result
from ucn_torch.runs.solve import BatchSolver
from ucn_torch.runs.store import OUTPUTS, PROGRESS, Store, publish
from ucn_torch.runs.tally import Checksum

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
            self._check_settings(store.load())
            if store.tally.problems > self.problems:
                raise ValueError(f"{folder} already holds more than drops={len(self.drops)}")
            store.check_arrays()
            self._check_input(store.tally.problems, store.tally.checksum)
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
        for batch in read_batches(
            self.drops, self.solver.network, size=self.batch_size, start=store.tally.problems
        ):
            solved = self.solver.solve(
                batch, store.previous, lambda done: report(store.tally.problems + done)
            )
            store.add(batch, solved)
            report(store.tally.problems)

    def summary(self) -> dict[str, Any]:
        """Return the content of `result.json` once all is solved."""
        store, tally, drops = self.store, self.store.tally, len(self.drops)
        stations, users, antennas = self.drops[0].shape
        sum_rates = store.arrays["sum_rates"].drop_means(drops)[:, 0]
        user_rates = store.arrays["user_rates"].drop_means(drops)
        low, median = np.percentile(user_rates, [5, 50], overwrite_input=True).tolist()
        history = [total / tally.problems for total in tally.history]
        device = self.solver.device
        return {
            "method": store.settings["method"]["name"],
            "sum_rate": float(sum_rates.mean()),
            "start_sum_rate": history[0],
            "median_user_rate": median,
            "p5_user_rate": low,
            "power_used_watts": tally.power_used / (tally.problems * stations),
            "max_power_used_watts": tally.max_power_used,
            "power_limit_watts": self.solver.network.power.mean().item(),
            "seconds": tally.seconds,
            "iterations": tally.iterations / tally.problems,
            "converged": tally.converged / tally.problems,
            "drops": drops,
            "subcarriers": store.subcarriers,
            "base_stations": stations,
            "users": users,
            "antennas": antennas,
            "mean_cluster_size": tally.links / (tally.problems * users),
            "device": torch.cuda.get_device_name(device) if device.type == "cuda" else "cpu",
            "threads": torch.get_num_threads(),
            "versions": {"ucn_torch": _own_version(), "torch": str(torch.__version__)},
            "settings": store.settings,
            "checksum": asdict(tally.checksum),
            "history": history,
            "sum_rate_per_drop": sum_rates.tolist(),
        }

    def _check_settings(self, earlier: dict[str, Any]) -> None:
        before, now = flatten(earlier), flatten(self.store.settings)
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
        for batch in read_batches(
            self.drops, self.solver.network, size=self.batch_size, stop=problems
        ):
            checksum.add(batch)
        if checksum != earlier:
            raise ValueError(
                f"cannot resume {self.store.folder}: the drops that it solved have changed in "
                f"the channel files; {_START_AGAIN}"
            )


def _own_version() -> str | None:
    try:
        return metadata.version("ucn-torch")
    except metadata.PackageNotFoundError:  # a checkout that was not installed
        return None
