"""The reproduce command, on its small preset."""

import csv
import json
import math
import shutil

import numpy as np
import pytest
import torch
from cli_support import call, refusal, succeed

from ucn_torch import (
    Problem,
    SymplecticPrecoder,
    UnrolledPrecoder,
    WMMSEPrecoder,
    dbm_to_watts,
    select_clusters,
    sum_rate,
)
from ucn_torch.channels import UMa
from ucn_torch.cli.reproduce import main
from ucn_torch.experiments.paper import figures, solver
from ucn_torch.experiments.paper.report import FIGURES

NETWORK = {"sites": 2, "sectors": 2, "users": 8, "rows": 2, "columns": 2, "radius": 600.0}
SMALL = ["preset=small", "iterations=3", "powers_dbm=[24]", "device=cpu"]
TINY = [*SMALL, *(f"channels.{key}={value}" for key, value in NETWORK.items())]


def rows(path, **wanted):
    with path.open() as file:
        return [row for row in csv.DictReader(file) if wanted.items() <= row.items()]


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def problem(size, seed=0):
    channels = UMa(**NETWORK).drop(seed).channels
    serving = select_clusters(channels, size)
    return Problem(channels, power=dbm_to_watts(24), noise=dbm_to_watts(-104), serving=serving)


def rate(layer, problem):
    return sum_rate(problem, layer(problem)).item()


def papers(iterations, **options):
    return SymplecticPrecoder(iterations=iterations, full_power=True, start="rzf", **options)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    succeed(main, *TINY, "drops=1", f"output_dir={folder}")
    return folder


@pytest.fixture
def undrawn(monkeypatch):
    """Drawing takes longer than solving."""
    monkeypatch.setattr("ucn_torch.experiments.paper.report.plot_chart", lambda *arguments: None)


def test_every_figure_comes_as_png_pdf_and_csv(whole):
    for name in FIGURES:
        assert (whole / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (whole / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        assert rows(whole / f"{name}.csv")
    assert not list(whole.glob(".*"))


def test_the_table_has_every_number_that_the_paper_states(whole):
    stated = "+29.3% +13.2% 18 42 37 52 67 +3.57% +6.86% +20.12% +3.97% 53 40 -15.1% +9.01%"
    table = (whole / "claims.md").read_text()
    for number in [*stated.split(), "+44.41%", "+86.6%", "+28.9%"]:
        assert f"| {number} |" in table


def test_the_headline_compares_the_papers_algorithm_with_the_real_wmmse(whole):
    ours, wmmse = (
        rate(papers(3), problem(4)),
        rate(WMMSEPrecoder(iterations=3, start="rzf"), problem(4)),
    )
    (claim,) = rows(whole / "claims.csv", figure="power", paper="+29.3%")
    assert float(claim["mean"]) == pytest.approx(100 * (ours / wmmse - 1), abs=1e-3)
    (point,) = rows(whole / "power.csv", curve="WMMSE")
    assert float(point["mean"]) == pytest.approx(wmmse, rel=1e-5)


def test_fixed_steps_are_in_watts(whole):
    layer = papers(5, adaptive=False, step_size=0.01 / math.sqrt(10**2.4 / 1000))
    (point,) = rows(whole / "steps.csv", curve="Fixed step 0.01", iteration="5")
    expected = layer.solve(problem(3)).trajectory[5].item()
    assert float(point["mean"]) == pytest.approx(expected, rel=1e-5)


def test_a_curve_shows_a_loss_of_rate_and_a_claim_takes_the_best_iterate(tmp_path, undrawn):
    succeed(main, *TINY, "drops=1", "figure=steps", "noise_dbm=-130", f"output_dir={tmp_path}")
    adaptive, fixed = (
        np.array([float(row["mean"]) for row in rows(tmp_path / "steps.csv", curve=curve)])
        for curve in ("Adaptive step", "Fixed step 0.04")
    )
    assert fixed[-1] < 0.99 * fixed.max()
    (claim,) = rows(tmp_path / "claims.csv", paper="+3.57%")
    assert float(claim["mean"]) == pytest.approx(100 * (adaptive.max() / fixed.max() - 1), abs=1e-3)


def test_no_cluster_size_is_judged_against_itself(tmp_path, undrawn):
    options = "drops=1", "figure=clusters", "cluster_size=all"
    succeed(main, *TINY, *options, f"output_dir={tmp_path}")
    table = (tmp_path / "claims.md").read_text()
    assert "size 4 over 1" in table and "size 4 over 4" not in table


def test_the_layout_lists_the_drops_clusters(whole):
    clusters = [row["serving_bs"].split() for row in rows(whole / "layout.csv", kind="user")]
    assert clusters == [[str(b) for b in np.flatnonzero(mask)] for mask in problem(3).serving.T]


def test_each_reading_changes_what_it_should_and_no_more(whole):
    chosen, *others = rows(whole / "study.csv")
    for row in others:
        changed = {key for key in row if row[key] != chosen[key]} - {"reading"}
        if row["reading"].startswith("WMMSE") and "RZF" not in row["reading"]:
            assert changed == {"wmmse"}
        else:
            assert {"rzf", "wmmse", "symplectic", "clustered"} <= changed
            assert ("from_random" in changed) == row["reading"].startswith("Sites")


@pytest.mark.parametrize(
    ("change", "reused"),
    [
        ("cluster_size=2", 4),
        ("powers_dbm=[20,24]", 4),
        ("iterations=4", 1),
        ("noise_dbm=-100", 0),
        ("channels.downtilt=5", 0),
        ("seed=1", 0),
        ("dtype=complex128", 0),
    ],
)
def test_only_solves_of_the_same_settings_are_reused(whole, tmp_path, undrawn, change, reused):
    shutil.copytree(whole / "cache", tmp_path / "cache")
    succeed(main, *TINY, "drops=1", "figure=power", change, f"output_dir={tmp_path}")
    assert summary(tmp_path)["reused"] == reused


def test_other_code_or_a_damaged_record_is_solved_again(tmp_path, undrawn, monkeypatch):
    command = [*TINY, "drops=1", "figure=power", f"output_dir={tmp_path}", "overwrite=true"]
    succeed(main, *command)
    next((tmp_path / "cache").iterdir()).write_text('{"rates": [1.0')
    succeed(main, *command)
    assert summary(tmp_path)["reused"] == 3
    monkeypatch.setattr(solver, "solver_digest", lambda: "other code")
    succeed(main, *command)
    assert summary(tmp_path)["reused"] == 0


def test_a_changed_checkpoint_is_timed_again(tmp_path, undrawn, monkeypatch):
    layer, path = UnrolledPrecoder(layers=2), tmp_path / "weights.safetensors"
    monkeypatch.setattr(figures, "CHECKPOINTS", (str(path),))
    for _ in range(2):
        path.unlink(missing_ok=True)
        with torch.no_grad():
            next(layer.parameters()).add_(0.1)
        layer.save_pretrained(path)
        options = "drops=1", "figure=time", "cluster_size=all", "overwrite=true"
        succeed(main, *TINY, *options, f"output_dir={tmp_path}")
    assert summary(tmp_path)["solves"] - summary(tmp_path)["reused"] == 1


def test_the_same_command_goes_on_after_an_interruption(tmp_path, undrawn, monkeypatch):
    monkeypatch.chdir(tmp_path)
    measure, calls = solver._measure, []

    def interrupted_once(*arguments):
        calls.append(arguments)
        if len(calls) == 6:
            raise KeyboardInterrupt
        return measure(*arguments)

    monkeypatch.setattr(solver, "_measure", interrupted_once)
    stopped = call(main, *TINY, "figure=power")
    assert stopped.code == 130 and "5 of 8 solves kept" in stopped.err
    assert "8 of 8 solves, 5 reused" in succeed(main, *TINY, "figure=power").out
    (path,) = tmp_path.glob("outputs/reproduce/*/power.csv")
    (point,) = rows(path, curve="Symplectic, RZF start")
    rates = [rate(papers(3), problem(4, seed)) for seed in (0, 1_000_003)]
    found = [float(point[key]) for key in ("drop_0", "drop_1", "mean", "min", "max")]
    assert found == pytest.approx([*rates, np.mean(rates), min(rates), max(rates)], rel=1e-5)


@pytest.mark.parametrize("figure", ["power", "time"])
def test_an_infeasible_result_is_never_scored(figure, tmp_path, monkeypatch):
    solve = WMMSEPrecoder.solve

    def too_loud(self, problem, **options):
        found = solve(self, problem, **options)
        return found._replace(precoder=1.01 * found.precoder)

    monkeypatch.setattr(WMMSEPrecoder, "solve", too_loud)
    outcome = call(main, *TINY, "drops=1", f"figure={figure}", f"output_dir={tmp_path}")
    assert outcome.code == 1 and "breaks the limit power" in outcome.err


def test_results_are_replaced_only_when_asked_and_then_all(whole, tmp_path, undrawn):
    folder = shutil.copytree(whole, tmp_path / "copy")
    command = [*TINY, "drops=1", "figure=power", f"output_dir={folder}"]
    assert "overwrite=true" in refusal(main, *command)
    assert (folder / "steps.png").exists()
    succeed(main, *command, "overwrite=true")
    assert not (folder / "steps.png").exists()


def test_files_are_told_apart_by_their_content(whole, tmp_path, undrawn):
    path, folder = tmp_path / "drop.npy", tmp_path / "out"
    command = [*SMALL, "channels=file", f"channels.path={path}", "channels.axes=bs-user-antenna"]
    command += [f"output_dir={folder}", "overwrite=true"]
    for seed in (5, 0):
        np.save(path, problem(4, seed).channels.numpy())
        succeed(main, *command, "figure=[power,readings]")
    assert rows(folder / "power.csv") == rows(whole / "power.csv")
    assert "Sites" not in (folder / "study.md").read_text()
    assert "needs positions" in refusal(main, *command, "figure=layout")
    np.save(path, np.zeros((4, 8, 4), complex))
    assert "channels zero" in call(main, *command, "figure=power").err


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("figure=powr", "figure must be one of layout, power"),
        ("cluster_size=5", "larger than the network"),
        ("powers_dbm=[]", "at least one power"),
        ("long_iterations=50", "long_iterations must be at least 100"),
        ("site_distances=[0]", "site_distances must be above 0"),
        ("drops=0", "drops must be at least 1"),
        ("channels.rx_antennas=2", "the paper's users have one antenna"),
    ],
)
def test_a_wrong_option_gets_one_line_and_writes_nothing(tmp_path, option, message):
    assert message in refusal(main, *TINY, option, f"output_dir={tmp_path / 'out'}")
    assert not (tmp_path / "out").exists()
