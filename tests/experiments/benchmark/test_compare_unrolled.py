import json
import math

import pytest
import scipy.stats
from cli_support import refusal, succeed

from ucn_torch import (
    Precoder,
    Problem,
    SymplecticPrecoder,
    UnrolledPrecoder,
    dbm_to_watts,
    geometric_mean_rate,
    select_clusters,
    sum_rate,
)
from ucn_torch.channels import CellFree, Rayleigh
from ucn_torch.cli.compare_unrolled import main
from ucn_torch.experiments.benchmark import unrolled
from ucn_torch.experiments.benchmark.tuning import TunedConstants, tune_constants
from ucn_torch.experiments.benchmark.unrolled import paired_gain


def test_the_search_finds_a_distant_peak_on_a_slanted_ridge():
    def rate(constants):
        x, y = math.log(constants.step_size / 0.2), math.log(constants.damping / 0.5)
        return 100 - 4 * x**2 - (y - x) ** 2 + (constants.start == "mrt")

    found = tune_constants(rate, mass="identity", step_size=0.01, damping=8)
    assert found.start == "mrt"
    assert found.step_size == pytest.approx(0.2, rel=0.1)
    assert found.damping == pytest.approx(0.5, rel=0.25)


def test_a_start_that_is_behind_until_it_is_tuned_wins():
    def rate(constants):
        x = math.log(constants.step_size / 0.01)
        return {"rzf": 103 - 5 * (x - 1) ** 2, "local_rzf": 100 - x**2}.get(constants.start, 50)

    found = tune_constants(rate, mass="identity", step_size=0.01, damping=8)
    assert found.start == "rzf" and rate(found) > 102.9


def test_the_interval_is_students():
    gain = paired_gain([11, 26, 4.8], [10, 20, 4])
    expected = scipy.stats.ttest_1samp([0.1, 0.3, 0.2], 0).confidence_interval()
    assert (gain.mean - gain.half_width, gain.mean + gain.half_width) == pytest.approx(expected)


def test_the_command_reports_what_the_layers_give_and_resumes(tmp_path, monkeypatch):
    layer = UnrolledPrecoder(layers=2)
    layer.dynamics.data += 0.3
    layer.save_pretrained(tmp_path / "[mine]")
    command = ["channels=rayleigh", "channels.base_stations=2", "channels.users=6"]
    command += ["channels.antennas=3", "cases=[[30,1,4]]", "drops=2", "tuning_drops=1"]
    command += [f"checkpoints={tmp_path / '[mine]'}", f"output_dir={tmp_path / 'out'}"]
    printed = succeed(main, *command).out
    assert "[mine]" in printed
    (row,) = json.loads((tmp_path / "out/comparison.json").read_text())["rows"]
    channels = Rayleigh(base_stations=2, users=6, antennas=3).drop(1).channels[:, :4]
    problem = Problem(
        channels, power=1, noise=dbm_to_watts(-104), serving=select_clusters(channels, 1)
    )
    methods = {
        "unrolled": layer,
        "fixed": SymplecticPrecoder(iterations=2),
        "tuned": SymplecticPrecoder(iterations=2, adaptive=False, **row["constants"]),
    }
    for name, method in methods.items():
        expected = sum_rate(problem, method(problem)).item()
        assert row["rates"][name][1] == pytest.approx(expected, rel=1e-4)

    monkeypatch.setattr(Precoder, "solve", None)
    assert succeed(main, *command, "resume=true").out == printed
    assert "cannot resume" in refusal(main, *command, "resume=true", "noise_dbm=-90")
    assert "the network only 6" in refusal(main, *command, "resume=true", "cases=[[30,1,7]]")


def test_layers_that_are_given_estimates_are_scored_on_the_truth(tmp_path, monkeypatch):
    monkeypatch.setattr(
        unrolled, "tune_constants", lambda *_, **__: TunedConstants(1.0, 1.0, "auto")
    )
    layer = UnrolledPrecoder(layers=1, mass="curvature")
    layer.save_pretrained(tmp_path / "mine")
    sizes = {"access_points": 8, "users": 4, "pilots": 2, "side": 300}
    command = ["channels=cell_free", *(f"channels.{key}={value}" for key, value in sizes.items())]
    command += ["cases=[[auto,auto,all]]", "drops=2", "objective=proportional_fair"]
    command += [f"checkpoints={tmp_path / 'mine'}", f"output_dir={tmp_path}", "overwrite=true"]
    succeed(main, *command)
    (row,) = json.loads((tmp_path / "comparison.json").read_text())["rows"]
    drop = CellFree(**sizes).drop(1)
    levels = {"power": dbm_to_watts(23), "noise": dbm_to_watts(-94)}
    truth = Problem(drop.channels, **levels, serving=drop.serving, objective="proportional_fair")
    expected = geometric_mean_rate(truth, layer(truth.replace(**drop.estimates._asdict())))
    assert row["rates"]["unrolled"][1] == pytest.approx(expected.item(), rel=1e-4)

    solve = Precoder.solve

    def too_loud(self, problem, **options):
        found = solve(self, problem, **options)
        return found._replace(precoder=2 * found.precoder)

    monkeypatch.setattr(Precoder, "solve", too_loud)
    assert "breaks the limit power" in refusal(main, *command)
