"""Generated drops, written to a folder once and read from there afterwards."""

import dataclasses
import json
import math
import shutil
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from ucn_torch._support.atomic import atomic_path, write_text
from ucn_torch.channels import CellFree, ChannelFiles, open_channels
from ucn_torch.channels.source import DropReader, link_shape
from ucn_torch.experiments.train.drops import SPLITS, Source, SplitDrops, default_options

FORMAT_VERSION = 2
MANIFEST = "dataset.json"
_LOCK = ".lock"


class StoredDrops(SplitDrops):
    """The same drops as `SplitDrops`, in `folder/<split>/<index>.npy`.

    Only missing files are written, so an interrupted dataset is completed and a small one grows.
    """

    def __init__(self, source: Source, folder: Path, **counts: Any) -> None:
        if isinstance(source, ChannelFiles):
            raise ValueError("data.dataset_dir stores generated drops; files are read in place")
        if isinstance(source, CellFree) and source.pilots is not None:
            raise ValueError(
                "data.dataset_dir stores the true channels alone, and not the estimates and "
                "clusters of channels.pilots; such a drop is generated in milliseconds"
            )
        super().__init__(source, **counts)
        if self.is_endless:
            raise ValueError("data.dataset_dir needs a number of drops, not train_drops=endless")
        self.folder = folder
        options = dataclasses.asdict(source) | {"dtype": str(source.dtype)}
        self._generator = {"name": type(source).__name__.lower(), **options}
        self._item_bytes = source.dtype.itemsize
        self._axes = f"subcarrier-bs-user-{'rx_antenna-' if source.rx_antennas > 1 else ''}antenna"
        self._check_folder()

    def prepare(self) -> None:
        if (self.folder / MANIFEST).exists() and not self._missing():
            return  # so that a whole dataset may be read-only
        self.folder.mkdir(parents=True, exist_ok=True)
        with FileLock(self.folder / _LOCK):
            self._check_folder()
            missing = self._missing()
            self._require_space(len(missing))
            manifest = {"format_version": FORMAT_VERSION, "axes": self._axes}
            write_text(
                self.folder / MANIFEST,
                json.dumps(manifest | {"generator": self._generator}, indent=2) + "\n",
            )
            for split, index in missing:
                drop = super().drop(split, index)
                with atomic_path(self._path(split, index)) as temporary:
                    np.save(temporary, drop.read(0, drop.subcarriers).numpy())

    def drop(self, split: str, index: int) -> DropReader:
        path = self._path(split, range(self.counts[split])[index])
        if not path.exists():
            return super().drop(split, index)
        try:
            return open_channels(path, axes=self._axes)[0]
        except ValueError as error:
            error.add_note("delete this file to have it written again")
            raise

    def _path(self, split: str, index: int) -> Path:
        return self.folder / split / f"{index:06d}.npy"

    def _missing(self) -> list[tuple[str, int]]:
        wanted = ((split, index) for split in SPLITS for index in range(self.counts[split]))
        return [drop for drop in wanted if not self._path(*drop).exists()]

    def _require_space(self, drops: int) -> None:
        first = super().drop("train", 0)
        needed = drops * first.subcarriers * math.prod(link_shape(first)) * self._item_bytes
        free = shutil.disk_usage(self.folder).free
        if needed > free:
            raise ValueError(
                f"the dataset needs {needed / 2**30:.3g} GiB more, but {self.folder} has "
                f"{free / 2**30:.3g} GiB free"
            )

    def _check_folder(self) -> None:
        path = self.folder / MANIFEST
        if self.folder.is_file():
            raise ValueError(f"data.dataset_dir={self.folder} is a file, not a folder")
        if not path.exists():
            if any(self.folder.glob("[!.]*")) and not path.exists():
                raise ValueError(
                    f"{self.folder} is neither empty nor a dataset (it has no {MANIFEST}); "
                    "your own channels are read with channels=file"
                )
            return
        try:
            manifest = json.loads(path.read_text(encoding="utf-8"))
            version = int(manifest["format_version"])
            stored = dict(manifest["generator"]) if version <= FORMAT_VERSION else {}
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{path} is damaged; choose another data.dataset_dir") from None
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{path} has format version {version}, but this ucn_torch reads only up to "
                f"{FORMAT_VERSION}: upgrade ucn_torch"
            )
        # An option that the generator gained later was at its default.
        stored = default_options(self.source) | stored
        for key, value in self._generator.items():
            if stored.get(key) != value:
                raise ValueError(
                    f"{self.folder} was written with channels.{key}={stored.get(key)}, not "
                    f"{value}; use that, or another data.dataset_dir"
                )
