"""The models for crowded networks, against the fixed mode with the iterations for their rate."""

from collections.abc import Iterator
from statistics import fmean

from ucn_torch.channels import Rayleigh
from ucn_torch.experiments.benchmark.cases.measures import (
    SHORT_REPEATS,
    Measurement,
    default_method,
    long_run_rate,
    ratio_text,
    solve_timer,
)
from ucn_torch.experiments.benchmark.timing import checked_history, interleaved_medians
from ucn_torch.experiments.benchmark.workload import Scenario, Workload
from ucn_torch.precoders.registry import build_method


def _rayleigh(cluster_size: int, snr_db: float, **sizes: int) -> Scenario:
    generator = Rayleigh(gain_db=0.0, **sizes)  # type: ignore[arg-type]
    return Scenario(generator, cluster_size, power_dbm=snr_db, noise_dbm=0)


_NETWORKS = [
    ("dense-curvature-5", _rayleigh(10, 10, base_stations=42, antennas=1, users=16)),
    ("dense-curvature-5", _rayleigh(10, 20, base_stations=42, antennas=1, users=32)),
    ("dense-curvature-5", _rayleigh(42, 20, base_stations=42, antennas=1, users=60)),
    ("mimo-curvature-5", _rayleigh(1, 20, base_stations=3, antennas=12, users=9, rx_antennas=2)),
    ("mimo-curvature-5", _rayleigh(2, 15, base_stations=3, antennas=4, users=12, rx_antennas=2)),
]
# These drops are cheap, and differ much.
_DROPS_FACTOR = 8
_DEPTHS = (*range(1, 11), 12, 14, 17, 20, 25, 30, 40, 60, 100)


def dense_models(workload: Workload) -> Iterator[Measurement]:
    for name, scenario in _NETWORKS:
        drops = scenario.on(workload, drops=_DROPS_FACTOR * len(workload.drops))
        yield from _compare(name, f"{name}: {scenario.name}, {scenario.power_dbm:g} dB", drops)


def _compare(name: str, case: str, workload: Workload) -> Iterator[Measurement]:
    """Rates are means over the drops, and times are of one drop at a time."""
    model, batch = build_method("unrolled", checkpoint=name).to(workload.device), workload.batch()
    rate, best = checked_history(model, batch)[-1], long_run_rate(batch)

    def fixed_rate(depth: int) -> float:
        return checked_history(default_method(iterations=depth), batch)[-1]

    def cell(column: str, value: float | None, text: str) -> Measurement:
        return Measurement(case, value, table="Model and network", column=column, text=text)

    for column, reached in (("Model", rate), ("Fixed mode, as deep", fixed_rate(model.iterations))):
        yield cell(column, reached / best, f"{reached / best:.1%}")
    depth = next((depth for depth in _DEPTHS if fixed_rate(depth) >= rate), None)
    yield cell("Iterations for the model's rate", depth, str(depth or f"over {_DEPTHS[-1]}"))
    # If the fixed mode never gets there, its longest solve gives a lower bound.
    layers, repeats = (model, default_method(iterations=depth or _DEPTHS[-1])), workload.repeats
    times = [
        interleaved_medians([solve_timer(layer, one) for layer in layers], SHORT_REPEATS * repeats)
        for one in workload.problems()
    ]
    ours, theirs = map(fmean, zip(*times, strict=True))
    text = ("" if depth else "over ") + ratio_text(theirs / ours, ours, theirs)
    yield cell("Speed-up", theirs / ours, text)
