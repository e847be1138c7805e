"""Forecast tables of R's fable package, whose distributions are text such as `N(30, 4)`."""

import re
from collections.abc import Iterator

import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.tables.cells import MISSING, parse_numbers
from daskrecon.tables.layouts.keyed import KeyColumns
from daskrecon.tables.layouts.parameters import with_sigma
from daskrecon.tables.parsed_rows import ParsedRows
from daskrecon.tables.rows import Rows, cells_at
from daskrecon.tables.times import reads_as_date
from daskrecon.tables.vocabulary import fold, needs_only_a_mean

_DISTRIBUTION = re.compile(r"[A-Za-z]\w*(\(.*\)|\[\d+\])")
_NORMAL = re.compile(r"N\(\s*(\S+?),\s+(\S+)\s*\)|N\(([^,]+),([^,]+)\)")
_ROWS_TO_SEARCH = 20


def distribution_column(keys: KeyColumns) -> int | None:
    """The column of distributions, if this is a fable table."""
    columns = keys.columns
    model, mean = columns.named(".model"), columns.named(".mean")
    if model is None and mean is None:
        return None
    rest = columns.rest([*keys.positions, model, mean])
    for cells in cells_at(columns.table, range(_ROWS_TO_SEARCH), rest) if rest else ():
        for column, text in cells.items():
            if _DISTRIBUTION.fullmatch(text.strip()):
                return column
    return None


def fable_forecasts(keys: KeyColumns, distribution: int) -> Iterator[ParsedRows]:
    columns, family = keys.columns, keys.columns.options.family
    model, mean = columns.named(".model"), columns.named(".mean")
    if model is not None:
        keys.extra.setdefault("model", model)
    if keys.time is None:
        keys.time = _index_column(keys, [distribution, mean])
    rows = keys.load([] if mean is None else [mean], [distribution]).without_strays()
    parsed = keys.parsed(rows)
    if family and needs_only_a_mean(family) and mean is not None:
        yield parsed.stating({"mu": rows.numbers(mean)}, family)
        return
    if family not in (None, "gaussian", "nbinom"):
        raise InputError(
            f"{rows.table.name}: a fable table does not give the family {family}. "
            "Remove the key `family`."
        )
    mu, variance = _normal_parameters(rows, distribution)
    # R rounds the numbers in a distribution's text, but writes `.mean` in full.
    if mean is not None:
        mu = np.where(np.isnan(mu + rows.numbers(mean)), mu, rows.numbers(mean))
    yield with_sigma(parsed, mu, np.sqrt(variance), family)


def _index_column(keys: KeyColumns, taken: list[int | None]) -> int | None:
    """A tsibble's time may have any name, such as Month or Quarter."""
    table, rest = keys.columns.table, keys.columns.rest([*keys.positions, *taken])
    first = cells_at(table, [0], rest)[0] if rest else {}
    dated = [column for column, text in first.items() if reads_as_date(text.strip())]
    named = [column for column in rest if fold(table.header[column]) in ("year", "index")]
    return (dated or named)[0] if len(dated or named) == 1 else None


def _normal_parameters(rows: Rows, column: int) -> tuple[np.ndarray, np.ndarray]:
    texts = rows.texts(column)
    matches = [_NORMAL.fullmatch(text) for text in texts.values]
    pairs = [[part for part in match.groups() if part] if match else ["", ""] for match in matches]
    mu, variance = (parse_numbers([pair[i] for pair in pairs], ".") for i in (0, 1))
    missing = np.isin(texts.values, [*MISSING, "N(NA, NA)", "N(NaN, NaN)"])
    if (bad := ~missing & (np.isnan(mu) | ~(variance >= 0))).any():
        row = texts.first_row(bad)
        raise InputError(
            f"{rows.place(row, column)}: {texts.values[texts.codes[row]]!r} is not a normal "
            "distribution, N(mean, variance), and R's text for any other does not say enough. "
            "Write its quantiles or samples, or set `family: point` to use `.mean` alone."
        )
    return mu[texts.codes], variance[texts.codes]
