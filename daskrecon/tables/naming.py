"""The series that a row means, when it gives key columns in place of a name."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daskrecon.errors import InputError
from daskrecon.hierarchy.builders import key_columns, key_name
from daskrecon.tables.parsing.labels import Labels, as_array, combined
from daskrecon.tables.parsing.rows import Rows


@dataclass(frozen=True)
class Naming:
    levels: Sequence[Sequence[str]] = ()
    qualified: bool = False
    bottoms: dict[str, list[str]] | None = None  # the hierarchy's own table of keys

    @property
    def columns(self) -> list[str]:
        """In the order in which `Hierarchy.from_keys` joins them."""
        return key_columns(self._distinct_levels()) if self.levels else []

    def series(self, rows: Rows, positions: dict[str, int]) -> Labels:
        columns, levels = self.columns, self._distinct_levels()
        codes, values = combined(
            [rows.texts(positions[c]) if c in positions else Labels.constant("") for c in columns]
        )
        keys = list(zip(*values, strict=True))
        names = Labels(
            codes, as_array([key_name(columns, k, self.qualified, levels) for k in keys])
        )
        if self.bottoms is not None:
            # By name alone, a city with its state left out could pass for a state.
            known = self._known_keys(self.bottoms)
            unknown = np.array([key not in known for key in keys], dtype=bool)
            for row in [names.first_row(unknown)] if unknown.any() else ():
                raise InputError(
                    f"{rows.place(row)}: the hierarchy has no series with the keys "
                    f"{key_name(columns, keys[codes[row]], qualified=True)!r}. Check their "
                    "spelling, and fill in just the columns of one of the `levels`."
                )
        return names

    def _distinct_levels(self) -> list[list[str]]:
        return sorted({frozenset(level): list(level) for level in self.levels}.values(), key=len)

    def _known_keys(self, bottoms: dict[str, list[str]]) -> set[tuple[str, ...]]:
        columns = self.columns
        blank = [""] * len(bottoms[columns[0]])
        known: set[tuple[str, ...]] = set()
        for level in [columns, *self.levels]:
            known.update(zip(*(bottoms[c] if c in level else blank for c in columns), strict=True))
        return known
