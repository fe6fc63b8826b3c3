"""Sweeps on Hydra's launchers, and gathering them."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cli_support import call, refusal, succeed
from run_support import SMALL, from_file, random_channels, read_csv, result_of, run, watch_batches

from ucn_torch.cli.gather import main as gather
from ucn_torch.cli.run import main

SCRIPTS = Path(__file__).parents[3] / "scripts"
SWEEP = (*SMALL, "method=mrt,wmmse", "--multirun", "power_dbm=10,24", "seed=0,1", "drops=2")


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep") / "balayage d'été"
    succeed(main, *SWEEP, f"output_dir={folder}")
    return folder


def copy_run(source, target, change):
    target.mkdir()
    result = result_of(source)
    change(result)
    (target / "result.json").write_text(json.dumps(result))


def test_gather_pools_the_drops_of_all_seeds(sweep, tmp_path, rendering):
    printed = succeed(gather, sweep, "--output-dir", tmp_path)
    rows = read_csv(tmp_path / "gathered.csv")
    assert list(rows[0])[:4] == ["method", "power_dbm", "runs", "drops"]
    assert [(row["method"], row["power_dbm"]) for row in rows] == [
        (method, power) for method in ("mrt", "wmmse") for power in ("10", "24")
    ]
    for index, row in enumerate(rows):
        rates = np.concatenate([np.load(sweep / f"{2 * index + s}/sum_rates.npy") for s in (0, 1)])
        assert len(set(rates)) == int(row["drops"]) == 4
        assert float(row["sum_rate"]) == pytest.approx(rates.mean())
        # Student's t for three degrees of freedom, from tables.
        assert float(row["sum_rate_ci95"]) == pytest.approx(3.182 * rates.std(ddof=1) / 2, rel=1e-3)
        assert f"{rates.mean():.3f}" in printed.out
    assert len(read_csv(tmp_path / "gathered_runs.csv")) == 8
    assert (tmp_path / "gathered.pdf").read_bytes().startswith(b"%PDF")
    assert not printed.err


def test_a_failed_job_fails_the_sweep_but_not_its_other_jobs(tmp_path, monkeypatch):
    options = (*SMALL, "method=mrt", "--multirun", f"output_dir={tmp_path}")
    failed = call(main, *options, "cluster_size=9,2")
    assert failed.code == 1
    assert "job 0: cluster_size=9 is larger" in failed.err and "Traceback" not in failed.err
    (warning,) = succeed(gather, tmp_path).err.splitlines()
    assert warning.endswith(f"left out: {tmp_path / '0'}")

    batches = watch_batches(monkeypatch)
    succeed(main, *options, "cluster_size=1,2", "resume=true")
    assert len(batches) == 1
    assert [result_of(tmp_path / job)["mean_cluster_size"] for job in "01"] == [1, 2]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plugin", "options"),
    [
        ("hydra_joblib_launcher", ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]),
        ("hydra_submitit_launcher", ["hydra/launcher=submitit_local"]),
    ],
)
def test_launchers_give_the_local_results(sweep, tmp_path, plugin, options):
    pytest.importorskip(f"hydra_plugins.{plugin}")
    command = [sys.executable, SCRIPTS / "run.py", "--multirun", *SMALL, *options, "method=mrt"]
    command += ["power_dbm=10", "seed=0,1", "drops=2", "output_dir=à part"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    for job in "01":
        rates = result_of(tmp_path / "à part" / job)["sum_rate_per_drop"]
        assert rates == pytest.approx(result_of(sweep / job)["sum_rate_per_drop"], rel=1e-5)


def test_gather_counts_a_stored_drop_once_and_keeps_text_as_text(tmp_path, monkeypatch, rendering):
    monkeypatch.chdir(tmp_path)
    name = r"=SUM($\a$).npy"
    source = from_file(name, "drop-bs-user-antenna", random_channels(2, 2, 3, 2))
    run(tmp_path / "a", *source, "method=mrt")
    copy_run(tmp_path / "a", tmp_path / "b", lambda result: result["settings"].update(seed=1))
    copy_run(
        tmp_path / "a",
        tmp_path / "c",
        lambda result: result["settings"]["channels"].update(path="z"),
    )
    succeed(gather, ".", "--x", "channels.path")
    first, _ = read_csv(tmp_path / "gathered.csv")
    assert (first["channels.path"], first["runs"], first["drops"]) == (f"'{name}", "2", "2")


def test_gather_refuses_what_it_cannot_read(sweep, tmp_path):
    assert "required" in refusal(gather)
    assert "not a folder" in refusal(gather, tmp_path / "missing")
    assert "no finished run" in refusal(gather, tmp_path)
    assert "(method, power_dbm)" in refusal(gather, sweep, "--x", "power")
    copy_run(sweep / "0", tmp_path / "new", lambda result: result.update(format_version=4))
    assert "format version 4" in refusal(gather, tmp_path)
    (tmp_path / "new/result.json").write_text("{")
    assert "damaged" in refusal(gather, tmp_path)
    assert len(list(tmp_path.iterdir())) == 1
