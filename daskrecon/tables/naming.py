"""Naming each row's series, in a table that has key columns in place of a `series` column."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from daskrecon.errors import InputError
from daskrecon.hierarchy.keys import Keys, KeyScheme
from daskrecon.tables.parsing.labels import Labels, as_array, combined
from daskrecon.tables.parsing.rows import Rows


@dataclass(frozen=True)
class Naming:
    scheme: KeyScheme = field(default_factory=KeyScheme)
    bottoms: dict[str, list[str]] | None = None  # the hierarchy's own table of keys, if known

    @property
    def columns(self) -> list[str]:
        return self.scheme.columns

    @cached_property
    def known(self) -> dict[Keys, str]:
        """The name of each series that the hierarchy's table of keys allows."""
        if self.bottoms is None:
            return {}
        columns = self.columns
        rows = [*map(self.scheme.cleaned, zip(*(self.bottoms[c] for c in columns), strict=True))]
        found = {
            tuple(key if column in level else "" for column, key in zip(columns, row, strict=True))
            for level in [columns, *self.scheme.levels]
            for row in rows
        }
        # If two sets of keys give one name, the set that is on a level sorts last and so wins.
        on_a_level = {frozenset(level) for level in [columns, *self.scheme.levels]}

        def order(keys: Keys) -> tuple[bool, Keys]:
            return frozenset(
                c for c, key in zip(columns, keys, strict=True) if key
            ) in on_a_level, keys

        return {keys: self.scheme.name(keys) for keys in sorted(found, key=order)}

    def series(self, rows: Rows, positions: dict[str, int]) -> tuple[Labels, dict[str, Keys], str]:
        """Each row's series, the keys of each name, and how the table marks a summed key."""
        columns, scheme = self.columns, self.scheme
        codes, values = combined(
            [rows.texts(positions[c]) if c in positions else Labels.constant("") for c in columns]
        )
        keys = [*map(scheme.cleaned, zip(*values, strict=True))]
        names = Labels(codes, as_array([*map(scheme.name, keys)]))
        # Check the keys, not the name: a city whose state is left out may be named like a state.
        unknown = np.array([key not in self.known for key in keys], dtype=bool)
        if self.bottoms is not None and unknown.any():
            row = names.first_row(unknown)
            written = KeyScheme(scheme.levels, qualified=True).name(keys[codes[row]])
            raise InputError(
                f"{rows.place(row)}: the hierarchy has no series with the keys {written!r}. Check "
                "their spelling, and fill in just the columns of one of the `levels`. If a value "
                "stands for a sum, name it in the hierarchy's `total` or `aggregated`."
            )
        marker = min(scheme.markers.intersection(np.concatenate(values)), default="")
        return names, dict(zip(names.values, keys, strict=True)), marker
