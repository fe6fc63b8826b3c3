"""What the reader finds reaches a run, and its `.mat` file reads back in the user's terms."""

import numpy as np
import pytest
import scipy.io
from cli_support import refusal
from files_support import B, H, K, M, cells, gaussian, write
from run_support import NOISE, from_file, run, true_rates

from ucn_torch.cli.run import main


def test_cells_with_their_path_loss_apart(tmp_path):
    loss = 110 + 5 * gaussian(B, K).real
    path = write(tmp_path, "v7.MAT", loss=loss, **{f"G{b + 1}": cells(H[b]) for b in range(B)})
    options = *from_file(path, "bs/user/antenna"), "channels.key=G*", "method=rzf"
    result = run(tmp_path / "out", *options, "channels.path_loss_key=loss:bs-user", "save_mat=true")
    precoder = scipy.io.loadmat(tmp_path / "out" / "precoder.mat")["precoder"]
    rates = true_rates(H * 10 ** (-loss / 20)[..., None], precoder)
    assert result["sum_rate"] == pytest.approx(rates.sum(), rel=1e-4) and rates.sum() > K


def test_a_run_designs_on_the_estimates_and_scores_on_the_truth(tmp_path):
    estimates, root = 1e-6 * gaussian(20, B, K, M), 1e-7 * gaussian(B, K, M, M, seed=1)
    truth = estimates + np.einsum("bkmn,dbkn->dbkm", root, gaussian(20, B, K, M, seed=2) / 2**0.5)
    covariance = root @ root.conj().swapaxes(-1, -2)
    path = write(tmp_path, "plain.npz", H=truth, E=estimates, C=covariance, wrong=-covariance)
    options = *from_file(path, "draw-bs-user-antenna"), "channels.key=H", "channels.estimate_key=E"
    options += "method=mrt", "save_mat=true", f"output_dir={tmp_path / 'out'}"
    assert "semidefinite" in refusal(main, *options, "channels.error_covariance_key=wrong")

    result = run(tmp_path / "out", *options[:-1], "channels.error_covariance_key=C")
    saved = scipy.io.loadmat(tmp_path / "out" / "precoder.mat")
    precoder = saved["precoder"]
    assert saved["precoder_axes"].item() == "draw-bs-user-antenna"
    assert abs(np.angle(precoder * estimates)).max() < 1e-4
    assert result["sum_rate"] == pytest.approx(true_rates(truth, precoder).sum() / 20, rel=1e-4)
    leaked = np.einsum("dbtm,bkmn,dbtn->dk", precoder, covariance, precoder.conj()).real
    expected = true_rates(estimates, precoder, NOISE + leaked).sum() / 20
    assert result["sum_rate_on_estimates"] == pytest.approx(expected, rel=1e-4)
    assert 0 < result["hardening_sum_rate"] < result["sum_rate"]


def test_users_with_several_antennas_get_streams_in_their_place(tmp_path):
    stored = 1e-6 * gaussian(3, B * M, K)
    options = from_file(write(tmp_path, "v7.MAT", H=stored), "rx_antenna-antenna-user")
    options += f"channels.base_stations={B}", "method.iterations=2"
    result = run(tmp_path / "out", *options, "streams=2", "save_mat=true")
    saved = scipy.io.loadmat(tmp_path / "out" / "precoder.mat")
    assert saved["precoder_axes"].item() == "stream-antenna-user" and saved["format_version"] == 2
    assert saved["precoder"].shape == (2, B * M, K)
    heard = np.einsum("nak,dat->ktnd", stored, saved["precoder"]) / NOISE**0.5
    parts = heard @ heard.conj().swapaxes(-1, -2)
    total = np.eye(3) + parts.sum(1)
    rates = np.log2(
        abs(np.linalg.det(total) / np.linalg.det(total - np.einsum("kkab->kab", parts)))
    )
    assert result["sum_rate"] == pytest.approx(rates.sum(), rel=1e-4)


def test_the_reading_options_reach_a_run(tmp_path):
    (path := tmp_path / "h.csv").write_text("n,re1,im1,re2,im2\n7,1.0,0,0,1\n9,0,1,-1.0,0\n")
    options = *from_file(path, "user-antenna"), "channels.skip_columns=1"
    result = run(tmp_path / "text", *options, "power_dbm=50", "noise_dbm=30")
    assert result["sum_rate"] == pytest.approx(np.log2(1 + 2 * 100), rel=1e-4)  # One direction.

    path = write(tmp_path, "v7.MAT", H=cells([1e-6 * H.real, np.eye(2)]), cell=np.ones(K))
    imag = write(tmp_path, "plain.npy", H=1e-6 * H.imag)
    options = *from_file(path, "bs-user-antenna"), "channels.key=H{1}", "method=mrt"
    options += f"channels.imag_path={imag}", "channels.serving_key=cell", "channels.first_bs=0"
    result = run(tmp_path / "cell", *options)
    precoder = np.load(tmp_path / "cell" / "precoder.npy").reshape(B, K, M)
    assert abs(precoder).any((1, 2)).tolist() == [False, True, False]
    assert result["sum_rate"] == pytest.approx(true_rates(1e-6 * H, precoder).sum(), rel=1e-4)
