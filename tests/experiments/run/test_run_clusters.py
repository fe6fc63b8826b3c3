import numpy as np
import pytest
from cli_support import refusal, succeed
from run_support import (
    NOISE,
    POWER,
    from_file,
    random_channels,
    read_csv,
    result_of,
    run,
    strongest,
)

from ucn_torch import Problem, optimize_clusters
from ucn_torch.cli.run import main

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
