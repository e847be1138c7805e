"""The scaled scores of each series, and their averages over groups of series."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from daskrecon.clock.steps import shift
from daskrecon.core.errors import InputError, listing, suggest, warn
from daskrecon.datasets.summaries import (
    HEADINGS,
    MEANS,
    SUMMED_VARIABLES,
    finish,
    partial_sums,
    ratio,
    scaled_scores,
    sum_by_group,
)
from daskrecon.report.results import ResultView
from daskrecon.report.statistics import grouped_labels, with_group_labels

_SUMMED = ("n_scored", *MEANS)
_SMALL_BLOCKS = 16  # most series start in the first chunk, and reading stops once all have


class ScaledScores:
    def __init__(
        self,
        results: ResultView,
        naive: Callable[[], xr.Dataset],
        weights: Mapping[str, float] | None,
    ) -> None:
        self.results, self._naive, self._weights = results, naive, weights
        self._distinct = _distinct_dims(results)

    def by(self, dims: Sequence[str]) -> pd.DataFrame:
        """A row for each label of `dims`, reconciler and measure. `n` counts the series."""
        results = self.results
        scores, labels = self._of_each_series(dims)
        weights = xr.ones_like(scores["reconciler"], float)
        # A single series is no average, so its own score stands whatever its weight.
        if self._weights is not None and not {"series", results.names.name} & set(dims):
            names = labels.get("series", results.names.values)
            given = [self._weights.get(name, 0.0) for name in names]
            weights = xr.DataArray(given, dims=results.names.dims)
        weights = scores.notnull() * weights
        parts = xr.Dataset({"n": weights > 0, "total": scores * weights, "weight": weights})
        extra = [dim for dim in dims if dim in results.extra]
        parts = parts.astype(float).fillna(0).sum(set(self._distinct) - set(extra))
        groups, labels = grouped_labels(labels if dims else labels[[]], dims)
        parts = sum_by_group(parts, "series", groups)
        table = parts.to_dataframe(["measure", "series", *extra, "reconciler"]).reset_index()
        table["mean"] = ratio(table["total"].to_numpy(), table["weight"].to_numpy())
        columns = ["series", *extra, "reconciler", "measure", "n", "mean"]
        return with_group_labels(table[columns], "series", labels)

    def _of_each_series(self, dims: Sequence[str]) -> tuple[xr.DataArray, pd.DataFrame]:
        """The scores, and the labels of their `series` axis."""
        results, labels = self.results, self.results.series_labels
        extra = [dim for dim in results.extra if dim in (*dims, *self._distinct)]
        sums = self._usual if set(extra) <= set(self._usual.dims) else self._sums(extra)
        sums = sums.sum([dim for dim in results.extra if dim in sums.dims and dim not in extra])
        naive = self._naive().sel({dim: sums[dim].values for dim in self._naive().dims})
        if results.by_period:
            steps, labels = grouped_labels(labels, ["series", *dims])
            sums = sum_by_group(sums, "series", steps)
            one_of_each = np.unique(steps, return_index=True)[1]  # a period's steps share a scale
            naive = naive.isel(series=one_of_each, missing_dims="ignore").drop_vars(
                "series", errors="ignore"
            )
        return scaled_scores(sums, naive).to_dataarray("measure"), labels

    @cached_property
    def _usual(self) -> xr.Dataset:
        return self._sums([d for d in self.results.extra if d in ("horizon", *self._distinct)])

    def _sums(self, extra: Sequence[str]) -> xr.Dataset:
        """Summed over time, and over the extra dimensions other than these."""
        dataset, dims = self.results.dataset, ("reconciler", *extra, "series")
        labels = {dim: _index(dataset, dim) for dim in dims}
        sums = np.zeros((len(_SUMMED), *map(len, labels.values())))
        for means in self._means():
            place = np.ix_(*(labels[dim].get_indexer(_index(means, dim)) for dim in dims))
            n = means["n_scored"].variable
            for total, name in zip(sums, _SUMMED, strict=True):
                part = n if name == "n_scored" else means[name].variable * n
                total[place] += part.sum(set(n.dims) - set(dims)).transpose(*dims).values
        return xr.Dataset(dict(zip(_SUMMED, ((dims, part) for part in sums), strict=True)), labels)

    def _means(self) -> Iterator[xr.Dataset]:
        """The means over time, piece by piece. The job stored them, unless times are filtered."""
        results, store = self.results, self.results.store
        stored = store.summary if store and results.complete else None
        if stored is None or "time" in results.narrowed or "absolute_actual" not in stored:
            for _, block in results.blocks(SUMMED_VARIABLES):
                yield finish(partial_sums(block))
            return
        chosen = {dim: results.dataset[dim].values for dim in results.narrowed}
        for _, piece in results.pieces(stored[list(_SUMMED)].sel(chosen), results.extra, copies=2):
            yield piece


def _distinct_dims(results: ResultView) -> list[str]:
    """The extra dimensions, such as a store, in which each label makes a series of its own.

    They are those that the actuals were given with. With `absent: inactive` the stored actuals
    have every dimension, but only so that they can be blank where a series is inactive.
    """
    dims = set(results.dataset["actual"].dims) - {"horizon", "model"}
    base = results.source_store and results.source_store.base
    if base is not None and "actual" in base:
        dims &= set(base["actual"].dims)
    return [dim for dim in results.extra if dim in dims]


def _index(dataset: xr.Dataset, dim: str) -> pd.Index:
    return pd.Index(dataset[dim].values.tolist(), name=dim)


def naive_errors(results: ResultView) -> xr.Dataset:
    """The mean errors of y[t − season] as a forecast of y[t], before each series' first forecast.

    Filters do not change them, so that a part of a backtest has the scale of the whole.
    """
    whole = results.unfiltered
    actual = whole.dataset["actual"]
    dims = (*_distinct_dims(whole), "series")
    first, labels = _first_forecasts(whole, dims), {dim: _index(whole.dataset, dim) for dim in dims}
    if results.by_period:  # `time` holds origins, and the earlier actuals are only in the store
        if whole.source_store is None:
            return xr.Dataset({"absolute_error": np.nan, "squared_error": np.nan})
        stored = ResultView(whole.source_store.dataset, whole.source_store)
        if whole.store is None:  # a Dataset may be a part of its store
            return naive_errors(stored)
        return stored.store.inputs().naive_errors(first, whole.season).assign_coords(labels)
    history = actual.isel(time=slice(0, int(first.where(first < np.inf, 0).max()))).compute()
    if repeats := set(actual.dims) - {"time", *dims}:
        history = history.reduce(np.fmax.reduce, repeats)  # fmax skips NaN
    earlier = _season_before(whole, history["time"])
    times = xr.Variable("time", np.arange(earlier.size))
    usable = xr.Variable("time", earlier >= 0) & (times < first)
    error = (history.variable - history.variable[np.maximum(earlier, 0)]).where(usable)
    n = error.count("time")
    n = n.where(n > 0)
    means = {
        "absolute_error": abs(error).sum("time") / n,
        "squared_error": (error**2).sum("time") / n,
    }
    return xr.Dataset(means, labels)


def _first_forecasts(results: ResultView, dims: tuple[str, ...]) -> xr.Variable:
    """The position in time of each series' first forecast, or infinity if it has none."""
    dataset = results.dataset
    first = np.full([dataset.sizes[dim] for dim in dims], np.inf)
    skipped, awaited = 0, np.ones(dataset.sizes["series"], bool)
    if results.store and results.complete and (stored := results.store.pooled) is not None:
        # The stored counts tell where to start reading, and which series never have a forecast.
        by_stretch, by_series = (
            stored[name].sum(set(stored[name].dims) - {dim}).values
            for name, dim in (("forecast_count", "time"), ("series_forecast_count", "series"))
        )
        skipped, awaited = int(stored["time"][(by_stretch > 0).argmax()]), by_series > 0
    rest = replace(results, dataset=dataset.isel(time=slice(skipped, None)))
    for start, block in rest.blocks(["forecast_mean"], copies=_SMALL_BLOCKS):
        start += skipped
        has = block["forecast_mean"].variable.notnull()
        has = has.any(set(has.dims) - {"time", *dims}).transpose("time", *dims).values
        place = np.ix_(*(_index(dataset, dim).get_indexer(_index(block, dim)) for dim in dims))
        found = np.where(has.any(axis=0), start + has.argmax(axis=0), np.inf)
        first[place] = np.minimum(first[place], found)
        latest = first[..., awaited].max(initial=0)
        has_every_label = all(block.sizes[dim] == dataset.sizes[dim] for dim in results.extra)
        if latest <= start or (has_every_label and latest < np.inf):
            break
    return xr.Variable(dims, first)


def _season_before(results: ResultView, time: xr.DataArray) -> np.ndarray:
    """For each time, the position of the time one season earlier, or −1 if there is none."""
    if not time.size or results.step is None:
        return np.full(time.size, -1)
    earlier = shift(time.values, -results.season, results.step, time.attrs.get("timezone"))
    return pd.Index(time.values).get_indexer(earlier)


def check_weights(results: ResultView, weights: Mapping[str, float]) -> None:
    known = dict.fromkeys(results.unfiltered.names.values.tolist())
    if unknown := [name for name in weights if name not in known]:
        raise InputError(
            f"--weights: the results have no series {listing(unknown)}.{suggest(unknown[0], known)}"
        )
    if lacking := [n for n in dict.fromkeys(results.names.values.tolist()) if n not in weights]:
        measures = ", ".join(HEADINGS)
        warn(f"--weights: has none for {listing(lacking)}, so averages of {measures} leave it out.")
