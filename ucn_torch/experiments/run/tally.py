"""Running totals of a run, which are all that it needs to resume after an interruption."""

from dataclasses import dataclass, field

from ucn_torch.experiments.run.batches import Batch
from ucn_torch.experiments.run.plan import SamplePlan
from ucn_torch.experiments.run.solve import Solved, add_histories
from ucn_torch.experiments.store import crc32


@dataclass
class Checksum:
    """CRC-32s of the input solved so far, the same however it was cut into batches."""

    channels: int = 0
    serving: int = 0
    weights: int = 0
    estimates: int = 0
    errors: int = 0

    def add(self, batch: Batch) -> None:
        self.channels = crc32(batch.channels, self.channels)
        if batch.estimates is not None:
            known, *errors = batch.estimates
            self.estimates = crc32(known, self.estimates)
            for error in errors:
                if error is not None:
                    each = error.expand(*known.shape[:2], *error.shape[2:])
                    self.errors = crc32(each, self.errors)
        if batch.subcarrier == 0:
            given = batch.serving if batch.allowed is None else batch.allowed
            self.serving = crc32(given, self.serving)
            if batch.weights is not None:
                self.weights = crc32(batch.weights, self.weights)


@dataclass
class Tally:
    """Sums over the first `problems` problems (and one maximum), as in `Solved`.

    It keeps the run's `SamplePlan` too, which depends on the memory limit and on the release.
    """

    tied_samples: int = 1
    design_subcarriers: int = 1
    problems: int = 0
    history: list[float] = field(default_factory=list)
    iterations: int = 0
    converged: int = 0
    seconds: float = 0.0
    cluster_seconds: float = 0.0
    power_used: float = 0.0
    max_power_used: float = 0.0
    links: int = 0
    totals: dict[str, float] = field(default_factory=dict)
    checksum: Checksum = field(default_factory=Checksum)

    @property
    def plan(self) -> SamplePlan:
        return SamplePlan(self.tied_samples, self.design_subcarriers)

    def add(self, batch: Batch, solved: Solved) -> None:
        self.problems += batch.problems
        self.history = add_histories(self.history, solved.history)
        self.iterations += solved.iterations
        self.converged += solved.converged
        self.seconds += solved.seconds
        self.power_used += float(solved.power_used.sum())
        self.max_power_used = max(self.max_power_used, float(solved.power_used.max()))
        self.links += int(batch.serving.sum()) * batch.channels.shape[1]
        for name, total in solved.totals.items():
            self.totals[name] = self.totals.get(name, 0.0) + total
        self.checksum.add(batch)
