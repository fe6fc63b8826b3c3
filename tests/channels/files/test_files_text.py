"""Tables of complex numbers, as programs, spreadsheets and people write them."""

import numpy as np
import pytest
from files_support import H, assert_reads, assert_refused

from ucn_torch.channels.files import load_channels

TABLE = 1e-6 * H[0]
AXES = "user-antenna"


def text(form="{0.real:.17g}{0.imag:+.17g}i", delimiter=",", table=TABLE):
    return "".join(delimiter.join(map(form.format, row)) + "\n" for row in table)


def labelled(labels):
    return "".join(map("{},{}".format, labels, text().splitlines(keepends=True)))


GERMAN = text(delimiter=";").replace(".", ",")
FORMS = {
    "writematrix": text(),
    "dlmwrite": text("{0.real:.17g}+{0.imag:.17g}i", " "),
    "savetxt": text(" ({0.real:.18e}{0.imag:+.18e}j)", " "),
    "Octave": "# name: H\n# type: complex matrix\n" + text(" ({0.real},{0.imag})", ""),
    "C++": text("({0.real:+},{0.imag:+})"),
    "Julia": text("{0.real} + {0.imag}im", "\t").replace("+ -", "- "),
    "disp": text("   {0.real} + {0.imag}i", "").replace("+ -", "- "),
    "capitals": text().upper(),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": text('"{0.real}{0.imag:+}i"').replace(".", ","),
    "a title": "Kanäle, Messung 3 vom 1.2.2024\n\n" + GERMAN,
    "a padded title and names": "Drop 3;;;\nA1;A2;A3;A4\n" + GERMAN + ";;;\n",
    "comments": f"# 5 4\n#\n#USERS by antennas\n% H\n{text()}#1,2,3,4\n",
    "pandas": ",0,1,2,3\n" + labelled(range(5)),
    "named rows": labelled(f"UE {k}" for k in range(5)),
    "Windows": text().replace("\n", ",\r\n"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_every_spelling_gives_the_same_numbers(tmp_path, form, encoding):
    (path := tmp_path / "h.csv").write_bytes(FORMS[form].encode(encoding))
    assert np.array_equal(load_channels(path, AXES), TABLE[None])


def test_real_and_imaginary_columns(tmp_path):
    np.savetxt(path := tmp_path / "h.txt", TABLE.view(float))
    found = load_channels(path, "user-antenna-real_imag", reshape="5x4x2")
    assert_reads(found, TABLE[None])


@pytest.mark.parametrize(
    ("heading", "order"),
    [
        ("re1,im1,re2,im2", [0, 1, 2, 3]),
        ("# re1,im1,re2,im2", [0, 1, 2, 3]),
        ("% re1 im1 re2 im2", [0, 1, 2, 3]),
        ("h1_real,h2_real,h1_imag,h2_imag", [0, 2, 1, 3]),
        ('"Im(h1)","Re(h1)","Im(h2)","Re(h2)"', [1, 0, 3, 2]),
        ("A1,,A2,\nReal part,Imaginary part,Real part,Imaginary part\nV,V,V,V", [0, 1, 2, 3]),
        ("receiver1Re,receiver1Im,receiver2Re,receiver2Im", [0, 1, 2, 3]),
        ("I0,Q0,I1,Q1", [0, 1, 2, 3]),
        ("h1r,h1i,h2r,h2i", [0, 1, 2, 3]),
    ],
)
def test_columns_headed_as_parts_are_joined(tmp_path, heading, order):
    parts = TABLE.view(float)[:, order]
    (path := tmp_path / "h.csv").write_text(f"{heading}\n{text('{}', table=parts)}")
    assert_reads(load_channels(path, AXES), TABLE[None, :, :2])


def test_headed_parts_may_still_be_named_in_axes_or_be_rows(tmp_path):
    (path := tmp_path / "h.csv").write_text("re1,im1,re2,im2\n1.0,0.0,0.0,1.0\n0.0,1.0,-1.0,0.0\n")
    expected = np.array([[[1, 1j], [1j, -1]]])
    assert_reads(load_channels(path, AXES), expected)
    assert_reads(load_channels(path, f"{AXES}-real_imag", reshape="2x2x2"), expected)
    path.write_text("re1,1.0,0.0\nim1,0.0,1.0\nre2,0.0,-1.0\nim2,1.0,0.0\n")
    assert_reads(load_channels(path, AXES), expected)


def test_other_headings_leave_real_columns_apart(tmp_path):
    table = np.random.default_rng(0).random((2, 20))
    for names in (map(chr, range(ord("a"), ord("u"))), (f"receiver {n}" for n in range(20))):
        np.savetxt(path := tmp_path / "h.txt", table, delimiter=",", header=",".join(names))
        assert_reads(load_channels(path, AXES), table[None])


@pytest.mark.parametrize("axes", [AXES, f"{AXES}-real_imag"])
def test_a_file_for_each_receiver_with_an_index_column(tmp_path, axes):
    for user in (1, 2):
        lines = "element,re,im\n1,0.5,0.2\n2,-0.3,0.7\n3,0.1,-0.4\n"
        (tmp_path / f"rx{user}.dat").write_text(lines)
    found = load_channels(tmp_path, axes, each_file="user", skip_columns=1)
    assert_reads(found, np.array([[[0.5 + 0.2j, -0.3 + 0.7j, 0.1 - 0.4j]] * 2]))


def test_skipped_columns_may_hold_anything(tmp_path):
    (path := tmp_path / "h.csv").write_text("name,site,gain\nrx a,north,0.5\nrx b,12:30,0.25\n")
    assert_reads(load_channels(path, "user", skip_columns=2), np.array([[[0.5], [0.25]]]))
    assert_refused(path, "none of the 3 columns", skip_columns=3)
    path.write_text(FORMS["pandas"])
    assert_reads(load_channels(path, AXES, skip_columns=1), TABLE[None])


def test_dat_files_beside_other_text_are_skipped(tmp_path):
    (tmp_path / "h.csv").write_text(text())
    (tmp_path / "log.dat").write_bytes(bytes(range(99)))
    assert_reads(load_channels(tmp_path, AXES), TABLE[None, None])


def test_the_two_parts_in_two_files(tmp_path):
    for drop in range(3):
        np.savetxt(tmp_path / f"re{drop}.dat", H[drop].real)
        np.savetxt(tmp_path / f"im{drop}.dat", H[drop].imag)
    found = load_channels(tmp_path / "re1.dat", AXES, imag_path=tmp_path / "im1.dat")
    assert_reads(found, H[1:2])
    assert_reads(load_channels(tmp_path, AXES, imag_path=tmp_path / "im*"), H[:, None])
    assert_reads(load_channels(tmp_path, AXES, imag_path=tmp_path / "im*", each_file="bs"), H)
    assert_refused(tmp_path / "re*", "3 other files", imag_path=tmp_path / "im1.dat")


@pytest.mark.parametrize(
    ("content", "fragment"),
    [
        ("1,5\n2,5\n", "ambiguous: '1,5'"),
        ("1.234;2,5\n3,5;4,5\n", "mixes decimal points (1.234 in line 1)"),
        ("1+2i,3+4i\n5+6i\n", "1 numbers in line 2, but 2 in line 1"),
        ("1+2i,,3i\n1i,2i,3i\n", "'' in line 1, column 2"),
        ("1+2i,3+4k\n5+6i,7+8i\n", "'3+4k' in line 1, column 2"),
        ("n/a,0.5,0.25\n0.1,0.2,0.3\n", "'n/a' in line 1, column 1"),
        ("#DIV/0!,0.5,0.25\n0.1,0.2,0.3\n", "'#DIV/0!' in line 1, column 1"),
        ("1i;2i\n#NV;3i\n4i;5i\n", "'#NV' in line 2, column 1"),
        ("1i;2i\n#N/A;#N/A\n4i;5i\n", "'#N/A' in line 2, column 1"),
        ("#N/A;#N/A\n1i;2i\n4i;5i\n", "'#N/A' in line 1, column 1"),
        ("NA,NA\n1i,2i\n", "'NA' in line 1, column 1"),
        ("2,5;(1,5)\n3,5;4,5\n", "'(1,5)' in line 1, column 2"),
        ("1i,nan\n2i,3i\n", "NaN at user 0, antenna 1"),
        (labelled(range(1, 6)), "column 1 of FILE counts 1, 2"),
        ("no numbers here\n", "no table of numbers"),
        ("mag1,phase1,mag2,phase2\n0.5,90,0.25,45\n", "parts of complex numbers"),
        ("Realteil;Imaginärteil\n0,5;0,25\n", "parts of complex numbers"),
        ("re1,im1,re2,im2\n0.5,0.25,0.3,\n", "parts of complex numbers"),
        ("re1,im1,power\n0.5,0.25,0.3\n", "parts of complex numbers"),
        ("id,a,b\n17,1i,2i\n42,3i,4i\n", "column 1 of FILE is headed id"),
        ("abc\0\1\n0.5\n", "binary"),
    ],
)
def test_doubtful_text_is_refused(tmp_path, content, fragment):
    (path := tmp_path / "h.csv").write_text(content, "utf-8")
    assert_refused(path, fragment, axes=AXES)
