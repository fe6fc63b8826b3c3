"""Runs that release 0.1 stored, without their plots: they open, gather and resume whole."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from cli_support import refusal, succeed
from run_support import from_file, read_csv, result_of, run, true_rates, watch_batches

from ucn_torch.channels import UMa
from ucn_torch.cli.main import gather
from ucn_torch.cli.run import main
from ucn_torch.experiments.drops import drop_seed

SIZES = {"sites": 1, "users": 4, "rows": 1, "columns": 2, "radius": 200}
UMA = (*(f"channels.{key}={value}" for key, value in SIZES.items()), "drops=3")
FILE = from_file("h.npy", "drop-subcarrier-bs-user-antenna")


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).with_name("version_1"), tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("folder", "options"),
    [("finished/symplectic_curvature", UMA), ("finished_file", (*FILE, "method=mrt"))],
)
def test_a_finished_run_shows_its_table_and_is_left_as_it_is(folder, options, monkeypatch):
    before = {path: path.read_bytes() for path in Path(folder).iterdir()}
    batches = watch_batches(monkeypatch)
    shown = succeed(main, *options, "resume=true", f"output_dir={folder}")
    assert f"{result_of(Path(folder))['sum_rate']:.3f}" in shown.out
    assert not batches and not shown.err
    assert {path: path.read_bytes() for path in Path(folder).iterdir()} == before
    changed = refusal(
        main, *options, "objective=proportional_fair", "resume=true", f"output_dir={folder}"
    )
    assert "objective=sum_rate" in changed


def test_its_config_runs_again(tmp_path):
    old = result_of(tmp_path / "finished/rzf")
    new = run(tmp_path / "again", "--config", "finished/rzf/config.yaml")
    assert new["sum_rate_per_drop"] == pytest.approx(old["sum_rate_per_drop"], rel=1e-4)


def test_old_and_new_runs_gather_together(tmp_path):
    run(tmp_path / "finished/new", *UMA, "method=rzf", "seed=1")
    succeed(gather, "finished")
    rzf, curvature = read_csv(tmp_path / "finished/gathered.csv")
    assert list(rzf)[:3] == ["method", "runs", "drops"]
    assert (rzf["runs"], rzf["drops"], curvature["drops"]) == ("2", "6", "3")
    rates = np.load("finished/symplectic_curvature/user_rates.npy")
    assert float(curvature["geometric_mean_rate"]) == pytest.approx(
        (rates.prod(1, float) ** 0.25).mean()
    )
    pair = read_csv(tmp_path / "finished/gathered_pairs.csv")[0]
    gap = np.load("finished/rzf/sum_rates.npy") - rates.sum(1)
    assert float(pair["sum_rate_difference"]) == pytest.approx(gap.mean(), rel=1e-5)


@pytest.mark.parametrize(
    ("folder", "options", "left"),
    [
        ("interrupted", UMA, 1),
        ("interrupted_warm", (*FILE, "method=wmmse", "method.iterations=5", "warm_start=true"), 4),
    ],
)
def test_an_interrupted_run_goes_on(tmp_path, monkeypatch, folder, options, left):
    kept = np.load(f"{folder}/unfinished/precoder.npy")
    batches = watch_batches(monkeypatch)
    result = run(tmp_path / folder, *options, "resume=true")
    assert sum(drops * subcarriers for drops, subcarriers in batches) == left
    precoder = np.load(f"{folder}/precoder.npy")
    assert (precoder[: len(kept)] == kept).all()
    generated = [UMa(**SIZES).drop(drop_seed(0, index)).channels for index in range(3)]
    rates = true_rates(np.stack(generated) if options is UMA else np.load("h.npy"), precoder)
    np.testing.assert_allclose(np.load(f"{folder}/user_rates.npy"), rates, atol=1e-4)
    assert result["sum_rate"] == pytest.approx(rates.sum(-1).mean(), rel=1e-5)
    assert result["history"][-1] == pytest.approx(result["sum_rate"], rel=1e-4)
    assert len(result["least_user_rate_per_drop"]) == 3 and not result["unreachable_users"]
