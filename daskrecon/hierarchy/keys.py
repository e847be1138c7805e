"""How the values of key columns, such as state and city, name a series."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

Keys = tuple[str, ...]  # a value for each key column, "" where the series sums over that column

TOP = "total"
ALWAYS_AGGREGATED = ("__total", "<aggregated>")  # as sktime and fable write it


@dataclass(frozen=True)
class KeyScheme:
    """The options of a hierarchy that is given by keys. See `Hierarchy.from_keys`."""

    given_levels: Sequence[Sequence[str]] = ()
    qualified: bool = False
    total: str | None = None
    aggregated: Sequence[str] = ()

    @cached_property
    def levels(self) -> list[list[str]]:
        """Each level once, the coarsest first."""
        return sorted({frozenset(each): list(each) for each in self.given_levels}.values(), key=len)

    @cached_property
    def columns(self) -> list[str]:
        """Every column that the levels name, with those of the longest level first."""
        longest = max(self.levels, key=len, default=[])
        return list(dict.fromkeys(name for level in [longest, *self.levels] for name in level))

    @property
    def level_names(self) -> list[str]:
        """Each level's columns, as in `state/store`. Bottoms that are on no level come last."""
        return ["/".join(level) or TOP for level in (*self.levels, self.columns)]

    @cached_property
    def markers(self) -> set[str]:
        """The key values that mean "summed over", beside the empty one."""
        own = [self.aggregated] if isinstance(self.aggregated, str) else self.aggregated
        return {*ALWAYS_AGGREGATED, *map(str, own)}

    def cleaned(self, row: Sequence[str]) -> Keys:
        """The keys with "" for each marker. The row that names the top has only "" left."""
        keys = tuple(row)
        if not self.markers.isdisjoint(keys):
            keys = tuple("" if key in self.markers else key for key in keys)
        is_top = self.total is not None and set(keys) <= {"", self.total}
        return ("",) * len(keys) if is_top else keys

    @cached_property
    def places(self) -> dict[tuple[bool, ...], list[int]]:
        """By which columns a level fills, the places of those columns in that level's order."""
        return {
            tuple(column in level for column in self.columns): [*map(self.columns.index, level)]
            for level in self.levels
        }

    def name(self, keys: Keys) -> str:
        """The keys joined by slashes, in the order of the level that has just these columns."""
        order = self.places.get(tuple(map(bool, keys))) or [i for i, key in enumerate(keys) if key]
        parts = [f"{self.columns[i]}={keys[i]}" if self.qualified else keys[i] for i in order]
        return "/".join(parts) or self.total or TOP


def on_level(rows: Sequence[Keys], columns: Sequence[str], level: Sequence[str]) -> Iterator[Keys]:
    """Each row's keys, with "" for the columns that a level sums over."""
    blank = [""] * len(rows)
    kept = (map(itemgetter(i), rows) if c in level else blank for i, c in enumerate(columns))
    return zip(*kept, strict=True)


class SeriesKeys(NamedTuple):
    scheme: KeyScheme
    by_name: Mapping[str, Keys]


def named_levels(level: np.ndarray, names: Sequence[str] = ()) -> np.ndarray:
    """The name of each of these levels. One that was given none goes by its number."""
    numbered = (f"level {number}" for number in range(len(names), level.max(initial=0) + 1))
    return np.array([*names, *numbered], object)[level]


def configured_level_names(config: Mapping[str, Any]) -> Sequence[str]:
    """The names of the levels in a store, from the config that it records."""
    source = config.get("hierarchy")
    levels = source.get("levels") if isinstance(source, Mapping) else None
    return KeyScheme(levels).level_names if levels else ()
