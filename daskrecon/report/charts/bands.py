"""Forecast bands with the actuals."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from daskrecon.report.analysis.results import SERIES_NAME, ResultView
from daskrecon.report.charts import style
from daskrecon.report.charts.style import INK, plain
from daskrecon.report.wording import nominal, printable

LEAST_TIMES = 3  # for a band; fewer are drawn as whiskers
_MOST_WHISKER_PANELS = 6


def one_history(results: ResultView, most_times: int) -> tuple[xr.Dataset, str]:
    """The latest times under the first label of each extra dimension, and those in words."""
    dataset = results.dataset
    first = dict.fromkeys(results.extra, 0)
    words = ", ".join(
        f"{printable(dim).replace(SERIES_NAME, 'series')} {printable(dataset[dim].values[0])}"
        for dim in first
    )
    dataset = dataset.isel(first)
    if results.by_period:
        dataset = _next_finest_period(results, dataset)
    finished = np.flatnonzero(~np.isnan(dataset["forecast_mean"][-1, :, -1].values))
    start, stop = (finished[0], finished[-1] + 1) if finished.size else (0, dataset.sizes["time"])
    history = dataset[["forecast_mean", "forecast_quantile", "actual"]]
    history = history.isel(time=slice(max(start, stop - most_times), stop))
    return history.isel(series=np.argsort(history["level"].values, kind="stable")), words


def _next_finest_period(results: ResultView, dataset: xr.Dataset) -> xr.Dataset:
    """Each origin's forecasts of the first finest period ahead of it, under that period's date."""
    labels = results.series_labels
    finest = labels[labels["period"] == labels["period"].max()]
    dataset = dataset.isel(series=finest.index[finest["horizon"] == finest["horizon"].min()])
    dates = results.period_dates(dataset)[:, 0]
    if dates.isnull().all():
        return dataset
    dated = dataset.assign_coords(time=("time", dates.values, dates.attrs))
    return dated.isel(time=dates.notnull().values)


def forecast_bands(history: xr.Dataset, labels: str) -> Figure:
    """The first series of `history` over time, or its first few series if it has few times."""
    levels = history["quantile_level"].values
    history = history.isel(quantile_level=[levels.argmin(), levels.argmax()])
    band = f"{nominal(levels.min())} to {nominal(levels.max())} quantile" if levels.size > 1 else ""
    with style.styled():
        if history.sizes["time"] < LEAST_TIMES:
            few = history.isel(time=-1, series=slice(_MOST_WHISKER_PANELS))
            figure = _whiskers(few.compute(), band)
        else:
            figure = _bands(history.isel(series=0).compute(), band)
        if labels:
            style.footnote(figure, f"For {labels}")
        return figure


def _bands(history: xr.Dataset, band: str) -> Figure:
    colours = style.colours(history["reconciler"].values)
    grid = style.panels(len(colours), 2.5, 2, sharey=True)
    for index, (axes, (label, colour)) in enumerate(zip(grid, colours.items(), strict=True)):
        at = style.time_axis(axes, history["time"])
        low, high = history["forecast_quantile"].values[index].T
        axes.fill_between(at, low, high, color=colour, alpha=0.3, linewidth=0)
        axes.plot(at, history["forecast_mean"].values[index], color=colour, linewidth=1.3)
        size = 4 if at.size < 60 else 2.2
        (actual,) = axes.plot(at, history["actual"].values, "o", color=INK, ms=size, mew=0)
        axes.set_title(f"{plain(history['series'].item())}: {plain(label)}")
        axes.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.10g}"))
    marks: dict[str, Any] = {"actual": actual, "mean": grid[0].lines[0]}
    if band:
        marks[band] = Patch(color=colours["base"], alpha=0.3, linewidth=0)
    return style.with_legend(grid[0], marks)


def _whiskers(selected: xr.Dataset, band: str) -> Figure:
    colours = style.colours(selected["reconciler"].values)
    grid = style.panels(selected.sizes["series"], 1.9)
    marks: dict[str, Any] = {}
    for series, axes in enumerate(grid):
        for index, (label, colour) in enumerate(colours.items()):
            low, high = selected["forecast_quantile"].values[index, series]
            axes.vlines(index, low, high, color=colour, linewidth=9, alpha=0.35)
            mean = selected["forecast_mean"].values[index, series]
            (marks[label],) = axes.plot(index, mean, "o", color=colour, ms=6)
        marks["actual"] = axes.axhline(selected["actual"].values[series], color=INK, linewidth=1.1)
        axes.set(title=plain(selected["series"].values[series]), xticks=[])
        axes.set_xlim(-0.7, len(colours) - 0.3)
        axes.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.10g}"))
    grid[0].set_ylabel(f"Mean, and {band}" if band else "Mean")
    return style.with_legend(grid[0], marks)
