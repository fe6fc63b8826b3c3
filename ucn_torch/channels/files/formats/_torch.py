"""`.pt` and `.safetensors` files."""

import pickle
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ucn_torch.channels.files._variables import (
    Array,
    FileError,
    Index,
    Node,
    Unusable,
    require_room,
)
from ucn_torch.channels.files.formats._mapped import WINDOW_BYTES, read_in_windows


def pt_variables(path: Path) -> Node:
    file = _TorchFile(path)
    return {
        name: _describe(value, partial(file.tensor, name)) for name, value in file.load().items()
    }


class _TorchFile:
    """A `.pt` file's tensors. They are mapped anew once a window's worth has been touched."""

    def __init__(self, path: Path) -> None:
        self._path, self._mapped = path, False
        with path.open("rb") as file:
            is_archive = file.read(2) == b"PK"
        size = path.stat().st_size
        if is_archive:
            with zipfile.ZipFile(path) as archive:
                members = archive.infolist()
            size = sum(member.file_size for member in members)
            self._mapped = all(member.compress_type == zipfile.ZIP_STORED for member in members)
        if not self._mapped:
            require_room(size, f"reading {path} whole")

    def load(self) -> dict[str, Any]:
        self._touched, self._written = 0, self._path.stat().st_mtime_ns
        try:
            with warnings.catch_warnings(action="ignore"):  # About the pickle protocol.
                content = torch.load(self._path, "cpu", weights_only=True, mmap=self._mapped)
        except pickle.UnpicklingError as error:
            raise FileError(
                f"{self._path} is damaged or holds pickled Python objects, which could run code; "
                "save a tensor, or lists and dicts of tensors, with torch.save"
            ) from error
        self._leaves = dict(_leaves(content, ""))
        return self._leaves

    def tensor(self, name: str) -> Tensor:
        # Touching the mapping of a file that has since shrunk would end the process.
        is_stale = self._touched > WINDOW_BYTES or self._written != self._path.stat().st_mtime_ns
        tensor = (self.load() if self._mapped and is_stale else self._leaves)[name]
        span = sum((n - 1) * step for n, step in zip(tensor.shape, tensor.stride(), strict=True))
        self._touched += span * tensor.element_size()
        return tensor


def safetensors_variables(path: Path) -> Node:
    from safetensors import safe_open

    def tensor(name: str) -> Tensor:
        with safe_open(path, framework="pt") as file:
            return file.get_tensor(name)  # A view of the mapped file.

    with safe_open(path, framework="pt") as file:
        names = file.keys()
        return {name: _describe(file.get_tensor(name), partial(tensor, name)) for name in names}


def _leaves(content: Any, name: str) -> Iterator[tuple[str, Any]]:
    """Name everything by its path. The items of a list are numbered variables."""
    holders = Tensor | Mapping | list | tuple
    if isinstance(content, list | tuple) and any(isinstance(item, holders) for item in content):
        content = dict(enumerate(content))
    if isinstance(content, Mapping):
        for key, value in content.items():
            yield from _leaves(value, f"{name}/{key}" if name else str(key))
    else:
        yield name or "tensor", content


def _describe(value: Any, reopen: Callable[[], Tensor]) -> Array | Unusable:
    if not isinstance(value, Tensor):
        return Unusable(f"not a tensor ({type(value).__name__})")
    if value.layout != torch.strided or value.is_quantized or value.is_nested or value.is_meta:
        return Unusable("not a dense tensor; save it with .to_dense()")
    shape = tuple(value.shape)
    strides = [stride * value.element_size() for stride in value.stride()]
    dtype = to_numpy(value.new_empty(0)).dtype

    def read_window(index: Index) -> np.ndarray:
        return to_numpy(reopen()[index])

    return Array(shape, dtype, partial(read_in_windows, read_window, shape, strides, dtype))


def to_numpy(tensor: Tensor) -> np.ndarray:
    # NumPy lacks bfloat16, the 8-bit floats and complex32.
    if tensor.dtype == torch.complex32:
        tensor = tensor.to(torch.complex64)
    elif tensor.is_floating_point() and tensor.element_size() < 4:
        tensor = tensor.float()
    return tensor.numpy(force=True)
