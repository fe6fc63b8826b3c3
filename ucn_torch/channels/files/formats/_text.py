"""A table of real or complex numbers as text, as MATLAB, NumPy and spreadsheets write it."""

import codecs
import csv
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ucn_torch.channels.files._variables import Array, FileError, Node, option, require_room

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
# What tells the name of a real part from that of its imaginary part.
_PART_WORDS = [(real, imag) for real in ("real", "re") for imag in ("imaginary", "imag", "im")]
_PART_LETTERS = [("i", "q")], [("r", "i")]
_SECOND_PART = re.compile(r"imag|phase|angle|(?<![a-z])(im|arg|deg|rad)(?![a-z])")
_INDEX_NAME = re.compile(r"(user|ue|rx|element|antenna)?[ _]?(index|idx|id|no|nr)?\.?")


class _Row(NamedTuple):
    line: int
    fields: list[str]


def text_variables(path: Path, skip_columns: int, join_parts: bool) -> Node:
    """Read the table. With `join_parts`, what is headed as real and imaginary parts is joined."""
    require_room(16 * path.stat().st_size, f"reading {path} whole")
    lines = _lines(path)
    content = {number: line for number, line in lines.items() if not _COMMENT.match(line)}
    delimiter = _delimiter(path, list(content.values())[-_SAMPLED_LINES:])
    rows = [_Row(number, _split(line, delimiter)) for number, line in content.items()]
    rows, skip = _without_headings(path, [row for row in rows if any(row.fields)], skip_columns)
    labels = [" ".join(row.fields[:skip]).casefold() for row in rows]
    rows = [_Row(row.line, row.fields[skip:]) for row in rows]
    _check_counts(path, rows, skip)
    _check_decimal_mark(path, rows)
    values = np.array([_numbers(path, row, rows[0], skip) for row in rows])

    # The columns' names may stand above a line of units, or in a comment as NumPy writes them.
    width = values.shape[1]
    is_whole = (values == values.real.round()).all(0)
    for number in [n for n in lines if n < rows[0].line][:-_SAMPLED_LINES:-1]:
        line = lines[number].lstrip("#% ").casefold()
        splits = _split(line, delimiter), re.split(r"[,;| \t]+", line)
        names = next((n[-width:] for n in splits if len(n) in (width, width + skip)), [""])
        if delimiter != " " and len(splits[0]) > width + skip:  # Some columns are empty.
            names = splits[0][skip:]
        if names[0] and _INDEX_NAME.fullmatch(names[0]) and is_whole[0] and not is_whole.all():
            raise _labels_error(f"column {skip + 1} of {path} is headed {names[0]}", skip + 1)
        if join_parts and values.dtype.kind != "c":
            values = _joined(values, names, f"line {number} of {path}", skip)
    if join_parts and values.dtype.kind != "c":
        values = _joined(values.T, labels, f"column 1 of {path}", None).T
    return {"array": Array(values.shape, values.dtype, values.__getitem__, table=True)}


def imaginary_names(name: str, marks: Sequence[tuple[str, str]] = _PART_WORDS) -> Iterator[str]:
    """Yield what the imaginary part may be called, if `name` is a real part's."""
    for real, imag in marks:
        for case in (str.lower, str.title, str.upper):
            for match in re.finditer(case(real), name):
                yield name[: match.start()] + case(imag) + name[match.end() :]


def _joined(values: np.ndarray, names: list[str], where: str, skip: int | None) -> np.ndarray:
    """Make one complex column of each two that `names` call a real and an imaginary part."""
    has_parts = 2 * sum(bool(_SECOND_PART.search(name)) for name in names) >= max(len(names), 2)
    for marks in (_PART_WORDS, *_PART_LETTERS):
        free: dict[str, list[int]] = {}
        for column, name in enumerate(names):
            free.setdefault(name, []).append(column)
        pairs = {
            column: free[other].pop(0)
            for column, name in enumerate(names)
            if (other := next(filter(free.get, imaginary_names(name, marks)), None))
        }
        leading = min([*pairs, *pairs.values()], default=0)
        if 2 * len(pairs) == len(names) == values.shape[1]:
            return values[:, list(pairs)] + 1j * values[:, list(pairs.values())]
        if leading and 2 * len(pairs) == len(names) - leading and skip is not None:
            fault = f"{where} names {', '.join(names[:leading])} before real and imaginary parts"
            raise _labels_error(fault, skip + leading)
        has_parts |= bool(pairs) and marks is _PART_WORDS
    if has_parts:
        raise FileError(
            f"{where} names parts of complex numbers, but not just real and imaginary ones in "
            "pairs; save only those, named re1, im1, re2, im2 and so on"
        )
    return values


def _labels_error(fault: str, columns: int) -> FileError:
    return FileError(f"{fault}; skip labels with {option('skip_columns', columns)}")


def _lines(path: Path) -> dict[int, str]:
    """Return the lines that are not blank, by their number."""
    content = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and content[:2].count(0) == 1:  # UTF-16 without its mark.
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    # Numbers are the same in every code page, so a title that does not decode does no harm.
    text = content.decode(encoding or "utf-8-sig", errors="replace").rstrip("\x1a")
    if "\0" in text:
        raise FileError(f"{path} is binary or damaged; save it as text, .npy or .mat")
    if text.startswith(("# Created by Octave", "# name:")) and text.count("# name:") > 1:
        raise FileError(f"{path} holds several of Octave's variables; save it with save -v7")
    text = text.replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " ")
    # Without a decimal point anywhere, (1,5) may be a spreadsheet's -1.5.
    if any("." in pair[0] for pair in _PAIR.finditer(text)):
        text = _PAIR.sub(r"\1+\2i", text)
    lines = enumerate((line.strip(" ") for line in re.split(r"\r\n|\r|\n", text)), 1)
    return {n: line for n, line in lines if line.strip()}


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


def _is_heading(fields: list[str], width: int, skip: int) -> bool:
    """Tell a title or the columns' names from a first row with a mistake in it."""
    if not fields[0] and _counts(fields[1:]):  # pandas numbers the columns after a blank corner.
        return True
    if len(fields) == width:
        fields, width = fields[skip:], width - skip
    numbers = [match for field in fields if (match := _NUMBER.fullmatch(field))]
    if any(match[1] is None for match in numbers) or not any(map(_is_word, fields)):
        return False
    return len(fields) != width or 2 * len(numbers) < width


def _counts(fields: list[str]) -> bool:
    return any(fields == [str(first + n) for n in range(len(fields))] for first in (0, 1))


def _without_headings(path: Path, rows: list[_Row], skip: int) -> tuple[list[_Row], int]:
    """Return the rows of numbers, and how many of their first columns hold labels."""
    width = len(next(row for row in reversed(rows) if _count_numbers(row.fields)).fields)
    if skip >= width:
        raise FileError(f"skip_columns={skip} leaves none of the {width} columns of {path}")
    start = 0
    while start < len(rows) - 1 and _is_heading(rows[start].fields, width, skip):
        start += 1
    has_blank_corner = start > 0 and not rows[start - 1].fields[0]
    column = [row.fields[0] for row in rows[start:]]
    if (has_blank_corner and _counts(column)) or (len(column) > 1 and all(map(_is_word, column))):
        skip = max(skip, 1)
    return rows[start:], skip


def _check_counts(path: Path, rows: list[_Row], skip: int) -> None:
    """Refuse a first row or column that may be labels, in a table of more than whole numbers."""
    if all(field.isdigit() for row in rows for field in row.fields):
        return
    line, column = rows[0].fields, [field for row in rows for field in row.fields[:1]]
    if len(line) > 1 and _counts(line):
        raise FileError(
            f"line {rows[0].line} of {path} counts {line[0]}, {line[1]}, ...; put # before it if "
            f"these are labels, or write {line[0]}.0 if they are channels"
        )
    if len(column) > 1 and _counts(column):
        fault = f"column {skip + 1} of {path} counts {column[0]}, {column[1]}, ..."
        raise _labels_error(f"{fault}; write {column[0]}.0 if these are channels", skip + 1)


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


def _numbers(path: Path, row: _Row, first: _Row, skip: int) -> np.ndarray:
    numbers: list[complex] = []
    for column, field in enumerate(row.fields, 1 + skip):
        if (match := _NUMBER.fullmatch(field.replace(",", "."))) is None:
            raise FileError(
                f"{path} holds {field[:60]!r} in line {row.line}, column {column}, which is no "
                "number such as 1.5e-6-2e-6i; a line that starts with # is skipped, and so are the "
                "first N columns with skip_columns=N"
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
