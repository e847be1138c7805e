"""From text to correctly rounded numbers, with either decimal mark and thousands separators."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskrecon.errors import InputError
from daskrecon.tables.table import Piece, Table

MISSING = ("", "NA", "N/A", "n/a", "na", "#N/A", "NaN", "nan", "null", "NULL", "None", "<NA>")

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


def to_numbers(column: pa.ChunkedArray, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """The numbers, and the positions of the cells that are neither a number nor missing."""
    column = _decoded(column)
    kind = column.type
    if pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind):
        return column.cast(pa.float64(), safe=False).to_numpy(), np.empty(0, np.int64)
    # Arrow's own cast of decimal types is not correctly rounded, so they too go by way of text.
    decimal = decimal if is_text(kind) else "."
    texts = _trimmed(column)
    valid = pc.match_substring_regex(texts, _PATTERNS[decimal])
    bad = pc.invert(pc.or_(valid, pc.is_in(texts, pa.array(MISSING))))
    texts = pc.if_else(valid, texts, None)
    texts = pc.replace_substring_regex(texts, f"[{_OTHER_MARK[decimal]}{_SPACES}]", "")
    numbers = pc.replace_substring(texts, ",", ".").cast(pa.float64())
    return numbers.to_numpy(), np.flatnonzero(_flags(bad))


def parse_numbers(texts: Iterable[str], decimal: str) -> np.ndarray:
    """NaN for what is not a number."""
    return to_numbers(pa.chunked_array([list(texts)], pa.string()), decimal)[0]


def find_decimal(table: Table, pieces: Iterator[Piece]) -> str | None:
    """The decimal mark, from the first cells that can have only one. 1,234 can have either."""
    doubt, position = None, 0
    for piece in pieces:
        votes = dict.fromkeys(_PATTERNS, 0)
        decoded = {column: _decoded(cells) for column, cells in piece.items()}
        texts = {column: cells for column, cells in decoded.items() if is_text(cells.type)}
        if not texts:
            break
        for column, cells in texts.items():
            cells = cells.cast(pa.string()).fill_null("")
            marked = pc.or_(pc.match_substring(cells, "."), pc.match_substring(cells, ","))
            numbers = _trimmed(cells.filter(marked))
            point, comma = (
                _flags(pc.match_substring_regex(numbers, p)) for p in _PATTERNS.values()
            )
            votes["."] += np.count_nonzero(point & ~comma)
            votes[","] += np.count_nonzero(comma & ~point)
            for index in np.flatnonzero(point & comma)[: 0 if doubt else 1]:
                row = position + np.flatnonzero(_flags(marked))[index]
                doubt = table.place(row, column), numbers[index].as_py()
        if any(votes.values()):
            return max(votes, key=votes.__getitem__)
        position += len(cells)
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


def _flags(column: pa.ChunkedArray) -> np.ndarray:
    return np.asarray(column.to_numpy(), dtype=bool)


def _decoded(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if not pa.types.is_dictionary(column.type):
        return column
    kind = pa.string() if is_text(column.type.value_type) else column.type.value_type
    return pa.chunked_array([c.dictionary.cast(kind).take(c.indices) for c in column.chunks], kind)


def _trimmed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    texts = pc.utf8_trim_whitespace(column.cast(pa.string()).fill_null(""))
    return pc.replace_substring(texts, "−", "-")
