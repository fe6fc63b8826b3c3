"""The files in `version_1` and `version_2` were written by those releases, from `CHANNELS`."""

import importlib
import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from files_support import assert_reads

from ucn_torch.channels import load_channels, open_channels, save_precoder

STORED = Path(__file__).parent / "version_1"
AXES = "user-bs-rx_antenna-antenna-drop"
CHANNELS = (np.arange(48) * (1 + 2j)).astype("c8").reshape(2, 2, 4, 3)
AS_SAVED = CHANNELS.transpose(2, 1, 3, 0)[:, :, None]


@pytest.mark.parametrize("name", ["precoder_v5.mat", "precoder_v73.mat"])
def test_a_precoder_opens(name):
    assert_reads(load_channels(STORED / name, AXES), CHANNELS)


def test_the_same_call_writes_the_same_variables(tmp_path):
    np.save(tmp_path / "h.npy", AS_SAVED)
    like = open_channels(tmp_path / "h.npy", axes=AXES)
    save_precoder(tmp_path / "p.mat", CHANNELS, like=like, extras={"power_dbm": 24.0})
    then, now = map(scipy.io.loadmat, (STORED / "precoder_v5.mat", tmp_path / "p.mat"))
    assert then.keys() == now.keys()
    for name in ("precoder", "precoder_axes", "format_version", "power_dbm"):
        np.testing.assert_array_equal(now[name], then[name], strict=True)


def test_a_pickled_drop_reads_its_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", AS_SAVED)
    drop = pickle.loads((STORED / "drop.pickle").read_bytes())
    assert_reads(drop.read(0, 1), CHANNELS[1:])
    assert drop.rx_antennas is None and drop.read_estimates(0, 1) is None


def test_pickled_files_of_the_second_release(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    serving = CHANNELS[0, ..., 0].real > 5
    np.savez("h.npz", H=CHANNELS, E=2 * CHANNELS, S=serving)
    files = pickle.loads((STORED.with_name("version_2") / "files.pickle").read_bytes())
    assert type(files) is importlib.import_module("ucn_torch.files").ChannelFiles
    assert_reads(files[0].read(0, 2), CHANNELS)
    assert_reads(files[0].read_estimates(1, 2).channels, 2 * CHANNELS[1:])
    assert files.fading_draws and files[0].serving.tolist() == serving.tolist()


def test_a_precoder_with_streams_is_written_as_by_the_second_release(tmp_path):
    save_precoder(
        tmp_path / "p.mat", (np.arange(24) * 1j).astype("c8").reshape(2, 3, 2, 2), streams=2
    )
    stored = STORED.with_name("version_2") / "precoder_streams.mat"
    then, now = map(scipy.io.loadmat, (stored, tmp_path / "p.mat"))
    assert then.keys() == now.keys()
    for name in ("precoder", "precoder_axes", "format_version"):
        np.testing.assert_array_equal(now[name], then[name], strict=True)
