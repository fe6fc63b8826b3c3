"""Cells, structs, lists, groups, numbered variables and files are all just outer axes."""

import struct

import numpy as np
import pytest
import scipy.io
import torch
from files_support import (
    AXES,
    MATLAB,
    NAMED,
    B,
    H,
    K,
    M,
    assert_reads,
    assert_refused,
    cells,
    gaussian,
    write,
)
from hypothesis import given, settings
from hypothesis import strategies as st

from ucn_torch.channels.files import load_channels, open_channels, save_precoder

STACKED = {"axes": "user-antenna", "base_stations": B}


def structs(**fields):
    array = np.empty((1, len(next(iter(fields.values())))), [(name, object) for name in fields])
    for name, values in fields.items():
        array[name] = cells(values)
    return array


IN_MATLAB = {
    "a cell per BS": ({"H": cells(H)}, {"axes": AXES}),
    "a column of cells": ({"H": cells(H).T}, {"axes": AXES}),
    "a struct per BS": ({"bs": structs(H=H, position=np.ones((B, 1, 3)))}, {"axes": AXES}),
    "a cell per user": ({"H": cells(H.transpose(1, 2, 0))}, {"axes": "user-antenna-bs"}),
    "a row of all antennas per user": ({"H": cells(np.hstack(H)[:, None])}, STACKED),
    "cells of cells": ({"H": cells([cells(bs[..., None]) for bs in H])}, {"axes": AXES}),
    "rows among columns": (
        {"H": cells([cells([bs[0][None], *bs[1:, :, None]]) for bs in H])},
        {"axes": AXES},
    ),
    "DeepMIMO's nest": (
        {
            "dataset": cells(
                [
                    {"user": cells([{"channel": h[None], "loc": np.ones((1, 3))} for h in bs])}
                    for bs in H
                ]
            )
        },
        {"axes": AXES},
    ),
    "real and imaginary cells": (
        {"I": cells(H.real), "Q": cells(H.imag)},
        {"axes": AXES, "imag_key": "Q"},
    ),
}


@pytest.mark.parametrize("form", ["v7.MAT", "v73.mat"])
@pytest.mark.parametrize("layout", IN_MATLAB)
def test_matlabs_containers(tmp_path, form, layout):
    variables, options = IN_MATLAB[layout]
    assert_reads(load_channels(write(tmp_path, form, **variables), **options), H)


@pytest.mark.parametrize(
    ("content", "axes"),
    [
        (list(torch.tensor(H)), AXES),
        ([tuple(bs) for bs in torch.tensor(H)], AXES),
        ({"H": list(torch.tensor(H)), "power": torch.ones(B)}, AXES),
        ([{"H": torch.tensor(H), "power": 1.0}], f"drop-{AXES}"),
    ],
)
def test_torchs_containers(tmp_path, content, axes):
    torch.save(content, tmp_path / "a.pt")
    assert_reads(load_channels(tmp_path / "a.pt", axes), H[None] if "drop" in axes else H)


@pytest.mark.parametrize("form", ["v6.mat", "v73.mat", "zip.pt"])
@settings(max_examples=10)
@given(order=st.permutations(range(4)), depth=st.integers(1, 3))
def test_any_axes_may_be_containers(tmp_path_factory, form, order, depth):
    truth, folder = gaussian(2, 2, 3, 2), tmp_path_factory.mktemp("nest")
    is_matlab = form in MATLAB

    def nest(values, depth):
        if depth == 0:
            return values if is_matlab else torch.tensor(values)
        return (cells if is_matlab else list)([nest(part, depth - 1) for part in values])

    stored = nest(truth.transpose(order), depth)
    if is_matlab:
        write(folder, form, H=stored)
    else:
        torch.save(stored, folder / form)
    axes = [("drop", "bs", "user", "antenna")[axis] for axis in order]
    assert_reads(load_channels(folder / form, axes), truth)


@pytest.mark.parametrize("form", NAMED)
def test_numbered_variables_count_in_natural_order(tmp_path, form):
    path = write(tmp_path, form, H10=H[2], H2=H[1], H1=H[0], Hat=H[0, :2])
    assert_reads(load_channels(path, AXES, "H*"), H)
    assert_refused(path, "several arrays", "H1 (5 x 4")


def test_numbered_groups_and_two_numbers_in_a_name(tmp_path):
    groups = {
        f"bs{b}/{name}": value for b in range(B) for name, value in (("H", H[b]), ("xyz", [0, 1]))
    }
    path = write(tmp_path, "plain.h5", **groups)
    assert_reads(load_channels(path, AXES, "bs*/H"), H)
    assert_refused(path, "channels.key=bs*/H")

    links = {f"h_{b}_{k}": H[b, k] for b, k in np.ndindex(B, K)}
    assert_reads(load_channels(write(tmp_path, "plain.npz", **links), AXES, "h_*_*"), H)
    del links["h_1_1"]
    assert_refused(write(tmp_path, "plain.npz", **links), "do not fill 3 x 5", key="h_*_*")


def test_a_numbered_real_part_alone_is_noticed(tmp_path):
    parts = {f"{part}{b}": getattr(H[b], part) for part in ("real", "imag") for b in range(B)}
    path = write(tmp_path, "plain.npz", **parts)
    assert_reads(load_channels(path, AXES, "real*", imag_key="imag*"), H)
    with pytest.warns(UserWarning, match=r"channels.imag_key=imag\*"):
        load_channels(path, AXES, "real*")


@pytest.mark.parametrize("form", ["v7.MAT", "v73.mat"])
@pytest.mark.parametrize("shape", [(2, M, 3), (1, M)])
def test_deepmimos_users_beside_its_links_between_bss(tmp_path, form, shape):
    truth = gaussian(B, K, *shape)
    others = cells([{"channel": gaussian(M, M)}] * B)
    dataset = [{"user": cells([{"channel": h} for h in bs]), "basestation": others} for bs in truth]
    path = write(tmp_path, form, dataset=cells(dataset))
    axes = "bs/user/rx_antenna-antenna-subcarrier"
    assert_refused(path, "several arrays", "dataset/user/channel", axes=axes)
    expected = np.moveaxis(truth, -1, 0) if shape[0] > 1 else truth[None, :, :, 0]
    assert_reads(load_channels(path, axes, "dataset.user.channel"), expected)


def test_a_doubled_number_or_a_hole_in_a_list_is_not_passed_over(tmp_path):
    path = write(tmp_path, "plain.npz", H1=H[0], H01=H[1])
    assert_refused(path, "matches both", key="H*")
    torch.save([torch.tensor(H[0]), None, torch.tensor(H[2])], path := tmp_path / "a.pt")
    assert_refused(path, "not a tensor (NoneType) at 1")


@pytest.mark.parametrize("suffix", ["npy", "mat", "csv"])
def test_a_file_for_each_bs(tmp_path, suffix):
    for number, bs in zip((1, 2, 10), H, strict=True):
        path = tmp_path / f"bs{number}.{suffix}"
        if suffix == "mat":
            scipy.io.savemat(path, {"H": bs, "carrier": 3e9})
        else:
            (np.save if suffix == "npy" else np.savetxt)(path, bs)
    assert_reads(load_channels(tmp_path, AXES, each_file="bs"), H)
    assert_reads(load_channels(tmp_path, "user-antenna", each_file="bs"), H)
    if suffix != "mat":  # There, the missing axis is one of length 1.
        assert_refused(tmp_path, "each_file")
    assert_refused(tmp_path, "bs comes first", axes="user-bs-antenna", each_file="bs")


def test_flat_rows_are_unpacked_as_their_language_would(tmp_path):
    truth, options = gaussian(2, B, K, M), {"axes": f"drop-{AXES}", "reshape": f"{B}x{K}x{M}"}
    for form, order in (("plain.npy", "C"), ("v7.MAT", "F")):
        path = write(tmp_path, form, H=truth.reshape(2, -1, order=order))
        assert_reads(load_channels(path, **options), truth)
        assert_reads(open_channels(path, **options)[1].read(0, 1), truth[1:])
        assert_refused(path, "cannot be split", **options | {"reshape": [B, K, M + 1]})
    assert_refused(tmp_path / "plain.npy", "channels.reshape=", axes=f"drop-{AXES}")


@pytest.mark.parametrize("form", ["v7.MAT", "v73.mat"])
def test_cells_that_differ_are_named(tmp_path, form):
    path = write(tmp_path, form, H=cells([H[0], H[1], H[2, :2]]))
    assert_refused(path, "2 x 4 complex128 at cell {1,3}", "5 x 4 complex128 at the first")


def test_axes_that_fit_in_two_ways_are_not_guessed(tmp_path):
    path = write(tmp_path, "v7.MAT", H=cells(H[..., 0, None].swapaxes(1, 2)))
    assert_refused(path, "in several ways", axes="drop-subcarrier-bs-user-antenna")
    assert_reads(load_channels(path, "bs/antenna-user"), H[..., :1])


@pytest.mark.parametrize("form", MATLAB)
@pytest.mark.parametrize("nested", [False, True])
def test_a_first_cell_of_zeros_keeps_the_others_precision(tmp_path, form, nested):
    truth = H.copy()
    truth[0, 0] = 0
    links = np.empty((B, K), object)
    for index in np.ndindex(B, K):
        links[index] = truth[index][None]
    links[0, 0] = np.zeros((1, M), "u1")
    stored = cells([cells(row) for row in links]) if nested else links
    for name in ("H",) if nested else ("H", "coeff"):
        found = load_channels(write(tmp_path, form, **{name: stored}), AXES)
        assert found.dtype == torch.complex128 and np.array_equal(found, truth)


@pytest.mark.parametrize(("matlab_class", "dtype"), [(6, "complex128"), (7, "complex64")])
@pytest.mark.parametrize("all_zero", [False, True])
def test_zeros_that_matlab_packs_as_bytes_keep_their_class(tmp_path, matlab_class, dtype, all_zero):
    truth = (H * (not all_zero)).astype(dtype)
    truth[0] = 0
    stored = cells([bs if bs.any() else bs.real.astype("u1") for bs in truth])
    path = write(tmp_path, "v6.mat", H=stored)
    as_uint8, as_float = (struct.pack("3I", 6, 8, code) for code in (9, matlab_class))
    assert as_uint8 in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(as_uint8, as_float))
    np.testing.assert_array_equal(load_channels(path, AXES).numpy(), truth, strict=True)


@pytest.mark.parametrize("form", ["v7.MAT", "v73.mat"])
def test_an_index_in_the_key_chooses_cells(tmp_path, form):
    users = [{"user": cells([{"channel": h[None]} for h in bs])} for bs in H]
    grid = np.vstack([cells(bs[:, None]) for bs in H])
    variables = {"H": cells([np.eye(2), 1j * np.ones((4, 2))]), "all": H, "grid": grid}
    variables |= {"bs": structs(H=H), "one": {"H": cells(H)}, "dataset": cells(users)}
    path = write(tmp_path, form, **variables)
    for key, axes, expected in [
        ("H{1}", "user-antenna", np.eye(2)[None]),
        ("H[0]", "user-antenna", np.eye(2)[None]),
        ("H{1, 2}", "user-antenna", 1j * np.ones((1, 4, 2))),
        ("all(:,2,:)", "user-antenna", H[None, :, 1]),
        ("grid{2,:}", "user-antenna", H[1:2]),
        ("bs(3).H", "user-antenna", H[2:]),
        ("bs.H[1]", "user-antenna", H[None, :, 1]),
        ("one(1).H", AXES, H),
        ("one.H{2}", "user-antenna", H[1:2]),
        ("dataset{2}", "user-antenna", H[1:2]),
        ("dataset.user{2}.channel", "user/antenna", H[None, :, 1]),
        ("dataset{2}.user{3}.channel", "user-antenna", H[1:2, 2:3]),
    ]:
        assert_reads(load_channels(path, axes, key), expected)
    assert_refused(path, "outside 1 x 2 cells", key="H{3}")
    assert_refused(path, "single struct", key="one(2).H")


def test_an_index_chooses_from_lists_arrays_and_companions(tmp_path):
    items = [{"H": torch.tensor(H)}, {"H": torch.tensor(H[:2])}]
    torch.save(items, path := tmp_path / "a.pt")
    assert_reads(load_channels(path, AXES, "[1].H"), H[:2])
    torch.save({"runs": items, "beta": torch.tensor([1.0, 4.0]).expand(K, B, 2)}, path)
    assert_reads(load_channels(path, AXES, "runs{1}", gain_key="beta[:,:,1]:user-bs"), 2 * H)
    assert_reads(load_channels(path, "user-antenna", "runs[0].H[2]"), H[2:])


@pytest.mark.parametrize("form", ["v7.MAT", "v73.mat"])
@pytest.mark.parametrize("counts", [(1, 2, 2, 3, 4), (4, 4, 4, 4, 1)])
def test_bss_with_fewer_antennas_are_padded(tmp_path, form, counts):
    truth = gaussian(5, K, M) * (np.arange(M) < np.array(counts)[:, None, None])
    arrays = [bs[:, :count] for bs, count in zip(truth, counts, strict=True)]
    links = np.vstack([cells(bs[:, None]) for bs in arrays])
    turned = cells([cells(bs[:, None] if b % 2 else bs[..., None]) for b, bs in enumerate(arrays)])
    for variables in ({"H": cells(arrays)}, {"H": links}, {"coeff": links}, {"H": turned}):
        files = open_channels(write(tmp_path, form, **variables), axes=AXES)
        assert_reads(files[0].read(0, 1)[0], truth)
        assert "padded with zeros" in files.description
    assert_refused(write(tmp_path, form, H=cells(arrays)), "only BSs", axes="drop/user-antenna")
    assert_refused(tmp_path / form, "only BSs", axes="bs/antenna-user")


def test_padding_reaches_users_imaginary_parts_and_covariances(tmp_path):
    truth, covariance = gaussian(2, 3, 2, M), gaussian(2, 3, M, M)
    truth[0, ..., 1:] = truth[:, 1, 1:] = covariance[0, :, 1:] = covariance[0, :, :, 1:] = 0
    stored = {name: np.empty((2, 3), object) for name in ("re", "im", "H", "C")}
    for bs, user in np.ndindex(2, 3):
        antennas = (1, M)[bs]
        stored["H"][bs, user] = link = truth[bs, user, : (2, 1, 2)[user], :antennas]
        stored["re"][bs, user], stored["im"][bs, user] = link.real, link.imag
        stored["C"][bs, user] = covariance[bs, user, :antennas, :antennas]
    path, axes = write(tmp_path, "v7.MAT", **stored), "bs-user-rx_antenna-antenna"
    assert_reads(load_channels(path, axes, "re", imag_key="im"), truth)
    drop = open_channels(path, axes=axes, key="H", estimate_key="H", error_covariance_key="C")[0]
    assert_reads(drop.read_estimates(0, 1).error_covariance, covariance[None])


@pytest.mark.parametrize(("form", "order"), [("plain.npy", "C"), ("v73.mat", "F")])
def test_a_name_given_twice_merges_axes_as_the_files_language_would(tmp_path, form, order):
    stored = gaussian(2, 3, 2, 2, 3, 2, 2, 3)
    names = "drop-subcarrier-user-antenna-subcarrier-drop-subcarrier-antenna"
    truth = stored.transpose(0, 5, 1, 4, 6, 2, 3, 7).reshape(4, 18, 1, 2, 6, order=order)
    files = open_channels(write(tmp_path, form, H=stored), axes=names)
    assert_reads(load_channels(tmp_path / form, names), truth)
    for start, stop in [(0, 1), (1, 17), (5, 7), (6, 12), (17, 18)]:
        assert_reads(files[2].read(start, stop), truth[2, start:stop])

    save_precoder(tmp_path / "p.mat", truth, like=files)
    assert_reads(load_channels(tmp_path / "p.mat", "drop-subcarrier-user-antenna"), truth)


def test_containers_merge_as_the_slower_axis(tmp_path):
    path = write(tmp_path, "v7.MAT", H=cells(H))
    assert_reads(load_channels(path, "user-user-antenna"), np.vstack(H)[None])
