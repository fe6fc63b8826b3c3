"""The examples of the page on embedding learn what they claim to."""

import runpy

import pytest
import torch
from manual_support import ROOT, blocks
from matplotlib.image import imread


def example(name):
    return runpy.run_path(str(ROOT / "scripts" / f"example_{name}.py"))


def test_training_through_the_layer_beats_the_noisy_estimates():
    run = example("denoiser")["run"]
    with torch.random.fork_rng(devices=[]):
        untrained, trained = run(steps=0, drops=16), run(steps=25, drops=16)
    assert 1.03 * trained["noisy"] < trained["cleaned"] < trained["true"]
    # An untrained network only attenuates, which alone may help a little.
    assert trained["cleaned"] / trained["noisy"] > untrained["cleaned"] / untrained["noisy"] + 0.02


def test_one_users_surface_aligns_every_path():
    surface = example("surface")
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        direct, to_surface, from_surface = torch.randn(3, 4, 8, 1, dtype=torch.complex64)
    site = surface["Site"](direct[:, :1], to_surface, from_surface.mT)
    aligned = direct[:, 0].abs() + (to_surface * from_surface).abs().sum(1)
    best = torch.log2(1 + aligned**2).mean().item()
    assert surface["optimise"](site, torch.zeros(4, 8), 40)[-1] == pytest.approx(best, rel=3e-3)


@pytest.mark.parametrize(
    ("name", "size", "before", "after", "gain"),
    [
        ("surface", {"steps": 10, "draws": 8}, "Random phases", "Optimised phases", 1.5),
        pytest.param(
            *("hybrid", {"steps": 40, "draws": 256}, "Eigenbeams", "Learned phases", 1.015),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_an_example_raises_the_rate_and_draws_it(name, size, before, after, gain, tmp_path):
    with torch.random.fork_rng(devices=[]):
        rates = example(name)["run"](**size, picture=tmp_path / "rates.png")
    assert rates[after] > gain * rates[before]
    assert imread(tmp_path / "rates.png").std() > 0


def test_the_analog_stage_neither_adds_nor_hides_power():
    hybrid = example("hybrid")
    with torch.random.fork_rng(devices=[]):
        analog = hybrid["AnalogStage"](torch.randn(5, 2, 3, 8, dtype=torch.complex64))
    # With the antennas as users, the chains' channels are the beams that are sent.
    beams = analog(torch.eye(8, dtype=torch.complex64))
    assert torch.allclose(beams.mH @ beams, torch.eye(2, dtype=torch.complex64), atol=1e-5)
    shifters = torch.exp(1j * analog.phases)
    assert torch.allclose(beams @ (beams.mH @ shifters), shifters, atol=1e-5)


def test_the_pages_code_gives_the_model_a_gradient():
    names = {}
    with torch.random.fork_rng(devices=[]):
        for block in blocks("docs/embedding.md", "python"):
            exec(block, names)
    assert names["shrink"].grad.isfinite().all() and names["shrink"].grad.any()
