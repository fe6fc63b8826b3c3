"""Generated drops, written to a folder once and read from there afterwards."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from ucn_torch._support.atomic import atomic_path
from ucn_torch.channels import CellFree, ChannelFiles, open_channels
from ucn_torch.channels.source import DropReader, link_shape
from ucn_torch.experiments.drops import ChannelSource
from ucn_torch.experiments.store import RecordFormat, require_same_settings, require_space
from ucn_torch.experiments.train.drops import SPLITS, SplitDrops

_FORMAT = RecordFormat("ucn-train", 2)
MANIFEST = "dataset.json"
_LOCK = ".lock"


class StoredDrops(SplitDrops):
    """The same drops as `SplitDrops`, in `folder/<split>/<index>.npy`.

    Only missing files are written, so an interrupted dataset is completed and a small one grows.
    """

    def __init__(self, source: ChannelSource, folder: Path, **counts: Any) -> None:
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
        self.folder, self._model = folder, source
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
            manifest = {"axes": self._axes, "generator": self._generator}
            _FORMAT.write(self.folder / MANIFEST, manifest)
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
        require_space(self.folder, needed, "the dataset", "choose another data.dataset_dir")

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
        stored = _FORMAT.read(path, ["generator"])["generator"]
        if not isinstance(stored, dict):
            raise ValueError(f"{path} is damaged; choose another data.dataset_dir")
        # An option that the generator gained later was at its default.
        defaults = {field.name: field.default for field in dataclasses.fields(self._model)}
        require_same_settings(
            {"channels": defaults | stored},
            {"channels": self._generator},
            subject=f"{self.folder} was written",
            remedy="use that, or another data.dataset_dir",
        )
