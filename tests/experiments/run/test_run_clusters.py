import numpy as np
import pytest
import torch
from cli_support import call, refusal, succeed
from run_support import (
    NOISE,
    POWER,
    from_file,
    press_ctrl_c,
    random_channels,
    read_csv,
    result_of,
    run,
    strongest,
    watch_batches,
)

from ucn_torch import Problem, dbm_to_watts, optimize_clusters
from ucn_torch.channels import CellFree
from ucn_torch.cli.run import main
from ucn_torch.experiments.drops import drop_seed

FAST = ("save_plots=false",)


def stored(tmp_path, *shape):
    channels = random_channels(*shape)
    axes = "drop-" + "subcarrier-" * (len(shape) == 5) + "bs-user-antenna"
    return channels, (*from_file(tmp_path / "h.npy", axes, channels), *FAST)


@pytest.mark.parametrize(
    ("options", "budget"),
    [
        (("clusters=optimized", "cluster_size=2"), {"size": 2}),
        (
            ("clusters=optimized_mean", "cluster_size=1.5", "max_users=2"),
            {"mean_size": 1.5, "max_users": 2},
        ),
    ],
)
def test_a_run_solves_on_the_chosen_clusters_and_times_the_choice(tmp_path, options, budget):
    channels, file = stored(tmp_path, 3, 6, 6, 2)
    printed = succeed(main, *file, *options, f"output_dir={tmp_path / 'run'}")
    result = result_of(tmp_path / "run")
    serving = np.load(tmp_path / "run" / "serving.npy")
    expected = optimize_clusters(Problem(channels, power=POWER, noise=NOISE), **budget)
    assert (serving == expected.numpy()).all()
    assert not np.load(tmp_path / "run" / "precoder.npy")[~serving].any()
    assert result["mean_cluster_size"] == serving.sum() / 18
    assert result["cluster_seconds"] > 0
    assert "Time to choose the clusters" in printed.out


def test_the_strongest_bss_keep_to_max_users_and_a_gap_limits_the_choice(tmp_path):
    channels, file = stored(tmp_path, 2, 6, 6, 2)
    gains = (abs(channels) ** 2).sum(-1)
    assert strongest(gains, 2).sum(2).max() > 2
    run(tmp_path / "most", *file, "cluster_size=2", "max_users=2", "method=mrt")
    assert np.load(tmp_path / "most" / "serving.npy").sum(2).max() == 2
    run(tmp_path / "gap", *file, "clusters=optimized", "cluster_gap_db=3", "method=mrt")
    serving = np.load(tmp_path / "gap" / "serving.npy")
    assert (gains >= 10**-0.3 * gains.max(1, keepdims=True))[serving].all()


@pytest.mark.slow
def test_a_band_has_one_choice_however_it_is_cut_or_stopped(tmp_path, monkeypatch):
    channels, file = stored(tmp_path, 2, 3, 5, 5, 2)
    options = (*file, "clusters=optimized", "cluster_size=2", "method=rzf", "dtype=complex128")
    whole = run(tmp_path / "whole", *options)
    problem = Problem(torch.from_numpy(channels).cdouble(), samples=3, power=POWER, noise=NOISE)
    expected = optimize_clusters(problem, 2).numpy()
    assert (expected != strongest((abs(channels) ** 2).sum((1, 4)), 2)).any()
    watch_batches(monkeypatch, stop_at=1, stop=press_ctrl_c)
    assert call(main, *options, "batch_size=2", f"output_dir={tmp_path / 'cut'}").code == 130
    cut = run(tmp_path / "cut", *options, "batch_size=2", "resume=true")
    for name in ("whole", "cut"):
        assert (np.load(tmp_path / name / "serving.npy") == expected).all()
    assert cut["sum_rate"] == pytest.approx(whole["sum_rate"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "fields", [{"group_size": 2}, {"rate": "hardening", "power_limit": "mean"}], ids=str
)
def test_the_choice_follows_the_estimates_and_what_ties_the_samples(tmp_path, fields):
    sizes = {"access_points": 8, "users": 4, "antennas": 2, "side": 200, "pilots": 2}
    sizes["fading_draws"] = 6
    options = [f"channels.{key}={value}" for key, value in sizes.items()]
    options += [f"{key}={value}" for key, value in fields.items()]
    run(tmp_path, "channels=cell_free", *options, *FAST, "clusters=optimized", "cluster_size=2")
    known = CellFree(**sizes).drop(drop_seed(0, 0)).read_estimates(0, 6)._asdict()
    levels = {"power": dbm_to_watts(23), "noise": dbm_to_watts(-94)}
    expected = optimize_clusters(Problem(**known, **levels, samples=6, **fields), 2)
    assert (np.load(tmp_path / "serving.npy")[0] == expected.numpy()).all()


@pytest.mark.slow
def test_one_sweep_compares_the_rules_and_says_how_many_links_are_saved(tmp_path):
    _, file = stored(tmp_path, 3, 6, 6, 2)
    sweep = ("clusters=strongest,optimized", "cluster_size=2,4", f"output_dir={tmp_path / 'sweep'}")
    succeed(main, "--multirun", *file, *sweep)
    rows = {
        (r["clusters"], r["cluster_size"]): r for r in read_csv(tmp_path / "sweep/gathered.csv")
    }
    low, high, chosen = (
        float(rows[key]["sum_rate"])
        for key in (("strongest", "2"), ("strongest", "4"), ("optimized", "2"))
    )
    assert low < chosen < high
    needed = float(rows["optimized", "2"]["strongest_size_at_equal_rate"])
    assert needed == pytest.approx(2 + 2 * (chosen - low) / (high - low))
    assert rows["optimized", "4"]["strongest_size_at_equal_rate"] == ""
    assert float(rows["optimized", "4"]["cluster_seconds_per_drop"]) > 0
    assert (tmp_path / "sweep" / "gathered.png").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("clusters=best",), "clusters must be one of strongest, optimized, optimized_mean"),
        (("clusters=optimized", "cluster_size=1.5"), "clusters=optimized_mean takes fractions"),
        (("clusters=optimized", "max_users=1"), "max_users=1 leaves users without a BS"),
    ],
)
def test_a_bad_budget_is_named(tmp_path, options, message):
    _, file = stored(tmp_path, 1, 3, 4, 2)
    assert message in refusal(main, *file, *options, f"output_dir={tmp_path / 'run'}")
