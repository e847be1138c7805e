"""A key column, held as its distinct labels and a code for each row."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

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
