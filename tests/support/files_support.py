"""One array of channels, and writers for every format that may hold it."""

import itertools
import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from safetensors.torch import save_file

from ucn_torch.channels.files import load_channels

B, K, M = 3, 5, 4
OURS = ["drop", "subcarrier", "bs", "user", "antenna"]


def gaussian(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal((*shape, 2)) @ [1, 1j]


H = gaussian(B, K, M)


def cells(items):
    """Return a row of MATLAB's cells."""
    row = np.empty((1, len(items)), object)
    for number, item in enumerate(items):
        row[0, number] = item
    return row


def save_v73(path, variables):
    """Lay a file out as MATLAB's `save -v7.3` does."""
    numbers = itertools.count()

    def references(cells):
        stored = np.empty(cells.shape, h5py.ref_dtype)
        for index, cell in np.ndenumerate(cells):
            store = file.require_group("#refs#")
            stored[index] = put(store, str(next(numbers)), cell).ref
        return stored.T

    def put(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, member in value.items():
                put(node, field, member)
        elif isinstance(value, str):
            codes = np.array([[ord(letter)] for letter in value], np.uint16)
            node, kind = group.create_dataset(name, data=codes), "char"
        elif scipy.sparse.issparse(value):
            node, kind = group.create_group(name), "double"
            node["data"], node["ir"], node["jc"] = value.data, value.indices, value.indptr
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        elif (value := np.atleast_2d(value)).dtype.names:
            node, kind = group.create_group(name), "struct"
            for field in value.dtype.names:
                node[field] = references(value[field])
        elif value.dtype == object:
            node, kind = group.create_dataset(name, data=references(value)), "cell"
        else:
            kind = "logical" if value.dtype == bool else "double"
            if value.dtype.kind == "c":
                value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            value = value.astype(np.uint8) if kind == "logical" else value
            node = group.create_dataset(name, data=value.T, compression="gzip")
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with open(path, "r+b") as header:
        header.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_h5(path, variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


def tensors(variables):
    return {name: torch.from_numpy(np.array(value)) for name, value in variables.items()}


def save_safetensors(path, variables):
    # The format has no complex128.
    single = {n: v.cfloat() if v.is_complex() else v for n, v in tensors(variables).items()}
    save_file({name: value.contiguous() for name, value in single.items()}, path)


WRITERS = {
    "plain.npz": lambda path, variables: np.savez(path, **variables),
    "packed.npz": lambda path, variables: np.savez_compressed(path, **variables),
    "v6.mat": scipy.io.savemat,
    "v7.MAT": lambda path, variables: scipy.io.savemat(path, variables, do_compression=True),
    "v73.mat": save_v73,
    "plain.h5": save_h5,
    "zip.pt": lambda path, variables: torch.save(tensors(variables), path),
    "legacy.pth": lambda path, variables: torch.save(
        tensors(variables), path, _use_new_zipfile_serialization=False
    ),
    "plain.safetensors": save_safetensors,
    "plain.npy": lambda path, variables: np.save(path, *variables.values()),
}
NAMED = [form for form in WRITERS if form != "plain.npy"]
MATLAB = ["v6.mat", "v7.MAT", "v73.mat"]


def write(folder, form, **variables):
    WRITERS[form](folder / form, variables)
    return folder / form


def assert_reads(found, expected):
    assert found.is_complex() and found.is_contiguous() and found.shape == expected.shape
    np.testing.assert_allclose(found.numpy(), expected, rtol=1e-6)


def make_links(*, individual_delays=True):
    """Return `[K, B]` links with unequal numbers of paths, and their frequency response."""
    links = np.empty((K, B), [("name", object), ("coeff", object), ("delay", object)])
    response = np.zeros((4, B, K, M), complex)
    for user, bs in np.ndindex(K, B):
        paths = 1 + (user + bs) % 3
        coeff = gaussian(1, M, paths, seed=user * B + bs)
        delay = 1e-6 * abs(coeff if individual_delays else coeff[:, :1].repeat(M, 1))
        for row, offset in enumerate([-60e3, -30e3, 0, 30e3]):
            response[row, bs, user] = (coeff * np.exp(-2j * np.pi * offset * delay)).sum(2)[0]
        if paths == 1:  # As MATLAB stores them.
            coeff, delay = coeff[..., 0], delay[..., 0]
        links[user, bs] = "link", coeff, delay if individual_delays else delay[0, 0].reshape(-1, 1)
    return links, response


class TracedPaths:
    """What `Paths.cir` of Sionna RT 2.2 computes, from passband gains and delays `[K, B, path]`."""

    CARRIER = 3.5e9

    def __init__(self, gains, delays):
        self.gains, self.delays = gains, delays

    def cir(self, *, normalize_delays=True, out_type):
        tau = self.delays - normalize_delays * self.delays.min(-1, keepdims=True)
        a = self.gains * np.exp(-2j * np.pi * self.CARRIER * tau)[:, None, :, None]
        return a[..., None], tau

    def response(self, offsets):
        """Return the true channels `[subcarrier, B, K, M]`."""
        turns = np.exp(-2j * np.pi * (self.CARRIER + offsets) * self.delays[..., None])
        return np.einsum("kbmp,kbps->sbkm", self.gains[:, 0], turns)


def peak_growth_mib(work):
    """Return how far `work` raises the resident memory, mapped pages included."""

    def peak():
        return int(re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024

    try:
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        pytest.skip("the peak can only be reset on Linux")
    before = peak()
    work()
    return peak() - before


AXES = "bs-user-antenna"


def assert_refused(path, *fragments, error=ValueError, function=load_channels, **options):
    with pytest.raises(error) as caught:
        function(path, **{"axes": AXES, **options})
    message = str(caught.value)
    assert "\n" not in message
    for fragment in fragments:
        assert fragment in message.replace(str(path), "FILE")
