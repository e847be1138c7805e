"""Base forecasts from a history of counts: fits run as tasks, and earlier ones are used again."""

import logging
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from daskrecon.cluster import map_tasks
from daskrecon.core.errors import listing, warn
from daskrecon.datasets.schema import COORDINATES
from daskrecon.hierarchy import Hierarchy
from daskrecon.model.fitting import FEWEST_NONZERO, Fit, fit, forecast
from daskrecon.model.history import (
    Period,
    fit_fingerprint,
    fit_periods,
    fitted_together,
    forecast_young_series,
    read_history,
)
from daskrecon.model.options import ModelOptions
from daskrecon.model.recursion import Parameters, compile_kernels

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger("daskrecon")

_EACH = ("refit", "series")
_PAIRS = (*_EACH, "partner")
# The group `model` of a store: each variable's dimensions, value before any fit, and meaning.
_VARIABLES = {
    "intercept": (_EACH, np.nan, "the vector C"),
    "persistence": (_PAIRS, np.nan, "the matrix D: weight of the partner's log mean"),
    "response": (_PAIRS, np.nan, "the matrix E: weight of the partner's score"),
    "alpha": (_EACH, np.nan, "dispersion of the negative binomial, 1 / size"),
    "log_likelihood": (_EACH, np.nan, "log-likelihood of the series' fitted observations"),
    "dynamic": (_EACH, False, "false if the series was too sparse or constant for the recursion"),
    "linked": (_EACH, False, "true if the series' mean may follow the other series of its group"),
    "converged": (_EACH, False, "true if the search reached a maximum of the likelihood"),
    "fingerprint": (_EACH, "", "hash of the observations and options behind the fit"),
}


class _Task(NamedTuple):
    refit: int
    group: np.ndarray
    counts: np.ndarray
    fingerprint: str


def forecast_from_model(
    actuals: xr.DataArray,
    hierarchy: Hierarchy,
    options: ModelOptions,
    *,
    client: Callable[[], "Client"],
    previous: xr.Dataset | None,
    absent: str = "missing",
) -> tuple[xr.Dataset, xr.Dataset]:
    """Return one-step forecasts as a base dataset, and the fits behind them.

    `previous` is the fits of an earlier call. It saves work, and never changes the answer.
    `client` is called only if a fit is due.
    """
    history = read_history(actuals, hierarchy, options, absent)
    periods = fit_periods(len(history.counts), options)
    groups = fitted_together(history.lifetimes, options)
    table = _FitTable.empty(len(periods), len(hierarchy.series), max(map(len, groups)))
    earlier = None if previous is None else _FitTable.of(previous, hierarchy)

    def due() -> Iterator[_Task]:
        for refit, period in enumerate(periods):
            for group in groups:
                counts = history.counts[period.fitted, group]
                task = _Task(refit, group, counts, fit_fingerprint(counts, options))
                if earlier is not None and earlier.holds(task):
                    table.put(task, earlier.get(refit, group))
                else:
                    yield task

    def describe(task: _Task) -> str:
        names = listing(hierarchy.series[member] for member in task.group)
        return f"the fit of {names} after {periods[task.refit].fitted.stop:,} observations"

    total, done = len(periods) * len(groups), 0
    tasks = due()
    if first := next(tasks, None):
        cluster = client()
        logger.info("Fitting the model")
        compile_kernels()
        work = partial(_fit_task, options=options)
        with closing(map_tasks(cluster, work, chain([first], tasks), describe=describe)) as results:
            for task, found in results:
                table.put(task, found)
                done += 1
    logger.info(f"Fits: {done:,} computed, {total - done:,} kept from earlier runs")
    if options.first_origin is None:
        logger.info("The forecasts are in sample. Set model.first_origin for a true backtest.")
    else:
        logger.info(
            f"The first {options.first_origin:,} times only train the model, "
            "so they are flagged missing_forecast."
        )

    mu, alpha, exploded = _forecast_all(history.counts, periods, groups, table, options)
    if history.varies:
        wanted, first = np.zeros(mu.shape, bool), periods[0].forecast.start
        wanted[first : len(history.times)] = history.lifetimes.active[first:]
        forecast_young_series(mu, alpha, history.counts, wanted, hierarchy.series)
        mu[~wanted], alpha[~wanted], exploded[~wanted] = np.nan, np.nan, False
    fits = table.to_dataset(hierarchy, groups, periods, history.times)
    shown = slice(periods[0].forecast.start, len(history.times))
    attrs = {"long_name": COORDINATES["time"]}
    fits.coords["forecast_time"] = "forecast_time", history.times[shown], attrs
    meaning = "true if the recursion left its limits, and the forecast was held or restarted"
    fits["exploded"] = (("forecast_time", "series"), exploded[shown], {"long_name": meaning})
    _warn_of_trouble(fits)
    return history.with_forecasts(mu, alpha), fits


def _fit_task(task: _Task, options: ModelOptions) -> Fit:
    return fit(task.counts, options)


class _FitTable:
    """Every fit of a backtest. A matrix's row is its series' entries along `partner`."""

    def __init__(self, arrays: dict[str, np.ndarray]) -> None:
        self._arrays = arrays

    @classmethod
    def empty(cls, refits: int, series: int, partners: int) -> "_FitTable":
        shape = (refits, series, partners)
        return cls(
            {
                name: np.full(shape[: len(dims)], blank, object if blank == "" else None)
                for name, (dims, blank, _) in _VARIABLES.items()
            }
        )

    @classmethod
    def of(cls, fits: xr.Dataset, hierarchy: Hierarchy) -> "_FitTable | None":
        """Load stored fits, with blanks for any new series. None if they lack a variable."""
        if not set(_VARIABLES) <= set(fits):
            return None
        blanks = {name: blank for name, (_, blank, _) in _VARIABLES.items()}
        fits = fits[list(_VARIABLES)].reset_coords(drop=True)
        fits = fits.reindex(series=np.array(hierarchy.series, object), fill_value=blanks)
        return cls({name: fits[name].values for name in _VARIABLES})

    def holds(self, task: _Task) -> bool:
        known = self._arrays["fingerprint"]
        return task.refit < len(known) and set(known[task.refit, task.group]) == {task.fingerprint}

    def get(self, refit: int, group: np.ndarray) -> Fit:
        def read(name: str) -> np.ndarray:
            rows = self._arrays[name][refit, group]
            return rows if rows.ndim == 1 else rows[:, : len(group)]

        return Fit(Parameters(*map(read, Parameters._fields)), *map(read, Fit._fields[1:]))

    def put(self, task: _Task, found: Fit) -> None:
        self._arrays["fingerprint"][task.refit, task.group] = task.fingerprint
        names = (*Parameters._fields, *Fit._fields[1:])
        for name, values in zip(names, (*found.parameters, *found[1:]), strict=True):
            rows = self._arrays[name][task.refit]
            (rows if rows.ndim == 1 else rows[:, : len(task.group)])[task.group] = values

    def to_dataset(
        self,
        hierarchy: Hierarchy,
        groups: list[np.ndarray],
        periods: list[Period],
        times: np.ndarray,
    ) -> xr.Dataset:
        series = np.array(hierarchy.series, dtype=object)
        partners = np.full(self._arrays["response"].shape[1:], "", dtype=object)
        for group in groups:
            partners[group, : len(group)] = series[group]
        first, stop = np.array([(period.fitted.start, period.fitted.stop) for period in periods]).T
        variables = {
            name: (dims, self._arrays[name], {"long_name": meaning})
            for name, (dims, _, meaning) in _VARIABLES.items()
        }
        coords = {
            "refit": ("refit", stop, {"long_name": "observations so far when the fit was made"}),
            "first_time": ("refit", times[first], {"long_name": "first time that was fitted"}),
            "last_time": ("refit", times[stop - 1], {"long_name": "last time that was fitted"}),
            "series": ("series", series, {"long_name": "name of the series"}),
            "partner_series": (_PAIRS[1:], partners, {"long_name": "series fitted with this one"}),
        }
        return xr.Dataset(variables, coords)


def _forecast_all(
    counts: np.ndarray,
    periods: list[Period],
    groups: list[np.ndarray],
    table: _FitTable,
    options: ModelOptions,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """mu, alpha and explosions at each observation and the step after; NaN before the first fit."""
    mu, alpha = np.full((2, len(counts) + 1, counts.shape[1]), np.nan)
    exploded = np.zeros(mu.shape, bool)
    for refit, (fitted, ahead) in enumerate(periods):
        skipped = ahead.start - fitted.start
        for group in groups:
            found = table.get(refit, group)
            seen = counts[fitted.start : ahead.stop - 1, group]
            mean, flags = forecast(seen, fitted.stop - fitted.start, found, options)
            mu[ahead, group], exploded[ahead, group] = mean[skipped:], flags[skipped:]
            alpha[ahead, group] = found.parameters.alpha
    return mu, alpha, exploded


def _warn_of_trouble(fits: xr.Dataset) -> None:
    remedy = (
        "Try scaling: shared, fewer parameters (response: diagonal, persistence: diagonal) or "
        "a longer history (first_origin, window)."
    )
    series = fits["series"].values

    def lacking(name: str) -> str | None:
        flags = np.isfinite(fits["log_likelihood"].values) & ~fits[name].values
        rounds = f"{flags.any(axis=1).sum():,} of {len(flags):,} rounds of fits"
        return f"{listing(series[flags.any(axis=0)])} in {rounds}" if flags.any() else None

    if static := lacking("dynamic"):
        warn(
            f"the model forecasts by the mean so far for {static}: the counts were constant, or "
            f"fewer than {FEWEST_NONZERO} were above 0. See `dynamic` in the store's group `model`."
        )
    if failed := lacking("converged"):
        warn(
            f"the model did not converge for {failed}, and forecasts from the best parameters "
            f"found. See `converged` in the store's group `model`. {remedy}"
        )
    exploded = fits["exploded"].values
    if exploded.any():
        warn(
            f"the model's recursion exploded in {exploded.sum():,} forecast(s) of "
            f"{listing(series[exploded.any(axis=0)])}, which were brought back within limits. "
            f"See `exploded` in the store's group `model`. {remedy}"
        )
