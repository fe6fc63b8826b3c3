"""A wrong file or option gets one line that names the cause."""

import pickle
import struct

import h5py
import numpy as np
import pytest
import torch
from files_support import (
    AXES,
    MATLAB,
    NAMED,
    WRITERS,
    B,
    H,
    K,
    M,
    assert_refused,
    gaussian,
    make_links,
    write,
)

from ucn_torch._support import memory
from ucn_torch.channels.files import load_channels, open_channels


@pytest.mark.parametrize("form", NAMED)
def test_the_variable_and_its_axes_are_not_guessed(tmp_path, form):
    path = write(tmp_path, form, H=H, G=H[:2])
    assert_refused(path, "H (3 x 5 x 4", "G (2 x 5 x 4", 'key="', "channels.key=")
    assert_refused(path, "3 x 5 x 4", 'axes="', "channels.axes=", axes=None, key="H")
    assert_refused(path, "no array 'h'", "H (3 x 5 x 4", key="h")
    assert_refused(path, "but G is 2 x 5 x 4", key="H", imag_key="G")


@pytest.mark.parametrize(
    ("options", "fragment"),
    [
        ({"axes": "user-antenna"}, "with 3 axes"),
        ({"axes": "bs-user-antenna-drop"}, "names 4"),
        ({"axes": "bs-ue-antenna"}, "unknown name 'ue'"),
        ({"axes": "real_imag-user-real_imag"}, "real_imag twice"),
        ({"axes": "bs-drop-antenna"}, "must name a user axis"),
        ({"axes": "real_imag-user-antenna"}, "must be real"),
        ({"axes": "real_imag-user", "key": "S"}, "has length 3, not 2"),
        ({"axes": "1-user-antenna"}, "has length 3, not 1"),
        ({"axes": "drop-user-antenna", "base_stations": 3}, "does not divide"),
        ({"axes": "bs-user-path"}, "channels_from_cir"),
        ({"base_stations": 2}, "base_stations=2, but"),
        ({"subcarriers": 8}, "channels.subcarrier_spacing="),
        ({"subcarrier_spacing": 3e4}, "channels.subcarriers="),
        ({"subcarriers": 8, "subcarrier_spacing": 3e4}, "no delays"),
        ({"imag_key": "H"}, "second array"),
        ({"imag_key": "G"}, "must be real"),
        ({"key": "mask"}, "logical"),
        ({"weights_key": "w"}, "must be finite and >= 0, but holds -1.0 at user 4"),
        ({"weights_key": "S"}, "must be user (5)"),
        ({"serving_key": "S"}, "must be 0 or 1, but holds 2.0 at bs 0, user 0"),
        ({"serving_key": "w"}, "number of a BS, from 0 to 2, but holds 3.0 at user 0"),
        ({"serving_key": "w", "first_bs": 2}, "must be 0 or 1"),
        ({"first_bs": 1}, "serving_key"),
        ({"key": "H[3]"}, "outside 3 x 5 x 4"),
        ({"key": "H(0)"}, "count from 1"),
        ({"key": "H[0,0,0,0]"}, "outside"),
        ({"serving_key": "T"}, "must be bs-user (3 x 5)"),
    ],
)
def test_options_that_do_not_fit_the_file(tmp_path, options, fragment):
    beside = {"w": 3.0 - np.arange(K), "S": np.full((B, K), 2.0), "T": np.ones((K, B))}
    path = write(tmp_path, "plain.npz", H=H, G=H, mask=H.real > 0, **beside)
    assert_refused(path, fragment, function=open_channels, **{"key": "H", **options})


@pytest.mark.parametrize(
    "options", [{"axes": 3}, {"key": 1}, {"conjugate": "no"}, {"base_stations": 1.5}, {"kye": "H"}]
)
def test_options_of_the_wrong_type(tmp_path, options):
    assert_refused(write(tmp_path, "plain.npy", H=H), *options, error=TypeError, **options)


def test_non_finite_values_are_located_in_the_users_terms(tmp_path):
    stored = gaussian(K, 2, B * M, 6)
    stored[4, 1, 9, 5] = complex(0, np.inf)
    options = {"axes": "user-drop-antenna-subcarrier", "base_stations": B}
    path = write(tmp_path, "v7.MAT", H=stored)
    where = "infinity at user 4, drop 1, antenna 9, subcarrier 5"
    assert_refused(path, where, "MATLAB index 5,2,10,6", **options)
    files = open_channels(path, **options)
    assert files[0].read(0, 6).isfinite().all()
    with pytest.raises(ValueError, match=where):
        files[1].read(4, 6)
    assert_refused(write(tmp_path, "plain.npy", H=H * np.nan), "NaN at bs 0, user 0, antenna 0")


@pytest.mark.parametrize(
    ("field", "cell", "fragment"),
    [
        ("coeff", np.ones((2, M, 2)), "2 receive antennas"),
        ("coeff", np.ones((1, M, 2, 7)), "several snapshots"),
        ("coeff", np.ones((1, M + 1, 2)), "5 antennas, 2 paths at cell {4,2}"),
        ("coeff", np.zeros((0, 0)), "empty at cell {4,2}"),
        ("coeff", np.full((1, M, 2), np.nan), "NaN at user 3, bs 1, antenna 0"),
        ("delay", np.ones((1, 9)), "1 x 9 values for 4 antennas, 2 paths"),
        ("delay", np.full((1, 2), np.inf), "infinity"),
    ],
)
def test_faulty_links(tmp_path, field, cell, fragment):
    links, _ = make_links()
    links[field][3, 1] = cell
    path = write(tmp_path, "v7.MAT", links=links)
    assert_refused(path, fragment, axes="user-bs", subcarriers=2, subcarrier_spacing=1e3)


def test_unnamed_cells_are_not_taken_for_paths(tmp_path):
    path = write(tmp_path, "v7.MAT", response=make_links()[0]["coeff"])
    assert_refused(path, "channels.delay_key=", axes="user-bs")


@pytest.mark.parametrize("form", WRITERS)
def test_truncated_files(tmp_path, form):
    path = write(tmp_path, form, H=H)
    content = path.read_bytes()
    for length in (0, 3, 100, len(content) // 2, len(content) - 9):
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match=f"{form} is (truncated|empty|damaged)"):
            load_channels(path, AXES)


class Trap:
    def __init__(self, marker):
        self.marker = marker

    def __reduce__(self):
        return self.marker.touch, ()


def test_pickles_are_never_run(tmp_path):
    trap = Trap(tmp_path / "ran")
    np.save(tmp_path / "a.npy", np.array([trap]))
    np.savez(tmp_path / "a.npz", H=np.array([trap]))
    torch.save({"H": trap}, tmp_path / "a.pt")
    for name in ("b.npy", "b.npz", "b.pt", "b.pkl"):
        (tmp_path / name).write_bytes(pickle.dumps(trap))
    for path in list(tmp_path.iterdir()):
        assert_refused(path, "pickle")
    assert not trap.marker.exists()


def test_hdf5_never_reads_other_files(tmp_path):
    other = write(tmp_path, "plain.h5", H=H)
    (tmp_path / "raw").write_bytes(H.tobytes())
    with h5py.File(path := tmp_path / "links.h5", "w") as file:
        file["linked"] = h5py.ExternalLink(other, "H")
        file["soft"] = h5py.SoftLink("/linked")
        file["loop"] = file["/"]
        file.create_dataset("raw", H.shape, H.dtype, external=[(tmp_path / "raw", 0, H.nbytes)])
        layout = h5py.VirtualLayout(H.shape, H.dtype)
        layout[:] = h5py.VirtualSource(other, "H", H.shape)
        file.create_virtual_dataset("virtual", layout)
    for key in ("linked", "soft", "raw", "virtual", None):
        assert_refused(path, "not followed", key=key)


def test_octaves_own_formats(tmp_path):
    (tmp_path / "text.mat").write_text("# Created by Octave 7.3.0\n# name: H\n# type: scalar\n1\n")
    with h5py.File(tmp_path / "hdf5.mat", "w") as file:
        file["H/value"] = H.T
        file["H"].attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
    for path in tmp_path.iterdir():
        assert_refused(path, "Octave", "save -v7")


def test_paths_without_matching_drops(tmp_path):
    assert_refused(tmp_path / "none.npy", "no file", error=FileNotFoundError)
    assert_refused(tmp_path, "no channel files")
    np.save(tmp_path / "a.npy", H)
    np.save(tmp_path / "b.npy", H[:, :2])
    assert_refused(tmp_path, "a.npy has 3 BSs, 5 users", "b.npy has 3 BSs, 2 users")
    np.save(tmp_path / "b.npy", H[:0])
    assert_refused(tmp_path / "b.npy", "bs axis is empty")


def test_a_file_that_changes_after_opening(tmp_path):
    for name in ("a.npy", "b.npy"):
        np.save(tmp_path / name, H)
    files = open_channels(tmp_path, axes=AXES)
    np.save(tmp_path / "b.npy", H[:2])
    with pytest.raises(ValueError, match="has changed"):
        files[1].read(0, 1)


def test_declared_sizes_are_refused_before_reading(tmp_path):
    with h5py.File(path := tmp_path / "huge.h5", "w") as file:
        file.create_dataset("wide", (10**4, 10**4, 10**4), "c8", chunks=(1, 1, 8))
        file.create_dataset("long", (10**12, B, K, M), "c8", chunks=(1, B, K, M))
    refusal = ("GiB", "memory limit")
    assert_refused(path, *refusal, function=open_channels, key="wide")
    assert_refused(path, *refusal, function=open_channels, key="long", axes=f"drop-{AXES}")

    path = write(tmp_path, "v6.mat", H=H)
    huge = path.read_bytes().replace(struct.pack("3i", B, K, M), struct.pack("3i", 10**9, K, M))
    path.write_bytes(huge)
    assert_refused(path, *refusal, function=open_channels, axes="drop-user-antenna")

    with (path := tmp_path / "huge.npy").open("wb") as file:
        header = {"descr": "<c8", "fortran_order": False, "shape": (2**10, 2**10, 2**20)}
        np.lib.format.write_array_header_1_0(file, header)
    assert_refused(path, "truncated", "8.19e+03 GiB")


@pytest.mark.parametrize("form", WRITERS)
def test_only_sliceable_formats_open_beyond_the_limit(tmp_path, monkeypatch, form):
    path = write(tmp_path, form, H=gaussian(100, B, K, M))
    monkeypatch.setattr(memory, "_limit_gib", 30 * H.nbytes / 2**30)
    axes = f"drop-{AXES}"
    assert_refused(path, "memory limit", axes=axes)
    if form in ("packed.npz", "legacy.pth", *MATLAB[:2]):
        assert_refused(path, "whole", "memory limit", function=open_channels, axes=axes)
    else:
        assert open_channels(path, axes=axes)[99].read(0, 1).shape == (1, B, K, M)


def test_an_unreadable_struct_spoils_no_other_variable(tmp_path, monkeypatch):
    path = write(tmp_path, "v7.MAT", H=H, workspace={"big": np.zeros(10**5)})
    monkeypatch.setattr(memory, "_limit_gib", 1e-4)
    assert load_channels(path, AXES, "H").shape == H.shape
    assert_refused(path, "several arrays", "workspace (unreadable")
    assert_refused(path, "memory limit", key="workspace.big")
