"""The benchmark on chosen clusters, and its cases of links and power, on tiny networks."""

import json

import pytest
from cli_support import succeed
from run_support import SMALL

from ucn_torch.cli.main import benchmark
from ucn_torch.experiments.benchmark.cases import clusters, max_min
from ucn_torch.experiments.benchmark.workload import cell_free

TINY = cell_free(2, access_points=8, antennas=2, users=5, side=250.0)


def measured(folder, *options):
    printed = succeed(benchmark, *SMALL, "drops=2", *options, f"output_dir={folder}")
    return json.loads((folder / "benchmark.json").read_text()), printed.out


@pytest.mark.slow
def test_methods_are_timed_on_chosen_clusters(tmp_path):
    options = ("methods=[symplectic_curvature]", "options.symplectic_curvature.iterations=20")
    plain, _ = measured(tmp_path / "plain", *options, "cluster_size=2")
    chosen, printed = measured(
        tmp_path / "chosen", *options, "cluster_size=2", "clusters=optimized"
    )
    assert chosen["methods"][0]["objective"] > plain["methods"][0]["objective"]
    assert chosen["case"] == plain["case"]
    assert len(chosen["cluster_seconds"]) == 2 and "cluster_seconds" not in plain
    assert "Choosing a drop's clusters took" in printed


def test_the_cases_compare_with_the_strongest_bss_and_with_cone_programs(tmp_path, monkeypatch):
    monkeypatch.setattr(clusters, "_BUDGETS", [(TINY, "mean_size", "proportional_fair")])
    for name, value in {"_NETWORK": TINY, "_DROPS": 2, "SHORT_REPEATS": 1}.items():
        monkeypatch.setattr(max_min, name, value)
    record, _ = measured(tmp_path, "targets=[clusters,min_power]")
    gain, time, speed_up, power, bound = record["targets"]
    assert gain["value"] > 0 and min(gain["details"]["gains"]) >= 0
    assert time["value"] == time["details"]["seconds"] / time["details"]["solve_seconds"]
    assert speed_up["value"] == speed_up["details"]["cone_seconds"] / speed_up["details"]["seconds"]
    assert 0.999 < bound["value"] < 1 < power["value"] < 1.001
