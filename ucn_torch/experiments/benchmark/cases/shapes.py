"""Cases on networks of other shapes."""

from collections.abc import Iterator

import torch

from ucn_torch.channels import Rayleigh, UMa
from ucn_torch.experiments.benchmark.cases.measures import (
    Measurement,
    curve_up_to,
    default_method,
    default_solve_seconds,
    memory_used,
    ratio_text,
    time_ratio,
    wmmse,
)
from ucn_torch.experiments.benchmark.comparison import mean_if_reached
from ucn_torch.experiments.benchmark.greedy import GreedyZeroForcing
from ucn_torch.experiments.benchmark.memory import footprint
from ucn_torch.experiments.benchmark.timing import (
    checked_history,
    rate_against_time,
    seconds_of,
    warm_up,
)
from ucn_torch.experiments.benchmark.workload import PAPER, SEVEN_CELLS, Scenario, Workload
from ucn_torch.precoders.registry import DEFAULT_METHOD
from ucn_torch.problem import Problem

# Of the batch, only so many are timed one by one: each takes the same iterations.
_BATCH, _SAMPLE = 1000, 50
_ARRAY_SIZES = (1536, 96)
# BSs, users and antennas.
_CROWDS = ((1, 12, 4), (1, 24, 6), (1, 40, 8), (3, 36, 4))
_CROWD_SNRS_DB = (10, 20, 30, 40)
_CROWD_DRAWS = 50
_TWO_ANTENNAS = Scenario(UMa(rx_antennas=2), PAPER.cluster_size)
_CONVERGED, _NEAR = 500, 0.995


def batch(workload: Workload) -> Iterator[Measurement]:
    """Problems of one BS with 4 antennas and 4 users at 10 dB: all at once, and one by one."""
    channels = _unit_rayleigh(workload, _BATCH, 1, 4, 4)
    together = Problem(channels, power=10, noise=1)
    apart = [Problem(instance, power=10, noise=1) for instance in channels[:_SAMPLE]]
    layer = default_method()
    warm_up(layer, apart[0])
    one_by_one = seconds_of(lambda: [layer(problem) for problem in apart], workload.device)
    one_by_one *= _BATCH / len(apart)
    batched = rate_against_time(layer, together, repeats=5 * workload.repeats).seconds[-1]
    yield Measurement(
        f"Speed-up of {_BATCH:,} problems of 4 x 4 as one batch",
        one_by_one / batched,
        details={"batch_seconds": batched, "one_by_one_seconds": one_by_one},
        text=ratio_text(one_by_one / batched, batched, one_by_one),
    )


def large_arrays(workload: Workload) -> Iterator[Measurement]:
    for size in (1, 2):
        problems = [
            Scenario(Rayleigh(base_stations=2, users=14, antennas=count), size).on(workload).first()
            for count in _ARRAY_SIZES
        ]
        large, small = default_solve_seconds(problems, workload.repeats)
        case = "Time with {:,} antennas a BS over that with {}".format(*_ARRAY_SIZES)
        yield time_ratio(f"{case}, 2 BSs, 14 users, clusters of {size}", large, small)


def crowded(workload: Workload) -> Iterator[Measurement]:
    """The default's mean rate over greedy zero forcing's, which may pool the BSs' power."""
    for stations, users, antennas in _CROWDS:
        channels = _unit_rayleigh(workload, _CROWD_DRAWS, stations, users, antennas)
        pooled = channels.transpose(1, 2).flatten(2)[:, None]
        for snr_db in _CROWD_SNRS_DB:
            power = 10 ** (snr_db / 10)
            problem = Problem(channels, power=power / stations, noise=1)
            ours = checked_history(default_method(), problem)[-1]
            greedy = checked_history(GreedyZeroForcing(), Problem(pooled, power=power, noise=1))[-1]
            yield Measurement(
                f"{stations} BS{'s' if stations > 1 else ''} x {antennas}, {users} users",
                ours / greedy,
                details={"rate": ours, "greedy_rate": greedy},
                table="Crowded network",
                column=f"{snr_db} dB",
                text=f"{ours / greedy:.1%}",
            )


def two_streams(workload: Workload) -> Iterator[Measurement]:
    double, single = (scenario.on(workload).first() for scenario in (_TWO_ANTENNAS, PAPER))
    seconds, plain = default_solve_seconds((double, single), workload.repeats)
    yield time_ratio("Time with 2 antennas and 2 streams a user, over one's", seconds, plain)
    used = footprint(DEFAULT_METHOD, double)
    yield memory_used("Memory in all, 2 antennas and 2 streams a user", used.peak, used)


def seven_cells(workload: Workload) -> Iterator[Measurement]:
    """Users of 4 antennas with 2 streams each, against WMMSE at convergence."""
    shares, ours, theirs = [], [], []
    for problem in SEVEN_CELLS.on(workload).problems(streams=2):
        converged = rate_against_time(wmmse(iterations=_CONVERGED), problem)
        best = converged.rates[-1]
        shares.append(checked_history(default_method(iterations=10), problem)[-1] / best)
        curve = curve_up_to(_NEAR * best, default_method, problem, (10, 200), workload.repeats)
        ours.append(curve.seconds_to(_NEAR * best))
        theirs.append(converged.seconds_to(_NEAR * best))
    name, share = f"{SEVEN_CELLS.name}, 4 antennas and 2 streams each", sum(shares) / len(shares)
    case = f"Share of WMMSE's converged rate after 10 iterations, {name}"
    yield Measurement(case, share, details={"shares": shares}, text=f"{share:.2%}")
    seconds, wmmse_seconds = mean_if_reached(ours), mean_if_reached(theirs)
    ratio = wmmse_seconds / seconds if seconds and wmmse_seconds else None
    yield Measurement(
        f"Speed-up over WMMSE to {_NEAR:.1%} of that rate",
        ratio,
        details={"seconds": ours, "wmmse_seconds": theirs},
        text=ratio_text(ratio, seconds or 0, wmmse_seconds or 0),
    )


def _unit_rayleigh(
    workload: Workload, draws: int, stations: int, users: int, antennas: int
) -> torch.Tensor:
    model = Rayleigh(
        base_stations=stations, users=users, antennas=antennas, subcarriers=draws, gain_db=0.0
    )
    drop = model.drop(workload.config.seed)
    return drop.read(0, draws).to(workload.device, workload.dtype)
