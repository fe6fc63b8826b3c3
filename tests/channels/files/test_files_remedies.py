"""Each remedy that an error or a warning of the reader suggests works when it is followed."""

import re
from contextlib import suppress

import h5py
import numpy as np
import pytest
import torch
from files_support import AXES, B, H, K, M, assert_reads, cells, gaussian, make_links, write

from ucn_torch._support import memory
from ucn_torch.channels.files import load_channels, open_channels

pytestmark = pytest.mark.filterwarnings("error")
LINKS, RESPONSE = make_links()
BAND = {"subcarriers": 4, "subcarrier_spacing": 30e3}
GAIN = abs(H[..., 0]) ** 2
FADED = H * abs(H[..., :1])


def complaint(path, **options):
    with pytest.raises((ValueError, UserWarning)) as caught:
        load_channels(path, **{"axes": AXES, **options})
    return str(caught.value)


def suggested(message):
    """Return the options that a message spells out for the command line."""
    options = dict(re.findall(r"channels\.(\w+)=([^ ]*)\)", message))
    options |= re.findall(r"as in (\w+)=(\S+)", message)
    for name, value in options.items():
        with suppress(ValueError):
            options[name] = int(value) if value.isdigit() else float(value)
    return {name: value for name, value in options.items() if value not in ("NAME", "...")}


def table_of(*rows):
    return np.vstack([cells(row) for row in rows])


# The variables, the options at fault, words of the remedy, what they ask for beside the options
# that they spell out, and the channels.
OPTIONS = {
    "numbered": ({"H1": H[0], "H2": H[1]}, {}, "name the channels with", {}, H[:2]),
    "several": ({"H": H, "G": H}, {}, "channels.key=NAME", {"key": "G"}, H),
    "apart": ({"G": H, "beta": GAIN}, {}, "or gain_key", {"gain_key": "beta"}, FADED),
    "two stems": ({"Ha1": H, "Hb2": H}, {"key": "H*"}, "write out all", {"key": "Ha*"}, H),
    "real": ({"I": H.real, "Q": H.imag}, {"key": "I"}, "imaginary part, add", {}, H),
    "logical": (
        {"H": H, "S": GAIN > 1},
        {"key": "S"},
        "see serving_key",
        {"key": None, "serving_key": "S"},
        H,
    ),
    "cells that differ": (
        {"H": cells([H[0], H[1, :2]])},
        {},
        "name only the axes within it",
        {"axes": "user-antenna"},
        H[:1],
    ),
    "cells with no name": ({"H": cells([H, H[:2]])}, {}, "choose one cell", {}, H),
    "a row of cells that differs": (
        {"H": table_of(H, H[:, :2])},
        {"axes": f"drop-{AXES}"},
        "name only the axes within it",
        {"axes": AXES},
        H,
    ),
    "structs that differ": ({"run": cells([{"H": H}, {"H": H[:2]}])}, {}, "one cell", {}, H),
    "too few names": (
        {"H": H},
        {"axes": "user-antenna"},
        "a name given twice merges",
        {"axes": "user-antenna-antenna"},
        H.reshape(1, B, -1, order="F"),
    ),
    "an axis of length 1": ({"H": H[None]}, {}, "1 names an axis", {"axes": f"1-{AXES}"}, H),
    "a longer axis named 1": (
        {"H": np.stack([H, H])[None]},
        {"axes": f"drop-1-{AXES}"},
        "name it drop",
        {"axes": f"drop-drop-{AXES}"},
        np.stack([H, H]),
    ),
    "draws of subcarriers": (
        {"H": H[None, None]},
        {"axes": f"draw-subcarrier-{AXES}"},
        "call the draws drop",
        {"axes": f"drop-subcarrier-{AXES}"},
        H[None, None],
    ),
    "turned gains": ({"G": H, "b": GAIN.T}, {"gain_key": "b"}, "after a colon", {}, FADED),
    "gain and loss": (
        {"G": H, "b": GAIN},
        {"gain_key": "b", "path_loss_key": "b"},
        "give one",
        {"path_loss_key": None},
        FADED,
    ),
    "an error alone": (
        {"E": H, "v": GAIN},
        {"error_variance_key": "v"},
        "give key the same name",
        {"estimate_key": "E", "key": "E"},
        H,
    ),
    "estimates alone": ({"E": H}, {"estimate_key": "E"}, "give key their name", {"key": "E"}, H),
    "no delays": (
        {"H": RESPONSE},
        {"axes": f"drop-{AXES}", **BAND},
        "leave out subcarriers, and name a subcarrier axis",
        {"subcarriers": None, "subcarrier_spacing": None, "axes": f"subcarrier-{AXES}"},
        RESPONSE,
    ),
    "no spacing": ({"links": LINKS}, {"axes": "user-bs", "subcarriers": 4}, "Hz", {}, RESPONSE),
    "no subcarrier axis": (
        {"links": LINKS},
        {"axes": "user-bs-subcarrier"},
        "subcarriers and subcarrier_spacing compute one",
        BAND,
        RESPONSE,
    ),
    "unnamed delays": (
        {"coeff": LINKS["coeff"], "tau": LINKS["delay"]},
        {"axes": "user-bs", "key": "coeff", **BAND},
        "channels.delay_key=NAME",
        {"delay_key": "tau"},
        RESPONSE,
    ),
    "unnamed paths": (
        {"a": LINKS["coeff"], "tau": LINKS["delay"]},
        {"axes": "user-bs", "key": "a"},
        "channels.delay_key=NAME",
        {"delay_key": "tau", "key": "a"},
        RESPONSE[2],
    ),
    "receive antennas": (
        {"coeff": cells(H)},
        {"axes": "user"},
        "add rx_antenna",
        {"axes": "user-rx_antenna"},
        H[None],
    ),
}


@pytest.mark.parametrize("case", OPTIONS)
def test_other_options(tmp_path, case):
    variables, options, words, changes, expected = OPTIONS[case]
    message = complaint(path := write(tmp_path, "v7.MAT", **variables), **options)
    assert words in message
    found = load_channels(path, **{"axes": AXES} | options | suggested(message) | changes)
    assert_reads(found, expected)


@pytest.mark.parametrize("form", ["plain.npy", "v7.MAT", "list.pt", "cells.mat"])
@pytest.mark.parametrize("shape", [(2,), (2, 1), (1, 2, 1, 3), (2, 2, 2, 2, 2, 2)])
def test_the_example_of_axes_fits(tmp_path, form, shape):
    values = gaussian(*shape)
    if form == "list.pt":
        torch.save([torch.tensor(values)] * 2, path := tmp_path / form)
    elif form == "cells.mat":
        path = write(tmp_path, "v7.MAT", H=cells([values] * 2))
    else:
        path = write(tmp_path, form, H=values)
    found = load_channels(path, **suggested(complaint(path, axes=None)))
    assert set(found.flatten().tolist()) == set(values.flat)


def test_each_of_the_readings_offered_is_accepted(tmp_path):
    path = write(tmp_path, "v7.MAT", H=cells(H[..., 0, None].swapaxes(1, 2)))
    message = complaint(path, axes="drop-subcarrier-bs-user-antenna")
    offered = message.partition("as in ")[2].split(" or ")
    assert len({load_channels(path, axes).shape for axes in offered}) == len(offered) > 1

    path = write(tmp_path, "v7.MAT", H=cells(H[..., :1]))
    offered = re.findall(r"[\w-]+/[\w-]+(?=,| if)", complaint(path))
    assert [load_channels(path, axes).shape for axes in offered] == [(1, B, K), (B, K, 1)]


def test_a_count_of_subcarriers(tmp_path):
    path = write(tmp_path, "v7.MAT", links=LINKS)
    options = {"axes": "user-bs", "subcarrier_spacing": 3e4}
    assert_reads(
        load_channels(path, **options | suggested(complaint(path, **options)))[30:34], RESPONSE
    )


def test_flat_rows_and_folders(tmp_path):
    for bs in range(B):
        np.save(tmp_path / f"bs{bs}.npy", H[bs])
    assert "each_file" in complaint(tmp_path)
    assert "bs comes first" in complaint(tmp_path, axes="user-bs-antenna", each_file="bs")
    assert_reads(load_channels(tmp_path, AXES, each_file="bs"), H)

    np.save(tmp_path / "flat.npy", H.reshape(B, -1))
    assert "channels.reshape=" in complaint(tmp_path / "flat.npy")
    assert_reads(load_channels(tmp_path / "flat.npy", AXES, reshape=H.shape), H)
    assert "with a glob" in complaint(tmp_path, axes="user-antenna")
    assert_reads(load_channels(tmp_path / "bs*", "user-antenna"), H[:, None])

    assert "leave it out" in complaint(tmp_path / "bs0.npy", skip_columns=1)


@pytest.mark.parametrize(
    ("numbers", "words"),
    [([1, 2, 2, 1, 1], "from 0 or from 1"), ([[1, 2, 3, 1, 1]] * B, "must be 0 or 1")],
)
def test_where_the_bss_numbers_start(tmp_path, numbers, words):
    path = write(tmp_path, "v7.MAT", H=np.stack([H] * B), cell=np.array(numbers))
    options = {"axes": f"drop-{AXES}", "serving_key": "cell"}
    message = complaint(path, **options)
    assert words in message
    serving = open_channels(path, **options | suggested(message))[0].serving
    assert (serving.int().argmax(0) + 1).tolist() == np.ravel(numbers)[:K].tolist()


def test_no_axes_are_suggested_where_none_fit(tmp_path):
    path = write(tmp_path, "plain.npz", H=H, cell=np.ones(K + 1))
    assert complaint(path, serving_key="cell").endswith("must be bs-user (3 x 5) or user (5)")


def test_an_imaginary_part_in_the_file_beside(tmp_path):
    np.save(path := tmp_path / "H_Real.npy", H.real)
    np.save(tmp_path / "H_Imag.npy", H.imag)
    assert_reads(load_channels(path, AXES, **suggested(complaint(path))), H)


@pytest.mark.parametrize(
    ("content", "words", "mended"),
    [
        ("1,0.5,2i\n2,1.5,3i\n", "skip labels", None),
        ("id,a,b\n17,0.5,2i\n42,1.5,3i\n", "skip labels", None),
        ("x,y,re1,im1,re2,im2\n.1,.2,.5,0,0,2\n.3,.4,1.5,0,0,3\n", "skip labels", None),
        ("1,2\n0.5,2i\n1.5,3i\n", "put # before it", "#1,2\n0.5,2i\n1.5,3i\n"),
        ("0.5,2i\n1.5,3i\nend,3i\n", "starts with # is skipped", "0.5,2i\n1.5,3i\n#end,3i\n"),
        ("0,5;2i\n1.5;3i\n", "write one kind", "0,5;2i\n1,5;3i\n"),
        (
            "mag1,deg1,mag2,deg2\n.5,0,2,90\n1.5,0,3,90\n",
            "named re1, im1, re2, im2",
            "re1,im1,re2,im2\n.5,0,0,2\n1.5,0,0,3\n",
        ),
    ],
)
def test_text(tmp_path, content, words, mended):
    (path := tmp_path / "h.csv").write_text(content)
    message = complaint(path, axes="user-antenna")
    assert words in message
    path.write_text(mended or content)
    found = load_channels(path, "user-antenna", **suggested(message))
    assert_reads(found, np.array([[[0.5, 2j], [1.5, 3j]]]))


@pytest.mark.parametrize(
    ("content", "words", "mended", "expected"),
    [
        ("1,5\n2,5\n", "write decimal points", "1.5\n2.5\n", [[1.5], [2.5]]),
        ("1;0.5\n2;0.5\n", "write 1.0", "1.0;0.5\n2;0.5\n", [[1, 0.5], [2, 0.5]]),
    ],
)
def test_decimal_points_settle_a_doubt(tmp_path, content, words, mended, expected):
    (path := tmp_path / "h.csv").write_text(content)
    assert words in complaint(path, axes="user-antenna")
    path.write_text(mended)
    assert load_channels(path, "user-antenna").tolist() == [expected]


def test_saving_the_file_another_way(tmp_path):
    torch.save(torch.tensor(H).to_sparse(), path := tmp_path / "a.pt")
    assert ".to_dense()" in complaint(path)
    torch.save(torch.load(path).to_dense(), path)
    assert_reads(load_channels(path, AXES), H)

    loss = 10 * np.log10(GAIN / 100)
    assert "other sign" in complaint(write(tmp_path, "v7.MAT", H=H, db=loss), path_loss_key="db")
    path = write(tmp_path, "v7.MAT", H=H, db=-loss)
    assert_reads(load_channels(path, AXES, path_loss_key="db"), FADED / 10)

    snapshots = gaussian(K, 1, M, 2, 3)
    path = write(tmp_path, "v7.MAT", coeff=cells(snapshots))
    assert "coeff(:,:,:,1)" in complaint(path, axes="user")
    path = write(tmp_path, "v7.MAT", coeff=cells(snapshots[..., 0]))
    assert_reads(load_channels(path, "user"), snapshots[None, :, 0, :, :, 0].sum(-1))


def test_a_links_target(tmp_path):
    with h5py.File(path := write(tmp_path, "plain.h5", H=H), "a") as file:
        file["soft"] = h5py.SoftLink("/H")
    assert "name its target" in complaint(path, key="soft")
    assert_reads(load_channels(path, AXES, "H"), H)


@pytest.mark.parametrize(
    ("form", "words", "sliced"),
    [
        ("plain.npy", "open_channels reads it in pieces", "plain.npy"),
        ("packed.npz", "numpy.savez would", "plain.npz"),
        ("v7.MAT", "save -v7.3", "v73.mat"),
    ],
)
def test_reading_in_slices(tmp_path, monkeypatch, form, words, sliced):
    truth, axes = gaussian(100, B, K, M), f"drop-{AXES}"
    monkeypatch.setattr(memory, "_limit_gib", 30 * H.nbytes / 2**30)
    assert words in complaint(write(tmp_path, form, H=truth), axes=axes)
    files = open_channels(write(tmp_path, sliced, H=truth), axes=axes)
    assert_reads(files[99].read(0, 1), truth[99:])
