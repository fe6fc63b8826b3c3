"""`method=custom`, with the example of docs/running.md."""

import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
from cli_support import refusal, succeed
from manual_support import blocks, text_of
from plot_support import curves
from run_support import (
    POWER,
    SMALL,
    from_file,
    random_channels,
    read_csv,
    result_of,
    run,
    true_rates,
)

from ucn_torch.cli.benchmark import main as benchmark
from ucn_torch.cli.main import gather
from ucn_torch.cli.run import main

(EXAMPLE,) = (code for code in blocks("docs/running.md", "python") if code.startswith("# mine.py"))
OTHERS = """
def in_numpy(problem, level):
    problem.channels.mul_(2)
    return Matched(level)(problem).numpy()

def everywhere(problem):
    return problem.channels.conj()

def not_finite(problem):
    return Matched()(problem) * float("nan")

def one_drop(problem):
    return Matched()(problem)[0]

def failing(problem):
    raise ValueError("no luck")
"""
CUSTOM = ("method=custom", "method.target=mine.Matched")


@pytest.fixture(autouse=True)
def users_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("mine.py").write_text(EXAMPLE + OTHERS)
    yield
    sys.modules.pop("mine", None)


@pytest.mark.parametrize("target", ["Matched", "in_numpy"])
def test_a_class_or_function_runs_with_its_options(tmp_path, target):
    channels = random_channels(2, 2, 3, 2)
    source = from_file("h.npy", "drop-bs-user-antenna", channels)
    method = ("method=custom", f"method.target=mine.{target}", "+method.level=0.5")
    result = run(tmp_path, *source, *method)
    norms = np.sqrt((abs(channels) ** 2).sum((2, 3), keepdims=True))
    expected = true_rates(channels, channels.conj() / norms * (0.5 * POWER) ** 0.5)
    assert result["sum_rate_per_drop"] == pytest.approx(expected.sum(1), rel=1e-4)


@pytest.mark.parametrize("page", ["docs/benchmark.md", "conf/benchmark.yaml"])
def test_the_benchmark_command_of_the_manual_and_of_help_runs(page):
    options = shlex.split(re.search(r"ucn-benchmark (.*mine\.Matched.*)", text_of(page))[1])
    succeed(benchmark, *options, *SMALL, "methods=[mrt]", "drops=1", "output_dir=out")
    assert "mine.Matched" in Path("out/benchmark.md").read_text(encoding="utf-8")


def test_it_sweeps_beside_ours_and_each_gets_its_own_options(tmp_path, figures):
    own = ("method.target=mine.Matched", "+method.level=0.5", "method.iterations=2")
    succeed(main, "-m", *SMALL, "method=custom,wmmse,mrt", *own, "output_dir=out")
    mine, wmmse, mrt = (result_of(tmp_path / "out" / job) for job in "012")
    assert mine["power_used_watts"] == pytest.approx(0.5 * POWER, rel=1e-4)
    assert wmmse["iterations"] == 2 and mrt["settings"]["method"] == {"name": "mrt"}
    assert list(curves(figures["gathered_cdf"].axes[0])) == ["mine.Matched", "MRT", "WMMSE"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("mine.Matched +method.level=3", "breaks the limit power"),
        ("mine.everywhere", "leaves its clusters"),
        ("mine.not_finite", "NaN"),
        ("mine.one_drop", "its leading axes are a batch"),
        ("mine.failing", "no luck; in "),
        ("mine.Matched +method.levle=1", "levle"),
        ("mine.Matchd", "has no Matchd; it defines Matched"),
        ("yours.Matched", "there is no yours.py"),
    ],
)
def test_what_cannot_be_run_or_sent_is_not_scored(options, cause):
    method = f"method=custom method.target={options}".split()
    assert cause in refusal(main, *SMALL, "drops=2", *method, "output_dir=out")
    assert not Path("out").exists()


def test_a_stored_run_never_imports_its_method(tmp_path):
    first = run(tmp_path / "out", *SMALL, *CUSTOM)
    del sys.modules["mine"]
    succeed(gather, "out")
    assert read_csv(tmp_path / "out/gathered.csv")[0]["method"] == "mine.Matched"
    stored = ("--config", "out/config.yaml")
    assert "a stored run cannot name code" in refusal(main, *stored)
    Path("out/multirun.yaml").write_text("hydra: {searchpath: ['pkg://mine']}")
    assert "a stored run cannot name code" in refusal(main, "--config", "out/multirun.yaml")
    assert "mine" not in sys.modules
    assert run(tmp_path / "again", *stored, CUSTOM[1])["sum_rate"] == first["sum_rate"]

    Path("mine.py").write_text(f"{EXAMPLE}# edited")
    assert "source_crc" in refusal(main, *SMALL, *CUSTOM, "resume=true", "output_dir=out")
