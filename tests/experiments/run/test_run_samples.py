"""Runs over samples: groups of subcarriers, shared power, the bound, and fairness over the band."""

import json
import math

import numpy as np
import pytest
import scipy.io
import torch
from cli_support import refusal, succeed
from run_support import (
    NOISE,
    POWER,
    SMALL,
    drifting_channels,
    from_file,
    press_ctrl_c,
    random_channels,
    result_of,
    run,
    true_rates,
    watch_batches,
)

from ucn_torch import Problem, SymplecticPrecoder, sum_rate
from ucn_torch.cli import benchmark
from ucn_torch.cli.run import main
from ucn_torch.experiments.run import plan

AXES = "drop-subcarrier-bs-user-antenna"
QUICK = ("save_plots=false", "cluster_size=all")
CHANNELS = drifting_channels([0.99, 0.9], 11, 2, 3, 2)


@pytest.fixture
def band(tmp_path):
    return *from_file(tmp_path / "h.npy", AXES, CHANNELS), *QUICK


def on_each(folder, group_size):
    return np.load(folder / "precoder.npy")[:, np.arange(11) // group_size]


@pytest.mark.parametrize("options", [(), ("batch_size=5",), ("design_subcarriers=2",)])
def test_a_group_s_precoder_is_stored_once_and_scored_on_all(tmp_path, band, options):
    result = run(out := tmp_path / "out", *band, "group_size=4", "save_mat=true", *options)
    assert np.load(out / "precoder.npy").shape == (2, 3, 2, 3, 2)
    rates = true_rates(CHANNELS, on_each(out, 4))
    np.testing.assert_allclose(np.load(out / "user_rates.npy"), rates, atol=1e-4)
    assert result["sum_rate"] == pytest.approx(rates.sum(-1).mean(), rel=1e-5)
    saved = scipy.io.loadmat(out / "precoder.mat")
    assert saved["group_size"] == 4 and saved["precoder"].shape == (2, 3, 2, 3, 2)
    chosen = [1, 3, 5, 7, 8, 10] if "design_subcarriers=2" in options else list(range(11))
    sizes = {"samples": len(chosen), "group_size": result["design_subcarriers"]}
    design = Problem(CHANNELS[:, chosen], power=POWER, noise=NOISE, **sizes)
    expected = SymplecticPrecoder(mass="curvature")(design).numpy()[:, np.arange(11) // 4]
    assert result["sum_rate"] == pytest.approx(true_rates(CHANNELS, expected).sum(-1).mean(), 1e-3)


@pytest.mark.parametrize(("correlation", "count"), [(0.9999, 4), (0.0, 12)])
def test_a_large_group_is_designed_on_few_only_if_they_are_alike(
    tmp_path, monkeypatch, correlation, count
):
    monkeypatch.setattr(plan, "_SMALL_GROUP", 0)
    channels = from_file(tmp_path / "h.npy", AXES, drifting_channels([correlation], 12, 2, 3, 2))
    shown = succeed(main, *channels, *QUICK, "group_size=12", f"output_dir={tmp_path / 'out'}")
    assert result_of(tmp_path / "out")["design_subcarriers"] == count
    assert ("designed on 4 of its group's 12" in shown.out) == (count == 4)


@pytest.mark.parametrize("options", [(), ("group_size=4", "design_subcarriers=2")])
def test_shared_power_keeps_the_mean_limit_and_gains(tmp_path, band, options):
    each, shared = (
        run(tmp_path / limit, *band, "power_dbm=0", f"power_limit={limit}", *options)
        for limit in ("each", "mean")
    )
    sent = (abs(on_each(tmp_path / "mean", 4 if options else 1)) ** 2).sum((3, 4))
    assert sent.mean(1).max() <= 1e-3 * (1 + 1e-5) < sent.max()
    assert shared["sum_rate"] > each["sum_rate"]


def test_a_fair_run_is_fair_in_the_rates_that_it_reports(tmp_path):
    channels = np.array([[[1], [0.5]], [[0.5], [1]]], complex)
    options = *from_file(tmp_path / "h.npy", "subcarrier-user-antenna", channels), *QUICK
    options += "power_dbm=50", "noise_dbm=30"
    result = run(tmp_path / "fair", *options, "objective=proportional_fair")
    assert result["geometric_mean_rate"] == pytest.approx(math.log2(101) / 2, rel=1e-5)
    assert result["history"][-1] == pytest.approx(result["geometric_mean_rate"], rel=1e-5)
    shown = succeed(main, *options, "method=max_min", f"output_dir={tmp_path / 'max_min'}")
    assert "Max-min is fair on each subcarrier, not in" in shown.out


def test_a_run_for_the_bound_reports_that_of_its_stored_precoder(tmp_path):
    channels = random_channels(1, 20, 3, 2, 2)
    options = *from_file(tmp_path / "h.npy", "drop-draw-bs-user-antenna", channels), *QUICK
    plain = run(tmp_path / "plain", *options)
    result = run(out := tmp_path / "out", *options, "rate=hardening", "power_limit=mean")
    problem = Problem(channels, power=POWER, noise=NOISE, samples=20, rate="hardening")
    bound = sum_rate(problem, torch.from_numpy(np.load(out / "precoder.npy"))).item()
    assert result["hardening_sum_rate"] == pytest.approx(bound, rel=1e-4)
    assert result["history"][-1] == pytest.approx(bound, rel=1e-4)
    assert bound > 1.05 * plain["hardening_sum_rate"]


def test_a_band_that_would_not_fit_is_split_and_resumed_in_the_same_blocks(
    tmp_path, band, monkeypatch
):
    options = *band, "power_limit=mean", "group_size=2", f"output_dir={tmp_path / 'out'}"
    batches = watch_batches(monkeypatch, stop_at=2, stop=press_ctrl_c)
    with pytest.raises(AssertionError, match="8 subcarriers of the next kept"):
        succeed(main, *options, "memory_limit_gib=5e-5")
    shown = succeed(main, *options, "resume=true")
    assert "11 subcarriers are split and solved in blocks of 4" in shown.out
    assert batches == [(1, 4), (1, 4), (1, 3)] * 2
    precoder = on_each(tmp_path / "out", 2)
    assert (abs(precoder) ** 2).sum((3, 4)).mean(1).max() <= POWER * (1 + 1e-5)
    rates = np.load(tmp_path / "out/user_rates.npy")
    np.testing.assert_allclose(rates, true_rates(CHANNELS, precoder), atol=1e-4)


def test_a_user_s_own_method_gets_samples_only_when_asked(tmp_path, band, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = (
        "def precode(problem):\n    print(problem.samples)\n    return 1e3 * problem.channels\n"
    )
    (tmp_path / "own_samples.py").write_text(source)
    own = *band, "method=custom", "method.target=own_samples.precode", "objective=proportional_fair"
    shown = succeed(main, *own, "output_dir=apart")
    assert "None" in shown.out.split() and "solved one by one" in shown.out
    assert "\n11\n" in succeed(main, *own, "tied_samples=all", "output_dir=tied").out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("group_size=0",), "group_size must be at least 1"),
        (("power_limit=sum",), "power_limit must be one of"),
        (("group_size=2", "tied_samples=3"), "tied_samples=3 must be a whole number of groups"),
        (("group_size=2", "design_subcarriers=few"), "design_subcarriers must be a number"),
        (("group_size=2", "method=max_min"), "does not support samples"),
        (("group_size=11", "memory_limit_gib=1e-5"), "lower group_size"),
        (("tied_samples=all", "memory_limit_gib=1e-5"), "lower tied_samples"),
    ],
)
def test_wrong_options_are_named(tmp_path, band, options, message):
    assert message in refusal(main, *band, *options, f"output_dir={tmp_path / 'out'}")


def test_one_subcarrier_has_no_groups(tmp_path):
    message = refusal(main, *SMALL, "group_size=2", f"output_dir={tmp_path}")
    assert "group_size=2 needs several subcarriers" in message


@pytest.mark.slow
def test_the_benchmark_compares_methods_over_samples(tmp_path):
    options = "channels.subcarriers=4", "group_size=2", "power_limit=mean", "drops=1", "repeats=1"
    methods = "methods=[symplectic_curvature,rzf]"
    succeed(benchmark.main, *SMALL, *options, methods, f"output_dir={tmp_path}")
    record = json.loads((tmp_path / "benchmark.json").read_text())
    assert "samples=4, group_size=2, power_limit=mean" in record["case"]
    result = run(tmp_path / "run", *SMALL, *options[:4], "save_plots=false")
    rates = record["drops"][0]["symplectic_curvature"]["rates"]
    assert rates[-1] == pytest.approx(result["sum_rate"], rel=1e-3)
