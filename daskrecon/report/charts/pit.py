"""Histograms of the probability integral transform, which are flat for calibrated forecasts.

A count's PIT is spread evenly from F(y − 1) to F(y), since a single value for it would look
uneven however good the forecast (Czado, Gneiting and Held, 2009).
"""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from daskrecon.report.analysis.results import ResultView
from daskrecon.report.analysis.statistics import Statistics
from daskrecon.report.charts import style
from daskrecon.report.charts.score_charts import MOST_PANELS, grouping
from daskrecon.report.charts.style import INK, plain
from daskrecon.summaries.totals import ratio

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
    colours = style.colours(results.dataset["reconciler"].values)
    with style.styled():
        grid = style.panels(min(len(groups.names), MOST_PANELS), 2.3, sharey=True)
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
        return style.with_legend(grid[0], marks)
