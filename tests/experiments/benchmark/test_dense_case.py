"""The case of the models for crowded networks, on a tiny network."""

import json

import pytest
import torch
from cli_support import succeed

from ucn_torch import Problem, SymplecticPrecoder, UnrolledPrecoder, select_clusters, sum_rate
from ucn_torch.cli.main import benchmark
from ucn_torch.experiments.benchmark.cases import dense
from ucn_torch.experiments.drops import drop_seed

MODEL = "dense-curvature-5"
ROOM = dense._rayleigh(4, 15, base_stations=8, antennas=1, users=9)


def test_the_fixed_mode_is_timed_with_the_fewest_iterations_for_the_models_rate(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(dense, "_NETWORKS", [(MODEL, ROOM)])
    monkeypatch.setattr(dense, "_DROPS_FACTOR", 2)
    monkeypatch.setattr(dense, "solve_timer", lambda layer, _: lambda: float(layer.iterations))
    options = "targets=[dense_models]", "drops=1", "device=cpu", "dtype=complex128"
    succeed(benchmark, *options, f"output_dir={tmp_path}")
    cells = json.loads((tmp_path / "benchmark.json").read_text())["targets"]
    model, as_deep, depth, speed_up = (cell["value"] for cell in cells)

    channels = torch.stack(
        [ROOM.generator.drop(drop_seed(0, n)).channels for n in (0, 1)]
    ).cdouble()
    problem = Problem(channels, power=10**1.5, noise=1.0, serving=select_clusters(channels, 4))

    @torch.no_grad()
    def rate(layer):
        return sum_rate(problem, layer(problem)).mean().item()

    def fixed(iterations):
        return rate(SymplecticPrecoder(mass="curvature", iterations=iterations))

    trained = rate(UnrolledPrecoder.from_pretrained(MODEL))
    assert model / as_deep == pytest.approx(trained / fixed(5), rel=1e-6)
    assert fixed(dense._DEPTHS[dense._DEPTHS.index(depth) - 1]) < trained <= fixed(depth)
    assert speed_up == pytest.approx(depth / 5)
