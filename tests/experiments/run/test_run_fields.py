"""Runs with estimates, fair objectives, several antennas and antenna limits, checked in NumPy."""

import numpy as np
import pytest
import scipy.io
from cli_support import call, refusal, succeed
from run_support import (
    NOISE,
    POWER,
    SMALL,
    from_file,
    press_ctrl_c,
    random_channels,
    result_of,
    run,
    true_rates,
    watch_batches,
)

from ucn_torch.channels import CellFree
from ucn_torch.cli.run import main

SIZES = {"access_points": 12, "antennas": 2, "users": 5, "side": 300}
CELL_FREE = ("channels=cell_free", *(f"channels.{key}={value}" for key, value in SIZES.items()))
CELL_FREE_NOISE = 10**-12.4
QUICK = "method.iterations=5"


def row(printed, label):
    (line,) = (line for line in printed.splitlines() if label in line)
    return float(line.split()[-1])


def test_cell_free_brings_its_own_power_noise_and_clusters(tmp_path):
    result = run(tmp_path, *CELL_FREE, QUICK)
    assert result["power_limit_watts"] == pytest.approx(10**-0.7)
    assert (np.load(tmp_path / "serving.npy").sum(1) == 10).all()
    channels = CellFree(**SIZES).drop(0).channels.numpy()
    rates = true_rates(channels, np.load(tmp_path / "precoder.npy"), CELL_FREE_NOISE)
    assert result["sum_rate"] == pytest.approx(rates.sum(), rel=1e-4)
    other = run(tmp_path / "other", *CELL_FREE, "method=mrt", "power_dbm=30", "cluster_size=2")
    assert (other["power_limit_watts"], other["mean_cluster_size"]) == (1, 2)


def test_pilots_design_on_the_estimates_and_score_on_the_truth(tmp_path):
    options = (*CELL_FREE, QUICK, "channels.pilots=2", "channels.fading_draws=20", "batch_size=12")
    shown = succeed(main, *options, f"output_dir={tmp_path}")
    result, precoder = result_of(tmp_path), np.load(tmp_path / "precoder.npy")[0]
    drop = CellFree(**SIZES, pilots=2, fading_draws=20).drop(0)
    assert (np.load(tmp_path / "serving.npy")[0] == drop.serving.numpy()).all()
    truth, known = drop.channels.numpy(), drop.estimates.channels.numpy()
    on_truth = true_rates(truth, precoder, CELL_FREE_NOISE).sum(1).mean()

    covariance = drop.estimates.error_covariance.numpy()[0].astype(complex)
    leak = np.einsum("sbtm,bkmn,sbtn->sk", precoder, covariance, precoder.conj()).real
    expected = true_rates(known, precoder, CELL_FREE_NOISE + leak).sum(1).mean()

    gains = np.einsum("sbkm,sbtm->skt", truth.astype(complex), precoder)
    phase = np.exp(-1j * np.angle(np.einsum("sbkm,sbkm->sk", known, precoder)))
    signal = abs((np.einsum("skk->sk", gains) * phase).mean(0)) ** 2
    bound = np.log2(1 + signal / ((abs(gains) ** 2).sum(2).mean(0) - signal + CELL_FREE_NOISE))
    np.testing.assert_allclose(np.load(tmp_path / "hardening_rates.npy")[0], bound, atol=1e-3)

    for key, label, value in [
        ("sum_rate", "on the true channels", on_truth),
        ("sum_rate_on_estimates", "expected from the estimates", expected),
        ("hardening_sum_rate", "by the hardening bound", bound.sum()),
    ]:
        assert result[key] == pytest.approx(value, rel=1e-3)
        assert row(shown.out, label) == pytest.approx(value, rel=1e-3)
    assert not shown.err


def test_the_hardening_bound_survives_an_interruption(tmp_path, monkeypatch):
    options = (
        *CELL_FREE,
        "method=p_mmse",
        "channels.pilots=2",
        "channels.fading_draws=6",
        "drops=2",
    )
    whole = run(tmp_path / "whole", *options)
    watch_batches(monkeypatch, stop_at=3, stop=press_ctrl_c)
    stopped = call(main, *options, "batch_size=4", f"output_dir={tmp_path}")
    assert "1 of 2 drops and 4 fading draws of the next kept" in stopped.err
    resumed = run(tmp_path, *options, "resume=true")
    for key in ("sum_rate", "sum_rate_on_estimates", "hardening_sum_rate"):
        assert resumed[key] == pytest.approx(whole[key], rel=1e-4)


def test_an_error_of_a_chosen_size_costs_more_as_it_grows(tmp_path):
    exact, fine, coarse = (
        run(tmp_path / error, *SMALL, "method=rzf", "drops=20", f"estimation_error_db={error}")
        for error in ("null", "-50", "-5")
    )
    assert "sum_rate_on_estimates" not in exact
    assert fine["sum_rate"] == pytest.approx(exact["sum_rate"], rel=0.01)
    assert coarse["sum_rate"] < 0.8 * exact["sum_rate"]


def test_a_file_brings_its_estimates(tmp_path):
    truth, known = random_channels(2, 3, 2), random_channels(2, 3, 2, seed=1)
    np.savez(tmp_path / "h.npz", truth=truth, known=known, variance=np.full((2, 3), 1e-13))
    source = (*from_file(tmp_path / "h.npz", "bs-user-antenna"), "channels.key=truth")
    keys = ("channels.estimate_key=known", "channels.error_variance_key=variance")
    result = run(tmp_path, *source, *keys, QUICK)
    precoder = np.load(tmp_path / "precoder.npy")
    assert result["sum_rate"] == pytest.approx(true_rates(truth, precoder).sum(), rel=1e-4)
    expected = true_rates(known, precoder, NOISE + 1e-13 * (abs(precoder) ** 2).sum()).sum()
    assert result["sum_rate_on_estimates"] == pytest.approx(expected, rel=1e-4)


def test_the_table_points_to_the_fair_objective_which_serves_everyone(tmp_path):
    crowded = from_file(tmp_path / "h.npy", "drop-bs-user-antenna", random_channels(2, 1, 6, 2))
    plain = succeed(main, *crowded, f"output_dir={tmp_path / 'sum'}").out
    off = (np.load(tmp_path / "sum/user_rates.npy") < 0.01).sum(1).mean()
    assert row(plain, "Users off") == off >= 3
    assert "objective=proportional_fair" in plain

    fair = succeed(main, *crowded, "objective=proportional_fair", f"output_dir={tmp_path}").out
    result, rates = result_of(tmp_path), np.load(tmp_path / "user_rates.npy")
    assert "objective=" not in fair and result["users_off"] == 0
    assert result["geometric_mean_rate"] == pytest.approx((rates.prod(1) ** (1 / 6)).mean())
    assert result["least_user_rate"] == pytest.approx(rates.min(1).mean())
    assert result["history"][-1] == pytest.approx(result["geometric_mean_rate"], rel=1e-4)
    assert run(tmp_path / "fair", *crowded, "method=fair")["settings"] == result["settings"]


def test_streams_and_antenna_limits(tmp_path):
    channels = random_channels(2, 3, 3, 4)
    source = from_file(tmp_path / "h.npy", "bs-user-rx_antenna-antenna", channels)
    options = "method.iterations=40", "streams=2", "antenna_power_dbm=[10,0]", "save_mat=true"
    result = run(tmp_path, *source, *options)
    precoder = np.load(tmp_path / "precoder.npy")[0]
    assert precoder.shape == (2, 3, 2, 4)
    assert scipy.io.loadmat(tmp_path / "precoder.mat")["precoder"].size == precoder.size
    assert (abs(precoder) ** 2).sum((1, 2)).max(1) == pytest.approx([1e-2, 1e-3], rel=1e-3)
    gains = np.einsum("bknm,btdm->ktnd", channels.astype(complex), precoder) / NOISE**0.5
    heard = gains @ gains.conj().swapaxes(-1, -2)
    total = np.eye(3) + heard.sum(1)
    rates = np.log2(
        np.linalg.det(total).real / np.linalg.det(total - heard[range(3), range(3)]).real
    )
    assert result["sum_rate"] == pytest.approx(rates.sum(), rel=1e-4)


def test_every_field_at_once(tmp_path):
    fields = ("channels.pilots=3", "channels.rx_antennas=2", "channels.fading_draws=2")
    options = (*CELL_FREE, *fields, QUICK, "method=fair", "antenna_power_dbm=10")
    shown = succeed(main, *options, f"output_dir={tmp_path}")
    precoder = np.load(tmp_path / "precoder.npy")
    assert precoder.shape == (1, 2, 12, 5, 2, 2)
    assert (abs(precoder) ** 2).sum((3, 4)).max() == pytest.approx(0.01, rel=1e-4)
    assert result_of(tmp_path)["least_user_rate"] > 1
    assert "fewer than 20 fading draws" in shown.err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("objective=fair", "objective must be one of"),
        ("streams=2", "set channels.rx_antennas"),
        ("estimation_error_db=10", "must be below 0 dB"),
        ("antenna_power_dbm=[1,2]", "one per BS (4)"),
        ("method=symplectic antenna_power_dbm=10", "does not support antenna_power"),
    ],
)
def test_a_field_that_is_not_supported(tmp_path, options, cause):
    assert cause in refusal(main, *SMALL, *options.split(), f"output_dir={tmp_path / 'out'}")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("objective", ["sum_rate", "proportional_fair"])
def test_blank_drops_and_users_are_named_once(tmp_path, objective):
    channels = random_channels(5, 2, 3, 2)
    channels[[1, 4]] = channels[2, :, 0] = channels[3, :, 1] = 0
    source = from_file(tmp_path / "h.npy", "drop-bs-user-antenna", channels)
    options = (*source, "method=mrt", "batch_size=2", f"objective={objective}")
    shown = call(main, *options, f"output_dir={tmp_path}")
    drops, users = shown.err.splitlines()
    assert "all zero in drops 1, 4 " in drops and "2 users, in drops 2, 3:" in users
    rates = np.load(tmp_path / "user_rates.npy")
    assert result_of(tmp_path)["least_user_rate_per_drop"][2] == rates[2, 1:].min() > 0


def test_max_min_reports_its_bound(tmp_path):
    # One BS and orthogonal users: the best common SNR is P / (noise * sum of 1 / gain).
    gains = np.array([1, 4, 9]) * 1e-12
    source = from_file(tmp_path / "h.npy", "bs-user-antenna", np.diag(gains**0.5 + 0j)[None])
    shown = succeed(main, *source, "method=max_min", f"output_dir={tmp_path}")
    result, best = result_of(tmp_path), np.log2(1 + POWER / NOISE / (1 / gains).sum())
    assert result["least_user_rate"] == pytest.approx(best, rel=1e-3)
    assert best - 1e-6 <= result["least_rate_upper_bound"] <= 1.001 * best
    assert row(shown.out, "upper bound") == pytest.approx(best, rel=2e-3)
