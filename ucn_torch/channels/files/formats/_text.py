"""A table of real or complex numbers as text, as MATLAB, NumPy and spreadsheets write it."""

import codecs
import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ucn_torch.channels.files._variables import Array, FileError, Node, require_room

_DELIMITERS = {
    ";": "semicolons",
    "\t": "tabs",
    "|": "bars",
    ",": "commas",
    " ": "spaces",
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_REAL = r"(?:(?:\d+(?:[.,]\d+|\.)?|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?|nan)"
_COMPLEX = rf"(?:([+-]?{_REAL}) ?(?=[+-]))?([+-]? ?[+-]?{_REAL})\*?(?:[ij]|im)"
_NUMBER = re.compile(rf"([+-]?{_REAL})|{_COMPLEX}|\({_COMPLEX}\)", re.IGNORECASE | re.ASCII)
# Where a number is missing, as a spreadsheet's #DIV/0! or #NV says: no comment, and no label.
_MISSING = r"(?:#[A-ZÄ-Ü¡¿][A-ZÄ-Ü/0]+[!?]?|(?i:n/?a|null|none))"
_COMMENT = re.compile(rf"%|(?!{_MISSING}(?:(?<=[!?])|[;,\t| ]+[-+(#\d])|#N/A)#")
# As Octave and C++ write a complex number.
_PAIR = re.compile(r"\(([-+.\w]+), ?([-+.\w]+)\)")
_SAMPLED_LINES = 20


class _Row(NamedTuple):
    line: int
    fields: list[str]


def text_variables(path: Path) -> Node:
    require_room(16 * path.stat().st_size, f"reading {path} whole")
    lines = _lines(path)
    delimiter = _delimiter(path, list(lines.values())[-_SAMPLED_LINES:])
    rows = [_Row(number, _split(line, delimiter)) for number, line in lines.items()]
    rows = _without_labels(path, [row for row in rows if any(row.fields)])
    _check_decimal_mark(path, rows)
    values = np.array([_numbers(path, row, rows[0]) for row in rows])
    return {"array": Array(values.shape, values.dtype, values.__getitem__)}


def _lines(path: Path) -> dict[int, str]:
    """Return the lines that are neither blank nor comments, by their number."""
    content = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and content[:2].count(0) == 1:  # UTF-16 without its mark.
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    # Numbers are the same in every code page, so a title that does not decode does no harm.
    text = content.decode(encoding or "utf-8-sig", errors="replace").rstrip("\x1a")
    if text.startswith(("# Created by Octave", "# name:")) and text.count("# name:") > 1:
        raise FileError(f"{path} holds several of Octave's variables; save it with save -v7")
    text = text.replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " ")
    # Without a decimal point anywhere, (1,5) may be a spreadsheet's -1.5.
    if any("." in pair[0] for pair in _PAIR.finditer(text)):
        text = _PAIR.sub(r"\1+\2i", text)
    lines = enumerate((line.strip(" ") for line in re.split(r"\r\n|\r|\n", text)), 1)
    return {n: line for n, line in lines if line.strip() and not _COMMENT.match(line)}


def _split(line: str, delimiter: str) -> list[str]:
    line = re.sub(r" +([+-]) +", r"\1", line)  # MATLAB displays 1 + 2i.
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # One very long field: this is not the delimiter.
        return [line]
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _delimiter(path: Path, sample: list[str]) -> str:
    """Return the delimiter that makes numbers of most lines, if no other does as well."""
    tables = {mark: [_split(line, mark) for line in sample] for mark in _DELIMITERS}
    scores = {
        mark: sum(_count_numbers(fields) / len(fields) for fields in table if fields)
        for mark, table in tables.items()
    }
    best, *rivals = (mark for mark in scores if scores[mark] == max(scores.values()))
    if not scores[best]:
        raise FileError(f"{path} holds no table of numbers such as 1.5e-6-2e-6i")
    for rival in rivals:
        for line, ours, theirs in zip(sample, tables[best], tables[rival], strict=True):
            if len(ours) != len(theirs) and _count_numbers(ours) and _count_numbers(theirs):
                raise FileError(
                    f"{path} is ambiguous: {line[:40]!r} is {len(ours)} or {len(theirs)} numbers; "
                    "write decimal points, and no spaces inside a number"
                )
    return best


def _count_numbers(fields: list[str]) -> int:
    return sum(_NUMBER.fullmatch(field) is not None for field in fields)


def _is_word(field: str) -> bool:
    if _NUMBER.fullmatch(field) or re.fullmatch(_MISSING, field):
        return False
    return re.match(r"[\W_]*[^\W\d_]", field) is not None


def _is_heading(fields: list[str], width: int) -> bool:
    """Tell a title or the columns' names from a first row with a mistake in it."""
    if not fields[0] and _counts(fields[1:]):  # pandas numbers the columns after a blank corner.
        return True
    numbers = [match for field in fields if (match := _NUMBER.fullmatch(field))]
    if any(match[1] is None for match in numbers) or not any(map(_is_word, fields)):
        return False
    return len(fields) != width or 2 * len(numbers) < width


def _counts(fields: list[str]) -> bool:
    return any(fields == [str(first + n) for n in range(len(fields))] for first in (0, 1))


def _without_labels(path: Path, rows: list[_Row]) -> list[_Row]:
    width = len(next(row for row in reversed(rows) if _count_numbers(row.fields)).fields)
    start = 0
    while start < len(rows) - 1 and _is_heading(rows[start].fields, width):
        start += 1
    has_blank_corner = start > 0 and not rows[start - 1].fields[0]
    rows = rows[start:]
    column = [row.fields[0] for row in rows]
    if (has_blank_corner and _counts(column)) or (len(rows) > 1 and all(map(_is_word, column))):
        rows = [_Row(row.line, row.fields[1:]) for row in rows]
        column = []
    if not all(field.isdigit() for row in rows for field in row.fields):
        for what, fields in ((f"line {rows[0].line}", rows[0].fields), ("column 1", column)):
            if len(fields) > 1 and _counts(fields):
                raise FileError(
                    f"{what} of {path} counts {fields[0]}, {fields[1]}, ...; delete it if these "
                    f"are labels, or write {fields[0]}.0 if they are channels"
                )
    return rows


def _check_decimal_mark(path: Path, rows: list[_Row]) -> None:
    numbers = ((row.line, field) for row in rows for field in row.fields)
    first: dict[str, str] = {}
    for line, field in numbers:
        for mark in ".,":
            if mark not in first and mark in field and _NUMBER.fullmatch(field):
                first[mark] = f"{field[:60]} in line {line}"
        if len(first) == 2:
            raise FileError(
                f"{path} mixes decimal points ({first['.']}) and commas ({first[',']}); write "
                "one kind, and no thousands separators"
            )


def _numbers(path: Path, row: _Row, first: _Row) -> np.ndarray:
    numbers: list[complex] = []
    for column, field in enumerate(row.fields, 1):
        if (match := _NUMBER.fullmatch(field.replace(",", "."))) is None:
            raise FileError(
                f"{path} holds {field[:60]!r} in line {row.line}, column {column}, which is no "
                "number such as 1.5e-6-2e-6i; a line that starts with # is skipped"
            )
        if match[1] is not None:
            numbers.append(float(match[1]))
        else:
            real, imag = match.group(2, 3) if match[3] else match.group(4, 5)
            size = float(imag.lstrip("+- "))
            sign = (-1) ** imag.removesuffix(imag.lstrip("+- ")).count("-")
            numbers.append(complex(float(real or 0), sign * size))
    if len(numbers) != len(first.fields):
        raise FileError(
            f"{path} has {len(numbers)} numbers in line {row.line}, but {len(first.fields)} in "
            f"line {first.line}"
        )
    return np.array(numbers)
