"""How time and the extra dimensions are cut into blocks."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product

Index = tuple[int, ...]  # a block's position along time and then each extra dimension


@dataclass(frozen=True)
class Grid:
    sizes: Mapping[str, int]  # time first
    chunks: Mapping[str, int]

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(-(-size // self.chunks[dim]) for dim, size in self.sizes.items())

    def __len__(self) -> int:
        return math.prod(self.counts)

    def __iter__(self) -> Iterator[Index]:
        """Time runs fastest, so that sums over time are finished one region after another."""
        times, *extra = map(range, self.counts)
        return ((time, *others) for others in product(*extra) for time in times)

    def __contains__(self, index: Index) -> bool:
        return all(i < count for i, count in zip(index, self.counts, strict=True))

    def position(self, index: Index) -> dict[str, int]:
        return dict(zip(self.sizes, index, strict=True))

    def region(self, index: Index) -> dict[str, slice]:
        return {
            dim: slice(i * self.chunks[dim], min((i + 1) * self.chunks[dim], self.sizes[dim]))
            for dim, i in self.position(index).items()
        }

    def shape(self, index: Index) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self.region(index).values())
