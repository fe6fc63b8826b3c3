"""The two backward passes. The precoder is made for noisy channels, and scored on the true ones."""

from collections.abc import Iterator
from functools import partial
from statistics import median

import torch
from torch import Tensor

from ucn_torch.experiments.benchmark.cases.measures import Measurement, default_method, ratio_text
from ucn_torch.experiments.benchmark.timing import clock, interleaved_medians, seconds_of
from ucn_torch.experiments.benchmark.workload import CELL_FREE, PAPER, Scenario, Workload
from ucn_torch.precoders.base import Precoder
from ucn_torch.problem import Problem
from ucn_torch.rates import sum_rate

_SCENARIOS = (CELL_FREE, PAPER)
_PASSES = ("unrolled", "implicit")
# The noise on each coefficient, over its link's root-mean-square gain.
_NOISE = 0.1
_CONVERGED = 300


def gradients(workload: Workload) -> Iterator[Measurement]:
    """Time a forward and a backward pass of the layer alone, and count what it keeps between."""
    for scenario in _SCENARIOS:
        drops = [_timed(*pair, workload) for pair in _posed(scenario, workload)]
        cell = partial(Measurement, scenario.name, table="Forward and backward pass")
        for name in ("implicit", "implicit, own objective"):
            ratio = median(drop[name] / drop["unrolled"] for drop in drops)
            seconds = (median(drop[key] for drop in drops) for key in (name, "unrolled"))
            column, text = f"Time over unrolled: {name}", ratio_text(ratio, *seconds)
            yield cell(ratio, {"seconds": drops}, column=column, text=text)
        _, noisy = next(_posed(scenario, workload))
        for name in _PASSES:
            kept = _kept_bytes(default_method(backward=name), noisy) / 1e6
            yield cell(kept, column=f"Kept: {name}", text=f"{kept:,.1f} MB")


def gradient_error(workload: Workload) -> Iterator[Measurement]:
    """Compare gradients by the noisy channels with that of a long solve in double precision."""
    converged = default_method(iterations=_CONVERGED, backward="implicit")
    for scenario in _SCENARIOS:
        errors: dict[str, list[float]] = {name: [] for name in _PASSES}
        for truth, noisy in _posed(scenario, workload):
            expected = _gradient(converged, *(p.to(torch.complex128) for p in (truth, noisy)))
            for name, found in errors.items():
                error = _gradient(default_method(backward=name), truth, noisy) - expected
                found.append((error.norm() / expected.norm()).item())
        for name, found in errors.items():
            text = f"{median(found):.1%}, at worst {max(found):.1%}"
            table = "The gradient's median error"
            yield Measurement(scenario.name, median(found), {"errors": found}, table, name, text)


def _posed(scenario: Scenario, workload: Workload) -> Iterator[tuple[Problem, Problem]]:
    """Yield the true problem and the noisy one of each drop."""
    random = torch.Generator().manual_seed(workload.config.seed)
    for truth in scenario.on(workload).problems():
        channels = truth.channels
        noise = torch.randn(channels.shape, dtype=channels.dtype, generator=random).to(channels)
        yield truth, truth.replace(channels=channels + _NOISE * _amplitudes(truth) * noise)


def _amplitudes(problem: Problem) -> Tensor:
    return problem.channels.abs().square().mean(-1, keepdim=True).sqrt()


def _with_leaf(problem: Problem) -> Problem:
    return problem.replace(channels=problem.channels.detach().requires_grad_())


@torch.enable_grad()
def _gradient(layer: Precoder, truth: Problem, noisy: Problem) -> Tensor:
    """Each link's part is scaled by its gain, so that weak links do not swamp the comparison."""
    noisy = _with_leaf(noisy)
    return torch.autograd.grad(sum_rate(truth, layer(noisy)), noisy.channels)[0] * _amplitudes(
        truth
    )


@torch.enable_grad()
def _timed(truth: Problem, noisy: Problem, workload: Workload) -> dict[str, float]:
    leaf = _with_leaf(noisy)

    def seconds(backward: str, scored: Problem) -> float:
        layer, begin = default_method(backward=backward), clock(workload.device)
        precoder = layer(leaf)
        forward = clock(workload.device) - begin
        given = precoder.detach().requires_grad_()
        upstream = torch.autograd.grad(sum_rate(scored, given), given)
        back = partial(torch.autograd.grad, precoder, leaf.channels, upstream)
        return forward + seconds_of(back, workload.device)

    timers = {
        "unrolled": partial(seconds, "unrolled", truth),
        "implicit": partial(seconds, "implicit", truth),
        "implicit, own objective": partial(seconds, "implicit", noisy),
    }
    timers["implicit"]()  # loads the kernels and autograd's imports
    medians = interleaved_medians(list(timers.values()), workload.repeats)
    return dict(zip(timers, medians, strict=True))


@torch.enable_grad()
def _kept_bytes(layer: Precoder, problem: Problem) -> int:
    """Return the size of the tensors that autograd saves, the problem's own among them."""
    storages = {}

    def keep(tensor: Tensor) -> Tensor:
        storage = tensor.untyped_storage()
        storages[storage.data_ptr()] = storage
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        layer(_with_leaf(problem))
    return sum(storage.nbytes() for storage in storages.values())
