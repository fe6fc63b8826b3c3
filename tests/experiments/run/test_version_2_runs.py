"""Runs that release 0.2 stored, without their plots: they open, gather and resume whole."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from cli_support import refusal, succeed
from run_support import read_csv, result_of, run, watch_batches

from ucn_torch.cli.main import gather
from ucn_torch.cli.run import main

# Estimates over fading draws with fairness; and a file with streams, limits and warm starts.
both = pytest.mark.parametrize("name", ["draws", "file"])


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).with_name("version_2"), tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@both
def test_a_finished_run_shows_its_table_and_is_left_as_it_is(name, monkeypatch):
    folder = Path("finished", name)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    batches = watch_batches(monkeypatch)
    command = "--config", folder / "config.yaml", "resume=true"
    assert f"{result_of(folder)['sum_rate']:.3f}" in succeed(main, *command).out
    assert not batches
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
    assert "seed=0, not 1" in refusal(main, *command, "seed=1")


@pytest.mark.parametrize(("name", "done"), [("draws", 5), ("file", 2)])
def test_an_interrupted_run_keeps_its_rates_and_solves_the_rest(name, done, monkeypatch):
    folder, batches = Path("interrupted", name), watch_batches(monkeypatch)
    result = run(folder, "--config", f"finished/{name}/config.yaml", "resume=true")
    assert sum(drops * subcarriers for drops, subcarriers in batches) == 6 - done
    rates, unbroken = (
        np.load(f / "sum_rates.npy").ravel() for f in (folder, Path("finished", name))
    )
    np.testing.assert_allclose(rates[:done], unbroken[:done], rtol=1e-4)
    assert (rates[done:] > 0.9 * unbroken[done:]).all()
    assert result["sum_rate"] == pytest.approx(rates.mean())
    assert result.keys() >= result_of(Path("finished", name)).keys()


@both
def test_an_old_and_a_new_run_are_pooled(name):
    folder = Path("finished", name)
    run(folder / "new", "--config", folder / "config.yaml", "seed=1", "method.seed=1")
    succeed(gather, folder)
    (row,) = read_csv(folder / "gathered.csv")
    assert list(row)[:2] == ["method", "runs"] and row["runs"] == "2"
