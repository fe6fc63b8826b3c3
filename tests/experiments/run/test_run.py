"""What the run command writes and prints, against NumPy."""

import numpy as np
import pytest
import scipy.io
import torch
from cli_support import call, succeed
from omegaconf import OmegaConf
from run_support import (
    POWER,
    SMALL,
    from_file,
    random_channels,
    result_of,
    run,
    strongest,
    true_rates,
    watch_batches,
)

from ucn_torch import Problem, memory_limit, select_clusters, sum_rate
from ucn_torch.channels import Rayleigh, UMa
from ucn_torch.cli.run import main
from ucn_torch.precoders.registry import METHODS, build_method


def test_outputs_describe_the_saved_precoder(tmp_path, rendering):
    channels = random_channels(3, 4, 5, 2)
    source = from_file(tmp_path / "h.npy", "drop-bs-user-antenna", channels)
    folder = tmp_path / "out"
    printed = succeed(main, *source, "batch_size=2", f"output_dir={folder}")

    result, precoder = result_of(folder), np.load(folder / "precoder.npy")
    rates = true_rates(channels, precoder)
    assert result["method"] == "symplectic_curvature"
    assert result["sum_rate"] == pytest.approx(rates.sum(-1).mean(), rel=1e-5)
    assert result["sum_rate_per_drop"] == pytest.approx(rates.sum(-1), rel=1e-5)
    assert result["start_sum_rate"] == result["history"][0] < result["sum_rate"]
    assert result["median_user_rate"] == pytest.approx(np.median(rates), abs=1e-4)
    assert result["p5_user_rate"] == pytest.approx(np.percentile(rates, 5), abs=1e-4)
    power = (abs(precoder) ** 2).sum((-1, -2))
    assert result["power_used_watts"] == pytest.approx(power.mean(), rel=1e-5)
    assert result["max_power_used_watts"] == pytest.approx(power.max(), rel=1e-5)
    np.testing.assert_allclose(np.load(folder / "user_rates.npy"), rates, atol=1e-4)
    np.testing.assert_allclose(np.load(folder / "sum_rates.npy"), rates.sum(-1), rtol=1e-5)
    serving = strongest((abs(channels) ** 2).sum(-1), 3)
    assert (np.load(folder / "serving.npy") == serving).all()
    assert not precoder[~serving].any()

    assert {path.name for path in folder.iterdir()} == {"result.json", *result["files"]}
    assert (folder / "convergence.png").read_bytes().startswith(b"\x89PNG")
    config = OmegaConf.load(folder / "config.yaml")
    assert (config.cluster_size, config.drops, config.power_dbm) == (3, 3, 24)
    assert f"{result['sum_rate']:.3f}" in printed.out
    assert "h.npy" in printed.out
    assert not printed.err


@pytest.mark.parametrize("method", METHODS)
def test_every_method_gives_a_feasible_precoder(tmp_path, method):
    result = run(tmp_path, *SMALL, f"method={method}")
    precoder = np.load(tmp_path / "precoder.npy")
    channels = Rayleigh(base_stations=4, users=5, antennas=3).drop(seed=0).channels.numpy()
    assert result["method"] == method
    assert result["sum_rate"] == pytest.approx(true_rates(channels, precoder).sum(), rel=1e-4)
    assert (abs(precoder) ** 2).sum((-1, -2)).max() <= POWER * (1 + 1e-5)


def test_generated_drops_have_the_documented_seeds(tmp_path):
    small = ("channels.sites=2", "channels.users=4", "channels.rows=1", "channels.columns=2")
    result = run(tmp_path, *small, "method=mrt", "seed=7", "drops=2")
    for index, rate in enumerate(result["sum_rate_per_drop"]):
        channels = UMa(sites=2, users=4, rows=1, columns=2).drop(7 + 1_000_003 * index).channels
        problem = Problem(
            channels, power=POWER, noise=10**-13.4, serving=select_clusters(channels, 3)
        )
        assert rate == pytest.approx(
            sum_rate(problem, build_method("mrt")(problem)).item(), rel=1e-5
        )


def test_a_thousand_tiny_drops_are_one_batch(tmp_path, monkeypatch):
    channels = random_channels(1000, 4, 4)
    batches = watch_batches(monkeypatch)
    result = run(
        tmp_path, *from_file(tmp_path / "h.npy", "drop-user-antenna", channels), "method=rzf"
    )
    assert batches == [(1000, 1)]
    assert result["settings"]["cluster_size"] == 1  # the default shrinks to the network
    rates = true_rates(channels[:, None], np.load(tmp_path / "precoder.npy"))
    assert result["sum_rate_per_drop"] == pytest.approx(rates.sum(-1), rel=1e-4)


def test_gap_lists_and_precision(tmp_path):
    channels = random_channels(5, 3, 2)
    source = from_file(tmp_path / "h.npy", "bs-user-antenna", channels)
    threads, limit = torch.get_num_threads(), memory_limit()
    result = run(
        tmp_path,
        *source,
        "method=mrt",
        "cluster_gap_db=9",
        "power_dbm=[30,20,30,20,30]",
        "noise_dbm=[-100,-110,-90]",
        "dtype=complex128",
        f"threads={threads + 1}",
        "memory_limit_gib=1",
    )
    gains = (abs(channels) ** 2).sum(-1)
    serving = gains >= gains.max(0) / 10**0.9
    assert serving.sum(0).max() > 3
    assert (np.load(tmp_path / "serving.npy")[0] == serving).all()
    precoder = np.load(tmp_path / "precoder.npy")[0]
    limits = np.array([1, 0.1, 1, 0.1, 1]) * serving.any(1)
    np.testing.assert_allclose((abs(precoder) ** 2).sum((1, 2)), limits, rtol=1e-10)
    rates = true_rates(channels, precoder, np.array([1e-13, 1e-14, 1e-12]))
    assert result["sum_rate"] == pytest.approx(rates.sum(), rel=1e-10)
    assert result["threads"] == threads + 1
    assert (torch.get_num_threads(), memory_limit()) == (threads, limit)


def test_mask_and_weights_from_a_mat_file_and_the_precoder_back(tmp_path):
    channels = random_channels(4, 5, 2)
    serving = np.ones((4, 5), bool)
    serving[1, 2] = serving[3, 0] = False
    weights = np.array([1, 2, 0.5, 3, 1])
    variables = {"H": channels.transpose(1, 0, 2).conj(), "mask": serving.T, "w": weights}
    scipy.io.savemat(tmp_path / "drop.mat", variables)
    options = [
        *from_file(tmp_path / "drop.mat", "user-bs-antenna"),
        *("channels.key=H", "channels.conjugate=true", "method=rzf", "save_mat=true"),
        *("channels.serving_key=mask", "channels.weights_key=w"),
    ]
    result = run(tmp_path, *options)
    precoder = scipy.io.loadmat(tmp_path / "precoder.mat")["precoder"].transpose(1, 0, 2)
    assert (precoder.any(-1) == serving).all()
    assert result["sum_rate"] == pytest.approx(weights @ true_rates(channels, precoder), rel=1e-5)
    conflict = call(main, *options, "cluster_size=2", f"output_dir={tmp_path / 'other'}")
    assert conflict.code == 1 and "serving mask already fixes the clusters" in conflict.err


def test_awkward_paths_need_no_quotes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = "données (l'été) [bold]1,2 ${oc.env:HOME} a=b.npy"
    source = from_file(name, "bs-user-antenna", random_channels(2, 3, 2))
    printed = succeed(main, *source, "method=mrt", "output_dir=2024")
    assert name in printed.out
    assert result_of(tmp_path / "2024")["settings"]["channels"]["path"] == name
    assert OmegaConf.load("2024/config.yaml").channels.path == name


def test_default_folders_differ_and_nothing_else_is_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for _ in range(2):
        succeed(main, *SMALL, "method=mrt", "save_precoder=false")
    assert [path.name for path in tmp_path.iterdir()] == ["outputs"]
    assert len(list(tmp_path.glob("outputs/run/*/result.json"))) == 2
    assert not list(tmp_path.rglob("precoder.npy"))


def test_a_unit_mix_up_warns_once_in_one_line(tmp_path):
    options = (*SMALL, "method=mrt", "noise_dbm=104", "drops=3", "batch_size=1")
    (line,) = succeed(main, *options, f"output_dir={tmp_path}").err.splitlines()
    assert line.startswith("warning: ") and "unit" in line


def test_plots_can_be_left_out(tmp_path):
    with_plots = set(run(tmp_path, *SMALL, "method=mrt")["files"])
    files = set(run(tmp_path, *SMALL, "method=mrt", "save_plots=false", "overwrite=true")["files"])
    assert {name.split(".")[1] for name in with_plots - files} == {"png", "pdf"}
    assert {path.name for path in tmp_path.iterdir()} == {*files, "result.json"}
