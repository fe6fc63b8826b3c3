"""What release 0.2 stored of a training run still opens. It wrote every file in `version_2/`."""

import shutil
from pathlib import Path

import pytest
import torch
from cli_support import refusal, succeed
from train_support import last_checkpoint, summary

from ucn_torch import UnrolledPrecoder
from ucn_torch.channels import Rayleigh
from ucn_torch.cli.train import main

STORED = Path(__file__).with_name("version_2")


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.delattr(Rayleigh, "drop")  # so the drops can only be the dataset's


def test_an_interrupted_run_resumes_with_its_optimiser_and_its_dataset(tmp_path):
    folder, command = tmp_path / "interrupted", ("--config", "interrupted/config.yaml")
    before = last_checkpoint(folder)["ucn_torch"]["progress"]["validations"]
    assert "streams=1, not 2" in refusal(main, *command, "resume=true", "streams=2")
    assert "after step 3 of 4" in succeed(main, *command, "resume=true").out
    assert summary(folder)["validation"][:2] == before
    assert summary(folder).keys() >= summary(STORED / "finished").keys()
    assert (
        max(m["step"] for m in last_checkpoint(folder)["optimizer_states"][0]["state"].values())
        == 4
    )


def test_a_finished_run_keeps_its_weights_and_validations(tmp_path):
    succeed(main, "--config", "finished/config.yaml", "resume=true")
    folders = STORED / "finished", tmp_path / "finished"
    old, new = map(summary, folders)
    assert (old["validation"], old["best_step"]) == (new["validation"], new["best_step"])
    layers = (UnrolledPrecoder.from_pretrained(f / "best.safetensors") for f in folders)
    torch.testing.assert_close(*(layer.state_dict() for layer in layers), rtol=0, atol=0)
