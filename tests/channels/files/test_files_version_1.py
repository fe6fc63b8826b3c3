"""The files in `version_1` were written by the first release, from `CHANNELS` saved as `h.npy`."""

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
