"""Negative binomials that are given by a probability, on which libraries disagree."""

import numpy as np

from daskrecon.errors import InputError
from daskrecon.tables.parsing.rows import Rows


def mean_from(rows: Rows, size: np.ndarray, column: int, is_logit: bool) -> np.ndarray:
    convention, table = rows.options.nbinom_convention, rows.table
    if convention is None:
        raise InputError(
            f"{table.name}: libraries disagree on what {table.column_name(column)} means in a "
            "negative binomial. Set `nbinom_convention` to `scipy` or `r` if the mean is "
            "size·(1 − p)/p, to `torch` if it is size·p/(1 − p), or to `neuralforecast`, whose "
            "logits column holds Torch's p."
        )
    given = rows.numbers(column)
    counts_failures = convention in ("scipy", "r")
    with np.errstate(all="ignore"):
        if is_logit and convention != "neuralforecast":
            odds, bad = np.exp(-given if counts_failures else given), np.zeros(given.size, bool)
        else:
            odds = (1 - given) / given if counts_failures else given / (1 - given)
            bad = (given < 0) | (given > 1)
        mean = size * odds
    if (bad := bad | ~np.isfinite(mean) & ~np.isnan(given)).any():
        row = int(bad.argmax())
        raise InputError(
            f"{rows.place(row, column)}: {given[row]:g} with a size of {size[row]:g} is no "
            f"negative binomial in the convention of {convention}. Check both, and "
            "`nbinom_convention`."
        )
    return mean
