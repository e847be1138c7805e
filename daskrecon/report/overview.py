"""What a summary and a report both start from: the statistics and the verdict, for each model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd

from daskrecon.clock.zones import time_labels, time_span
from daskrecon.core.errors import counted
from daskrecon.core.flags import Status
from daskrecon.datasets.summaries import (
    PART,
    N,
)
from daskrecon.report.results import ResultView
from daskrecon.report.scaled import ScaledScores, check_weights, naive_errors
from daskrecon.report.statistics import Statistics, statistics_of
from daskrecon.report.verdict import Verdict, judge
from daskrecon.report.wording import joined, printable


@dataclass(frozen=True)
class Overview:
    model: object | None
    results: ResultView
    statistics: Statistics
    verdict: Verdict
    scaled: ScaledScores

    @property
    def n_unfilled(self) -> int:
        return (
            self.results.n_unfilled
            if self.statistics.status_counts["missing_forecast"].any()
            else 0
        )

    @property
    def flag_counts(self) -> pd.DataFrame:
        """Each reconciler's statuses. Cells that no origin fills do not count as missing."""
        counts = self.statistics.status_counts
        return counts.assign(missing_forecast=counts["missing_forecast"] - self.n_unfilled)


def overviews(results: ResultView, weights: Mapping[str, float] | None = None) -> list[Overview]:
    """Models are rival base forecasts, so their scores are never pooled.

    `weights` gives each series its weight in the averages of the scaled scores.
    """
    naive = cache(partial(naive_errors, results))  # it reads actuals, so only if it is needed
    if weights is not None:
        check_weights(results, weights)
    models = dict(results.of_each_model())
    past_errors = bool(results.store) and results.store.past_errors
    usable, found = results.usable_methods, []
    for model, own in models.items():
        sums = results.sums if model is None else results.sums.sel(model=[model])
        statistics = statistics_of(own, sums)
        named = model if len(models) > 1 else None
        verdict = judge(statistics, results.method_names, past_errors, usable, named)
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


def gaps(overview: Overview) -> str | None:
    """What could not be scored, if anything, and the cells that were never meant to be filled."""
    statistics = overview.statistics
    counts, unfilled = overview.flag_counts.max(), overview.n_unfilled
    parts = [
        f"{counts[flag]:,} {state}"
        for flag, state in (
            ("pending", "still pending"),
            ("missing_forecast", "missing a forecast"),
        )
        if counts[flag]
    ]
    # Counted among the methods, since base may lack an upper's forecast.
    forecasts = statistics.summed("forecast_count", ["reconciler"])
    scored = statistics.summed("squared_error", ["reconciler", PART])[:, N]
    if unobserved := (forecasts - scored)[1:].max(initial=0):
        parts.append(f"{counted(unobserved, 'series forecast')} with no actual")
    sentences = [f"Not scored: {joined(parts)}."] if parts else []
    if unfilled:
        sentences.append(
            f"No origin fills {counted(unfilled, 'cell')} of the store, which is no fault."
        )
    return " ".join(sentences) or None


def first_flagged(results: ResultView, most: int) -> dict[tuple[str, str], list[str]]:
    """The first few places of each (method, status), as in "2024-01-06 (horizon 2)"."""
    found: dict[tuple[str, str], list[str]] = {}
    status = results.dataset[["status"]].assign(filled=results.filled.variable)
    for _, block in results.pieces(status, ("time", *results.extra)):
        for label, codes in zip(results.methods, block["status"].values[1:], strict=True):
            for flag in (Status.low_ess, Status.incompatible, Status.missing_forecast):
                places = found.setdefault((label, flag.name), [])
                flagged = (codes == flag) & block["filled"].values
                for time, *rest in np.argwhere(flagged)[: most - len(places)]:
                    (when,) = time_labels(block["time"][[time]])
                    extra = results.labels_at(block, rest)
                    places.append(f"{when} ({extra})" if extra else when)
    return {key: places for key, places in found.items() if places}
