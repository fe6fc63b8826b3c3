"""The manual's examples, run as they stand."""

import shlex

import numpy as np
import pytest
import scipy.io
import torch
from files_support import B, H, K, M, TracedPaths, assert_reads, gaussian
from manual_support import blocks

from ucn_torch.channels.files import load_channels, open_channels


def opened(page, name):
    """Open a file with the options of the page's command for it."""
    (command,) = (block for block in blocks(page, "sh") if f"path={name}" in block)
    pairs = (word.partition("=") for word in shlex.split(command) if word.startswith("channels."))
    values = {"true": True, "4": 4}
    return open_channels(**{k.removeprefix("channels."): values.get(v, v) for k, _, v in pairs})


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_from_a_file_and_back():
    scipy.io.savemat("drop.mat", {"H": 1e-6 * H.swapaxes(0, 1)})
    names = {}
    for block in blocks("docs/channels.md", "python"):
        if "deepmimo" not in block:  # It needs a scenario of DeepMIMO's.
            exec(block, names)
    assert_reads(names["channels"], 1e-6 * H[None])
    assert_reads(load_channels("precoder.mat", "user-bs-antenna"), names["precoder"].numpy())


def test_the_commands_fit_their_files():
    stacked, covariance = gaussian(4 * M, 2, K), gaussian(M, M, 4, K)
    scipy.io.savemat("setup.mat", {"H": stacked, "Hhat": 2 * stacked, "C": covariance})
    known = opened("docs/channels.md", "setup.mat")[0].read_estimates(0, 2)
    assert known.channels[1, 3, 2, 1] == 2 * stacked[3 * M + 1, 1, 2].conj()
    assert known.error_covariance[0, 3, 2, 0, 1] == covariance[0, 1, 3, 2].conj()

    np.save("deepmimo.npy", H[:, :, None, :, None])
    assert_reads(opened("docs/channels.md", "deepmimo.npy")[0].read(0, 1), H[None])


def test_sionnas_page():
    precode, trace = blocks("docs/sionna.md", "python")
    names = {"h_freq": 1e-6 * gaussian(1, K, 2, B, M, 1, 2)}
    exec(precode, names := names | {"symbols": torch.tensor(gaussian(1, 1, 2, 2 * K))})
    symbols = names["symbols"].unflatten(-1, (K, 2))
    sent = torch.einsum("ntsbkdm,ntskd->nbmts", names["precoder"], symbols)
    torch.testing.assert_close(names["x"], sent)

    paths = TracedPaths(gaussian(K, 1, B, M, 2), 1e-6 * abs(gaussian(K, B, 2)))
    exec(trace, {"paths": paths})
    found = opened("docs/sionna.md", "traced.npy")[0].read(0, 4)
    assert_reads(found, paths.response(30e3 * np.arange(-2, 2)))
