"""Precoders written for MATLAB line up with the channels they were made for."""

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from files_support import B, H, K, M, gaussian, make_links, peak_growth_mib, write

from ucn_torch.channels.files import load_channels, open_channels, save_precoder, writer


@pytest.fixture(params=["v5", "v7.3"])
def read_mat(request, monkeypatch):
    """Make files of one version, and return a reader for it that shares no code with ours."""
    monkeypatch.setattr(writer, "_BLOCK_BYTES", 3 * H.nbytes)
    if request.param == "v5":
        return lambda path: scipy.io.loadmat(path, chars_as_strings=True)
    monkeypatch.setattr(writer, "_LARGEST_V5_BYTES", 0)

    def value(dataset):
        stored = dataset[()].T
        if dataset.attrs["MATLAB_class"] == b"char":
            return np.array(["".join(map(chr, stored[0]))])
        return stored["real"] + 1j * stored["imag"] if stored.dtype.names else stored

    def read(path):
        assert scipy.io.matlab.matfile_version(path) == (2, 0)
        with h5py.File(path) as file:
            return {name: value(dataset) for name, dataset in file.items()}

    return read


@pytest.mark.parametrize(
    ("shape", "axes"),
    [
        ((B, K, M), "bs-user-antenna"),
        ((4, B, K, M), "drop-bs-user-antenna"),
        ((2, 4, B, K, M), "drop-subcarrier-bs-user-antenna"),
    ],
)
@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
def test_default_order_and_extras(tmp_path, read_mat, shape, axes, dtype):
    precoder = gaussian(*shape).astype(dtype)
    extras = {"rates": torch.arange(3.0), "mask": np.eye(2, 3, dtype=bool), "method": "wmmse"}
    save_precoder(tmp_path / "p.mat", torch.tensor(precoder, requires_grad=True), extras=extras)
    found = read_mat(tmp_path / "p.mat")
    assert found["precoder"].dtype == dtype and np.array_equal(found["precoder"], precoder)
    assert found["precoder_axes"].item() == axes and found["format_version"].item() == 1
    assert found["rates"].tolist() == [[0], [1], [2]] and found["method"].item() == "wmmse"
    assert np.array_equal(found["mask"], extras["mask"])


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((K, B, M), {"axes": "user-bs-antenna"}),
        ((4, M, 1, K, 2, B), {"axes": "subcarrier-antenna-rx_antenna-user-drop-bs"}),
        ((B * M, 4, K), {"axes": "antenna-drop-user", "base_stations": B}),
        ((K, M), {"axes": "user-antenna"}),
        ((K, B), {"axes": "user-bs"}),
    ],
)
def test_like_restores_the_users_layout(tmp_path, read_mat, shape, options):
    stored = gaussian(*shape)
    files = open_channels(write(tmp_path, "plain.npy", H=stored), **options)
    ours = torch.stack([drop.read(0, files.subcarriers) for drop in files])
    save_precoder(tmp_path / "p.mat", ours, like=files)
    found = read_mat(tmp_path / "p.mat")
    assert np.array_equal(found["precoder"], stored)
    assert found["precoder_axes"].item() == options["axes"]


@pytest.mark.parametrize("streams", [1, 2, 3])
def test_streams_take_the_receive_antennas_place(tmp_path, read_mat, streams):
    channels = write(tmp_path, "plain.npy", H=gaussian(3, M, K, B))
    like = open_channels(channels, axes="rx_antenna-antenna-user-bs")
    precoder = gaussian(B, K, streams, M)
    save_precoder(path := tmp_path / "p.mat", precoder, like=like)
    found = read_mat(path)
    assert found["precoder_axes"].item() == "stream-antenna-user-bs"
    assert found["format_version"].item() == 2
    assert np.array_equal(found["precoder"], precoder.transpose(2, 3, 1, 0))
    back = load_channels(path, "stream-antenna-user-bs")
    assert np.array_equal(back.reshape(precoder.shape), precoder)

    save_precoder(path, precoder[None, None], streams=streams, fading_draws=True)
    assert read_mat(path)["precoder_axes"].item() == "drop-draw-bs-user-stream-antenna"


def test_the_papers_convention_gets_the_same_received_signal(tmp_path, read_mat):
    h, precoder = gaussian(B * M, K), gaussian(1, B, K, M, seed=1)
    options = {"axes": "antenna-user", "base_stations": B, "conjugate": True}
    path = write(tmp_path, "v7.MAT", h=h)
    save_precoder(tmp_path / "p.mat", precoder, like=open_channels(path, **options))
    ours = np.einsum("bkm,btm->kt", load_channels(path, **options).numpy(), precoder[0])
    np.testing.assert_allclose(h.conj().T @ read_mat(tmp_path / "p.mat")["precoder"], ours)


def test_axes_that_the_files_lack_come_last(tmp_path, read_mat):
    for form in ("v6.mat", "v7.MAT"):
        write(tmp_path, form, links=make_links()[0])
    files = open_channels(tmp_path, axes="user-bs", subcarriers=4, subcarrier_spacing=3e4)
    precoder = gaussian(2, 4, B, K, M)
    save_precoder(tmp_path / "p.mat", precoder, like=files)
    found = read_mat(tmp_path / "p.mat")
    assert found["precoder_axes"].item() == "user-bs-antenna-subcarrier-drop"
    assert np.array_equal(found["precoder"], precoder.transpose(3, 2, 4, 1, 0))


def test_groups_take_the_place_of_the_subcarriers(tmp_path, read_mat):
    band = write(tmp_path, "plain.npy", H=gaussian(B, K, M, 5))
    like, path = open_channels(band, axes="bs-user-antenna-subcarrier"), tmp_path / "p.mat"
    precoder = gaussian(1, 3, B, K, M)
    save_precoder(path, precoder, like=like, group_size=2)
    found = read_mat(path)
    assert found["group_size"].item() == 2 and found["format_version"].item() == 3
    assert np.array_equal(found["precoder"], np.moveaxis(precoder[0], 0, 3))
    with pytest.raises(ValueError, match="group_size=3 makes 2 groups"):
        save_precoder(path, precoder, like=like, group_size=3)


class LazyPrecoder:
    dtype = np.dtype(np.complex64)

    def __init__(self, shape, fails_at=None):
        self.shape, self.fails_at = shape, fails_at

    def __getitem__(self, index):
        drop, subcarriers = index
        if drop == self.fails_at:
            raise KeyboardInterrupt
        values = np.arange(self.shape[1], dtype=self.dtype)[subcarriers] + drop * 1j
        return np.tile(values[:, None, None, None], self.shape[2:])


def test_a_large_precoder_is_written_in_bounded_memory(tmp_path):
    path, precoder = tmp_path / "p.mat", LazyPrecoder((2, 512, 4, 48, 64))  # 96 MiB
    assert peak_growth_mib(lambda: save_precoder(path, precoder)) < 40
    files = open_channels(path, axes="drop-subcarrier-bs-user-antenna")
    assert (files[1].read(511, 512) == 511 + 1j).all()
    path.unlink()


def test_an_interrupted_write_keeps_the_old_file(tmp_path, read_mat):
    save_precoder(path := tmp_path / "p.mat", H)
    with pytest.raises(KeyboardInterrupt):
        save_precoder(path, LazyPrecoder((3, 4, B, K, M), fails_at=2))
    assert list(tmp_path.iterdir()) == [path]
    assert np.array_equal(read_mat(path)["precoder"], H)


@pytest.mark.parametrize(
    ("changes", "fragment"),
    [
        ({"path": "p.npy"}, "writes .mat"),
        ({"precoder": H[0]}, "must be .drop"),
        ({"precoder": [1.0]}, "tensor or an array"),
        ({"precoder": H[:2]}, "channels are drops x 3 x 5 x 4"),
        ({"streams": 2}, "B, K, 2, M"),
        ({"like": "H.mat"}, "open_channels"),
        ({"extras": {"sum rate": 1}}, "no MATLAB variable name"),
        ({"extras": {"precoder": 1}}, "already has"),
        ({"extras": {"config": {}}}, "numbers or text"),
    ],
)
def test_wrong_arguments_write_nothing(tmp_path, monkeypatch, changes, fragment):
    monkeypatch.chdir(tmp_path)
    like = open_channels(write(tmp_path, "plain.npy", H=H), axes="bs-user-antenna")
    with pytest.raises((ValueError, TypeError), match=fragment):
        save_precoder(**{"path": "p.mat", "precoder": H, "like": like, **changes})
    assert list(tmp_path.iterdir()) == list(like.paths)
