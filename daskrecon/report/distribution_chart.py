"""The paper's picture: base, bottom-up and reconciled distributions, their means and the actual.

A store keeps no distributions, so this reconciles the one time again from its base forecasts.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy import ndimage

from daskrecon.core.errors import InputError
from daskrecon.core.flags import Status
from daskrecon.engine.block import Block
from daskrecon.engine.reconciliation import count_pmfs, joint_draws, reconcile_block
from daskrecon.engine.resolved_settings import ResolvedSettings
from daskrecon.methods.bottom_up import BottomUp
from daskrecon.report import charts
from daskrecon.report.charts import INK, MUTED, plain
from daskrecon.report.selected_forecast import SelectedForecast, check_unchanged, read_again

MOST_PANELS = 6
_MOST_CELLS = 30_000_000  # of pmfs or draws held at once
_MOST_DRAWS, _LEAST_DRAWS = 50_000, 200
_TAIL = 0.005  # of each distribution, left out at either end
_MOST_MARKED_COUNTS = 40


class _Curve(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    from_draws: bool

    def ends(self) -> np.ndarray:
        cumulative = self.y.cumsum()
        return self.x[cumulative.searchsorted(cumulative[-1] * np.array([_TAIL, 1 - _TAIL]))]


def chart(selected: SelectedForecast) -> Figure:
    status = selected.status("base")
    if status in (Status.pending, Status.missing_forecast):
        meaning = selected.results.flag_meaning(status.name)
        raise InputError(f"{selected.title}: nothing to draw, as {meaning}.")
    shown = selected.series[:MOST_PANELS]
    block, resolved = _block_of(selected)
    again = _one(reconcile_block(block, resolved), selected)
    stored = selected.values["forecast_mean"]
    fresh = again["forecast_mean"].sel(reconciler=stored["reconciler"].values)
    check_unchanged(selected.store, stored, fresh)
    curves = _curves(block, resolved, again.isel(series=shown), shown, selected)
    colours = charts.reconciler_colours(again["reconciler"].values)
    with charts.styled():
        grid = charts.lead_panels(len(shown))
        for axes, at, own in zip(grid, shown, curves, strict=True):
            if at in selected.bottoms:  # a bottom's own forecast is base
                for method in resolved.settings.methods:
                    if method.keeps_bottoms:
                        own.pop(method.label, None)
            _draw(axes, own, again.isel(series=at), colours)
            axes.set_title(plain(selected.names[at], 40))
        grid[0].set_ylabel("Probability, or density")
        marks: dict[str, Any] = {k: Line2D([], [], color=c, lw=2) for k, c in colours.items()}
        marks["mean"] = Line2D([], [], color=MUTED, linestyle="dashed", linewidth=1)
        marks["actual"] = Line2D([], [], color=INK, linewidth=1.3)
        figure = charts.with_legend(grid[0], marks)
        from_draws = any(curve.from_draws for own in curves for curve in own.values())
        note = ". Some curves are estimated from draws." if from_draws else ""
        charts.footnote(figure, selected.title + note)
        return figure


def _block_of(selected: SelectedForecast) -> tuple[Block, ResolvedSettings]:
    labels = set(selected.values["reconciler"].values)
    methods = [method for method in selected.store.settings.methods if method.label in labels]
    if not any(method.keeps_bottoms for method in methods):
        label = "bottom_up*" if "bottom_up" in labels else "bottom_up"
        methods.insert(0, BottomUp(name="bottom_up", label=label))
    return read_again(selected.store, selected.values, {"methods": tuple(methods)})


def _one(labelled: Any, selected: SelectedForecast) -> Any:
    return labelled.isel(dict.fromkeys(("time", *selected.extra), 0))


def _curves(
    block: Block,
    resolved: ResolvedSettings,
    again: xr.Dataset,
    shown: list[int],
    selected: SelectedForecast,
) -> list[dict[str, _Curve]]:
    """For each series shown: exact pmfs where they fit in memory, and else draws."""
    labels = again["reconciler"].values
    room = _MOST_CELLS // (labels.size * len(resolved.hierarchy.series))
    reach = again["forecast_mean"] + 15 * np.sqrt(again["forecast_variance"])
    largest = int(np.nanmax(reach.values, initial=0)) + 10
    curves: list[dict[str, _Curve]] = [{} for _ in shown]
    if largest < room:
        found = reconcile_block(block, resolved, count_pmfs(largest))["probability"]
        pmfs = _one(found, selected).values[:, shown]
        for reconciler, series in np.argwhere(pmfs.sum(axis=-1) > 0):
            curve = _Curve(np.arange(largest + 1), pmfs[reconciler, series], False)
            curves[series][labels[reconciler]] = curve
    known = ~np.isnan(reach.values)
    lacking = [(r, s) for r, s in np.argwhere(known) if labels[r] not in curves[s]]
    if lacking:
        n = min(max(room, _LEAST_DRAWS), _MOST_DRAWS)
        found = reconcile_block(block, resolved, joint_draws(n))["draw"]
        draws = _one(found, selected).values[:, shown]
        for reconciler, series in lacking:
            if not np.isnan(draws[reconciler, series, 0]):  # base has none if a bottom lacks one
                curves[series][labels[reconciler]] = _estimated(draws[reconciler, series])
    return curves


def _estimated(draws: np.ndarray) -> _Curve:
    low, q1, q3, high = np.quantile(draws, [0.001, 0.25, 0.75, 0.999])
    if high - low <= _MOST_MARKED_COUNTS and (draws == draws.round()).all():
        counts = np.arange(np.floor(low), np.ceil(high) + 1)
        return _Curve(counts, (draws == counts[:, None]).mean(axis=1), True)
    if high == low:
        return _Curve(np.array([low]), np.ones(1), False)
    # A kernel density with Silverman's bandwidth.
    bandwidth = 0.8 * ((q3 - q1) or high - low) * draws.size**-0.2
    counts, edges = np.histogram(draws, 512, (low - 3 * bandwidth, high + 3 * bandwidth))
    step = edges[1] - edges[0]
    density = ndimage.gaussian_filter1d(counts / (draws.size * step), bandwidth / step)
    return _Curve(edges[1:] - step / 2, density, True)


def _draw(axes: Axes, curves: dict[str, _Curve], own: xr.Dataset, colours: dict[str, str]) -> None:
    actual = float(own["actual"])
    ends = [actual, *(end for curve in curves.values() for end in curve.ends())]
    low, high = np.nanmin(ends), np.nanmax(ends)
    margin = 0.04 * (high - low) or 1
    for label, mean in zip(colours, own["forecast_mean"].values, strict=True):
        if label not in curves:
            continue
        x, y, _ = curves[label]
        inside = (x >= low - margin) & (x <= high + margin)
        marker = "o" if inside.sum() <= _MOST_MARKED_COUNTS else ""
        width = 2.6 if label == "base" else 1.4  # so that it shows under a curve that equals it
        look: Any = {"color": colours[label], "marker": marker, "ms": width + 2, "lw": width}
        axes.plot(x[inside], y[inside], **look)
        if label == "base":
            axes.fill_between(x[inside], y[inside], color=colours[label], alpha=0.12, linewidth=0)
        axes.axvline(mean, color=colours[label], linestyle="dashed", linewidth=1)
    axes.axvline(actual, color=INK, linewidth=1.3, zorder=1)
    axes.set(xlim=(low - margin, high + margin))
    axes.set_ylim(bottom=0)
    axes.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.10g}"))
