"""Tables whose columns have types already: Parquet files, and pandas, polars and Arrow frames."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from pathlib import PurePosixPath
from typing import Any

import pandas as pd
import pyarrow as pa

from daskrecon.core.errors import InputError, listing
from daskrecon.tables.cells import as_text
from daskrecon.tables.formats.files import File
from daskrecon.tables.table import Piece, Table

_PIECE_ROWS = 2**20


class ParquetTable(Table):
    def __init__(self, file: File) -> None:
        from pyarrow import parquet

        self.name, self._file = file.name, file
        self.titles = (PurePosixPath(file.path).name, PurePosixPath(file.path).stem)
        with file.open() as stream:
            opened = parquet.ParquetFile(stream)
            self._fields, self.least_length = opened.schema_arrow.names, opened.metadata.num_rows
            self._schema = opened.schema_arrow
        if "__index_level_0__" in self._fields:  # a pandas index with no name
            self._fields.sort(key=lambda name: name != "__index_level_0__")
        self.header = [
            "" if name == "__index_level_0__" else self.tidy(name) for name in self._fields
        ]

    def dtype(self, column: int) -> str:
        return _pandas_name(self._schema.types[self._schema.names.index(self._fields[column])])

    def pieces(
        self, labels: Sequence[int], numbers: Sequence[int], decimal: str | None
    ) -> Iterator[Piece]:
        from pyarrow import parquet

        fields = {column: self._fields[column] for column in (*labels, *numbers)}
        with self._file.open() as stream:
            opened = parquet.ParquetFile(stream, pre_buffer=False)
            for batch in opened.iter_batches(_PIECE_ROWS, columns=list(fields.values())):
                yield _plain(self, {c: pa.chunked_array([batch[n]]) for c, n in fields.items()})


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
