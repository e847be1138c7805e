"""The scaled scores of each series, and their averages over groups of series."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from daskrecon import frequency
from daskrecon.errors import InputError, listing, suggest, warn
from daskrecon.report.analysis.results import ResultView
from daskrecon.summaries import totals
from daskrecon.summaries.scaled import HEADINGS, MEANS, scaled_scores

_SUMMED = ("n_scored", *MEANS)
_SMALL_BLOCKS = 16  # most series start in the first chunk, and reading stops once all have


class ScaledScores:
    """An extra dimension that the actuals have, such as a store, makes a series of each label."""

    def __init__(self, results: ResultView, naive: xr.Dataset, weights: xr.DataArray) -> None:
        self.results, self._naive, self._weights = results, naive, weights
        self._distinct = [dim for dim in results.extra if dim in results.dataset["actual"].dims]

    def by(self, dims: Sequence[str]) -> pd.DataFrame:
        """A row for each label of `dims`, reconciler and measure. `n` counts the series."""
        extra = [dim for dim in self.results.extra if dim in (*dims, *self._distinct)]
        sums = self._usual
        if not set(extra) <= set(sums.dims):
            sums = self._sums(extra)
        sums = sums.sum(
            [dim for dim in self.results.extra if dim in sums.dims and dim not in extra]
        )
        naive = self._naive.sel({dim: sums[dim].values for dim in self._naive.dims})
        scores = scaled_scores(sums, naive).to_dataarray("measure")
        # A series is no average, so its own score stands whatever its weight.
        weights = 1.0 if "series" in dims else self._weights.sel(series=sums["series"].values)
        weights = scores.notnull() * weights
        parts = xr.Dataset({"n": weights > 0, "total": scores * weights, "weight": weights})
        parts = parts.astype(float).fillna(0).sum([dim for dim in extra if dim not in dims])
        level = self.results.dataset["level"].values
        if "series" in dims:
            dims = [name for dim in dims if dim != "level" for name in _with_level(dim)]
            parts = parts.assign_coords(level=("series", level))
        elif "level" in dims:
            levels = np.unique(level)
            members = xr.DataArray(level[:, None] == levels, {"level": levels}, ("series", "level"))
            parts = parts.map(xr.dot, args=(members,), dim="series")
        else:
            parts = parts.sum("series")
        order = ["measure", *(dim for dim in dims if dim in parts.dims), "reconciler"]
        table = parts.to_dataframe(order).reset_index()
        table["mean"] = totals.ratio(table["total"].to_numpy(), table["weight"].to_numpy())
        return table[[*dims, "reconciler", "measure", "n", "mean"]]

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
            for _, block in results.blocks(totals.SUMMED_VARIABLES):
                yield totals.finish(totals.partial_sums(block))
            return
        chosen = {dim: results.dataset[dim].values for dim in results.narrowed}
        for _, piece in results.pieces(stored[list(_SUMMED)].sel(chosen), results.extra, copies=2):
            yield piece


def _with_level(dim: str) -> tuple[str, ...]:
    return ("level", dim) if dim == "series" else (dim,)


def _index(dataset: xr.Dataset, dim: str) -> pd.Index:
    return pd.Index(dataset[dim].values.tolist(), name=dim)


def naive_errors(results: ResultView) -> xr.Dataset:
    """The mean errors of y[t − season] as a forecast of y[t], before each series' first forecast.

    Filters do not change them, so that a part of a backtest has the scale of the whole.
    """
    whole = results.unfiltered
    actual = whole.dataset["actual"]
    first = _first_forecasts(whole)
    history = actual.isel(time=slice(0, int(first.where(first < np.inf, 0).max()))).compute()
    earlier = _season_before(whole)[: history.sizes["time"]]
    times = xr.Variable("time", np.arange(earlier.size))
    usable = xr.Variable("time", earlier >= 0) & (times < first)
    error = (history.variable - history.variable[np.maximum(earlier, 0)]).where(usable)
    n = error.count("time")
    n = n.where(n > 0)
    means = {
        "absolute_error": abs(error).sum("time") / n,
        "squared_error": (error**2).sum("time") / n,
    }
    return xr.Dataset(means, {str(dim): _index(whole.dataset, str(dim)) for dim in actual.dims[1:]})


def _first_forecasts(results: ResultView) -> xr.Variable:
    """The position in time of each series' first forecast, or infinity if it has none."""
    dataset = results.dataset
    dims = tuple(map(str, dataset["actual"].dims[1:]))
    first = np.full([dataset.sizes[dim] for dim in dims], np.inf)
    for start, block in results.blocks(["forecast_mean"], copies=_SMALL_BLOCKS):
        has = block["forecast_mean"].variable.notnull()
        has = has.any(set(has.dims) - {"time", *dims}).transpose("time", *dims).values
        place = np.ix_(*(_index(dataset, dim).get_indexer(_index(block, dim)) for dim in dims))
        found = np.where(has.any(axis=0), start + has.argmax(axis=0), np.inf)
        first[place] = np.minimum(first[place], found)
        is_whole = all(block.sizes[dim] == dataset.sizes[dim] for dim in results.extra)
        if first.max() <= start or (is_whole and first.max() < np.inf):
            break
    return xr.Variable(dims, first)


def _season_before(results: ResultView) -> np.ndarray:
    """For each time, the position of the time one season earlier, or −1 if there is none."""
    time, season = results.dataset["time"], results.season
    if results.step is None:
        return np.full(time.size, -1)
    earlier = frequency.shift(time.values, -season, results.step, time.attrs.get("timezone"))
    return pd.Index(time.values).get_indexer(earlier)


def series_weights(results: ResultView, given: Mapping[str, float] | None) -> xr.DataArray:
    """A weight for each series. They are equal unless some are given."""
    names = _index(results.dataset, "series")
    if given is None:
        return xr.DataArray(np.ones(len(names)), [names])
    known = dict.fromkeys(_index(results.unfiltered.dataset, "series"))
    if unknown := [name for name in given if name not in known]:
        raise InputError(
            f"--weights: the results have no series {listing(unknown)}.{suggest(unknown[0], known)}"
        )
    if lacking := [name for name in names if name not in given]:
        measures = ", ".join(HEADINGS)
        warn(f"--weights: has none for {listing(lacking)}, so averages of {measures} leave it out.")
    return xr.DataArray([given.get(name, 0.0) for name in names], [names])
