"""Learn the analog stage of hybrid arrays, through the layer that gives the digital stage.

Each AP has a few RF chains behind phase shifters, which stay fixed over the fading. The digital
precoder sees only noisy estimates of the chains' channels, and the loss is its rate on the true
ones. Run `python scripts/example_hybrid.py`.
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # prefer this checkout

from ucn_torch import Problem, SymplecticPrecoder, dbm_to_watts, sum_rate
from ucn_torch.channels import CellFree

NETWORK, CHAINS = CellFree(access_points=4, antennas=16, users=6, side=250), 2
POWER, NOISE = dbm_to_watts(23), dbm_to_watts(-94)
ERROR_STD = (NOISE / dbm_to_watts(20)) ** 0.5  # of each coefficient, from one pilot of 20 dBm
BATCH_SIZE, TEST_DRAWS = 32, 128


class AnalogStage(nn.Module):
    """Phase shifters `[APs, antennas, chains]`. They start at each AP's strongest eigenbeams."""

    def __init__(self, channels: Tensor) -> None:
        super().__init__()
        rows = channels.transpose(0, 1).flatten(1, 2)
        self.phases = nn.Parameter(torch.linalg.eigh(rows.mH @ rows)[1][..., -CHAINS:].angle())

    def forward(self, channels: Tensor) -> Tensor:
        """Return the chains' channels, in a basis in which a precoder's power is what is sent."""
        beams = torch.exp(1j * self.phases)
        root = torch.linalg.cholesky(beams.mH @ beams, upper=True)
        return channels @ torch.linalg.solve_triangular(root, beams, upper=True, left=False)


def true_rate(channels: Tensor) -> Tensor:
    """Return the mean sum rate on `channels` of the precoder that is made for their estimates."""
    layer = SymplecticPrecoder(mass="curvature", iterations=10, backward="implicit")
    estimates = channels + ERROR_STD * torch.randn_like(channels)
    precoder = layer(Problem(estimates, power=POWER, noise=NOISE, error_variance=ERROR_STD**2))
    return sum_rate(Problem(channels, power=POWER, noise=NOISE), precoder).mean()


def run(*, steps: int, draws: int, picture: Path) -> dict[str, float]:
    """Train on `draws` fading draws of one layout, and return the mean sum rates on fresh ones."""
    torch.manual_seed(0)
    network = replace(NETWORK, fading_draws=TEST_DRAWS + draws)
    test, training = network.drop(0).channels.split([TEST_DRAWS, draws])
    analog = AnalogStage(training)
    optimizer = torch.optim.Adam(analog.parameters(), lr=0.1)
    curve = {}
    for step in range(steps + 1):
        if step % 10 == 0 or step == steps:
            curve[step] = true_rate(analog(test).detach()).item()
        if step < steps:
            optimizer.zero_grad()
            (-true_rate(analog(training[torch.randperm(draws)[:BATCH_SIZE]]))).backward()
            optimizer.step()
    rates = {"Eigenbeams": curve[0], "Fully digital": true_rate(test).item()}

    figure = Figure(figsize=(5.5, 3.4), layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "Adam steps", "ylabel": "Sum rate (bit/s/Hz)"})
    axes.plot(list(curve), list(curve.values()), marker="o", label="Learned phases")
    for (name, rate), style in zip(rates.items(), ("--", ":"), strict=True):
        axes.axhline(rate, color="grey", linestyle=style, label=name)
    axes.legend()
    figure.savefig(picture, dpi=130)
    return rates | {"Learned phases": curve[steps]}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--draws", type=int, default=512)
    parser.add_argument("--picture", type=Path, default="hybrid.png")
    arguments = parser.parse_args()
    if arguments.steps < 0 or arguments.draws < 1:
        parser.error("--steps cannot be negative, and --draws must be at least 1")
    if not arguments.picture.parent.is_dir():
        parser.error(f"--picture: there is no folder {arguments.picture.parent}")
    for name, rate in run(**vars(arguments)).items():
        print(f"{name}: {rate:.2f} bit/s/Hz")
