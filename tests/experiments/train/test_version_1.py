"""What the first release stored still opens. That release wrote every file in `version_1/`."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from cli_support import refusal, succeed
from train_support import SHORT, TINY, last_checkpoint, summary

from ucn_torch import Problem, UnrolledPrecoder, dbm_to_watts, select_clusters, sum_rate
from ucn_torch.channels import Rayleigh, UMa
from ucn_torch.cli.train import main
from ucn_torch.experiments.train.drops import SPLITS
from ucn_torch.solvers.core.cluster_blocks import cooperates_fully

STORED = Path(__file__).with_name("version_1")
# Sum rates on `channels.npy`, by weights and cluster size.
RATES = json.loads((STORED / "rates.json").read_text())
SMALL_UMA = ("channels=uma_small", *SHORT)


def rate(layer, cluster_size):
    channels = torch.from_numpy(np.load(STORED / "channels.npy"))
    serving = select_clusters(channels, int(cluster_size))
    problem = Problem(channels, power=dbm_to_watts(24), noise=dbm_to_watts(-104), serving=serving)
    return sum_rate(problem, layer(problem)).item()


def from_weights(mass):
    return UnrolledPrecoder.from_pretrained(STORED / f"{mass}.safetensors")


def from_pickle(mass):
    return torch.load(STORED / f"{mass}_layer.pt", weights_only=False)


def from_state_dict(mass):
    layer = UnrolledPrecoder(layers=2, mass=mass)
    layer.load_state_dict(torch.load(STORED / f"{mass}_state.pt"))
    return layer


@pytest.mark.parametrize("mass", ["identity", "curvature"])
@pytest.mark.parametrize("load", [from_weights, from_pickle, from_state_dict])
def test_a_stored_layer_gives_its_rates(mass, load, monkeypatch):
    layer = load(mass)
    assert all(rate(layer, size) > 0.999 * before for size, before in RATES[mass].items())
    # That release had blocks over clusters only under full cooperation. So the rates were:
    monkeypatch.setattr("ucn_torch.solvers.symplectic.forms.suits_cluster_blocks", cooperates_fully)
    assert {size: rate(layer, size) for size in RATES[mass]} == pytest.approx(RATES[mass], rel=1e-3)


def test_an_unpickled_layer_can_be_saved_again(tmp_path):
    from_pickle("curvature").save_pretrained(tmp_path / "again.safetensors")
    again = UnrolledPrecoder.from_pretrained(tmp_path / "again.safetensors")
    torch.testing.assert_close(again.state_dict(), from_weights("curvature").state_dict())


@pytest.mark.parametrize("name", ["uma-identity-10", "uma-curvature-5", "uma-curvature-10"])
def test_shipped_weights_keep_their_rates(name):
    layer = UnrolledPrecoder.from_pretrained(name)
    for size, before in RATES[name].items():
        assert rate(layer, size) > 0.999 * before


def test_an_interrupted_run_ends_as_the_unbroken_one_did(tmp_path, monkeypatch):
    # That release's start selected no users on this network.
    monkeypatch.setattr("ucn_torch.solvers.core.selection._CROWDED", torch.inf)
    folder = shutil.copytree(STORED / "interrupted", tmp_path / "run")
    before = last_checkpoint(folder)["ucn_torch"]["progress"]["validations"]
    assert "after step 4 of 7" in succeed(main, *TINY, "resume=true", f"output_dir={folder}").out
    assert summary(folder)["validation"][:2] == before
    resumed, unbroken = (
        UnrolledPrecoder.from_pretrained(path).state_dict()
        for path in (folder / "best.safetensors", STORED / "unbroken.safetensors")
    )
    torch.testing.assert_close(resumed, unbroken, rtol=0, atol=1e-3)


def test_an_interrupted_run_with_the_curvature_mass_goes_on_with_its_own_options(tmp_path):
    folder = shutil.copytree(STORED / "interrupted_uma", tmp_path / "run")
    command = ("channels=uma_small", *TINY[4:], "model.mass=curvature", f"output_dir={folder}")
    assert "channels.users=24, not 20" in refusal(
        main, *command, "resume=true", "channels.users=20"
    )
    assert "after step 4 of 7" in succeed(main, *command, "resume=true").out
    gains = [validation["gain"] for validation in summary(folder)["validation"]]
    assert len(gains) == 4 and gains[-1] > gains[0]


@pytest.mark.parametrize(
    ("name", "generator", "options"),
    [
        ("dataset", Rayleigh, TINY),
        ("uma_dataset", UMa, (*SMALL_UMA, *(f"data.{s}_drops=1" for s in SPLITS))),
    ],
)
def test_a_dataset_is_read_as_it_is(tmp_path, monkeypatch, name, generator, options):
    dataset = shutil.copytree(STORED / name, tmp_path / name)
    options = (*options, "training.steps=1")
    succeed(main, *options, f"output_dir={tmp_path / 'generated'}")
    monkeypatch.delattr(generator, "drop")
    succeed(main, *options, f"data.dataset_dir={dataset}", f"output_dir={tmp_path / 'stored'}")
    stored, generated = (summary(tmp_path / run)["test"] for run in ("stored", "generated"))
    assert stored["sum_rate"] == pytest.approx(generated["sum_rate"], rel=1e-3)
