"""Every stored form of a drop reads as the same channels."""

import pickle

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from files_support import (
    MATLAB,
    NAMED,
    OURS,
    WRITERS,
    B,
    H,
    K,
    M,
    assert_reads,
    gaussian,
    make_links,
    peak_growth_mib,
    write,
)
from hypothesis import given, settings
from hypothesis import strategies as st

from ucn_torch.channels.files import _channels, load_channels, open_channels
from ucn_torch.channels.files.formats import _mapped


@pytest.mark.parametrize("form", WRITERS)
@settings(max_examples=8, derandomize=True, deadline=None, database=None)
@given(
    order=st.permutations(range(5)),
    fortran=st.booleans(),
    read_ahead=st.sampled_from([0, 2 * 4 * H.nbytes]),
)
def test_any_axis_order_in_any_format(tmp_path_factory, form, order, fortran, read_ahead):
    truth = gaussian(3, 4, B, K, M)
    stored = np.array(truth.transpose(order), order="F" if fortran else "C")
    path = write(tmp_path_factory.mktemp("dépôt [1] "), form, H=stored)
    axes = "-".join(OURS[axis] for axis in order)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_channels, "_READ_AHEAD_BYTES", read_ahead)
        patch.setattr(_mapped, "WINDOW_BYTES", 4000)
        assert_reads(load_channels(path, axes), truth)
        files = open_channels(path, axes=axes)
        assert (len(files), files.subcarriers, files.shape) == (3, 4, (B, K, M))
        assert_reads(files[-1].read(1, 3), truth[2, 1:3])


@pytest.mark.parametrize("form", NAMED)
def test_real_and_imaginary_parts(tmp_path, form):
    path = write(tmp_path, form, I=H.real, Q=H.imag)
    assert_reads(load_channels(path, "bs-user-antenna", imag_key="Q"), H)
    with pytest.warns(UserWarning, match="channels.imag_key=Q"):
        assert_reads(load_channels(path, "bs-user-antenna", "I"), H.real)
    path = write(tmp_path, form, H=np.stack([H.real, H.imag], axis=1))
    assert_reads(load_channels(path, "bs-real_imag-user-antenna", conjugate=True), H.conj())


@pytest.mark.parametrize(
    ("stored", "options", "expected"),
    [
        (np.hstack(H), {"axes": "user-antenna", "base_stations": B}, H),
        (np.hstack(H).T, {"axes": "antenna-user", "base_stations": B}, H),
        (H[0], {"axes": "user-antenna"}, H[:1]),
        (H[..., 0].T, {"axes": ["user", "bs"]}, H[..., :1]),
        (H[:, :, None, :, None], {"axes": "bs-user-rx_antenna-antenna-1"}, H),
        (H.conj(), {"axes": "bs-user-antenna", "conjugate": True}, H),
        (H.astype(">c16"), {"axes": "bs-user-antenna"}, H),
    ],
)
def test_layouts(tmp_path, stored, options, expected):
    assert_reads(load_channels(write(tmp_path, "plain.npy", H=stored), **options), expected)


@pytest.mark.parametrize("form", ["plain.npy", "plain.h5", "v7.MAT"])
@pytest.mark.parametrize(
    ("stored", "read"),
    [("c16", "complex128"), ("f8", "complex128"), ("c8", "complex64"), ("i2", "complex64")],
)
def test_precision_is_kept(tmp_path, form, stored, read):
    values = (100 * H.real).astype(stored)
    found = load_channels(write(tmp_path, form, H=values), "bs-user-antenna").numpy()
    assert found.dtype == read and np.array_equal(found, values)


def test_torch_views_and_half_precision(tmp_path):
    tensor = torch.from_numpy(H)
    content = {"run": {"H": tensor.requires_grad_().conj()[1:], "half": tensor.real.bfloat16()}}
    torch.save(content, tmp_path / "a.pt")
    assert_reads(load_channels(tmp_path / "a.pt", "bs-user-antenna", "run/H"), H.conj()[1:])
    half = load_channels(tmp_path / "a.pt", "bs-user-antenna", "run.half")
    assert torch.equal(half.real, content["run"]["half"].float())
    torch.save(torch.from_numpy(H), tmp_path / "a.pt")
    assert_reads(load_channels(tmp_path / "a.pt", "bs-user-antenna"), H)


@pytest.mark.parametrize("form", MATLAB)
def test_matlab_drops_trailing_axes(tmp_path, form):
    path = write(tmp_path, form, H=H[..., 0])
    assert_reads(load_channels(path, "bs-user-antenna-drop"), H[None, ..., :1])
    for vector in (H[:1, :, 0], H[:1, :, 0].T):
        assert_reads(load_channels(write(tmp_path, form, H=vector), "user"), H[:1, :, :1])


@pytest.mark.parametrize("form", MATLAB)
def test_struct_fields_and_settings_beside_the_channels(tmp_path, form):
    run = {"inner": {"H": H}, "carrier": 6.7e9, "name": "UMa"}
    path = write(tmp_path, form, run=run, weights=np.ones(K), mask=np.ones((B, K), bool))
    for key in (None, "run", "run.inner.H", "/run/inner/H"):
        assert_reads(load_channels(path, "bs-user-antenna", key), H)


@pytest.mark.parametrize("form", MATLAB)
def test_sparse_variables(tmp_path, form):
    flat, mask = np.hstack(H.real.clip(0)), H.real[..., 0] > 0
    sparse = {"H": scipy.sparse.csc_array(flat), "S": scipy.sparse.csc_array(mask.T * 1.0)}
    path = write(tmp_path, form, **sparse)
    drop = open_channels(path, axes="user-antenna", base_stations=B, serving_key="S")[0]
    assert_reads(drop.read(0, 1)[0], H.real.clip(0))
    assert drop.serving.tolist() == mask.tolist()


@pytest.mark.parametrize("form", NAMED)
@pytest.mark.parametrize("per_drop", [False, True])
def test_weights_and_serving_follow_the_channels_axes(tmp_path, form, per_drop):
    # As many BSs as users and drops: only the order can tell the axes apart.
    truth = gaussian(3, 3, 3, M)
    weights, serving = abs(truth[:, 0, :, 0]), truth.real[..., 0] > 0
    beside = {"w": weights.T, "S": serving.T} if per_drop else {"w": weights[1], "S": serving[1].T}
    path = write(tmp_path, form, H=truth.transpose(2, 1, 3, 0), **beside)
    files = open_channels(path, axes="user-bs-antenna-drop", weights_key="w", serving_key="S")
    source = 2 if per_drop else 1
    np.testing.assert_allclose(files[2].weights, weights[source], rtol=1e-6)
    assert files[2].serving.dtype == torch.bool
    assert files[2].serving.tolist() == serving[source].tolist()


@pytest.mark.parametrize("form", ["v7.MAT", "v73.mat"])
@pytest.mark.parametrize("as_struct", [False, True])
@pytest.mark.parametrize("individual_delays", [False, True])
def test_quadriga_links(tmp_path, form, as_struct, individual_delays):
    links, response = make_links(individual_delays=individual_delays)
    cells = {"coeff": links["coeff"], "delay": links["delay"]}
    path = write(tmp_path, form, **({"links": links} if as_struct else cells))
    for axes in ("user-bs", "user-bs-antenna"):
        assert_reads(load_channels(path, axes), response[2])
    files = open_channels(path, axes="user-bs", subcarriers=4, subcarrier_spacing=30e3)
    assert files.has_subcarrier_axis
    assert_reads(torch.cat([files[0].read(0, 1), files[0].read(1, 4)]), response)


@pytest.mark.parametrize("form", ["v7.MAT", "v73.mat"])
def test_other_cell_arrays(tmp_path, form):
    links, response = make_links()
    path = write(tmp_path, form, a=links["coeff"].T[..., None], tau=links["delay"].T[..., None])
    options = {"delay_key": "tau", "subcarriers": 4, "subcarrier_spacing": 30e3}
    assert_reads(load_channels(path, "bs-user-drop", **options), response[None])

    path = write(tmp_path, form, link={name: links[name][1, 1] for name in ("coeff", "delay")})
    assert_reads(load_channels(path, "user-bs-antenna"), response[2, 1:2, 1:2])

    vectors = np.empty((B, K), object)
    for index in np.ndindex(B, K):
        vectors[index] = H[index][:, None]
    assert_reads(load_channels(write(tmp_path, form, h=vectors), "bs-user"), H)


def test_folders_and_globs(tmp_path):
    folder = tmp_path / "run [a]"
    (folder / "sub.npy").mkdir(parents=True)
    truth = gaussian(3, B, K, M)
    for number, drop in zip((1, 2, 10), truth, strict=True):
        np.save(folder / f"drop[{number}].npy", drop.astype("c8") if number == 1 else drop)
    for stray in (".DS_Store", "._drop1.npy", "notes.txt"):
        (folder / stray).write_text("stray")

    for path in (folder, folder / "*", folder / "drop[*].npy", tmp_path / "**" / "*.npy"):
        assert_reads(load_channels(path, "bs-user-antenna"), truth)
    assert_reads(load_channels(folder / "drop?[12]?.npy", "bs-user-antenna"), truth[:2])
    assert_reads(load_channels(folder / "*10*", "bs-user-antenna"), truth[2:])
    assert_reads(load_channels(folder / "drop[2].npy", "bs-user-antenna"), truth[1])

    files = pickle.loads(pickle.dumps(open_channels(folder, axes="bs-user-antenna")))
    assert [drop.read(0, 1).dtype for drop in files] == [torch.complex128] * 3
    assert files[0].weights is None and files[0].serving is None


def test_files_may_hold_different_numbers_of_drops(tmp_path):
    truth = gaussian(3, B, K, M)
    scipy.io.savemat(tmp_path / "a.mat", {"H": np.moveaxis(truth[:2], 0, -1)})
    scipy.io.savemat(tmp_path / "b.mat", {"H": truth[2]})
    assert_reads(load_channels(tmp_path, "bs-user-antenna-drop"), truth)


@pytest.mark.parametrize("form", ["plain.npy", "v7.MAT"])
def test_changing_a_drop_does_not_change_the_next_read(tmp_path, form):
    drop = open_channels(write(tmp_path, form, H=H), axes="bs-user-antenna", conjugate=True)[0]
    drop.read(0, 1).zero_()
    assert_reads(drop.read(0, 1)[0], H.conj())


def test_description_says_how_the_file_was_read(tmp_path):
    path = write(tmp_path, "v7.MAT", G=H.swapaxes(0, 1))
    first, second = open_channels(
        path, axes="user-bs-antenna", conjugate=True
    ).description.splitlines()
    assert first == f"{path}: G (5 x 3 x 4 complex128) as user-bs-antenna"
    assert second.startswith("1 drop of 3 BSs, 5 users, 4 antennas; conjugated")


@pytest.mark.parametrize(
    "form", ["plain.npy", "plain.npz", "plain.h5", "zip.pt", "plain.safetensors"]
)
def test_a_slice_along_the_fastest_axis_does_not_load_the_file(tmp_path, form):
    path = write(tmp_path, form, H=np.ones((4, 48, 64, 1024), np.complex64))  # 96 MiB

    def read():
        drop = open_channels(path, axes="bs-user-antenna-subcarrier")[0]
        assert (drop.read(500, 504) == 1).all()

    assert peak_growth_mib(read) < 40
    path.unlink()


@pytest.mark.parametrize("form", ["plain.npy", "v7.MAT", "v73.mat"])
def test_users_with_several_antennas(tmp_path, form):
    truth = gaussian(2, B, K, 2, M)
    path = write(tmp_path, form, H=truth.transpose(3, 4, 2, 1, 0))
    assert_reads(load_channels(path, "rx_antenna-antenna-user-bs-drop"), truth)
    path = write(tmp_path, form, H=np.concatenate(truth[0], -1))
    files = open_channels(path, axes="user-rx_antenna-antenna", base_stations=B)
    assert (files.shape, files[0].rx_antennas) == ((B, K, M), 2)
    assert_reads(files[0].read(0, 1), truth[:1])


@pytest.mark.parametrize("form", ["v7.MAT", "v73.mat"])
def test_links_with_several_receive_antennas(tmp_path, form):
    paths, links = gaussian(B, K, 2, M, 3), np.empty((K, B), object)
    for user, bs in np.ndindex(K, B):
        links[user, bs] = paths[bs, user]
    path = write(tmp_path, form, coeff=links)
    assert_reads(load_channels(path, "user-bs-rx_antenna-antenna"), paths.sum(-1))
    path = write(tmp_path, form, H=links)
    found = load_channels(path, "user-bs-rx_antenna-antenna-subcarrier")
    assert_reads(found, np.moveaxis(paths, -1, 0))
