"""Methods side by side: the rate against time and the memory of each, on the same drops."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from statistics import fmean, geometric_mean

from ucn_torch.benchmark.contenders import YARDSTICK
from ucn_torch.benchmark.memory import peak_tensor_bytes
from ucn_torch.benchmark.timing import Curve, mean_curve, median_curve, time_curve, warm_up
from ucn_torch.precoders.base import Precoder
from ucn_torch.problem import Problem


@dataclass(frozen=True)
class Summary:
    """One method over all drops. Without WMMSE in the comparison, the last three are None.

    Attributes:
        sum_rate: the mean final rate in bit/s/Hz.
        seconds: the mean time of a whole solve.
        peak_megabytes: of the solve's tensors on the first drop, the result's included.
        share_of_wmmse: `sum_rate` over WMMSE's.
        drops_reaching_wmmse: on how many drops the method reaches WMMSE's final rate.
        speed_up: WMMSE's time to that rate over the method's, as a geometric mean over drops.
            None unless it reaches the rate on every drop.
    """

    method: str
    iterations: int
    sum_rate: float
    seconds: float
    peak_megabytes: float
    share_of_wmmse: float | None = None
    drops_reaching_wmmse: int | None = None
    speed_up: float | None = None


@dataclass
class Comparison:
    """Collects a curve for each method and drop."""

    layers: Mapping[str, Precoder]
    repeats: int = 1
    drops: list[dict[str, Curve]] = field(default_factory=list)
    peak_bytes: dict[str, int] = field(default_factory=dict)

    def add(self, problem: Problem, on_solved: Callable[[str], None] = lambda name: None) -> None:
        """Time each method on `problem`, taking turns so that a changing load meets all alike."""
        curves: dict[str, list[Curve]] = {name: [] for name in self.layers}
        for _ in range(self.repeats):
            for name, layer in self.layers.items():
                warm_up(layer, problem)
                curves[name].append(time_curve(layer, problem))
                if name not in self.peak_bytes:
                    solve = partial(layer, problem)
                    self.peak_bytes[name] = peak_tensor_bytes(solve, problem.channels.device)
                on_solved(name)
        self.drops.append({name: median_curve(repeated) for name, repeated in curves.items()})

    def mean_curves(self) -> dict[str, Curve]:
        return {name: mean_curve(self._curves(name)) for name in self.layers}

    def summaries(self) -> list[Summary]:
        return [self._summary(name) for name in self.layers]

    def _curves(self, name: str) -> list[Curve]:
        return [drop[name] for drop in self.drops]

    def _summary(self, name: str) -> Summary:
        curves = self._curves(name)
        rate = fmean(curve.rates[-1] for curve in curves)
        seconds = fmean(curve.seconds[-1] for curve in curves)
        own = name, self.layers[name].iterations, rate, seconds, self.peak_bytes[name] / 1e6
        if YARDSTICK not in self.layers:
            return Summary(*own)
        yardsticks = self._curves(YARDSTICK)
        goal = fmean(curve.rates[-1] for curve in yardsticks)
        ratios = list(map(speed_up, curves, yardsticks))
        reached = len(ratios) - ratios.count(None)
        return Summary(*own, rate / goal if goal else None, reached, mean_speed_up(ratios))


def speed_up(curve: Curve, yardstick: Curve) -> float | None:
    """Return how many times sooner `curve` reaches the yardstick's final rate, if it does."""
    goal = yardstick.rates[-1]
    ours, theirs = curve.seconds_to(goal), yardstick.seconds_to(goal)
    return None if ours is None or theirs is None else theirs / ours


def mean_speed_up(ratios: Sequence[float | None]) -> float | None:
    """Return the geometric mean over drops, or None unless every drop has a speed-up."""
    reached = [ratio for ratio in ratios if ratio is not None]
    return geometric_mean(reached) if len(reached) == len(ratios) else None
