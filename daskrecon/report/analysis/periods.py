"""Statistics of a result by calendar period, whose `series` axis holds each series at each step.

A year's errors are larger than a month's, so every breakdown keeps the periods apart. The steps
of one period, such as the twelve months ahead, are pooled as horizons are elsewhere.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from daskrecon.report.analysis.results import ResultView
from daskrecon.report.analysis.statistics import Statistics
from daskrecon.summaries.groups import group_codes, period_and_level, sum_by_group


def statistics_of(results: ResultView, sums: xr.Dataset) -> Statistics:
    all_series = "series" not in results.narrowed
    if results.by_period:
        return PeriodStatistics(sums, all_series, results)
    return Statistics(sums, all_series)


def grouped_labels(labels: pd.DataFrame, dims: Sequence[str]) -> tuple[np.ndarray, pd.DataFrame]:
    """The group of each row of `labels`, and each group's labels. Periods are always kept apart."""
    wanted = {"period", *dims, *["level"] * ("series" in dims)}
    keys = [name for name in labels if name in wanted]
    if not keys:
        return np.zeros(len(labels), int), pd.DataFrame(index=[0])
    # Periods go from the coarsest down, then levels from the top, and series keep their order.
    ordered = labels.sort_values([n for n in ("period", "level") if n in keys], kind="stable")
    groups = ordered.groupby(keys, sort=False, observed=True).ngroup().sort_index().to_numpy()
    return groups, ordered[keys].drop_duplicates(ignore_index=True)


def with_group_labels(table: pd.DataFrame, dim: str, labels: pd.DataFrame) -> pd.DataFrame:
    """The table with its column of group numbers replaced by the groups' labels."""
    own = labels.iloc[table[dim].to_numpy(int)].reset_index(drop=True)
    own = own.astype({"period": str}) if "period" in own else own
    return pd.concat([own, table.drop(columns=dim).reset_index(drop=True)], axis=1)


class PeriodStatistics(Statistics):
    """Here a "series" is one of the user's in one period, and a "level" a level in one period."""

    levels_noun, series_noun = "periods and levels", "pairs of a period and a series"

    def __init__(self, sums: xr.Dataset, all_series: bool, results: ResultView) -> None:
        self._by_step, self._labels = sums, results.series_labels
        groups, self._cells = grouped_labels(self._labels, ["series"])
        names = self._cells["period"].astype(str)
        if "series" in self._cells:
            names += ", " + self._cells["series"]
        codes = np.zeros(len(names), np.int64)
        codes[groups] = group_codes(results.dataset)
        labels = {"series": names.to_numpy(object), "series_level": ("series", codes)}
        super().__init__(sum_by_group(sums, "series", groups).assign_coords(labels), all_series)
        self.place_of_series = groups

    def level_name(self, level: int) -> str:
        members, (period, depth) = self.level_members[level], period_and_level(level)
        if members.size == 1:
            return str(members[0])
        return f"{period}, level {depth} ({members.size:,} series)"

    def breakdown(self, dims: Sequence[str]) -> pd.DataFrame:
        if not dims:
            return self.overall
        extra = [dim for dim in dims if dim not in ("period", "level", "series", "horizon")]
        if {"series", "horizon"} & set(dims):
            axis, labels, sums = "series", self._labels, self._by_step
        else:
            # The sums by level keep their stretches of time however many series there are.
            first = np.unique(self._by_step["series_level"].values, return_index=True)[1]
            axis, labels, sums = "level", self._labels.iloc[first], self._by_step
        groups, labels = grouped_labels(labels.reset_index(drop=True), dims)
        sums = sum_by_group(sums, axis, groups)
        if axis == "series":
            sums = sums.assign_coords(series_level=("series", np.zeros(len(labels), int)))
        table = Statistics(sums, all_series=False).by([axis, *extra])
        return with_group_labels(table.drop(columns=["level"] * (axis == "series")), axis, labels)
