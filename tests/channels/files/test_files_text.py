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
    ],
)
def test_doubtful_text_is_refused(tmp_path, content, fragment):
    (path := tmp_path / "h.csv").write_text(content)
    assert_refused(path, fragment, axes=AXES)
