"""The layers that release 0.2 stored still give their rates. It wrote the files in `version_2/`."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

from ucn_torch import Problem, UnrolledPrecoder, dbm_to_watts, select_clusters, sum_rate

STORED = Path(__file__).with_name("version_2")
# Sum rates on `channels.npy`, by cluster size.
RATES = json.loads((STORED / "rates.json").read_text())

pytestmark = pytest.mark.filterwarnings("error")


def from_weights():
    return UnrolledPrecoder.from_pretrained(STORED / "corrected.safetensors")


def from_pickle():
    return torch.load(STORED / "corrected_layer.pt", weights_only=False)


def from_state_dict():
    layer = UnrolledPrecoder(layers=2, mass="curvature", corrections=True, width=3, rounds=2)
    layer.load_state_dict(torch.load(STORED / "corrected_state.pt"))
    return layer


@pytest.mark.parametrize("load", [from_weights, from_pickle, from_state_dict])
def test_a_stored_layer_gives_its_rates_and_can_be_saved_again(load, tmp_path):
    load().save_pretrained(tmp_path / "again.safetensors")
    channels = torch.from_numpy(np.load(STORED / "channels.npy"))
    levels = {"power": dbm_to_watts(24), "noise": dbm_to_watts(-104)}
    for layer in (load(), UnrolledPrecoder.from_pretrained(tmp_path / "again.safetensors")):
        assert layer.training_range is None and not layer.crowded
        for size, before in RATES.items():
            problem = Problem(channels, serving=select_clusters(channels, int(size)), **levels)
            assert sum_rate(problem, layer(problem)).item() == pytest.approx(before, rel=2e-3)
