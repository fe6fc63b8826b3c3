"""`.npy` files that are written and read a few rows at a time."""

import io
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy


@dataclass(frozen=True)
class GrowingArray:
    """An array `[drop, *drop_shape]` on disk, filled in order by rows of `row_size` entries.

    Its header counts only whole drops, so NumPy can load it at any time. It is not memory-mapped,
    because mapped pages count as the process's memory.
    """

    path: Path
    drop_shape: tuple[int, ...]
    row_size: int
    dtype: np.dtype

    @property
    def drop_bytes(self) -> int:
        return math.prod(self.drop_shape) * self.dtype.itemsize

    def write(self, first_row: int, rows: np.ndarray) -> None:
        """Write `rows` from `first_row` on, in place of all that followed, and flush to disk."""
        self.path.touch()
        with self.path.open("r+b") as file:
            file.seek(self._offset(first_row))
            file.write(np.ascontiguousarray(rows, self.dtype).data)
            file.truncate()
            drops = (file.tell() - self._offset(0)) // self.drop_bytes
            file.seek(0)
            file.write(self._header(drops))
            file.flush()
            os.fsync(file.fileno())

    def holds(self, rows: int) -> bool:
        return not rows or (self.path.is_file() and self.path.stat().st_size >= self._offset(rows))

    def read(self, first_row: int, rows: int) -> np.ndarray:
        """Return `[rows, row_size]`."""
        entries = np.fromfile(
            self.path, self.dtype, rows * self.row_size, offset=self._offset(first_row)
        )
        return entries.reshape(rows, self.row_size)

    def drop_means(self, drops: int) -> np.ndarray:
        """Return the mean row of each drop, `[drops, row_size]`."""
        rows = math.prod(self.drop_shape) // self.row_size
        if rows == 1:
            return self.read(0, drops)
        wide = np.promote_types(self.dtype, np.float64)
        return np.stack([self.read(drop * rows, rows).mean(0, dtype=wide) for drop in range(drops)])

    def _offset(self, row: int) -> int:
        # NumPy pads a header so that its length does not depend on the first axis.
        return len(self._header(0)) + row * self.row_size * self.dtype.itemsize

    def _header(self, drops: int) -> bytes:
        header = io.BytesIO()
        shape = (drops, *self.drop_shape)
        npy.write_array_header_1_0(
            header, {"descr": self.dtype.str, "fortran_order": False, "shape": shape}
        )
        return header.getvalue()


class StoredArray:
    """A `.npy` file to slice. Each slice maps it anew, so that no pages stay in memory."""

    def __init__(self, path: Path) -> None:
        self._path = path
        mapped = np.load(path, mmap_mode="r")
        self.shape, self.dtype = mapped.shape, mapped.dtype

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.array(np.load(self._path, mmap_mode="r")[index])
