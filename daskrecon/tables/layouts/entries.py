"""Forecasts that take several rows or columns: pmfs, draws and quantiles."""

import re
from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from daskrecon.distributions.families import FAMILIES
from daskrecon.errors import InputError
from daskrecon.limits import MAX_PMF_COUNT
from daskrecon.tables.formats.table import Table
from daskrecon.tables.layouts.keyed import whole_labels
from daskrecon.tables.layouts.parsed_rows import ParsedRows
from daskrecon.tables.parsing.labels import Labels

# The family that a column of counts, draws or levels implies.
ENTRY_FAMILIES = {f.entry_columns[0]: name for name, f in FAMILIES.items() if f.entry_columns}

_LEVEL_NAME = re.compile(r"(quantile|percentile|ql|q|p)?[\s_=-]*(\d{1,3}|\d{0,2}[.,]\d+)\s*(%)?")


def entry_rows(parsed: ParsedRows, family: str, column: int, values: np.ndarray) -> ParsedRows:
    """`column` holds each row's count, draw or level."""
    rows = parsed.rows
    if family == "pmf":
        counts = whole_labels(rows, column, "count", 0, MAX_PMF_COUNT)
        return parsed.stating({"pmf_probability": values}, family, count=counts)
    if family == "samples":
        return parsed.stating({"sample_value": values}, family, sample=rows.names(column, "sample"))
    levels = rows.numeric_labels(column, "quantile level")
    if (bad := (levels.values < 0) | (levels.values > 1)).any():
        row = levels.first_row(bad)
        raise InputError(
            f"{rows.place(row, column)}: the level is {levels.values[levels.codes[row]]:g}. "
            "Give one between 0 and 1, such as 0.05, or a percentage with its sign, such as 5%."
        )
    return parsed.stating({"quantile_value": values}, family, quantile_level=levels)


def quantile_columns(parsed: ParsedRows, levels: dict[int, float]) -> ParsedRows:
    table = parsed.rows.table
    by_level: dict[float, int] = {}
    for column, level in levels.items():
        if by_level.setdefault(level, column) != column:
            raise InputError(
                f"{table.name}: the columns {table.column_name(by_level[level])} and "
                f"{table.column_name(column)} are both the quantile at {level:g}. Remove one."
            )
    values = np.stack([parsed.rows.numbers(column) for column in levels])
    across = Labels.across(list(levels.values()))
    return parsed.stating({"quantile_value": values}, "quantiles", quantile_level=across)


def levels_in_header(table: Table, columns: Sequence[int]) -> dict[int, float]:
    """The levels of columns such as `0.05`, `q0.05`, `q05`, `p5`, `q2.5`, `q975` and `5%`."""
    names = {c: m for c in columns if (m := _LEVEL_NAME.fullmatch(table.header[c].lower()))}
    numbers = {c: Decimal(name[2].replace(",", ".")) for c, name in names.items()}
    if "median" in (header := [name.lower() for name in table.header]) and names:
        median = {header.index("median"): 0.5}
    else:
        median = {}
    if not any(name[1] or name[3] or 0 < numbers[c] < 1 for c, name in names.items()):
        return {}
    in_percent = max(numbers.values()) > 1
    if in_percent and max(numbers.values()) < 50 and not all(n[3] for n in names.values()):
        return {}  # q1, q2 and q3 may as well be quartiles, or quarters
    levels = {}
    for column, name in names.items():
        per_mille = name[2].isdigit() and len(name[2]) == 3 and name[2] != "100"
        scale = 1000 if per_mille else 100 if in_percent or name[3] else 1
        levels[column] = float(numbers[column] / scale)
    return levels if 0.5 in levels.values() else levels | median
