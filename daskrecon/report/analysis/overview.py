"""What a summary and a report both start from: the statistics and the verdict, for each model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from daskrecon.errors import counted
from daskrecon.report.analysis.periods import statistics_of
from daskrecon.report.analysis.results import Filters, ResultView
from daskrecon.report.analysis.scaled import ScaledScores, check_weights, naive_errors
from daskrecon.report.analysis.statistics import Statistics
from daskrecon.report.analysis.verdict import Verdict, judge
from daskrecon.report.times import time_span
from daskrecon.report.wording import joined, printable
from daskrecon.summaries.totals import PART, N


@dataclass(frozen=True)
class Overview:
    model: object | None
    results: ResultView
    statistics: Statistics
    verdict: Verdict
    scaled: ScaledScores


def overviews(results: ResultView, weights: Mapping[str, float] | None = None) -> list[Overview]:
    """Models are rival base forecasts, so their scores are never pooled.

    `weights` gives each series its weight in the averages of the scaled scores.
    """
    naive = naive_errors(results)
    if weights is not None:
        check_weights(results, weights)
    models = results.dataset["model"].values.tolist() if "model" in results.extra else [None]
    past_errors = bool(results.store) and results.store.past_errors
    found = []
    for model in models:
        own, sums = results, results.sums
        if model is not None:
            own = results.filtered(Filters(labels={"model": [str(model)]}))
            sums = sums.sel(model=[model])
        statistics = statistics_of(own, sums)
        verdict = judge(statistics, results.method_names, past_errors, results.usable_methods)
        found.append(Overview(model, own, statistics, verdict, ScaledScores(own, naive, weights)))
    return found


def describe(results: ResultView) -> str:
    """As in "112 reconciliations of 53 series: 28 times from ... to ..., 4 values of horizon"."""
    dataset = results.dataset
    extents = [time_span(dataset["time"], "origin" if results.by_period else "time")]
    for dim in (dim for dim in results.extra if dim != results.names.name):
        labels = [printable(label) for label in dataset[dim].values[:4]]
        few = dataset.sizes[dim] <= 4
        name = printable(dim)
        extents.append(
            f"{name} {joined(labels)}" if few else f"{dataset.sizes[dim]:,} values of {name}"
        )
    n = counted(math.prod(dataset["status"].shape[1:]), "reconciliation")
    series = f"{len(set(results.names.values.tolist())):,} series"
    if results.by_period:
        periods = results.series_labels["period"].drop_duplicates().sort_values(ascending=False)
        series += f" by {joined(list(periods), 7)}"
    return f"{n} of {series}: {'; '.join(extents)}."


def gaps(statistics: Statistics) -> str | None:
    """A sentence that counts the forecasts which could not be scored, if there are any."""
    counts = statistics.status_counts.max()
    parts = [
        f"{counts[flag]:,} {state}"
        for flag, state in (("pending", "still pending"), ("missing_forecast", "with no forecast"))
        if counts[flag]
    ]
    # Counted among the methods, since base may lack an upper's forecast.
    forecasts = statistics.summed("forecast_count", ["reconciler"])
    scored = statistics.summed("squared_error", ["reconciler", PART])[:, N]
    if unobserved := (forecasts - scored)[1:].max(initial=0):
        parts.append(f"{counted(unobserved, 'series forecast')} with no actual")
    return f"Not scored: {joined(parts)}." if parts else None
