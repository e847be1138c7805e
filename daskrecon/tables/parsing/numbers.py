"""From text to correctly rounded numbers, with either decimal mark and thousands separators."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskrecon.errors import InputError
from daskrecon.tables.formats.table import Piece, Table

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
