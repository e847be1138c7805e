"""Parsing tables, in this process or on workers, with the same rows, warnings and errors.

Workers take a table or a part of one each. They put its rows on a shelf and return outlines.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from daskrecon.core.errors import InputError, warn, warnings_held_back
from daskrecon.core.limits import MAX_VALUE
from daskrecon.datasets.source_layout import SourceLayout
from daskrecon.tables.cells import Labels, as_array
from daskrecon.tables.dimensions import with_shared_draws
from daskrecon.tables.parsed_rows import INNER_KEYS, ParsedRows, Shelf
from daskrecon.tables.table import Piece, Table

FEWEST_ROWS = 2_000_000  # fewer are read before workers could have started
PART_ROWS = 1_000_000
MOST_ROWS = 8_000_000  # a longer table that cannot be cut might not fit in a worker's memory

Parse = Callable[[Table], list[ParsedRows] | None]


class Parsed(NamedTuple):
    """What came of parsing a table or a part."""

    rows: list[ParsedRows] | None
    warnings: list[str]
    error: InputError | None = None
    # What was inferred from the rows, which must be the same in all parts. None if it cannot be.
    inferred: Any = None

    def result(self) -> list[ParsedRows] | None:
        for message in self.warnings:
            warn(message)
        if self.error:
            raise self.error
        return self.rows


@dataclass(frozen=True)
class Workers:
    """By default there are none, and all is done in this process and kept in its memory."""

    map: Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]] = map
    shelf: Shelf | None = None
    _labels: dict[Any, Any] = field(default_factory=dict)

    def parse(self, parse: Parse, tables: Sequence[Table]) -> Iterator[tuple[Table, Parsed]]:
        """In the order of the tables, so that the first fault is the one that is raised."""
        task = partial(_parse, parse, self.shelf)
        cuts = [_parts(table) if self.shelf else [] for table in tables]
        results = iter(self.map(partial(_parse_if_seen, task), chain.from_iterable(cuts)))
        for table, parts in zip(tables, cuts, strict=True):
            found = [next(results) or task(part) for part in parts]
            joined = _joined(found) or task(table)
            if self.shelf and joined.rows:
                joined = joined._replace(rows=list(map(self._sharing_labels, joined.rows)))
            yield table, joined

    def _sharing_labels(self, parsed: ParsedRows) -> ParsedRows:
        """Hold each name, and each list of names, once for all tables."""
        keys, known = dict(parsed.keys), self._labels
        for dim in INNER_KEYS if parsed.records else ():
            if dim in keys and keys[dim].values.dtype == object:
                names = tuple(map(known.setdefault, keys[dim].values, keys[dim].values))
                keys[dim] = known.setdefault(names, Labels(keys[dim].codes, as_array(names)))
        return replace(parsed, keys=keys)


def are_worth_workers(tables: Iterable[Table]) -> bool:
    return sum(table.likely_length for table in tables) >= FEWEST_ROWS


def _parts(table: Table) -> list[Table]:
    """What workers may take of a table. With none, the client reads it."""
    try:
        parts = table.parts(PART_ROWS) if table.files else []
    except InputError:  # it is met again in its turn, after the faults of earlier tables
        return []
    return parts if all(part.likely_length <= MOST_ROWS for part in parts) else []


def _parse_if_seen(task: Callable[[Table], Parsed], table: Table) -> Parsed | None:
    return task(table) if all(file.is_here() for file in table.files) else None


def _parse(parse: Parse, shelf: Shelf | None, table: Table) -> Parsed:
    with warnings_held_back() as warnings:
        try:
            if (given := parse(table)) is None:
                return Parsed(None, warnings)
            rows = list(map(with_shared_draws, given))
        except InputError as error:
            return Parsed(None, warnings, error)
    if shelf is None:
        return Parsed(rows, warnings)
    plain = [parsed for parsed in rows if _is_plain(parsed)]
    stands_alone = len(plain) == len(rows) and all(
        parsed is before and parsed.keys["series"].codes.ndim == 1
        for parsed, before in zip(rows, given, strict=True)
    )
    # A mean is judged by all of its quantiles, and a cut may part those if each has a row.
    if any("quantile_mean" in parsed.values for parsed in rows):
        stands_alone &= all(np.ndim(p.values.get("quantile_value", 0)) != 1 for p in given)
    # A CSV file is cut by counting lines, which is wrong if a quoted cell has several.
    is_cut_right = all(parsed.rows.table_length == table.least_length for parsed in rows)
    inferred = frozenset(map(_inferences, rows)) if stands_alone and is_cut_right else None
    rows = [parsed.outlined(shelf) if _is_plain(parsed) else parsed for parsed in rows]
    return Parsed(rows, warnings, None, inferred)


def _is_plain(parsed: ParsedRows) -> bool:
    """Whether an outline is enough for all the steps between parsing and assembling."""
    needs_rows = parsed.by_position or parsed.has_temporal_ids or parsed.version is not None
    return bool(parsed.rows) and not needs_rows and out_of_range(parsed) is None


def _inferences(parsed: ParsedRows) -> tuple[Any, ...]:
    model, source = parsed.keys.get("model"), parsed.source
    family = (model.values[0], parsed.family) if model and model.codes.size == 1 else None
    return parsed.rows.decimal, parsed.clock.kind, parsed.clock.zone, family, str(source.constants)


def _joined(found: list[Parsed]) -> Parsed | None:
    """None if the table must be read whole, as its parts may not give what it would."""
    if len(found) < 2:
        return found[0] if found else None
    for parsed in found:
        # A cell is at fault whatever the others hold, unless it is open to two readings.
        if parsed.error and re.match(r"(?!.* could be ).*?, row \d", str(parsed.error)):
            return parsed
        if parsed.inferred is None or parsed.inferred != found[0].inferred:
            return None
    warnings = dict.fromkeys(message for parsed in found for message in parsed.warnings)
    return Parsed([rows for parsed in found for rows in parsed.rows or ()], list(warnings))


class _Nameless(Table):
    def __init__(self) -> None:
        self.name, self.header = "a table", []

    def pieces(
        self, labels: Sequence[int], numbers: Sequence[int], decimal: str | None
    ) -> Iterator[Piece]:
        return iter(())


def without_table(outline: ParsedRows) -> ParsedRows:
    """Only what it takes to place the values. A workbook, for one, cannot be sent."""
    rows = replace(outline.rows, table=_Nameless())
    return replace(outline, rows=rows, origin=None, source=SourceLayout())


def out_of_range(parsed: ParsedRows) -> str | None:
    """The refusal of the first actual or residual that is too large. An outline has none."""
    for name in sorted(parsed.values.keys() & {"actual", "residual"}):
        if (np.abs(parsed.values[name]) > MAX_VALUE).any():
            values = np.broadcast_to(parsed.values[name], parsed.shape)
            index = int((np.abs(values) > MAX_VALUE).argmax())
            return (
                f"{parsed.place(index)}: the {name} for "
                f"{parsed.describe(index)} is {values.flat[index]:g}. "
                "Give a finite number, or leave it empty."
            )
    return None
