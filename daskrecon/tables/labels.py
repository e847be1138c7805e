"""A key column, held as its distinct labels and a code for each row."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

FORMULA_START = r"[=+\-@\t\r]"  # what a spreadsheet would run
_GUARDED = re.compile(f"'+{FORMULA_START}")
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")


class Labels(NamedTuple):
    """Row i has `values[codes[i]]`. Every value is used, and a value may come twice."""

    codes: np.ndarray
    values: np.ndarray

    @classmethod
    def constant(cls, value: Any) -> "Labels":
        return cls(np.zeros(1, np.int8), as_array([value]))

    @classmethod
    def across(cls, values: Sequence[Any]) -> "Labels":
        """One label for each column of a wide table, to broadcast against its rows."""
        return cls(np.arange(len(values))[:, None], as_array(values))

    def expanded(self) -> np.ndarray:
        return self.values[self.codes]

    def first_row(self, flagged: np.ndarray) -> int:
        """The first row whose value is one of those flagged."""
        return int(np.argmax(flagged[self.codes]))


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


def tidy(text: str) -> str:
    """A name without what nobody can see: outer spaces, and how its accents are stored."""
    text = unicodedata.normalize("NFC", text.strip().strip("\0\ufeff\u200b").strip())
    return text[1:] if _GUARDED.match(text) else text


def integers_if_plain(texts: np.ndarray) -> np.ndarray:
    """Labels as int64 if that loses nothing, as it would of `01`."""
    if texts.dtype == object and all(map(_PLAIN_INTEGER.fullmatch, texts)):
        return texts.astype(np.int64)
    return texts
