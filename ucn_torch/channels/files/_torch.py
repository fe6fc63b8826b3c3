"""`.pt` and `.safetensors` files."""

import pickle
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ucn_torch.channels.files._mapped import read_in_windows
from ucn_torch.channels.files._variables import (
    Array,
    FileError,
    Index,
    Unusable,
    Variables,
    require_room,
)


def pt_variables(path: Path) -> Variables:
    with path.open("rb") as file:
        is_archive = file.read(2) == b"PK"
    size, mapped = path.stat().st_size, False
    if is_archive:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
        size = sum(member.file_size for member in members)
        mapped = all(member.compress_type == zipfile.ZIP_STORED for member in members)
    load: Callable[[], dict[str, Any]] = partial(_load_pt, path, mapped)
    if not mapped:
        require_room(size, f"reading {path} whole")
        load = cache(load)

    def tensor(name: str) -> Tensor:
        return load()[name]

    return {name: _describe(value, partial(tensor, name)) for name, value in load().items()}


def safetensors_variables(path: Path) -> Variables:
    from safetensors import safe_open

    def tensor(name: str) -> Tensor:
        with safe_open(path, framework="pt") as file:
            return file.get_tensor(name)  # A view of the mapped file.

    with safe_open(path, framework="pt") as file:
        names = file.keys()
        return {name: _describe(file.get_tensor(name), partial(tensor, name)) for name in names}


def _load_pt(path: Path, mapped: bool) -> dict[str, Any]:
    try:
        with warnings.catch_warnings(action="ignore"):  # About the pickle protocol.
            content = torch.load(path, map_location="cpu", weights_only=True, mmap=mapped)
    except pickle.UnpicklingError as error:
        raise FileError(
            f"{path} is damaged or holds pickled Python objects, which could run code; "
            "save a tensor or a dict of tensors with torch.save"
        ) from error
    return dict(_leaves(content, ""))


def _leaves(content: Any, name: str) -> Iterator[tuple[str, Any]]:
    if isinstance(content, list | tuple) and any(isinstance(item, Tensor) for item in content):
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
