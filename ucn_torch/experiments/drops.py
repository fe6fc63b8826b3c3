"""A numbered series of drops, generated or stored, each made only when it is asked for."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from ucn_torch._support.checks import check_choice, check_int
from ucn_torch.channels import CellFree, Rayleigh, UMa
from ucn_torch.channels.files import ChannelFiles, open_channels
from ucn_torch.channels.source import DropReader

ChannelSource = UMa | CellFree | Rayleigh | ChannelFiles

_SOURCES: dict[str, Callable[..., ChannelSource]] = {
    "uma": UMa,
    "cell_free": CellFree,
    "rayleigh": Rayleigh,
    "file": open_channels,
}
# Drop i of a run has seed `seed + i * SEED_STRIDE`, so nearby seeds share no drop.
SEED_STRIDE = 1_000_003


@dataclass(frozen=True)
class Drops:
    """`count` drops by index. `files` is where they are read from, unless they are generated."""

    make: Callable[[int], DropReader]
    count: int
    description: str
    files: ChannelFiles | None = None

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> DropReader:
        return self.make(range(self.count)[index])

    def __iter__(self) -> Iterator[DropReader]:
        return map(self.make, range(self.count))


def drop_seed(seed: int, index: int) -> int:
    return seed + index * SEED_STRIDE


def generated_drops(
    generate: Callable[[int], DropReader], *, name: str, seed: int, count: int
) -> Drops:
    """Return `count` drops, of which the first is `generate(seed)`."""
    return Drops(
        lambda index: generate(drop_seed(seed, index)),
        count,
        f"Generated {name} channels, seed {seed}",
    )


def check_seed(seed: Any) -> int:
    if check_int("seed", seed) >= 2**32:
        raise ValueError(f"seed must be below 2**32, got {seed}")
    return int(seed)


def build_channels(channels: Mapping[str, Any]) -> ChannelSource:
    """Return the generator or the opened files that a command's `channels` describe."""
    options = dict(channels)
    name = check_choice("channels.name", options.pop("name", None), _SOURCES)
    known = [key for key in inspect.signature(_SOURCES[name]).parameters if key != "dtype"]
    for key in options:
        if key not in known:
            raise ValueError(
                f"unknown option 'channels.{key}'; channels={name} takes {', '.join(known)}"
            )
    return _SOURCES[name](**{key: value for key, value in options.items() if value is not None})


def open_drops(channels: Mapping[str, Any], *, seed: Any, drops: Any, generated: int = 1) -> Drops:
    """Return `drops` drops of `channels`. `None` is all on file, or so many `generated` ones."""
    seed = check_seed(seed)
    if drops is not None:
        check_int("drops", drops, 1)
    source = build_channels(channels)
    if not isinstance(source, ChannelFiles):
        count = drops or generated
        return generated_drops(source.drop, name=channels["name"], seed=seed, count=count)
    if drops is not None and drops > len(source):
        raise ValueError(f"drops={drops}, but {channels['path']} holds only {len(source)}")
    return Drops(source.__getitem__, drops or len(source), source.description, files=source)
