"""From a table's cells to labels and numbers."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from daskrecon.core.errors import InputError
from daskrecon.tables.table import Piece, Table

FORMULA_START = r"[=+\-@\t\r]"  # a spreadsheet runs a cell that starts so as a formula
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")


class Labels(NamedTuple):
    """Row i has the label `values[codes[i]]`. Every value is used, but two may be equal."""

    codes: np.ndarray
    values: np.ndarray

    @classmethod
    def constant(cls, value: Any) -> "Labels":
        return cls(np.zeros(1, np.int8), as_array([value]))

    @classmethod
    def across(cls, values: Sequence[Any]) -> "Labels":
        """One label for each column of a wide table, to broadcast against its rows."""
        return cls(np.arange(len(values))[:, None], as_array(values))

    @property
    def by_row(self) -> np.ndarray:
        return self.values[self.codes]

    def where(self, kept: np.ndarray) -> "Labels":
        if self.codes.shape != kept.shape:
            return self  # they do not vary by row
        codes, used = compacted(self.codes[kept], self.values.size)
        return Labels(codes, self.values[used])

    def first_row(self, flagged: np.ndarray) -> int:
        """The first row whose value is one of those flagged."""
        return int(np.argmax(flagged[self.codes]))


def compacted(codes: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Codes that count only the values in use, and which values those are."""
    used = np.zeros(size, dtype=bool)
    used[codes] = True
    return (np.cumsum(used) - 1).astype(codes.dtype)[codes], np.flatnonzero(used)


def combined(columns: Sequence[Labels]) -> tuple[np.ndarray, list[np.ndarray]]:
    """A code for each combination that occurs, and each column's value in each of them."""
    codes = np.zeros(np.broadcast_shapes(*(c.codes.shape for c in columns)), np.int64)
    size = 1
    for column in columns:
        flat, distinct = pd.factorize((codes * column.values.size + column.codes).ravel())
        codes, size = flat.reshape(codes.shape), distinct.size
    example = np.zeros(size, np.int64)
    example[codes.ravel()] = np.arange(codes.size)
    return codes, [c.values[np.broadcast_to(c.codes, codes.shape).flat[example]] for c in columns]


def as_array(values: Sequence[Any]) -> np.ndarray:
    return np.array(values, dtype=object if not values or isinstance(values[0], str) else None)


def as_text(cell: Any) -> str:
    if isinstance(cell, str):
        return cell
    if cell is None or cell != cell:
        return ""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return cell.isoformat() if hasattr(cell, "isoformat") else str(cell)


def integers_if_plain(texts: np.ndarray) -> np.ndarray:
    """The labels as int64 if all are plain integers. With one such as `01`, they stay text."""
    if texts.dtype == object and all(map(_PLAIN_INTEGER.fullmatch, texts)):
        return texts.astype(np.int64)
    return texts


# ---
# From text to correctly rounded numbers, with either decimal mark and thousands separators.


MISSING = ("", "NA", "N/A", "n/a", "na", "#N/A", "NaN", "nan", "null", "NULL", "None", "<NA>")

# The numbers, and the positions of the cells that are neither a number nor missing.
Parsed = tuple[np.ndarray, np.ndarray]

_SPACES = " '’\u00a0\u202f\u2009"  # thousands separators that go with either mark
_OTHER_MARK = {".": ",", ",": "."}


def _pattern(decimal: str) -> str:
    separator = f"[{_OTHER_MARK[decimal]}{_SPACES}]"
    western, indian = (
        rf"\d{{0,2}}({separator}\d{{3}})+",
        rf"\d?({separator}\d\d)+{separator}\d{{3}}",
    )
    digits = rf"(\d+|[1-9]({western}|{indian}))([{decimal}]\d*)?|[{decimal}]\d+"
    return rf"(?i)^[-+]?(({digits})(e[-+]?\d+)?|inf|infinity)$"


_PATTERNS = {decimal: _pattern(decimal) for decimal in _OTHER_MARK}


def is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def to_numbers(column: pa.ChunkedArray, decimal: str) -> Parsed:
    column = _decoded(column)
    kind = column.type
    if pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind):
        numbers = column if kind == pa.float64() else column.cast(pa.float64(), safe=False)
        return numbers.to_numpy(), np.empty(0, np.int64)
    # Arrow's own cast of decimal types is not correctly rounded, so they too go by way of text.
    decimal = decimal if is_text(kind) else "."
    texts = _trimmed(column)
    valid = pc.match_substring_regex(texts, _PATTERNS[decimal])
    bad = pc.invert(pc.or_(valid, pc.is_in(texts, pa.array(MISSING, pa.large_string()))))
    texts = pc.if_else(valid, texts, None)
    texts = pc.replace_substring_regex(texts, f"[{_OTHER_MARK[decimal]}{_SPACES}]", "")
    numbers = pc.replace_substring(texts, ",", ".").cast(pa.float64())
    return numbers.to_numpy(), np.flatnonzero(_flags(bad))


def parse_numbers(texts: Iterable[str], decimal: str) -> np.ndarray:
    """The texts as numbers, with NaN for each that is not one."""
    return to_numbers(pa.chunked_array([list(texts)], pa.string()), decimal)[0]


def numbers_in(piece: Piece, columns: Sequence[int], decimal: str) -> dict[int, Parsed]:
    """`to_numbers` of each column. Text is parsed all at once, since a wide table has so many."""
    texts, cells = _joined_text(piece, columns)
    parsed = {}
    if texts:
        numbers, bad = to_numbers(cells, decimal)
        length = len(piece[texts[0]])
        bad_parts = np.split(bad, np.searchsorted(bad, length * np.arange(1, len(texts))))
        for index, column in enumerate(texts):
            start = index * length
            parsed[column] = numbers[start : start + length], bad_parts[index] - start
    return {c: parsed.get(c) or to_numbers(piece[c], decimal) for c in columns}


def find_decimal(table: Table, pieces: Iterator[Piece]) -> str | None:
    """The decimal mark, from the first cells that show it. A cell such as 1,234 does not."""
    doubt, position = None, 0
    for piece in pieces:
        columns, cells = _joined_text(piece, list(piece))
        if not columns:
            break
        length = len(piece[columns[0]])
        marked = _flags(pc.match_substring_regex(cells.fill_null(""), "[.,]"))
        numbers = _trimmed(cells.filter(marked))
        point, comma = (_flags(pc.match_substring_regex(numbers, p)) for p in _PATTERNS.values())
        if (point != comma).any():
            return "." if point.sum() >= comma.sum() else ","
        if doubt is None and point.any():
            index = int(point.argmax())
            column, row = divmod(np.flatnonzero(marked)[index], length)
            doubt = table.place(position + row, columns[column]), numbers[index].as_py()
        position += length
    if doubt:
        place, text = doubt
        raise InputError(
            f"{place}: {text!r} could be {text.replace(',', '.')} or "
            f"{text.replace(',', '').replace('.', '')}, and no other number in the table tells "
            """which. Set `decimal: "."` or `decimal: ","`."""
        )
    return None


def not_a_number(place: str, text: str, decimal: str) -> InputError:
    shown = text if len(text) < 60 else f"{text[:60]}..."
    remedy = "Correct it, or leave the cell empty if the value is missing."
    if text.startswith("="):
        remedy = "A formula needs its result: open the workbook, and save it again."
    elif not np.isnan(parse_numbers([text], _OTHER_MARK[decimal])[0]):
        remedy = f"This table is read with the decimal mark {decimal!r}: keep to one, and name "
        remedy += "it with the key `decimal`."
    return InputError(f"{place}: {shown!r} is not a number. {remedy}")


def _joined_text(piece: Piece, columns: Sequence[int]) -> tuple[list[int], pa.ChunkedArray]:
    """The columns that hold text, and their cells end to end."""
    decoded = {column: _decoded(piece[column]) for column in columns}
    texts = {column: cells for column, cells in decoded.items() if is_text(cells.type)}
    chunks = [c.cast(pa.large_string()) for cells in texts.values() for c in cells.chunks]
    return list(texts), pa.chunked_array(
        [pa.concat_arrays(chunks)] if chunks else [], pa.large_string()
    )


def _flags(column: pa.ChunkedArray) -> np.ndarray:
    return np.asarray(column.to_numpy(), dtype=bool)


def _decoded(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if not pa.types.is_dictionary(column.type):
        return column
    kind = pa.string() if is_text(column.type.value_type) else column.type.value_type
    return pa.chunked_array([c.dictionary.cast(kind).take(c.indices) for c in column.chunks], kind)


def _trimmed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    texts = pc.utf8_trim_whitespace(column.cast(pa.large_string()).fill_null(""))
    return pc.replace_substring(texts, "−", "-")
