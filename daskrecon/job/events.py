"""Counts of extreme events: days on which a price is high against its own recent past."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from daskrecon.clock.zones import shown_times
from daskrecon.config.job_config import load_config
from daskrecon.core.errors import InputError, listing, suggest, warn, without_secrets
from daskrecon.hierarchy import Hierarchy
from daskrecon.tables import read_edges, read_values
from daskrecon.tables.options import TableOptions
from daskrecon.tables.writing import write_table

_TABLE_KEYS = ("columns", "sheets", "date_order", "timezone", "decimal", "encoding")


def table_options(overrides: Sequence[str]) -> TableOptions:
    """How to read the tables, from `KEY=VALUE` as a job's config takes them."""
    for override in overrides:
        key = override.partition("=")[0].partition(".")[0].strip()
        if key not in _TABLE_KEYS:
            raise InputError(
                f"--set: unknown key {key!r}.{suggest(key, _TABLE_KEYS)} "
                f"The keys for events are {', '.join(_TABLE_KEYS)}."
            )
    return load_config({"hierarchy": "groups"}, overrides)


def write_events(
    prices: str,
    groups: str,
    output: str,
    *,
    window: int,
    percentile: float,
    options: TableOptions | None = None,
) -> pd.DataFrame:
    """Write each group's daily count as an actuals table, and return a description of each."""
    target, *sources = (Path(path).expanduser().resolve() for path in (output, prices, groups))
    if target in sources:
        raise InputError(
            f"{without_secrets(output)} is an input, and would be lost. Give --output another path."
        )
    edges, values = read_edges(groups, options), read_values(prices, "value", options)
    prices, groups = without_secrets(prices), without_secrets(groups)
    try:
        hierarchy = Hierarchy.from_edges(edges)
    except InputError as error:
        raise InputError(f"{groups}: {error}") from None
    quotes = _quotes(values, hierarchy, prices, groups)
    events = extreme_events(quotes, window, percentile)
    if events.isna().all(axis=None):
        raise InputError(
            f"{prices}: no company has a price after a window of {window:,} days (the table has "
            f"{len(quotes):,}). Give a longer history, or a shorter --window."
        )
    counts = _count(events.dropna(how="all"), hierarchy)
    table = counts.rename_axis(index="time", columns="series").stack().dropna().astype("int64")
    rows = table.rename("actual").reset_index()
    write_table(output, [pa.Table.from_pandas(rows, preserve_index=False)])
    return _describe(counts, hierarchy)


def extreme_events(quotes: pd.DataFrame, window: int, percentile: float) -> pd.DataFrame:
    """1 where a quote exceeds the percentile of the `window` days before it, else 0.

    NaN where that cannot be told: there is no quote, the first one is less than a window old,
    or more than half of the window is missing.
    """
    earlier = quotes.shift().rolling(window, min_periods=(window + 1) // 2)
    threshold = earlier.quantile(percentile / 100)
    old_enough = quotes.notna().cummax().shift(window, fill_value=False)
    return (quotes > threshold).astype(float).where(quotes.notna() & threshold.notna() & old_enough)


def _quotes(values: xr.DataArray, hierarchy: Hierarchy, prices: str, groups: str) -> pd.DataFrame:
    """The companies' prices, on the days on which any of them has one."""
    prices_by_time = values.transpose("time", "series").values
    quotes = pd.DataFrame(prices_by_time, shown_times(values["time"]), values.indexes["series"])
    quotes = quotes.rename_axis(index="time").sort_index()
    companies = set(hierarchy.bottoms)
    absent = [name for name in hierarchy.bottoms if name not in quotes]
    unused = [name for name in quotes if name not in companies]
    if absent:
        raise InputError(
            f"{groups}: {prices} has no prices for {listing(absent)}.{suggest(absent[0], unused)} "
            "Add the prices, or remove the company from its group."
        )
    if unused:
        warn(f"{prices}: left out {listing(unused)}, which no group in {groups} has as a member.")
    quotes = quotes[list(hierarchy.bottoms)].dropna(how="all")
    infinite = np.isinf(quotes.to_numpy())
    if infinite.any():
        day, company = np.argwhere(infinite)[0]
        raise InputError(
            f"{prices}: the price of {quotes.columns[company]!r} is infinite at time "
            f"{quotes.index[day]}. Correct it, or leave it empty."
        )
    return quotes


def _count(events: pd.DataFrame, hierarchy: Hierarchy) -> pd.DataFrame:
    """Each group's events among the companies that can be judged; NaN if none can."""
    unknown = events.isna()
    if unknown.any(axis=None):
        warn(
            f"on {unknown.any(axis=1).sum():,} of {len(events):,} days, some of "
            f"{listing(events.columns[unknown.any()])} have no price or too few earlier ones. "
            "A group counts its other companies then, and has no row if it has no others."
        )
    uppers = slice(len(hierarchy.uppers))
    counts = hierarchy.aggregate(events.fillna(0))[:, uppers]
    judged = hierarchy._count_members(~unknown.to_numpy())[:, uppers]
    return pd.DataFrame(np.where(judged > 0, counts, np.nan), events.index, list(hierarchy.uppers))


def _describe(counts: pd.DataFrame, hierarchy: Hierarchy) -> pd.DataFrame:
    days, busy = counts.count(), (counts > 0).sum()
    return pd.DataFrame(
        {
            "companies": hierarchy.matrix.sum(axis=1).astype(int),
            "days": days,
            "mean": counts.mean(),
            "share of zeros": 1 - busy / days,
            "inter-demand interval": days / busy.where(busy > 0),
        }
    )
