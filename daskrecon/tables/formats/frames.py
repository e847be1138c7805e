"""Tables whose columns have types already: Parquet files, and pandas, polars and Arrow frames."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from copy import copy
from decimal import Decimal
from itertools import groupby
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa

from daskrecon.core.errors import InputError, listing
from daskrecon.tables.cells import as_text
from daskrecon.tables.formats.files import File
from daskrecon.tables.table import Piece, Table

_PIECE_ROWS = 2**20


class _RowGroup(NamedTuple):
    file: File
    number: int
    start: int  # its first row's position in the file
    length: int


def parquet_tables(files: Sequence[File]) -> list["ParquetTable"]:
    """One table for a file or a folder. Parts with other columns or types make further tables."""
    from pyarrow import parquet

    alike: dict[str, tuple[File, pa.Schema]] = {}
    groups = defaultdict[str, list[_RowGroup]](list)
    for file in files:
        with file.open() as stream:
            opened = parquet.ParquetFile(stream)
            schema, metadata, start = opened.schema_arrow, opened.metadata, 0
        columns = repr([schema.names, schema.types, list(file.path_columns)])
        alike.setdefault(columns, (file, schema))
        for number in range(metadata.num_row_groups):
            if length := metadata.row_group(number).num_rows:
                groups[columns].append(_RowGroup(file, number, start, length))
                start += length
    return [ParquetTable(*alike[columns], groups[columns]) for columns in list(groups or alike)]


class ParquetTable(Table):
    def __init__(self, file: File, schema: pa.Schema, groups: list[_RowGroup]) -> None:
        """`file` is the first of its files."""
        self.name, self.path, self._schema = file.folder or file.name, file.path, schema
        title = PurePosixPath(file.folder or file.path)
        self.titles = (title.name, title.stem)
        self._hold(groups)
        # A pandas index with no name comes first.
        self._fields = sorted(schema.names, key=lambda name: name != "__index_level_0__")
        self._fields += [name for name in file.path_columns if name not in schema.names]
        self.path_columns = range(len(schema.names), len(self._fields))
        self.header = [
            "" if name == "__index_level_0__" else self.tidy(name) for name in self._fields
        ]

    def _hold(self, groups: list[_RowGroup]) -> "ParquetTable":
        self._groups = groups
        self.files = list({group.file.path: group.file for group in groups}.values())
        self.least_length = self.likely_length = sum(group.length for group in groups)
        return self

    def parts(self, length: int) -> list[Table]:
        runs, held = list[list[_RowGroup]](), length
        for group in self._groups:
            if held + group.length > length:
                runs.append([])
                held = 0
            runs[-1].append(group)
            held += group.length
        return [copy(self)._hold(run) for run in runs] or [self]

    def row_name(self, position: int) -> str:
        for group in self._groups:
            if position < group.length:
                return f"{group.file.name}, row {self.first_row + group.start + position}"
            position -= group.length
        return self.name

    def dtype(self, column: int) -> str | None:
        if column in self.path_columns:
            return None
        return _pandas_name(self._schema.types[self._schema.names.index(self._fields[column])])

    def pieces(
        self, labels: Sequence[int], numbers: Sequence[int], decimal: str | None
    ) -> Iterator[Piece]:
        from pyarrow import parquet

        fields = {column: self._fields[column] for column in (*labels, *numbers)}
        stored = [name for column, name in fields.items() if column not in self.path_columns]
        for file, groups in groupby(self._groups, lambda group: group.file):
            with file.open() as stream:
                opened = parquet.ParquetFile(stream, pre_buffer=False)
                for batch in opened.iter_batches(_PIECE_ROWS, [g.number for g in groups], stored):
                    cells = {name: batch[name] for name in stored}
                    for name in set(fields.values()) - set(stored):
                        cells[name] = pa.repeat(file.path_columns[name], batch.num_rows)
                    yield _plain(self, {c: pa.chunked_array([cells[n]]) for c, n in fields.items()})


class FrameTable(Table):
    def __init__(self, frame: Any, name: str) -> None:
        self.name = name
        if isinstance(frame, pd.DataFrame):
            named = _with_index(flattened(frame, name))
        elif hasattr(frame, "__arrow_c_stream__") and hasattr(frame, "columns"):
            table = pa.table(frame)
            named = list(zip(table.column_names, table.columns, strict=True))
        else:
            remedy = "Call its collect() first" if hasattr(frame, "collect") else None
            raise InputError(
                f"{name}: the {type(frame).__name__} given is not a table. "
                f"{remedy or 'Give a path, or a pandas, polars or Arrow frame'}."
            )
        self.header = [as_text(name) for name, _ in named]
        self._columns = [column for _, column in named]

    def pieces(
        self, labels: Sequence[int], numbers: Sequence[int], decimal: str | None
    ) -> Iterator[Piece]:
        yield _plain(self, {c: _as_arrow(self._columns[c]) for c in (*labels, *numbers)})

    def dtype(self, column: int) -> str:
        cells = self._columns[column]
        if isinstance(cells, pa.ChunkedArray):
            return _pandas_name(cells.type)
        holds_dates = cells.dtype == object and pd.api.types.infer_dtype(cells[:100]) == "date"
        return "date" if holds_dates else str(cells.dtype)

    def tidy(self, text: str) -> str:
        return text  # so that it matches a `Hierarchy` that is built from the same names


def _pandas_name(kind: pa.DataType) -> str:
    if pa.types.is_dictionary(kind):
        return "category"
    return "date" if pa.types.is_date(kind) else str(pa.array([], kind).to_pandas().dtype)


def _plain(table: Table, piece: Piece) -> Piece:
    for column, cells in piece.items():
        kind = cells.type
        if pa.types.is_binary(kind) or pa.types.is_large_binary(kind):
            with suppress(pa.ArrowInvalid):  # some writers do not mark their text as text
                piece[column] = cells.cast(pa.large_string())
                continue
        elif not (
            pa.types.is_nested(kind)
            or pa.types.is_duration(kind)
            or isinstance(kind, pa.BaseExtensionType)
        ):
            continue
        raise InputError(
            f"{table.name}: column {table.column_name(column)} holds {kind}. "
            "Give one plain number, date or name in each cell."
        )
    return piece


def _with_index(frame: pd.DataFrame) -> list[tuple[Any, Any]]:
    """The index comes first, as in the frame's CSV file."""
    if frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame))):
        return list(frame.items())
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    index = [(level.name, level) for level in levels if level.name not in frame.columns]
    return [*index, *frame.items()]


def _as_arrow(column: Any) -> pa.ChunkedArray:
    if isinstance(column, pa.ChunkedArray):
        return column
    column = pd.Series(column)
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    kind = pd.api.types.infer_dtype(column) if column.dtype == object else "typed"
    if kind.startswith("mixed") or kind in ("datetime", "date", "period"):
        # Arrow would give these the type of the first, and so drop a zone or a time of day.
        column = column.map(as_text, na_action="ignore")
    try:
        converted = pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        converted = pa.array(column.map(str, na_action="ignore"), pa.string(), from_pandas=True)
    return converted if isinstance(converted, pa.ChunkedArray) else pa.chunked_array([converted])


# ---
# sktime's frames, whose columns and rows are both labelled by several levels.


def flattened(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """The frame with one plain name for each column. Any other frame is returned as it is.

    `predict_quantiles` labels columns by (variable, level), and `predict_interval` by
    (variable, coverage, "lower" or "upper"). The time is the last level of the index.
    """
    columns = frame.columns
    levels = [_level(column[1:]) for column in columns] if columns.nlevels > 1 else [None]
    if None not in levels or columns.size == 1:
        _check_named(frame.index, name)
    if None in levels:
        return _with_named_time(frame) if frame.index.nlevels > 1 else frame
    frame = _with_named_time(frame, any_type=True)
    variables = columns.get_level_values(0)
    parts = {
        variable: frame.set_axis(levels, axis=1).loc[:, variables == variable]
        for variable in variables.unique()
    }
    if frame.index.nlevels == 1:
        return pd.concat(parts, names=["series"])
    if len(parts) > 1:
        raise InputError(
            f"{name}: has several variables, {listing(parts)}. Choose one, as in "
            f"frame[[{variables[0]!r}]]."
        )
    return parts[variables[0]]


def _check_named(index: pd.Index, name: str) -> None:
    """A level with no name is left out, which is no loss unless it tells the series apart."""
    unnamed = [at for at, level in enumerate(index.names[:-1]) if level is None]
    if unnamed and index.droplevel(unnamed).has_duplicates:
        raise InputError(
            f"{name}: the levels of its index need names. Give them, as in "
            "frame.rename_axis(['series', 'time']). For several keys, use the names in `levels`."
        )


def _level(labels: tuple[Any, ...]) -> str | None:
    """The quantile level that a column's labels stand for."""
    if not isinstance(labels[0], float | int) or not 0 <= labels[0] <= 1:
        return None
    number = Decimal(f"{labels[0]:.12f}")
    sign = {(): 0, ("lower",): -1, ("upper",): 1}.get(labels[1:])
    if sign is None:
        return None
    return f"q{((1 + sign * number) / 2 if sign else number).normalize():f}"


def _with_named_time(frame: pd.DataFrame, any_type: bool = False) -> pd.DataFrame:
    names = list(frame.index.names)
    is_dated = isinstance(frame.index.get_level_values(-1), pd.DatetimeIndex | pd.PeriodIndex)
    if names[-1] is not None or "time" in (*names, *frame.columns) or not (is_dated or any_type):
        return frame
    return frame.rename_axis(index=[*names[:-1], "time"])
