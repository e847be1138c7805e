"""A table that gives series their weights in an average."""

from collections import Counter
from typing import Any

import numpy as np

from daskrecon.errors import InputError, listing
from daskrecon.tables.formats.sources import open_tables
from daskrecon.tables.options import TableOptions
from daskrecon.tables.parsing.columns import Columns
from daskrecon.tables.parsing.rows import load


def read_series_weights(source: Any) -> dict[str, float]:
    """From the columns `series` and `weight`."""
    options = TableOptions()
    pairs: list[tuple[str, float]] = []
    for table in open_tables(source, "hierarchy", options, None):
        found = Columns(table, options).found("series", "weight")
        if len(found) < 2:
            raise InputError(
                f"{table.name}: needs the columns `series` and `weight`, but has "
                f"{listing(filter(None, table.header), 12)}."
            )
        rows = load(table, options, [found["series"]], [found["weight"]]).without_strays()
        names, weights = rows.names(found["series"], "series"), rows.numbers(found["weight"])
        if (bad := ~(np.isfinite(weights) & (weights >= 0))).any():
            raise InputError(
                f"{rows.place(int(bad.argmax()), found['weight'])}: give a weight of 0 or more."
            )
        pairs += zip(names.values[names.codes].tolist(), weights.tolist(), strict=True)
    if twice := [name for name, n in Counter(name for name, _ in pairs).items() if n > 1]:
        raise InputError(f"--weights: {listing(twice)} has more than one row. Keep one.")
    if not any(weight for _, weight in pairs):
        raise InputError("--weights: no series has a weight above 0.")
    return dict(pairs)
