"""Path loss, estimates and their errors, stored beside the channels."""

import numpy as np
import pytest
import torch
from files_support import AXES, NAMED, B, H, K, M, assert_reads, assert_refused, gaussian, write

from ucn_torch.channels.files import load_channels, open_channels

LOSS_DB = 90 + 10 * gaussian(B, K, seed=1).real
GAIN = 10 ** (-LOSS_DB / 10)
FADED = H * np.sqrt(GAIN)[..., None]


@pytest.mark.parametrize("form", NAMED)
def test_path_loss_and_gain(tmp_path, form):
    path = write(tmp_path, form, G=H, loss=LOSS_DB)
    assert_reads(load_channels(path, AXES, path_loss_key="loss"), FADED)
    assert_refused(path, "several arrays", "path_loss_key")
    path = write(tmp_path, form, G=np.hstack(H), beta=GAIN.T)
    assert_reads(load_channels(path, "user-antenna", base_stations=B, gain_key="beta"), FADED)


def test_a_companion_in_another_order_names_its_axes(tmp_path):
    path = write(tmp_path, "v7.MAT", G=H, beta=GAIN.T)
    assert_refused(path, "must be bs-user (3 x 5)", "gain_key=beta:user-bs", gain_key="beta")
    assert_reads(load_channels(path, AXES, gain_key="beta:user-bs"), FADED)


def test_a_gain_for_each_drop_or_subcarrier_is_not_guessed(tmp_path):
    fading, gains = gaussian(2, 2, B, K, M), np.stack([GAIN, 4 * GAIN])
    path, axes = write(tmp_path, "plain.npz", G=fading, beta=gains), f"drop-subcarrier-{AXES}"
    assert_refused(path, "may be drop-bs-user", "or subcarrier-bs", axes=axes, gain_key="beta")
    found = load_channels(path, axes, gain_key="beta:drop-bs-user")
    assert_reads(found, fading * np.sqrt(gains)[:, None, :, :, None])
    drop = open_channels(path, axes=axes, gain_key="beta:subcarrier-bs-user")[0]
    assert_reads(drop.read(1, 2), fading[0, 1:] * np.sqrt(gains[1])[..., None])


def test_an_infinite_loss_is_a_blocked_link(tmp_path):
    path = write(tmp_path, "plain.npz", G=H, loss=np.where(LOSS_DB > 90, np.inf, LOSS_DB))
    found = load_channels(path, AXES, path_loss_key="loss")
    assert_reads(found, FADED * (LOSS_DB <= 90)[..., None])


def test_a_gain_in_db_is_noticed(tmp_path):
    path = write(tmp_path, "plain.npz", G=H, db=-LOSS_DB)
    assert_refused(path, "linear power gain", "bs 0, user 0", gain_key="db")
    assert_refused(path, "give one", gain_key="db", path_loss_key="db")
    with pytest.warns(UserWarning, match="amplifies every link"):
        load_channels(path, AXES, path_loss_key="db")


DRAWS, ESTIMATES = gaussian(2, B, K, M), gaussian(2, B, K, M, seed=2)
ROOT = gaussian(B, K, M, M, seed=3)
COVARIANCE = ROOT @ ROOT.conj().swapaxes(-1, -2)


@pytest.mark.parametrize("form", ["plain.npz", "v7.MAT", "v73.mat"])
def test_estimates_in_the_cell_free_books_layout(tmp_path, form):
    # All antennas x draws x users with y = h^H x, and covariances M x M x APs x users.
    def stacked(channels):
        return channels.conj().transpose(1, 3, 0, 2).reshape(B * M, 2, K)

    covariance = COVARIANCE.conj().transpose(2, 3, 0, 1)
    path = write(tmp_path, form, H=stacked(DRAWS), Hhat=stacked(ESTIMATES), C=covariance)
    files = open_channels(
        path,
        axes="antenna-draw-user",
        base_stations=B,
        conjugate=True,
        estimate_key="Hhat",
        error_covariance_key="C:antenna-antenna-bs-user",
    )
    assert (len(files), files.subcarriers, files[0].fading_draws) == (1, 2, True)
    assert_reads(files[0].read(0, 2), DRAWS)
    known = files[0].read_estimates(1, 2)
    assert_reads(known.channels, ESTIMATES[1:])
    assert_reads(known.error_covariance, COVARIANCE[None])
    assert known.error_variance is None


def test_a_gain_scales_the_estimates_and_their_error(tmp_path):
    variance = abs(gaussian(2, B, K))
    path = write(tmp_path, "plain.npz", G=DRAWS.astype("c8"), E=ESTIMATES, v=variance, beta=GAIN)
    keys = {"gain_key": "beta", "estimate_key": "E", "error_variance_key": "v"}
    known = open_channels(path, axes=f"drop-{AXES}", **keys)[1].read_estimates(0, 1)
    assert_reads(known.channels, ESTIMATES[1:] * np.sqrt(GAIN)[..., None])
    assert known.error_variance.dtype == torch.float32
    np.testing.assert_allclose(known.error_variance, variance[1:] * GAIN, rtol=1e-6)


@pytest.mark.parametrize("form", NAMED)
def test_estimates_alone_with_one_variance_for_all(tmp_path, form):
    path = write(tmp_path, form, E=H, v=np.array(0.25))
    keys = {"estimate_key": "E", "error_variance_key": "v"}
    assert_refused(path, "give key their name too", **keys)
    known = open_channels(path, axes=AXES, key="E", **keys)[0].read_estimates(0, 1)
    assert known.error_variance.tolist() == np.full((1, B, K), 0.25).tolist()


@pytest.mark.parametrize(
    ("options", "fragment"),
    [
        ({"estimate_key": "few"}, "laid out as the channels"),
        ({"error_covariance_key": "C"}, "channels.estimate_key="),
        ({"estimate_key": "E", "error_covariance_key": "E"}, "antenna-antenna (3 x 5 x 4 x 4)"),
        ({"estimate_key": "E", "error_variance_key": "db"}, "must be finite and >= 0"),
        ({"estimate_key": "E", "error_variance_key": "C"}, "must be a real array"),
        ({"subcarriers": 1}, "either subcarriers or fading draws"),
    ],
)
def test_estimates_that_do_not_fit(tmp_path, options, fragment):
    beside = {"E": ESTIMATES, "few": ESTIMATES[:1], "C": COVARIANCE, "db": -LOSS_DB}
    path = write(tmp_path, "plain.npz", H=DRAWS, **beside)
    assert_refused(path, fragment, key="H", axes=f"draw-{AXES}", **options)


@pytest.mark.parametrize("form", ["plain.npz", "v7.MAT"])
@pytest.mark.parametrize("first", [0, 1])
def test_a_vector_of_serving_bss(tmp_path, form, first):
    path = write(tmp_path, form, H=H[:2, :3], cell=np.array([0.0, 1, 1]) + first)
    drop = open_channels(path, axes=AXES, serving_key="cell")[0]
    assert drop.serving.tolist() == [[True, False, False], [False, True, True]]

    # One drop shows how all are counted.
    numbers = np.array([[1, 1, 1, 1, 1], [0, 2, 1, 2, 0]])
    path = write(tmp_path, form, H=DRAWS, cell=numbers.T + first)
    files = open_channels(path, axes=f"drop-{AXES}", key="H", serving_key="cell:user-drop")
    assert [drop.serving.int().argmax(0).tolist() for drop in files] == numbers.tolist()
    assert all((drop.serving.sum(0) == 1).all() for drop in files)


@pytest.mark.parametrize("numbers", [[1, 2, 3, 1.5, 1], [1, 2, 4, 1, 1], [0, 1, -1, 1, 1]])
def test_numbers_that_are_no_bs(tmp_path, numbers):
    path = write(tmp_path, "plain.npz", H=H, cell=np.array(numbers))
    assert_refused(path, "must be the number of a BS", "at user", serving_key="cell")
