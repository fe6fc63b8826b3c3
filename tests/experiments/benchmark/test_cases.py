"""The cases, on tiny networks. No test here depends on how fast anything is."""

import itertools
import json
import math
import re
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from cli_support import succeed
from run_support import SMALL
from solver_support import assert_feasible, assert_near, gaussian, random_problem, true_rate

from ucn_torch import Problem, SymplecticPrecoder, UnrolledPrecoder, WMMSEPrecoder
from ucn_torch._support.resources import resource_folder
from ucn_torch.channels import CellFree, Rayleigh
from ucn_torch.cli.main import benchmark
from ucn_torch.experiments.benchmark.cases import (
    ablations,
    cell_free,
    gradients,
    max_min,
    measures,
    native,
    paper,
    samples,
    shapes,
    trained,
)
from ucn_torch.experiments.benchmark.greedy import GreedyZeroForcing
from ucn_torch.experiments.benchmark.memory import Footprint
from ucn_torch.experiments.benchmark.targets import CASES
from ucn_torch.experiments.benchmark.timing import time_curve
from ucn_torch.experiments.benchmark.workload import Scenario
from ucn_torch.solvers.kernels import path_for
from ucn_torch.solvers.symplectic.cluster_mass import ClusterMass
from ucn_torch.solvers.symplectic.link_mass import LinkMass

TINY = Scenario(Rayleigh(base_stations=2, users=3, antennas=2), 2)
TWO_ANTENNAS = Scenario(Rayleigh(base_stations=2, users=2, antennas=2, rx_antennas=2), 1)
SHRUNK = {
    samples: {"_BAND": TINY._replace(generator=replace(TINY.generator, subcarriers=4))}
    | {"_ESTIMATED": CellFree(access_points=6, antennas=2, users=4, side=300, pilots=2)}
    | {"_DRAWS": 3, "_DRAW_COUNTS": (2, 60), "_FRESH_DRAWS": 60, "_DESIGN_COUNTS": (1, 4)},
    paper: {"_BUDGETS": (6,)},
    measures: {"SHORT_REPEATS": 1, "_LONG_RUN": 10, "_MATMUL_SIZE": 32},
    cell_free: {"_SHAPES": [TINY], "CELL_FREE": TINY, "LARGE_CELL_FREE": TINY},
    shapes: {"_BATCH": 2, "_ARRAY_SIZES": (16, 2), "_CROWD_SNRS_DB": [20], "_CROWD_DRAWS": 2}
    | {"_CROWDS": [(1, 6, 2), (2, 6, 1)], "PAPER": TINY, "_CONVERGED": 10}
    | {"_TWO_ANTENNAS": TWO_ANTENNAS, "SEVEN_CELLS": TWO_ANTENNAS},
    ablations: {"_SCENARIOS": [TINY], "_CROSSING": [TINY], "_FORM_BUDGETS": (4,)},
    trained: {"_SCENARIOS": {"uma": (TINY, 1)}, "_DEEPEST": 1, "_FIXED_DEPTHS": (1, 2)},
    native: dict.fromkeys(("PAPER", "CELL_FREE", "LARGE_CELL_FREE", "_OTHER_SHAPE"), TINY)
    | {"SEVEN_CELLS": TWO_ANTENNAS, "_BATCH": 2, "SHORT_REPEATS": 1}
    | {"_WITH_PILOTS": CellFree(access_points=3, users=3, side=200, pilots=2, fading_draws=2)},
    gradients: {"_SCENARIOS": [TINY], "_CONVERGED": 40},
    max_min: {"_NETWORK": TINY, "_DROPS": 2, "SHORT_REPEATS": 1},
}


@pytest.fixture
def measure(tmp_path, monkeypatch):
    """Return a function that runs cases through the command, and returns their figures."""
    for module, constants in SHRUNK.items():
        for name, value in constants.items():
            monkeypatch.setattr(module, name, value)
    for module in (paper, cell_free, shapes):
        monkeypatch.setattr(module, "footprint", lambda *_: Footprint(10**8, 3 * 10**8, 1.0))

    def measure(names, *options):
        succeed(
            benchmark, *SMALL, f"targets=[{names}]", "drops=1", *options, f"output_dir={tmp_path}"
        )
        return json.loads((tmp_path / "benchmark.json").read_text())["targets"]

    return measure


def test_the_backward_passes_are_timed_weighed_and_compared(measure):
    ratio, _, unrolled, implicit, *errors = measure("gradients,gradient_error")
    (seconds,) = ratio["details"]["seconds"]
    assert ratio["value"] == pytest.approx(seconds["implicit"] / seconds["unrolled"])
    # The channels and the precoder, at 8 bytes a coefficient, and little else.
    assert 2 * 12 * 8 <= implicit["value"] * 1e6 < 3 * 12 * 8 < unrolled["value"] * 1e5
    assert len(errors) == 2 and all(0 < error["value"] < 0.1 for error in errors)


def test_help_lists_every_case():
    comment = (resource_folder("conf") / "benchmark.yaml").read_text().split("\ntargets:")[0]
    assert re.findall(r"\w+", comment.rpartition("a list of")[2]) == list(CASES)


def test_the_figures_on_the_given_drops_are_ratios_of_what_was_measured(measure, monkeypatch):
    large = Scenario(Rayleigh(base_stations=4, users=10, antennas=3), 3)
    monkeypatch.setattr(paper, "_LARGE_NETWORK", large)
    figures = measure("time_to_rate,iteration,batch,large_network,memory")
    rate, iteration, _, batch, in_all, growth, _, above_imports, _ = figures
    (drop,) = rate["details"]["drops"]
    assert (rate["value"] is None) == (drop["rate"] < drop["wmmse_rate"])
    assert iteration["details"]["flops"] == 16 * 5 * (3 * 5) * 3
    times = batch["details"]
    assert batch["value"] == pytest.approx(times["one_by_one_seconds"] / times["batch_seconds"])
    assert growth["details"]["growth_of_flops"] == 4
    assert (in_all["value"], above_imports["value"]) == (300, 200)


def test_a_cost_is_of_the_problem_that_it_names_over_the_plain_one(measure, monkeypatch):
    def timer(layer, problem):
        extras = problem.error_variance is not None, problem.objective != "sum_rate"
        return lambda: (
            problem.channels.shape[-1]
            * (problem.streams or 1)
            * (1 + 2 * extras[0] + 4 * extras[1])
        )

    monkeypatch.setattr(measures, "solve_timer", timer)
    figures = measure("error_variance,fairness,cell_free_fairness,large_arrays,two_streams")
    assert [figure["value"] for figure in figures] == [3, 5, 5, 8, 8, 2, 300]


def test_the_cases_on_other_networks_fill_their_tables(measure, tmp_path, monkeypatch):
    race = {name: (build, (4,)) for name, (build, _) in cell_free._RACE.items()}
    monkeypatch.setattr(cell_free, "_RACE", race)
    figures = measure("cell_free,large_cell_free,seven_cells,crowded,max_min,forms")
    for figure in figures:
        if figure["name"] in ("cell_free", "forms") and figure["details"]:
            assert (figure["value"] is None) == (figure["details"]["shares"][0] < 0.99)
    assert [f["value"] for f in figures if f["name"] == "max_min"][-1] == pytest.approx(1, abs=2e-3)
    assert next(f["value"] for f in figures if f["name"] == "crowded") > 0.999
    tables = (tmp_path / "benchmark.md").read_text().split("\n\n")
    assert len(tables) == 4 and not any("|  |" in table for table in tables)


@pytest.mark.slow
def test_each_path_and_thread_count_is_timed_under_its_own_setting(measure, monkeypatch, tmp_path):
    def timed(layer, problem):
        is_plain = path_for("cpu", torch.complex64) == "plain"
        seconds = (3 if is_plain else 1) / torch.get_num_threads()
        return time_curve(layer, problem)._replace(seconds=[seconds])

    monkeypatch.setattr(native, "time_curve", timed)
    monkeypatch.setattr(native, "matmul_timer", lambda workload: lambda: 1e-6)
    monkeypatch.setattr(native.os, "cpu_count", lambda: 2)
    *cells, batch, drop = measure("native,threads", "device=cpu", "threads=1")
    assert batch["value"] == drop["value"] == 2
    assert len(cells) == 60
    for plain, plain_share, fast, share, faster, rate in zip(*[iter(cells)] * 6, strict=True):
        assert faster["value"] == 3 and rate["value"] == pytest.approx(1, abs=0.01)
        assert share["value"] == pytest.approx(1e-6 * fast["details"]["flops"])
        assert plain_share["value"] == pytest.approx(1e-6 * plain["details"]["flops"] / 3)
        assert share["value"] > 0 and plain_share["value"] > 0
    assert "native=true" in measure("native", "native=false", "overwrite=true")[0]["text"]


def test_flops_are_those_of_the_products_and_factorisations():
    def layer(matrix):
        factor = torch.linalg.cholesky(matrix @ matrix.mH)
        torch.linalg.solve_triangular(factor, matrix[..., :2], upper=False)
        matrix.real[0] @ matrix.real[0].T

    complex_multiply_adds = 5 * (6 * 6 * 9 + 6**3 / 6 + 6 * 6 * 2 / 2)
    expected = 8 * complex_multiply_adds + 2 * 6 * 6 * 9
    assert native.count_flops(layer, gaussian(5, 6, 9)) == pytest.approx(expected)


def test_max_min_is_timed_alone_without_cvxpy(measure, monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    (figure,) = measure("max_min")
    assert "needs cvxpy" in figure["text"] and figure["value"] is None


def test_trained_layers_are_drawn_beside_constants_tuned_for_their_depth(
    measure, tmp_path, monkeypatch
):
    layer = UnrolledPrecoder(layers=1, mass="curvature")
    monkeypatch.setattr(trained, "shipped_names", lambda: ["uma-curvature-1", "uma-identity-1"])
    monkeypatch.setattr(trained, "build_method", lambda *_, **__: layer)
    *cells, panel = measure("unrolled")
    assert [cell["case"] for cell in cells] == ["uma-curvature-1"] * 3
    channels = TINY.generator.drop(0).channels
    problem = Problem(channels, power=10**-0.6, noise=10**-13.4)
    (constants,) = panel["details"]["constants"]
    tuned = SymplecticPrecoder(mass="curvature", iterations=1, **constants)
    rates = [true_rate(problem, method(problem)).item() for method in (layer, tuned)]
    assert cells[0]["value"] / cells[1]["value"] == pytest.approx(rates[0] / rates[1], rel=1e-4)
    assert (tmp_path / "benchmark.png").read_bytes().startswith(b"\x89PNG")


def test_with_the_momentum_off_a_step_forgets_the_last_one():
    problem = random_problem(3, 5, 4)

    def solve(count, damping, start=None):
        options = {"step_size": 0.03, "damping": damping, "adaptive": False, "full_power": True}
        return SymplecticPrecoder(iterations=count, **options)(problem, start=start)

    def restarted(damping):
        return solve(1, damping, solve(1, damping))

    assert_near(solve(2, ablations.NO_MOMENTUM), restarted(ablations.NO_MOMENTUM), 1e-9)
    assert not torch.allclose(solve(2, 1.0), restarted(1.0), 1e-4)


def test_the_momentums_gain_is_over_a_tuned_step(measure, monkeypatch):
    build, untrained = ablations.build_method, ablations.untrained_constants

    def too_short(mass, problem):
        constants = untrained(mass, problem)
        return constants._replace(step_size=constants.step_size / 8)

    monkeypatch.setattr(ablations, "build_method", lambda name, **o: build(name, iterations=6, **o))
    monkeypatch.setattr(ablations, "untrained_constants", too_short)
    early, late, _, *curvature = measure("momentum")
    for figure in (early, late, *curvature[:2]):
        (moving,), (damped,) = figure["details"]["with"], figure["details"]["without"]
        assert figure["value"] == pytest.approx(moving / damped - 1)

    problem = Problem(TINY.generator.drop(0).channels, power=10**-0.6, noise=10**-13.4)
    for figure, mass in (late, "identity"), (curvature[1], "curvature"):
        layer = SymplecticPrecoder(
            iterations=6,
            mass=mass,
            full_power=mass == "identity",
            adaptive=mass == "curvature",
            step_size=too_short(mass, problem).step_size,
            damping=ablations.NO_MOMENTUM,
        )
        assert figure["details"]["step_factor"] > 1
        assert figure["details"]["without"][0] > true_rate(problem, layer(problem))


def test_a_forced_form_is_that_form():
    problem = random_problem(3, 5, 4)
    chosen = SymplecticPrecoder(mass="curvature", iterations=2)(problem)
    forced = [measures.InOneForm(form, iterations=2)(problem) for form in (LinkMass, ClusterMass)]
    assert sorted(torch.equal(chosen, precoder) for precoder in forced) == [False, True]


def test_operators_are_counted_after_the_set_up():
    class Adding(WMMSEPrecoder):
        def solve(self, problem, callback):
            total = problem.power + 1
            for index in range(4):
                total = total * 2 + 1 - total
                callback(index + 1)

    assert measures.operators_per_iteration(Adding(), random_problem(1, 1, 1)) == 3


@pytest.mark.parametrize("power", [0.3, 100.0])
def test_greedy_zero_forcing_finds_the_best_partner_of_the_strongest_user(power):
    channels = gaussian(1, 5, 2)
    problem, rows = Problem(channels, power=power, noise=1), channels[0].numpy()
    first = np.linalg.norm(rows, axis=1).argmax()
    best = math.log2(1 + power * np.linalg.norm(rows[first]) ** 2)
    for other, share in itertools.product({*range(5)} - {first}, np.linspace(0, 1, 201)):
        costs = (abs(np.linalg.inv(rows[[first, other]])) ** 2).sum(0)
        best = max(best, np.log2(1 + power * np.array([share, 1 - share]) / costs).sum())
    precoder = GreedyZeroForcing()(problem)
    assert_feasible(problem, precoder)
    assert true_rate(problem, precoder).item() == pytest.approx(best, rel=1e-4)


def test_the_cases_over_samples(measure):
    figures = {
        (row["case"], row["column"]): row["value"]
        for row in measure("groups,hardening,fresh_draws")
    }
    assert figures["Designed on 4", "Gain"] > max(figures["Designed on 1", "Gain"], 0)
    assert figures["power_limit=mean", "Share of a long run"] == pytest.approx(1, abs=0.01)
    assert figures["2", "Too high by"] > 0.05 > abs(figures["60", "Too high by"])
