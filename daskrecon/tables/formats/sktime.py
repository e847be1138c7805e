"""sktime's frames, whose columns and rows are both labelled by several levels."""

from decimal import Decimal
from typing import Any

import pandas as pd

from daskrecon.errors import InputError, listing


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
