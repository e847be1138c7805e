"""The columns that we need of one table, read in pieces and kept compactly."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskrecon.core import limits
from daskrecon.core.errors import InputError, listing, suggest, warn
from daskrecon.tables.cells import (
    Labels,
    as_array,
    as_text,
    compacted,
    find_decimal,
    is_text,
    not_a_number,
    numbers_in,
    parse_numbers,
)
from daskrecon.tables.options import TableOptions
from daskrecon.tables.table import Piece, Table
from daskrecon.tables.times import UNKNOWN, Times, parse_times, typed_times
from daskrecon.tables.vocabulary import COLUMNS, KNOWN_COLUMNS, fold, spellings

_MAY_BE_UNTIDY = "^[ ']| $|[^ -~]"  # other names need no call of `tidy`, and there may be millions


class Columns:
    """Which of a table's columns is which of ours."""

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
        self._in_path = {fold(table.header[column]) for column in table.path_columns}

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
        # A folder's name, as in date=2025-03-03, counts only if no column of the file will do.
        for unfit, tier in product((self._in_path, ()), ((ours,), *COLUMNS.get(ours, ()))):
            present = [name for name in tier if name in self._by_name and name not in self._claimed]
            present = [name for name in present if name not in unfit]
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
        """The other columns that have a name. A folder such as year=2025 is no model or series."""
        unread = self._in_path - spellings("target")
        named = (i for i, name in enumerate(self.table.header) if name and fold(name) not in unread)
        return [i for i in named if i not in taken]


@dataclass(frozen=True)
class _Encoded:
    codes: np.ndarray
    typed: pa.Array  # the distinct values as the table has them
    texts: np.ndarray


@dataclass(frozen=True)
class _Numeric:
    values: np.ndarray
    bad: np.ndarray  # rows whose cell is no number; that is an error only if they are used


@dataclass(frozen=True)
class Rows:
    """Some columns of a table, for all its rows or for a selection of them."""

    table: Table
    options: TableOptions
    decimal: str
    _labels: dict[int, _Encoded]
    _numbers: dict[int, _Numeric]
    columns: frozenset[int]  # those in use; another may be the key that tells duplicates apart
    table_length: int
    _chosen: np.ndarray | None = None  # positions in the table; None for all

    def __len__(self) -> int:
        return self.table_length if self._chosen is None else self._chosen.size

    def where(self, kept: np.ndarray) -> "Rows":
        if kept.all():
            return self
        chosen = np.flatnonzero(kept)
        return replace(self, _chosen=chosen if self._chosen is None else self._chosen[chosen])

    @property
    def positions(self) -> np.ndarray:
        return np.arange(self.table_length) if self._chosen is None else self._chosen

    def at(self, positions: np.ndarray) -> "Rows":
        """These rows of the table without their cells, which is enough to name them."""
        return replace(self, _labels={}, _numbers={}, _chosen=positions)

    def position(self, row: int) -> int:
        return int(row if self._chosen is None else self._chosen[row])

    def place(self, row: int, column: int | None = None) -> str:
        return self.table.place(self.position(row), column)

    def texts(self, column: int) -> Labels:
        codes, used = self._codes(column)
        return Labels(codes, self._labels[column].texts[used])

    def names(self, column: int, what: str) -> Labels:
        """The column's labels. An empty cell is refused, and `what` names it in the message."""
        labels = self.texts(column)
        if (empty := labels.values == "").any():
            raise self._lacks(labels.first_row(empty), column, what)
        return labels

    def numeric_labels(self, column: int, what: str) -> Labels:
        labels = self.names(column, what)
        texts = [re.sub(r"\s*%$", "e-2", text) for text in labels.values]
        numbers = parse_numbers(texts, self.decimal)
        # A level such as 0.025 is taken with either decimal mark, as it has only one reading.
        other = parse_numbers(texts, "." if self.decimal == "," else ",")
        numbers = np.where(np.isnan(numbers) & (np.abs(other) < 1), other, numbers)
        if (bad := np.isnan(numbers)).any():
            row = labels.first_row(bad)
            raise not_a_number(self.place(row, column), texts[labels.codes[row]], self.decimal)
        return Labels(labels.codes, numbers)

    def numbers(self, column: int) -> np.ndarray:
        numeric = self._numbers[column]
        if (bad := self._bad(column)).size:
            position = bad[0]
            text = cells_at(self.table, [position], [column])[0][column]
            raise not_a_number(self.table.place(position, column), text, self.decimal)
        return self._select(numeric.values)

    def is_numeric(self, column: int) -> bool:
        """Whether the column holds at least one number, or is empty."""
        values = self._select(self._numbers[column].values)
        return not self._bad(column).size or not np.isnan(values).all()

    def times(self, *columns: int) -> list[tuple[np.ndarray, Times]]:
        """Each column's codes and distinct times. Only the first must be filled in."""
        coded = [self._codes(column) for column in columns]
        texts = [self._labels[c].texts[used] for c, (_, used) in zip(columns, coded, strict=True)]
        starts = np.cumsum([0, *map(len, texts)])

        def place(index: int) -> str:
            which = int(np.searchsorted(starts, index, side="right")) - 1
            row = np.argmax(coded[which][0] == index - starts[which])
            return self.place(int(row), columns[which])

        typed = [self._labels[c].typed.take(u) for c, (_, u) in zip(columns, coded, strict=True)]
        kind = typed[0].type
        is_dated = pa.types.is_timestamp(kind) or pa.types.is_date(kind)
        if is_dated and all(values.type == kind for values in typed):
            times = typed_times(pa.concat_arrays(typed), place, self.options)
        else:
            times = parse_times(list(np.concatenate(texts)), place, self.decimal, self.options)
        ticks = np.split(times.ticks, starts[1:-1])
        if (empty := ticks[0] == UNKNOWN).any():
            raise self._lacks(int(np.argmax(empty[coded[0][0]])), columns[0], "time")
        return [(c, times._replace(ticks=t)) for (c, _), t in zip(coded, ticks, strict=True)]

    def filled(self, column: int) -> np.ndarray:
        if column in self._labels:
            return (self._labels[column].texts != "")[self._select(self._labels[column].codes)]
        numeric = self._numbers[column]
        filled = ~np.isnan(numeric.values)
        filled[numeric.bad] = True
        return self._select(filled)

    def without_strays(self, kept: np.ndarray | bool = False) -> "Rows":
        """Without empty rows, and those with a lone cell, such as a note below the table."""
        if sum((encoded.texts != "").all() for encoded in self._labels.values()) > 1:
            return self
        cells = np.zeros(len(self), np.int32)
        for column in (*self._labels, *self._numbers):
            cells += self.filled(column)
        lone = (cells == 1) & ~np.asarray(kept)
        for column, numeric in self._numbers.items() if lone.any() else ():
            if (stray := lone & ~np.isnan(self._select(numeric.values))).any():
                row = int(stray.argmax())
                warn(
                    f"{self.place(row, column)}: a number stands alone in its row, and is left out."
                )
        return self.where((cells > 0) & ~lone)

    def _lacks(self, row: int, column: int, what: str) -> InputError:
        return InputError(
            f"{self.place(row, column)}: the row has no {what}. Fill it in, or remove the row "
            "if it holds totals or notes."
        )

    def _select(self, values: np.ndarray) -> np.ndarray:
        return values if self._chosen is None else values[self._chosen]

    def _bad(self, column: int) -> np.ndarray:
        bad = self._numbers[column].bad
        return bad if self._chosen is None or not bad.size else bad[np.isin(bad, self._chosen)]

    def _codes(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """Codes among the labels that the chosen rows use, and which labels those are."""
        encoded = self._labels[column]
        if self._chosen is None:
            return encoded.codes, np.arange(encoded.texts.size)
        return compacted(self._select(encoded.codes), encoded.texts.size)


def load(
    table: Table,
    options: TableOptions,
    labels: Sequence[int],
    numbers: Sequence[int] = (),
    numeric_labels: Sequence[int] = (),
) -> Rows:
    """Read these columns. `numeric_labels` are those of `labels` that may hold numbers."""
    # The values decide the decimal mark before the labels do, since a spreadsheet may have
    # rewritten the values with commas and left levels such as 0.1 as text.
    decimal = decimal_of(table, options, numbers, numeric_labels)
    encoded: dict[int, list[pa.Array]] = {column: [] for column in labels}
    values: dict[int, list[np.ndarray]] = {column: [np.empty(0)] for column in numbers}
    bad: dict[int, list[np.ndarray]] = {column: [np.empty(0, np.int64)] for column in numbers}
    length = 0
    for piece in limited_pieces(table, list(encoded), list(values), decimal):
        for column in encoded:
            cells = piece[column]
            is_encoded = table.encodes_labels and pa.types.is_dictionary(cells.type)
            encoded[column] += cells.chunks if is_encoded else map(_encode, cells.chunks)
        for column, (parsed, positions) in numbers_in(piece, list(values), decimal).items():
            values[column].append(parsed)
            bad[column].append(positions + length)
        length += len(next(iter(piece.values())))
    return Rows(
        table,
        options,
        decimal,
        {column: _unify(encoded.pop(column), table, column) for column in list(encoded)},
        {c: _Numeric(np.concatenate(values.pop(c)), np.concatenate(bad[c])) for c in list(values)},
        frozenset((*labels, *numbers)),
        length,
    )


def decimal_of(table: Table, options: TableOptions, *groups: Sequence[int]) -> str:
    """The table's decimal mark, from the first group of columns that shows one."""
    decimal = table.decimal or options.decimal
    for columns in groups:
        if columns and not decimal:
            with closing(table.pieces((), columns, None)) as pieces:  # type: ignore[type-var]
                decimal = find_decimal(table, pieces)
    return decimal or "."


def limited_pieces(
    table: Table, labels: Sequence[int], numbers: Sequence[int], decimal: str
) -> Iterator[Piece]:
    def check(length: int) -> None:
        if length * (len(labels) + len(numbers)) > limits.MAX_TABLE_CELLS:
            raise InputError(
                f"{table.name}: has more than the limit of {limits.MAX_TABLE_CELLS:,} cells. "
                "Split it by time and run each part into the same store, or write a base store."
            )

    check(table.least_length)
    length = 0
    for piece in table.pieces(labels, numbers, decimal):
        length += len(next(iter(piece.values())))
        check(max(length, table.least_length))
        yield piece


def cells_at(
    table: Table, positions: Sequence[int], columns: Sequence[int]
) -> list[dict[int, str]]:
    """A few rows as text, read again for a message."""
    found, start = {}, 0
    for piece in table.pieces((), columns, None):
        stop = start + len(piece[columns[0]])
        for position in (p for p in positions if start <= p < stop):
            found[position] = {c: as_text(piece[c][position - start].as_py()) for c in columns}
        if (start := stop) > max(positions):
            break
    return [found.get(position, {}) for position in positions]


def _encode(chunk: pa.Array) -> pa.DictionaryArray:
    """Encode the cells afresh, as a categorical may have unused labels or another index type."""
    if pa.types.is_dictionary(chunk.type):
        values = chunk.dictionary
        values = values.cast(pa.string()) if is_text(values.type) else values
        chunk = values.take(chunk.indices)
    if is_text(chunk.type) or pa.types.is_null(chunk.type):
        chunk = chunk.cast(pa.string()).fill_null("")
    return pc.dictionary_encode(chunk, null_encoding="encode")


def _unify(chunks: list[pa.DictionaryArray], table: Table, column: int) -> _Encoded:
    chunks = chunks or [pa.array([], pa.string()).dictionary_encode()]
    merged = pc.dictionary_encode(pa.concat_arrays([c.dictionary for c in chunks]), "encode")
    typed = merged.dictionary
    recode = merged.indices.to_numpy().astype(np.min_scalar_type(len(typed)))
    starts = np.cumsum([0, *(len(chunk.dictionary) for chunk in chunks[:-1])])
    codes = [recode[s:].take(c.indices.to_numpy()) for s, c in zip(starts, chunks, strict=True)]
    if typed.type == pa.string():
        texts = typed.fill_null("").to_numpy(zero_copy_only=False)
        untidy = np.flatnonzero(pc.match_substring_regex(typed.fill_null(""), _MAY_BE_UNTIDY))
    else:
        texts, untidy = as_array([*map(as_text, typed.to_pylist())]), np.arange(len(typed))
    labels = Labels(np.concatenate(codes), texts.copy())
    labels.values[untidy] = [*map(table.tidy, texts[untidy])]
    if max(map(len, texts), default=0) > limits.MAX_LABEL_LENGTH:
        row = labels.first_row(np.array([len(text) > limits.MAX_LABEL_LENGTH for text in texts]))
        raise InputError(
            f"{table.place(row, column)}: is longer than the limit of "
            f"{limits.MAX_LABEL_LENGTH:,} characters. Give a shorter name."
        )
    return _Encoded(labels.codes, typed, labels.values)
