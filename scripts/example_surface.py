"""Choose the phases of a reflecting surface (RIS) by gradient ascent through the precoder layer.

Each step changes the channel a little, so the solver goes on from its last precoder. The loss is
the problem's own objective, whose implicit gradient is nearly free.
Run `python scripts/example_surface.py`.
"""

import argparse
import sys
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # prefer this checkout

from ucn_torch import Problem, SymplecticPrecoder, sum_rate

ANTENNAS, USERS, ELEMENTS = 4, 4, 64


class Site(NamedTuple):
    """One BS and one surface, with power and noise 1. The first axis is the fading draws."""

    direct: Tensor  # [draws, users, antennas]
    to_surface: Tensor  # [draws, elements, antennas]
    from_surface: Tensor  # [draws, users, elements]
    weights: Tensor | None = None

    def problem(self, phases: Tensor) -> Problem:
        reflected = (self.from_surface * torch.exp(1j * phases)[:, None]) @ self.to_surface
        channels = (self.direct + reflected)[:, None]
        return Problem(channels, power=1.0, noise=1.0, weights=self.weights)


def draw_site(draws: int) -> Site:
    """Rayleigh fading. With random phases, the reflected path is about as strong as the direct."""

    def fading(*shape: int) -> Tensor:
        return torch.randn(draws, *shape, dtype=torch.complex64)

    to_surface = fading(ELEMENTS, ANTENNAS) / ELEMENTS**0.5
    return Site(fading(USERS, ANTENNAS), to_surface, fading(USERS, ELEMENTS))


def optimise(site: Site, phases: Tensor, steps: int) -> list[float]:
    """Improve `phases` in place. Return the mean sum rate before each step and after the last."""
    layer = SymplecticPrecoder(mass="curvature", iterations=2, backward="implicit")
    optimizer = torch.optim.Adam([phases.requires_grad_()], lr=0.3)
    precoder, rates = None, []
    for step in range(steps + 1):
        problem = site.problem(phases)
        precoder = layer(problem, start=precoder)
        rate = sum_rate(problem, precoder).mean()
        rates.append(rate.item())
        if step < steps:
            optimizer.zero_grad()
            (-rate).backward()
            optimizer.step()
    return rates


def run(*, steps: int, draws: int, picture: Path) -> dict[str, float]:
    """Return the mean sum rates, and draw them against the steps."""
    torch.manual_seed(0)
    site, phases = draw_site(draws), 2 * torch.pi * torch.rand(draws, ELEMENTS)

    def solved(problem: Problem) -> float:
        return sum_rate(problem, SymplecticPrecoder(mass="curvature")(problem)).mean().item()

    rates = {
        "No surface": solved(Problem(site.direct[:, None], power=1.0, noise=1.0)),
        "Random phases": solved(site.problem(phases)),
    }
    curve = optimise(site, phases, steps)
    figure = Figure(figsize=(5.5, 3.4), layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "Adam steps", "ylabel": "Sum rate (bit/s/Hz)"})
    axes.plot(curve, label="Optimised phases")
    for (name, rate), style in zip(rates.items(), (":", "--"), strict=True):
        axes.axhline(rate, color="grey", linestyle=style, label=name)
    axes.legend()
    figure.savefig(picture, dpi=130)
    return rates | {"Optimised phases": curve[-1]}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--picture", type=Path, default="surface.png")
    arguments = parser.parse_args()
    if arguments.steps < 0 or arguments.draws < 1:
        parser.error("--steps cannot be negative, and --draws must be at least 1")
    if not arguments.picture.parent.is_dir():
        parser.error(f"--picture: there is no folder {arguments.picture.parent}")
    for name, rate in run(**vars(arguments)).items():
        print(f"{name}: {rate:.2f} bit/s/Hz")
