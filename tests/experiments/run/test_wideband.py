"""Many subcarriers: chunks, wideband clusters and the warm start."""

import numpy as np
import pytest
import torch
from cli_support import call
from run_support import (
    NOISE,
    POWER,
    drifting_channels,
    from_file,
    press_ctrl_c,
    run,
    strongest,
    true_rates,
    watch_batches,
)

from ucn_torch import Problem, SymplecticPrecoder
from ucn_torch.channels import Drop
from ucn_torch.cli.run import main
from ucn_torch.experiments.run.batches import choose_batch_size
from ucn_torch.solvers.core.scaling import network_of
from ucn_torch.solvers.core.selection import is_crowded

AXES = "drop-subcarrier-bs-user-antenna"
SOLVER = ("method=symplectic", "method.iterations=3", "cluster_size=2", "dtype=complex128")


def alike(first, second, crowded):
    users = zip(first.swapaxes(0, 1) * 1e6, second.swapaxes(0, 1) * 1e6, strict=True)
    shares = [abs(2 * np.vdot(a, b) / (np.vdot(a, a) + np.vdot(b, b))) for a, b in users]
    return np.mean(shares) >= (0.99 if crowded else 0.95)


def one_by_one(channels, *, warm_start):
    """Solve each subcarrier alone with the library; return the clusters and the precoders."""
    serving = strongest((abs(channels) ** 2).sum((1, -1)), 2)
    precoders = np.empty(channels.shape, complex)
    anchor = None
    for drop, subcarrier in np.ndindex(channels.shape[:2]):
        problem = Problem(
            torch.from_numpy(channels[drop, subcarrier].astype(complex)),
            power=POWER,
            noise=NOISE,
            serving=torch.from_numpy(serving[drop]),
        )
        start = None
        crowded = is_crowded(network_of(problem)).item()
        if warm_start and subcarrier and alike(anchor, channels[drop, subcarrier], crowded):
            start = torch.tensor(precoders[drop, subcarrier - 1])
        else:
            anchor = channels[drop, subcarrier]
        solution = SymplecticPrecoder(iterations=3, full_power=True).solve(problem, start=start)
        precoders[drop, subcarrier] = solution.precoder.detach().numpy()
    return serving, precoders


@pytest.mark.parametrize("warm_start", [False, True])
@pytest.mark.parametrize("batch_size", [3, 20])
def test_chunks_equal_solving_one_by_one(tmp_path, batch_size, warm_start):
    channels = drifting_channels([0.98, 0, 0.999], 10, 4, 3, 2)
    source = from_file(tmp_path / "h.npy", AXES, channels)
    result = run(tmp_path, *source, *SOLVER, f"batch_size={batch_size}", f"warm_start={warm_start}")
    serving, precoders = one_by_one(channels, warm_start=warm_start)
    assert (strongest((abs(channels[:, 0]) ** 2).sum(-1), 2) != serving).any()
    assert (np.load(tmp_path / "serving.npy") == serving).all()
    np.testing.assert_allclose(np.load(tmp_path / "precoder.npy"), precoders, atol=1e-8)
    rates = true_rates(channels, precoders)
    np.testing.assert_allclose(np.load(tmp_path / "user_rates.npy"), rates, atol=1e-6)
    assert result["sum_rate_per_drop"] == pytest.approx(rates.sum(-1).mean(-1))
    assert result["median_user_rate"] == pytest.approx(np.median(rates.mean(1)))


@pytest.mark.parametrize(
    ("correlation", "antennas", "share"), [(0, 4, 0), (0.999, 4, 14 / 16), (0.999, 12, 15 / 16)]
)
def test_a_warm_start_costs_no_rate(tmp_path, correlation, antennas, share):
    channels = drifting_channels([correlation] * 4, 16, 2, 8, antennas)
    source = from_file(tmp_path / "h.npy", AXES, channels)
    cold = run(tmp_path / "cold", *source, "method.iterations=8")
    warm = run(tmp_path / "warm", *source, "method.iterations=8", "warm_start=true")
    assert warm["warm_started"] == share
    assert warm["sum_rate"] > 0.99 * cold["sum_rate"]


def test_a_warm_start_costs_no_rate_on_a_crowded_network(tmp_path):
    taps = np.random.default_rng(0).standard_normal((4, 4, 3, 15, 3, 2)) @ [1, 1j]
    channels = np.fft.fft(taps, n=96, axis=1)[:, :8] * (12 * NOISE / POWER) ** 0.5
    options = *from_file(tmp_path / "h.npy", AXES, channels), "cluster_size=2"
    cold = run(tmp_path / "cold", *options)
    warm = run(tmp_path / "warm", *options, "warm_start=true")
    assert warm["warm_started"] > 0.3
    assert warm["sum_rate"] > 0.99 * cold["sum_rate"]


def test_a_warm_start_resumes_inside_a_drop(tmp_path, monkeypatch):
    channels = drifting_channels([0.98, 0.98], 5, 4, 3, 2)
    source = from_file(tmp_path / "h.npy", AXES, channels)
    options = (*source, *SOLVER, "warm_start=true", "save_precoder=false")
    batches = watch_batches(monkeypatch, stop_at=4, stop=press_ctrl_c)
    stopped = call(main, *options, "batch_size=2", f"output_dir={tmp_path}")
    assert "1 of 2 drops and 2 subcarriers of the next kept" in stopped.err
    run(tmp_path, *options, "resume=true")
    assert batches[4:] == [(1, 3)]
    serving, precoders = one_by_one(channels, warm_start=True)
    assert (np.load(tmp_path / "serving.npy") == serving).all()
    rates = true_rates(channels, precoders)
    np.testing.assert_allclose(np.load(tmp_path / "user_rates.npy"), rates, atol=1e-6)


def test_a_band_beyond_the_memory_limit_streams(tmp_path, monkeypatch):
    limit, subcarriers, shape = 2**20, 400, (4, 6, 16)
    subcarrier_bytes = 8 * np.prod(shape)
    assert subcarriers * subcarrier_bytes > limit
    read, sizes = Drop.read, []

    def watched(self, start, stop):
        sizes.append(stop - start)
        return read(self, start, stop)

    monkeypatch.setattr(Drop, "read", watched)
    run(
        tmp_path,
        *("channels=rayleigh", "channels.base_stations=4", "channels.users=6", "method=mrt"),
        *("channels.antennas=16", f"channels.subcarriers={subcarriers}"),
        f"memory_limit_gib={limit / 2**30}",
    )
    assert max(sizes) * subcarrier_bytes < limit / 10
    assert np.load(tmp_path / "precoder.npy").shape == (1, subcarriers, *shape)


def test_batches_shrink_with_the_problem_and_its_starts():
    def size(shape, starts=1, device="cpu"):
        return choose_batch_size(
            shape, starts=starts, dtype=torch.complex64, device=torch.device(device)
        )

    assert size((21, 300, 128)) == 1 < size((21, 300, 128), device="cuda")
    assert size((3, 12, 8), starts=32) < size((3, 12, 8))
