"""What the benchmark computes and writes. No test here depends on how fast anything is."""

import csv
import json
import math
import sys

import pytest
import torch
from cli_support import refusal, succeed
from run_support import SMALL, result_of, run
from solver_support import assert_feasible, assert_near, gaussian, random_problem, true_rate

from ucn_torch import Problem, RZFPrecoder, WMMSEPrecoder
from ucn_torch.cli.benchmark import main
from ucn_torch.experiments.benchmark import timing
from ucn_torch.experiments.benchmark.comparison import MethodComparison, Score
from ucn_torch.experiments.benchmark.memory import footprint, peak_tensor_bytes
from ucn_torch.experiments.benchmark.methods import all_names
from ucn_torch.experiments.benchmark.timing import Curve
from ucn_torch.experiments.tables import Table
from ucn_torch.precoders.torch_optimisers import AdamPrecoder, LBFGSPrecoder

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads the memory from /proc")


def record_of(folder):
    return json.loads((folder / "benchmark.json").read_text())


def test_a_point_of_a_curve_includes_the_set_up_and_writing_the_result(monkeypatch):
    readings = iter([100.0, 103.0, 104.0, 105.0, 105.5])
    monkeypatch.setattr(timing, "clock", lambda device: next(readings))
    problem = random_problem(3, 5, 4)
    curve = timing.time_curve(WMMSEPrecoder(iterations=3), problem)
    assert curve.seconds == [3.5, 4.5, 5.5]
    for count, rate in enumerate(curve.rates, 1):
        stopped_there = WMMSEPrecoder(iterations=count)(problem)
        assert rate == pytest.approx(true_rate(problem, stopped_there).item())


def test_the_clock_waits_for_a_gpu(monkeypatch):
    waited = []
    monkeypatch.setattr(torch.cuda, "synchronize", waited.append)
    for name in ("cpu", "cuda:1"):
        timing.clock(torch.device(name))
    assert waited == [torch.device("cuda:1")]


def test_the_speed_up_is_a_geometric_mean_of_the_first_times_at_wmmses_rate():
    layers = dict.fromkeys(("wmmse", "fast", "patchy"), RZFPrecoder())
    comparison = MethodComparison(layers, peak_bytes=dict.fromkeys(layers, 0))
    # WMMSE is at its final rate after 8 seconds; what it spends after that does not count.
    wmmse = Curve([4, 8, 16], [9, 10, 10])
    comparison.drops = [
        {"wmmse": wmmse, "fast": Curve([1, 2], [10, 12]), "patchy": Curve([1], [11])},
        {"wmmse": wmmse, "fast": Curve([1, 4], [9, 10]), "patchy": Curve([1], [9.9])},
    ]
    comparison.scores = [dict.fromkeys(layers, Score(0, 0))] * 2
    _, fast, patchy = comparison.summaries()
    assert fast.speed_up == pytest.approx(4) and fast.share_of_wmmse == pytest.approx(1.1)
    assert patchy.speed_up is None and patchy.drops_reaching_wmmse == 1


def test_peak_memory_counts_the_tensors_held_at_once(device):
    def two_at_a_time():
        for _ in range(3):
            torch.zeros(2**18, device=device).clone()

    assert peak_tensor_bytes(two_at_a_time, device) == pytest.approx(2 * 2**20, rel=0.01)


@pytest.mark.slow
@on_linux
def test_a_footprint_holds_the_channels_and_the_precoder():
    channels = gaussian(4, 64, 4096)
    used = footprint("mrt", Problem(channels, power=1, noise=1))
    assert used.peak - used.imports >= 2 * channels.nbytes


@pytest.mark.parametrize("kind", [AdamPrecoder, LBFGSPrecoder])
def test_the_autograd_baselines_find_one_users_optimum(kind, device):
    channels = gaussian(3, 1, 4, device=device)
    problem = Problem(channels, power=2, noise=1)
    solution = kind(iterations=150).solve(problem, start=gaussian(3, 1, 4, seed=1, device=device))
    assert_feasible(problem, solution.precoder)
    best = math.log2(1 + 2 * channels.norm(dim=-1).sum().item() ** 2)
    assert true_rate(problem, solution.precoder).item() == pytest.approx(best, rel=1e-4)
    assert_near(solution.history[-1], true_rate(problem, solution.precoder), 1e-10)


@pytest.mark.slow
def test_the_command_times_every_method_on_the_drops_that_a_run_solves(tmp_path):
    short = [f"options.{name}.iterations=4" for name in ("symplectic", "gd", "nagd", "rcg")]
    short += [f"+options.{name}.iterations=4" for name in ("adam", "lbfgs", "wmmse")]
    printed = succeed(main, *SMALL, *short, "drops=1", f"output_dir={tmp_path}/timed").out
    record = record_of(tmp_path / "timed")
    assert record["format_version"] == 2 and record["complete"]
    with (tmp_path / "timed" / "benchmark.csv").open(newline="") as file:
        rows = {row["method"]: row for row in csv.DictReader(file)}
    assert list(rows) == all_names() and all(name in printed for name in rows)
    assert all(float(row["peak_megabytes"]) > 0 for row in rows.values())
    assert (tmp_path / "timed" / "benchmark.png").read_bytes().startswith(b"\x89PNG")

    run(tmp_path / "run", *SMALL, "method=wmmse", "method.iterations=4")
    expected = result_of(tmp_path / "run")["sum_rate"]
    assert float(rows["wmmse"]["sum_rate"]) == pytest.approx(expected, rel=1e-4)
    assert "overwrite" in refusal(main, *SMALL, f"output_dir={tmp_path}/timed")


@pytest.fixture
def undrawn(monkeypatch):
    """Drawing takes longer than solving."""
    monkeypatch.setattr("ucn_torch.experiments.benchmark.task.plot_record", lambda *arguments: None)


def test_a_cell_free_benchmark_poses_and_scores_the_problem_of_a_run(tmp_path, undrawn):
    network = ["channels=cell_free", "channels.access_points=8", "channels.users=4", "drops=1"]
    network += ["channels.side=300", "channels.pilots=2", "channels.rx_antennas=2", "streams=1"]
    network += ["objective=proportional_fair", "method=wmmse", "method.iterations=3"]
    printed = succeed(main, *network, "methods=[]", f"output_dir={tmp_path}/timed").out
    assert "Geometric mean rate" in printed and "On the true channels" in printed
    (row,), result = record_of(tmp_path / "timed")["methods"], run(tmp_path / "run", *network)
    assert row["sum_rate"] == pytest.approx(result["sum_rate"], rel=1e-4)
    assert row["true_objective"] == pytest.approx(result["geometric_mean_rate"], rel=1e-4)
    assert row["objective"] != pytest.approx(row["true_objective"], rel=1e-3)


def test_all_leaves_out_a_method_that_does_not_support_the_problem(tmp_path, undrawn, monkeypatch):
    monkeypatch.setattr(
        "ucn_torch.experiments.benchmark.task.all_names", lambda **_: ["adam", "mrt"]
    )
    command = [*SMALL, "drops=1", "antenna_power_dbm=15", f"output_dir={tmp_path}"]
    assert "does not support antenna_power" in refusal(main, *command, "methods=[adam,mrt]")
    assert "Left out adam" in succeed(main, *command).out
    assert [row["method"] for row in record_of(tmp_path)["methods"]] == ["mrt"]


def test_fair_can_be_listed_and_designs_as_in_a_run(tmp_path, undrawn):
    listed = "methods=[fair,symplectic_curvature]", "+options.fair.iterations=20"
    succeed(main, *SMALL, "drops=1", *listed, f"output_dir={tmp_path}/timed")
    fair, default = (row["sum_rate"] for row in record_of(tmp_path / "timed")["methods"])
    assert fair == pytest.approx(run(tmp_path / "run", *SMALL, "method=fair")["sum_rate"], rel=1e-4)
    assert fair < (1 - 2e-4) * default


OWN_CODE = """
from ucn_torch import MRTPrecoder

def scaled(problem, level):
    return level * MRTPrecoder()(problem)

def everywhere(problem):
    return MRTPrecoder()(problem.replace(serving=None))
"""


def test_a_users_method_is_timed_with_its_options_and_checked(tmp_path, undrawn, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "benchmarked.py").write_text(OWN_CODE)
    command = [*SMALL, "drops=1", "output_dir=out", "overwrite=true", "method=custom"]
    scaled = [*command, "method.target=benchmarked.scaled"]
    second = ["+options.full.target=benchmarked.scaled", "+options.full.level=1"]
    succeed(main, *scaled, "+method.level=0.5", "methods=[mrt,full]", *second)
    rates = {row["method"]: row["sum_rate"] for row in record_of(tmp_path / "out")["methods"]}
    assert rates["benchmarked.scaled"] < rates["mrt"] == pytest.approx(rates["full"])
    assert "cannot name code" in refusal(main, "--config", "out/config.yaml")

    assert "breaks the limit power" in refusal(main, *scaled, "+method.level=1.1", "methods=mrt")
    line = refusal(main, *command, "method.target=benchmarked.everywhere", "methods=mrt")
    assert "leaves its clusters" in line and "benchmarked.everywhere" in line


@pytest.mark.parametrize(("factor", "points"), [(1.005, 3), (0.5, 1)])
def test_a_curve_never_claims_more_than_the_precoder_achieves(factor, points):
    class Misreporting(WMMSEPrecoder):
        def solve(self, problem, **options):
            found = super().solve(problem, **options)
            return found._replace(history=factor * found.history)

    problem, layer = random_problem(3, 5, 4), Misreporting(iterations=3)
    rates = timing.time_curve(layer, problem).rates
    assert len(rates) == points
    assert rates[-1] == pytest.approx(true_rate(problem, layer(problem)).item())


def test_a_name_stays_text_in_markdown():
    table = Table(["Method", "Rate"], [["a|`b`\n<i>", "1"]], of_names=True)
    assert table.markdown().splitlines()[2] == r"| `` a\|`b` <i> `` | 1 |"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["methods=[wmse]"], "wmse"),
        (["+options.adam.rate=1"], "learning_rate"),
        (["targets=speed"], "time_to_rate"),
        (["targets=all", "power_dbm=30"], "power_dbm"),
        (["targets=all", "objective=proportional_fair"], "objective"),
        (["targets=all", "channels.rx_antennas=2"], "one antenna"),
        (["methods=[mine.Matched]"], "method=custom"),
        (["+method.target=mine.Matched"], "method=custom"),
        (["show=nowhere"], "does not exist"),
        (["repeats=0"], "repeats"),
    ],
)
def test_wrong_options_get_one_line(arguments, cause, tmp_path):
    assert cause in refusal(main, *SMALL, *arguments, f"output_dir={tmp_path}")
