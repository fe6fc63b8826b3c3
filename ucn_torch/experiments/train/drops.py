"""The training, validation and test drops, which never overlap."""

from typing import Any

from ucn_torch._support.checks import check_int
from ucn_torch.channels import ChannelFiles
from ucn_torch.channels.source import DropReader
from ucn_torch.experiments.drops import ChannelSource

SPLITS = ("train", "validation", "test")

# Each split has its own block of seeds, far above any that `ucn-run` reaches.
_FIRST_SEED = 2**62
_BLOCK = 2**60
_GENERATED_COUNTS = {"train": 32, "validation": 8, "test": 8}
_MOST_HELD_OUT = 16


def drop_seed(split: str, index: int) -> int:
    return _FIRST_SEED + SPLITS.index(split) * _BLOCK + range(_BLOCK)[index]


class SplitDrops:
    """Drops by split and index, from a generator or from files.

    Files are split in their own order: training drops first, validation and test drops last.

    Args:
        source: the generator or the files.
        train: a number, `auto`, or for a generator `endless`: a new drop for every problem.
        validation: a number or `auto`.
        test: a number or `auto`.

    Attributes:
        counts: the drops in each split.
    """

    def __init__(self, source: ChannelSource, *, train: Any, validation: Any, test: Any) -> None:
        self.source = source
        self.is_endless = train == "endless"
        wanted = {"train": train, "validation": validation, "test": test}
        if isinstance(source, ChannelFiles):
            self.counts = _file_counts(wanted, len(source))
        else:
            self.counts = {
                split: _BLOCK
                if split == "train" and self.is_endless
                else _count(split, value, _GENERATED_COUNTS[split])
                for split, value in wanted.items()
            }

    def prepare(self) -> None:
        """Do what one process must do before any of them reads a drop."""

    def drop(self, split: str, index: int) -> DropReader:
        index = range(self.counts[split])[index]
        if not isinstance(self.source, ChannelFiles):
            return self.source.drop(drop_seed(split, index))
        if split != "train":
            index += len(self.source) - sum(
                map(self.counts.__getitem__, SPLITS[SPLITS.index(split) :])
            )
        return self.source[index]


def _count(split: str, value: Any, automatic: int) -> int:
    if value == "auto":
        return automatic
    if isinstance(value, str):
        words = "a number, auto or endless" if split == "train" else "a number or auto"
        raise ValueError(f"data.{split}_drops must be {words}; got {value!r}")
    return check_int(f"data.{split}_drops", value, 1)


def _file_counts(wanted: dict[str, Any], total: int) -> dict[str, int]:
    if wanted["train"] == "endless":
        raise ValueError("data.train_drops=endless needs generated channels, not files")
    tenth = min(max(1, total // 10), _MOST_HELD_OUT)
    held_out = {split: _count(split, wanted[split], tenth) for split in SPLITS[1:]}
    counts = {"train": _count("train", wanted["train"], max(1, total - sum(held_out.values())))}
    counts |= held_out
    if sum(counts.values()) > total:
        raise ValueError(
            "{train} training, {validation} validation and {test} test drops must not overlap, "
            "but the files hold only {total}".format(**counts, total=total)
        )
    return counts
