"""The look that all charts share, and the chart of forecast bands.

Matplotlib's global state is left alone.
"""

import io
import math
import warnings
from collections.abc import Iterable, Sequence
from itertools import cycle
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib import dates, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.patches import Patch

from daskrecon.clock.zones import shown_times
from daskrecon.methods import class_of
from daskrecon.report.results import SERIES_NAME, ResultView
from daskrecon.report.wording import nominal, printable

INK, MUTED, RULE = "#1d2530", "#5d6877", "#dfe3e8"
WIDTH = 9.6  # inches
_BASE_COLOUR = "#7f8a99"
_SPARE_COLOURS = ("#6f4bb2", "#8c6d31", "#17a2b8", "#d55e00", "#a3a500", "#882255", "#333333")
_SETTINGS: Any = {
    "font.size": 9,
    "font.family": "sans-serif",
    "text.color": INK,
    "text.usetex": False,
    "text.parse_math": True,  # so that the escape in plain() is taken off again
    "axes.edgecolor": RULE,
    "axes.labelcolor": MUTED,
    "axes.titlesize": 9.5,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "legend.columnspacing": 1.4,
    "legend.handlelength": 1.5,
}
_BROWSER_FONTS = ["Inter", "Segoe UI", "Helvetica Neue", "Arial", "DejaVu Sans", "sans-serif"]


def styled() -> Any:
    """A context in which to draw a chart."""
    return mpl.rc_context(_SETTINGS)


def reconciler_colours(labels: Iterable[str]) -> dict[str, str]:
    """A label that is a method's name gets that method's colour, and any other a spare one."""
    own = {label: _BASE_COLOUR if label == "base" else class_of(label).colour for label in labels}
    spare = cycle([c for c in _SPARE_COLOURS if c not in own.values()] or _SPARE_COLOURS)
    return {label: colour or next(spare) for label, colour in own.items()}


def plain(name: object, most: int = 32) -> str:
    """A user's label, which Matplotlib must not read as mathtext."""
    return printable(name, most).replace("$", r"\$")


def panels(count: int, height: float, most_columns: int = 3, **shared: Any) -> list[Axes]:
    """A figure's worth of equal panels, each of this height in inches."""
    rows = math.ceil(count / most_columns)
    figure = _figure(0.5 + rows * height)
    grid = figure.subplots(rows, math.ceil(count / rows), squeeze=False, **shared)
    for unused in grid.ravel()[count:]:
        unused.remove()
    used = list(grid.ravel()[:count])
    return [_quiet(axes) for axes in used]


def lead_panels(count: int) -> list[Axes]:
    """One wide panel, over a row of small ones."""
    if count == 1:
        return panels(1, 4.2)
    figure = _figure(6.2)
    grid = figure.add_gridspec(2, count - 1, height_ratios=[2, 1])
    cells = [grid[0, :], *(grid[1, column] for column in range(count - 1))]
    lead, *small = (_quiet(figure.add_subplot(cell)) for cell in cells)
    for axes in small:
        axes.set_yticks([])
    return [lead, *small]


def _figure(height: float) -> Figure:
    return Figure((WIDTH, height), layout=ConstrainedLayoutEngine(h_pad=0.08, w_pad=0.08))


def _quiet(axes: Axes) -> Axes:
    axes.tick_params(length=0, pad=4, labelcolor=MUTED, labelsize=8.5)
    axes.grid(axis="y", color=RULE, linewidth=0.6)
    axes.spines["left"].set_visible(False)
    return axes


def row_panel(names: Sequence[str], row_height: float) -> Axes:
    """One panel with a named row at each of y = 0, 1, ..., from the top down."""
    (axes,) = panels(1, 0.5 + len(names) * row_height)
    axes.set_yticks(range(len(names)), [plain(name) for name in names], color=INK)
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.grid(axis="y", visible=False)
    axes.grid(axis="x", color=RULE, linewidth=0.6)
    for row in range(1, len(names), 2):
        axes.axhspan(row - 0.5, row + 0.5, color="#f5f6f8", linewidth=0, zorder=0)
    return axes


def offsets(count: int) -> np.ndarray:
    """Where within a row each of several marks goes."""
    return (np.arange(count) - (count - 1) / 2) * 0.8 / count


def time_axis(axes: Axes, time: xr.DataArray) -> np.ndarray:
    """Set the ticks for these times, and return where they lie."""
    if time.dtype.kind != "M":
        axes.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
        return time.values
    locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return shown_times(time).tz_localize(None).to_numpy()


def with_legend(axes: Axes, marks: dict[str, Artist]) -> Figure:
    """Put one legend above all the panels of a figure, and return the figure."""
    figure = axes.get_figure()
    assert isinstance(figure, Figure)
    legend = figure.legend(
        marks.values(), ["-"] * len(marks), loc="outside upper left", ncols=min(len(marks), 7)
    )
    # Set afterwards, as a label that starts with _ would be left out.
    for text, label in zip(legend.get_texts(), marks, strict=True):
        text.set_text(plain(label))
    return figure


def footnote(figure: Figure, text: str) -> None:
    figure.supxlabel(plain(text, 160), x=0.01, ha="left", size=9, color=MUTED)


def rendered(figure: Figure, form: str) -> bytes:
    """An SVG keeps its text as text, which the browser sets in any script that it has fonts for."""
    saved = io.BytesIO()
    svg: Any = {"svg.fonttype": "none", "svg.hashsalt": "", "font.sans-serif": _BROWSER_FONTS}
    with styled(), mpl.rc_context(svg if form == "svg" else {}), warnings.catch_warnings():
        options: dict[str, Any] = {"dpi": 150}
        if form == "svg":
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            options["metadata"] = dict.fromkeys(["Date", "Creator", "Format", "Type"])
        figure.savefig(saved, format=form, **options)
    return saved.getvalue()


# ---
# Forecast bands with the actuals.


LEAST_TIMES = 3  # for a band; fewer are drawn as whiskers
_MOST_WHISKER_PANELS = 6


def one_history(
    results: ResultView, most_times: int, newest: bool = False
) -> tuple[xr.Dataset, str]:
    """The latest times under the first label of each extra dimension, and those in words.

    With `newest`, each time has the shortest horizon that it was forecast at, so that the history
    ends with all that the latest origin forecast.
    """
    dataset = results.dataset
    first = {dim: 0 for dim in results.extra if not (newest and dim == "horizon")}
    words = ", ".join(
        f"{printable(dim).replace(SERIES_NAME, 'series')} {printable(dataset[dim].values[0])}"
        for dim in first
    )
    dataset = dataset.isel(first)
    if results.by_period:
        dataset = _next_finest_period(results, dataset)
    known = dataset["forecast_mean"].isel(reconciler=-1, series=dataset["level"].values.argmin())
    known = known.notnull()
    finished = np.flatnonzero(known.any(known.dims[1:]))
    start, stop = (finished[0], finished[-1] + 1) if finished.size else (0, dataset.sizes["time"])
    times = slice(max(start, stop - most_times), stop)
    series = np.argsort(dataset["level"].values, kind="stable")[:_MOST_WHISKER_PANELS]
    history = dataset[["forecast_mean", "forecast_quantile", "actual"]]
    history = history.isel(time=times, series=series).compute()
    if "horizon" in known.dims:
        history = history.isel(horizon=known[times].variable.argmax("horizon"))
    return history, words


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


def forecast_bands(history: xr.Dataset, labels: str, origin: Any = None) -> Figure:
    """The first series of `history` over time, or its first few series if it has few times.

    A line marks the `origin`, if one is given.
    """
    levels = history["quantile_level"].values
    history = history.isel(quantile_level=[levels.argmin(), levels.argmax()])
    band = f"{nominal(levels.min())} to {nominal(levels.max())} quantile" if levels.size > 1 else ""
    with styled():
        if history.sizes["time"] < LEAST_TIMES:
            figure = _whiskers(history.isel(time=-1), band)
        else:
            figure = _bands(history.isel(series=0), band, origin)
        if labels:
            footnote(figure, f"For {labels}")
        return figure


def _bands(history: xr.Dataset, band: str, origin: Any) -> Figure:
    colours = reconciler_colours(history["reconciler"].values)
    grid = panels(len(colours), 2.5 if len(colours) > 1 else 2.1, 2, sharey=True)
    for index, (axes, (label, colour)) in enumerate(zip(grid, colours.items(), strict=True)):
        at = time_axis(axes, history["time"])
        low, high = history["forecast_quantile"].values[index].T
        axes.fill_between(at, low, high, color=colour, alpha=0.3, linewidth=0)
        axes.plot(at, history["forecast_mean"].values[index], color=colour, linewidth=1.3)
        size = 4 if at.size < 60 else 2.2
        (actual,) = axes.plot(at, history["actual"].values, "o", color=INK, ms=size, mew=0)
        axes.set_title(f"{plain(history['series'].item())}: {plain(label)}")
        axes.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.10g}"))
    marks: dict[str, Any] = {"actual": actual, "mean": grid[0].lines[0]}
    if band:
        marks[band] = Patch(color=marks["mean"].get_color(), alpha=0.3, linewidth=0)
    for axes in grid if origin is not None else ():
        (at,) = time_axis(axes, xr.DataArray([origin], attrs=history["time"].attrs))
        marks["latest origin"] = axes.axvline(at, color=MUTED, linewidth=0.8, dashes=(3, 2))
    return with_legend(grid[0], marks)


def _whiskers(selected: xr.Dataset, band: str) -> Figure:
    colours = reconciler_colours(selected["reconciler"].values)
    grid = panels(selected.sizes["series"], 1.9)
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
    return with_legend(grid[0], marks)
