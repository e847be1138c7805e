"""Charts of skill, coverage and effects, for each series if they are few, and else each level."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from daskrecon.core.errors import InputError, listing, suggest
from daskrecon.datasets.schema import WEIGHT
from daskrecon.datasets.summaries import PAIRED, PAIRED_BASE, PART, TOTAL, N, ratio
from daskrecon.report import charts
from daskrecon.report.charts import INK, MUTED, plain
from daskrecon.report.results import ResultView
from daskrecon.report.statistics import Statistics, main_coverage
from daskrecon.report.wording import SERIES_SCORES, nominal, score_heading

MOST_PANELS = 12
_FEW_SERIES = 8
_MOST_SPANS = 90
_SKILL_BINS = 2001  # over [-2, 2], so a quantile that is read off the histogram is within 0.001
_BOX_LEVELS = {"whislo": 0.05, "q1": 0.25, "med": 0.5, "q3": 0.75, "whishi": 0.95}
_EFFECT_COLOURS = {"shift_down": "#3d6f9e", "combination": "#d5dae1", "shift_up": "#d98a4b"}
_DASHES = ("solid", "solid", (0, (3, 1.5)), (0, (1, 1.2)))


class _Grouping(NamedTuple):
    dim: str
    prefix: str  # of its variables in the pooled sums
    names: list[str]
    of_series: np.ndarray


def grouping(statistics: Statistics) -> _Grouping:
    sums = statistics.sums
    if sums.sizes["series"] <= _FEW_SERIES:
        names = list(sums["series"].values)
        return _Grouping("series", "series_", names, statistics.place_of_series)
    levels = sums["level"].values
    names = [statistics.level_name(level) for level in levels]
    of_series = np.searchsorted(levels, sums["series_level"].values)
    return _Grouping("level", "", names, of_series[statistics.place_of_series])


def _score_of(results: ResultView, score: str) -> tuple[str, int | None]:
    """A score's name in words, and which of its coverages to show if it has any."""
    known = [name for name in SERIES_SCORES if name in results.dataset]
    if score not in known:
        raise InputError(f"unknown score {score!r}.{suggest(score, known)} Use {listing(known)}.")
    coverages = results.dataset["coverage"].values
    coverage = main_coverage(coverages)
    position = (
        list(coverages).index(coverage) if "coverage" in results.dataset[score].dims else None
    )
    return score_heading(score, coverage), position


def skill_boxes(results: ResultView, statistics: Statistics, score: str = "crps") -> Figure:
    words, coverage = _score_of(results, score)
    groups = grouping(statistics)
    counts = _skill_histograms(results, f"{score}_skill", coverage, groups)
    colours = charts.reconciler_colours(results.methods)
    with charts.styled():
        axes = charts.row_panel(groups.names, 0.14 + 0.16 * len(colours))
        for offset, colour, own in zip(
            charts.offsets(len(colours)), colours.values(), counts, strict=True
        ):
            rows = np.flatnonzero(own.any(axis=1))
            boxes = [_box(histogram) for histogram in own[rows]]
            _draw_boxes(axes, boxes, rows + offset, 0.58 / len(colours), colour)
        axes.axvline(0, color=INK, linewidth=0.8, zorder=1)
        axes.set_xlabel(f"Skill of each forecast's {words}; above 0 is better than base")
        return charts.with_legend(axes, {name: Patch(color=c) for name, c in colours.items()})


def _skill_histograms(
    results: ResultView, name: str, coverage: int | None, groups: _Grouping
) -> np.ndarray:
    """Counts over method × group × bin, so that memory does not grow with the store."""
    counts = np.zeros((len(results.methods), len(groups.names) * _SKILL_BINS), np.int64)
    for _, block in results.blocks([name]):
        skills = block[name].values[1:]
        skills = skills if coverage is None else skills[..., coverage]
        for own, values in zip(counts, skills, strict=True):
            bins = np.rint((values.clip(-2, 2) + 2) * (_SKILL_BINS - 1) / 4)
            cells = bins + groups.of_series * _SKILL_BINS
            own += np.bincount(cells[~np.isnan(cells)].astype(np.int64), minlength=own.size)
    return counts.reshape(len(counts), -1, _SKILL_BINS)


def _box(histogram: np.ndarray) -> dict[str, float]:
    skills, cumulative = np.linspace(-2, 2, _SKILL_BINS), histogram.cumsum()
    return {
        part: skills[np.searchsorted(cumulative, level * cumulative[-1])]
        for part, level in _BOX_LEVELS.items()
    }


def _draw_boxes(axes: Axes, boxes: list[dict], at: np.ndarray, height: float, colour: str) -> None:
    low, q1, median, q3, high = (np.array([box[part] for box in boxes]) for part in _BOX_LEVELS)
    axes.hlines(at, low, high, color=colour, linewidth=1.2)
    axes.barh(at, q3 - q1, height, left=q1, color=colour, zorder=2)
    axes.plot(median, at, "o", color="white", mec=colour, mew=1.4, markersize=5.5, zorder=3)
    axes.use_sticky_edges = False


def skill_over_time(results: ResultView, statistics: Statistics, score: str = "crps") -> Figure:
    words, coverage = _score_of(results, score)
    groups, sums = grouping(statistics), statistics.sums
    dims = [PART, groups.dim, "reconciler", "time", *([] if coverage is None else ["coverage"])]
    parts = statistics.summed(groups.prefix + score, dims)
    parts = parts if coverage is None else parts[..., coverage]
    # A running total, since the skill of each stretch alone would peak in the quietest ones.
    gained = (parts[PAIRED_BASE] - parts[PAIRED]).cumsum(axis=-1)
    skills = ratio(gained, (parts[PAIRED_BASE] + parts[PAIRED]).sum(axis=-1, keepdims=True) / 2)
    time, firsts = results.dataset["time"], sums["time"].values
    lasts = np.append(firsts[1:], time.size) - 1
    colours = charts.reconciler_colours(results.methods)
    with charts.styled():
        grid = charts.panels(min(len(groups.names), MOST_PANELS), 2.1, sharey=True)
        marks: dict[str, Any] = {}
        for axes, name, own in zip(grid, groups.names, skills, strict=False):
            axes.axhline(0, color=INK, linewidth=0.8)
            at = charts.time_axis(axes, time[lasts])
            for index, (label, colour) in enumerate(colours.items()):
                look: Any = {"color": colour, "linestyle": _DASHES[index % len(_DASHES)]}
                (marks[label],) = axes.plot(at, own[index + 1], lw=1.6, **look)
            axes.set(title=plain(name), xlabel="Origin" if results.by_period else "")
        grid[0].set_ylabel(f"Cumulative {words} skill")
        return charts.with_legend(grid[0], marks)


def drift(results: ResultView) -> Figure:
    """The error, the bias and the coverage of all series, in spans of the scored times."""
    coverage = main_coverage(results.dataset["coverage"].values)
    sums = np.zeros((4, *results.dataset["status"].shape[:2]))
    for start, block in results.blocks(["crps", "forecast_mean", "actual", "covered"], copies=3):
        crps, covered = block["crps"], block["covered"].sel(coverage=coverage)
        parts = crps, block["forecast_mean"] - block["actual"], covered, covered.notnull()
        for total, part in zip(sums, parts, strict=True):
            total[:, start : start + block.sizes["time"]] += part.sum(crps.dims[2:]).values
    scored = np.flatnonzero(sums[-1].any(axis=0))
    starts = scored[:: -(-scored.size // _MOST_SPANS)]
    *totals, n = np.add.reduceat(sums, starts, axis=-1)
    titles = "Mean CRPS", "Bias: mean less actual", f"Coverage of {nominal(coverage)} intervals"
    colours = charts.reconciler_colours(results.dataset["reconciler"].values)
    with charts.styled():
        grid = charts.panels(3, 1.7, 1, sharex=True)
        marks: dict[str, Any] = {}
        for axes, title, total, ideal in zip(grid, titles, totals, (0, 0, coverage), strict=True):
            axes.axhline(ideal, color=INK, linewidth=0.8)
            at = charts.time_axis(axes, results.dataset["time"][starts])
            for (label, colour), own in zip(colours.items(), ratio(total, n), strict=True):
                (marks[label],) = axes.plot(at, own, ".-", color=colour, lw=1.3, ms=3)
            axes.set_title(title)
        grid[-1].set_ylim(np.nanmin(ratio(totals[-1], n), initial=coverage) - 0.05, 1.01)
        grid[-1].yaxis.set_major_formatter(ticker.PercentFormatter(1, decimals=0))
        return charts.with_legend(grid[0], marks)


def combination_weights(results: ResultView) -> Figure | None:
    """Each model's mean weight in spans of time, for the top, the other uppers and the bottoms."""
    if WEIGHT.name not in results.dataset:
        return None
    weights, level = results.dataset[[WEIGHT.name]], results.dataset["level"].values
    is_bottom = (
        np.isin(results.dataset["series"].values, results.hierarchy.bottoms)
        if results.store
        else level == level.max()
    )
    groups = {"Top": level == 0, "Other uppers": (level > 0) & ~is_bottom, "Bottoms": is_bottom}
    groups = {title: chosen for title, chosen in groups.items() if chosen.any()}
    sums = np.zeros((len(groups), weights.sizes["model"], weights.sizes["time"]))
    for start, block in results.blocks([WEIGHT.name], whole="model"):
        for total, chosen in zip(sums, groups.values(), strict=True):
            part = block[WEIGHT.name].isel(series=chosen).transpose("model", "time", ...)
            total[:, start : start + block.sizes["time"]] += part.sum(part.dims[2:]).values
    used, members = np.flatnonzero(sums.any(axis=(0, 1))), sums.any(axis=(0, 2))
    if not used.size:
        return None
    starts = used[:: -(-used.size // _MOST_SPANS)]
    sums = np.add.reduceat(sums[:, members], starts, axis=-1)
    colours = charts.reconciler_colours(weights["model"].values[members])
    with charts.styled():
        grid = charts.panels(len(groups), 1.7, 1, sharex=True)
        marks: dict[str, Any] = {}
        for axes, title, total in zip(grid, groups, sums, strict=True):
            at = charts.time_axis(axes, weights["time"][starts])
            for (model, colour), own in zip(
                colours.items(), ratio(total, total.sum(0)), strict=True
            ):
                (marks[model],) = axes.plot(at, own, ".-", color=colour, lw=1.3, ms=3)
            axes.set(title=title, ylim=(-0.03, 1.03))
            axes.yaxis.set_major_formatter(ticker.PercentFormatter(1, decimals=0))
        return charts.with_legend(grid[0], marks)


def calibration(statistics: Statistics) -> Figure:
    groups, sums = grouping(statistics), statistics.sums
    dims = [PART, "reconciler", groups.dim, "coverage"]
    parts = statistics.summed(f"{groups.prefix}covered", dims)
    order = np.argsort(sums["coverage"].values)
    observed, claimed = ratio(parts[TOTAL], parts[N])[..., order], sums["coverage"].values[order]
    colours = charts.reconciler_colours(sums["reconciler"].values)
    with charts.styled():
        if claimed.size == 1:
            return _coverage_dots(groups.names, observed[..., 0], claimed[0], colours)
        return _coverage_curves(groups.names, observed, claimed, colours)


def _coverage_dots(
    names: list[str], observed: np.ndarray, claimed: float, colours: dict[str, str]
) -> Figure:
    axes = charts.row_panel(names, 0.12 + 0.11 * len(colours))
    marks: dict[str, Any] = {}
    for offset, label, own in zip(charts.offsets(len(colours)), colours, observed, strict=True):
        at = np.arange(len(names)) + offset
        axes.hlines(at, claimed, own, color=colours[label], linewidth=1.2)
        (marks[label],) = axes.plot(own, at, "o", color=colours[label], ms=6, clip_on=False)
    marks[f"nominal {nominal(claimed)}"] = axes.axvline(claimed, color=INK, linewidth=0.8)
    axes.set_xlim(np.nanmin(observed, initial=claimed) - 0.03, 1)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(8, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(ticker.PercentFormatter(1, decimals=0))
    axes.set_xlabel("Share of actuals inside the interval; left of the line is too narrow")
    return charts.with_legend(axes, marks)


def _coverage_curves(
    names: list[str], observed: np.ndarray, claimed: np.ndarray, colours: dict[str, str]
) -> Figure:
    grid = charts.panels(min(len(names), MOST_PANELS), 2.5, sharey=True)
    marks: dict[str, Any] = {}
    least = max(np.nanmin(observed, initial=claimed[0]) - 0.05, 0)
    for group, axes in enumerate(grid):
        for label, own in zip(colours, observed[:, group], strict=True):
            (marks[label],) = axes.plot(claimed, own, "o-", color=colours[label], ms=4, lw=1.3)
        marks["as claimed"] = axes.axline((0.5, 0.5), slope=1, color=INK, linewidth=0.8)
        axes.set(title=plain(names[group]), xlabel="Nominal coverage")
        axes.set(xlim=(max(claimed[0] - 0.05, 0), 1), ylim=(least, 1.02))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
            axis.set_major_formatter(ticker.PercentFormatter(1, decimals=0))
    grid[0].set_ylabel("Observed coverage")
    return charts.with_legend(grid[0], marks)


def effect_shares(results: ResultView, statistics: Statistics) -> Figure:
    counts = statistics.summed("effect_count", ["effect", "reconciler"])[:, 1:]
    shares = dict(zip(statistics.sums["effect"].values, ratio(counts, counts.sum(0)), strict=True))
    with charts.styled():
        axes = charts.row_panel(results.methods, 0.38)
        left = np.zeros(len(results.methods))
        marks: dict[str, Any] = {}
        for effect, colour in _EFFECT_COLOURS.items():
            share = np.nan_to_num(shares[effect])
            bars = axes.barh(range(share.size), share, 0.66, left=left, color=colour)
            texts = [f"{value:.0%}" if value >= 0.035 else "" for value in share]
            ink = "white" if effect == "shift_down" else INK
            axes.bar_label(bars, texts, label_type="center", color=ink)
            marks[effect.replace("_", " ")] = Patch(color=colour)
            left += share
        axes.set_xlim(0, 1)
        axes.xaxis.set_major_formatter(ticker.PercentFormatter(1))
        axes.set_xlabel("Share of the uppers' forecasts", color=MUTED)
        return charts.with_legend(axes, marks)


# ---
# Histograms of the probability integral transform, which are flat for calibrated forecasts.
#
# A count's PIT is spread evenly from F(y − 1) to F(y), since a single value for it would look
# uneven however good the forecast (Czado, Gneiting and Held, 2009).


EDGES = np.linspace(0, 1, 11)


def pit_counts(results: ResultView, group_of_series: np.ndarray) -> np.ndarray:
    """How many forecasts fall in each bin, as reconciler × group × bin."""
    shape = results.dataset.sizes["reconciler"], group_of_series.size, EDGES.size
    below = np.zeros(shape)  # the number of forecasts under each edge
    for _, block in results.blocks(["pit", "actual_probability"], copies=3):
        pit, width = (
            block[name].values.reshape(shape[0], -1, shape[1])
            for name in ("pit", "actual_probability")
        )
        start = pit - width / 2
        for index, edge in enumerate(EDGES[1:-1], 1):
            share = np.divide(edge - start, width, out=(pit < edge) * 1.0, where=width > 0)
            below[..., index] += share.clip(0, 1).sum(axis=1)
        below[..., -1] += (~np.isnan(pit)).sum(axis=1)
    in_group = group_of_series[:, None] == np.unique(group_of_series)
    return np.einsum("rsb,sg->rgb", np.diff(below), in_group)


def pit_histogram(results: ResultView, statistics: Statistics) -> Figure:
    groups = grouping(statistics)
    counts = pit_counts(results, groups.of_series)
    shares = ratio(counts, counts.sum(axis=-1, keepdims=True))
    colours = charts.reconciler_colours(results.dataset["reconciler"].values)
    with charts.styled():
        grid = charts.panels(min(len(groups.names), MOST_PANELS), 2.3, sharey=True)
        marks: dict[str, Any] = {}
        for group, axes in enumerate(grid):
            for (label, colour), own in zip(colours.items(), shares[:, group], strict=True):
                look: Any = {"fill": True, "alpha": 0.3} if label == "base" else {"baseline": None}
                marks[label] = axes.stairs(own, EDGES, color=colour, linewidth=1.5, **look)
            marks["calibrated"] = axes.axhline(EDGES[1], color=INK, linewidth=0.8, dashes=(3, 2))
            axes.set(title=plain(groups.names[group]), xlabel="PIT", xlim=(0, 1))
            axes.yaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
            axes.yaxis.set_major_formatter(ticker.PercentFormatter(1, decimals=0))
        grid[0].set_ylim(0, 1.08 * np.nanmax(shares[:, : len(grid)], initial=0.15))
        grid[0].set_ylabel("Share of forecasts")
        return charts.with_legend(grid[0], marks)
