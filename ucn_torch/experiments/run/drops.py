"""A numbered series of drops, generated or stored, each made only when it is asked for."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ucn_torch.channels.files import ChannelFiles
from ucn_torch.channels.source import DropReader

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
