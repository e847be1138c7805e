"""Which of a table's columns is which of ours."""

from collections import defaultdict
from collections.abc import Collection, Sequence

from daskrecon.errors import InputError, listing, suggest
from daskrecon.tables.families import KNOWN_COLUMNS
from daskrecon.tables.formats.table import Table
from daskrecon.tables.options import TableOptions
from daskrecon.tables.vocabulary import COLUMNS, fold


class Columns:
    def __init__(self, table: Table, options: TableOptions, keys: Sequence[str] = ()) -> None:
        self.table, self.options = table, options
        self._by_name = defaultdict(list)
        for position, name in enumerate(table.header):
            self._by_name[fold(name)].append(position)
        self._by_name.pop("", None)
        # A column that the config names has no other meaning: a key column `size` is no parameter.
        # The exceptions are actuals and residuals, whose name may hold forecasts in another table.
        renamed = [v for k, v in options.columns.items() if k not in ("actual", "residual")]
        self._claimed = {fold(name) for name in (*renamed, *options.dimensions, *keys)}

    def named(self, name: str) -> int | None:
        found = self._by_name.get(fold(name), [])
        if len(found) > 1:
            found = [position for position in found if self.table.header[position] == name]
            if len(found) != 1:
                raise InputError(
                    f"{self.table.name}: has more than one column named {name!r}. "
                    "Remove or rename all but one."
                )
        return found[0] if found else None

    def find(self, ours: str) -> int | None:
        """The column's position: by the config's name for it, by ours, or by a usual one."""
        if self._is_renamed(ours):
            return self.named(self.options.columns[ours])
        for tier in ((ours,), *COLUMNS.get(ours, ())):
            present = [name for name in tier if name in self._by_name and name not in self._claimed]
            if len(present) > 1:
                raise InputError(
                    f"{self.table.name}: any of the columns {listing(present)} could be the "
                    f"{ours}. Name the right one, as in `columns: {{{ours}: {present[0]}}}`."
                )
            if present:
                return self.named(present[0])
        return None

    def first_of(self, names: Sequence[str]) -> int | None:
        """The first of these columns that the table has, and the config gives no other meaning."""
        present = (name for name in names if name in self._by_name and name not in self._claimed)
        return next(map(self.named, present), None)

    def dimension(self, name: str) -> int | None:
        return self.named(self.options.columns[name] if self._is_renamed(name) else name)

    def _is_renamed(self, ours: str) -> bool:
        return fold(self.options.columns.get(ours, "")) in self._by_name

    def found(self, *ours: str) -> dict[str, int]:
        return {name: position for name in ours if (position := self.find(name)) is not None}

    def need(self, ours: str) -> int:
        position = self.find(ours)
        if position is None:
            raise self.missing(ours)
        return position

    def missing(self, ours: str, why: str = "") -> InputError:
        name = self.options.columns.get(ours, ours)
        names = [name for name in self.table.header if name]
        unknown = [name for name in names if fold(name) not in KNOWN_COLUMNS]
        return InputError(
            f"{self.table.name}: has no column {name!r}{why}.{suggest(name, unknown)} Its columns "
            f"are {listing(names, 12) or 'unnamed'}. Add it, or name yours with "
            f"`columns: {{{ours}: ...}}`."
        )

    def rest(self, taken: Collection[int | None]) -> list[int]:
        """The other columns that have a name."""
        return [i for i, name in enumerate(self.table.header) if name and i not in taken]
