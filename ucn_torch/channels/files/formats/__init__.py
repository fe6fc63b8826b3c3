"""Which files a path stands for, and which reader each of them needs."""

import glob
import os
import re
from collections.abc import Callable
from pathlib import Path

from ucn_torch.channels.files._containers import flatten
from ucn_torch.channels.files._options import Options
from ucn_torch.channels.files._variables import FileError, Node, Variables, parsing
from ucn_torch.channels.files.formats._numpy import npy_variables, npz_variables
from ucn_torch.channels.files.formats._text import text_variables
from ucn_torch.channels.files.formats._torch import pt_variables, safetensors_variables

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def _matlab_or_hdf5_variables(path: Path) -> Node:
    with path.open("rb") as file:
        start = file.read(520)
    is_mat = path.suffix.lower() == ".mat"
    if not is_mat or _HDF5_SIGNATURE in (start[:8], start[512:]):
        from ucn_torch.channels.files.formats._hdf5 import hdf5_variables

        return hdf5_variables(path, matlab=is_mat or start.startswith(b"MATLAB"))
    if start[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        from ucn_torch.channels.files.formats._matlab import matlab_variables

        return matlab_variables(path)
    if start.startswith((b"# Created by Octave", b"# name:", b"Octave-1-", b"\x1f\x8b")):
        raise FileError(f"{path} is in one of Octave's own formats; save it with save -v7")
    raise FileError(
        f"{path} is truncated, or not a MAT-file of version 5 to 7.3; save it with save -v7"
    )


# A folder's channels are its files of the lowest rank. Text beside other formats is notes.
_TEXT_RANKS = {".csv": 1, ".tsv": 1, ".txt": 1, ".dat": 2}
_READERS: dict[str, Callable[[Path], Node]] = {
    ".npy": npy_variables,
    ".npz": npz_variables,
    ".mat": _matlab_or_hdf5_variables,
    ".h5": _matlab_or_hdf5_variables,
    ".hdf5": _matlab_or_hdf5_variables,
    ".pt": pt_variables,
    ".pth": pt_variables,
    ".safetensors": safetensors_variables,
}
_SUFFIXES = (*_READERS, *_TEXT_RANKS)


def list_variables(path: Path, options: Options) -> Variables:
    if path.stat().st_size == 0:
        raise FileError(f"{path} is empty")
    reader = _READERS.get(path.suffix.lower())
    if reader is not None and options.skip_columns:
        raise ValueError(f"skip_columns is for text files, which {path} is not; leave it out")
    with parsing(path):
        join_parts = "real_imag" not in (options.axes or ())
        node = reader(path) if reader else text_variables(path, options.skip_columns, join_parts)
        return dict(flatten(node))


def find_files(path: str | os.PathLike[str]) -> tuple[Path, ...]:
    """Return the file itself, or the channel files of a folder or glob in natural order."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must name a file, a folder or a glob, got {path!r}")
    if not os.fspath(path):
        raise ValueError("path is empty; it must name a file, a folder or a glob")
    target = Path(os.path.expanduser(path)).absolute()
    formats = ", ".join(_SUFFIXES)
    if target.is_file():
        if target.suffix.lower() not in _SUFFIXES:
            pickled = target.suffix.lower() in (".pkl", ".pickle")
            cause = "is a pickle, which could run code" if pickled else "has an unknown suffix"
            raise ValueError(f"{target} {cause}; channels are read from {formats}")
        return (target,)

    matches = list(target.iterdir()) if target.is_dir() else _expand(target)
    if not matches and not target.is_dir():
        raise FileNotFoundError(f"no file or folder matches {target}")
    files = [
        match
        for match in matches
        if match.suffix.lower() in _SUFFIXES and not match.name.startswith(".") and match.is_file()
    ]
    if not files:
        raise ValueError(f"found no channel files ({formats}) in {target}")
    ranks = {file: _TEXT_RANKS.get(file.suffix.lower(), 0) for file in files}
    lowest = min(ranks.values())
    return tuple(sorted((file for file in files if ranks[file] == lowest), key=_natural_order))


def _expand(pattern: Path) -> list[Path]:
    # Folders that exist are taken literally, so that brackets in their names are no pattern.
    root = next(parent for parent in pattern.parents if parent.is_dir())
    rest = str(pattern.relative_to(root))
    literal_brackets = rest.replace("[", "[[]")
    for attempt in (literal_brackets, rest):
        if names := glob.glob(attempt, root_dir=root, recursive=True):
            return [root / name for name in names]
    return []


def _natural_order(path: Path) -> tuple[list[str | int], Path]:
    parts = re.split(r"(\d+)", str(path).casefold())
    return [int(part) if position % 2 else part for position, part in enumerate(parts)], path
