"""Slices of memory-mapped files, in bounded memory.

Mapped pages stay resident once touched, and a slice along a fast axis touches every page of
the file. So a slice is copied one window at a time, each through a mapping of its own.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ucn_torch.channels.files._variables import Index

WINDOW_BYTES = 2**24


def read_in_windows(
    read_window: Callable[[Index], np.ndarray],
    shape: Sequence[int],
    strides: Sequence[int],
    dtype: np.dtype,
    index: Index,
) -> np.ndarray:
    """Return a copy of `index`. `read_window` maps the file anew; `strides` are in bytes."""
    box = [range(size)[part] for size, part in zip(shape, index, strict=True)]
    # Laid out as in the file, so that each window is one sequential copy.
    order = np.argsort([-stride for stride in strides], kind="stable")
    values = np.empty([len(box[axis]) for axis in order], dtype).transpose(np.argsort(order))
    for window in _windows(box, strides):
        target = tuple(
            slice(part.start - whole.start, part.stop - whole.start)
            for part, whole in zip(window, box, strict=True)
        )
        values[target] = read_window(tuple(slice(part.start, part.stop) for part in window))
    return values


def _windows(box: list[range], strides: Sequence[int]) -> Iterator[list[range]]:
    spans = [(len(part) - 1) * stride for part, stride in zip(box, strides, strict=True)]
    if sum(spans) <= WINDOW_BYTES:
        yield box
        return
    axis = spans.index(max(spans))
    middle = len(box[axis]) // 2
    for half in (box[axis][:middle], box[axis][middle:]):
        yield from _windows([*box[:axis], half, *box[axis + 1 :]], strides)
