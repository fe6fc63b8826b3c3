import runpy
from pathlib import Path

import torch

SCRIPT = Path(__file__).resolve().parents[3] / "scripts" / "example_denoiser.py"


def test_training_through_the_layer_beats_the_noisy_estimates():
    run = runpy.run_path(str(SCRIPT))["run"]
    with torch.random.fork_rng(devices=[]):
        untrained, trained = run(steps=0, drops=16), run(steps=25, drops=16)
    assert 1.03 * trained["noisy"] < trained["cleaned"] < trained["true"]
    # An untrained network only attenuates, which alone may help a little.
    assert trained["cleaned"] / trained["noisy"] > untrained["cleaned"] / untrained["noisy"] + 0.02
