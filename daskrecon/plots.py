"""The report's charts, as Matplotlib figures.

`result` is the path of a result store, or a Dataset from `reconcile`, `run` or `open_zarr`.
Narrow a Dataset with `sel` to chart a part of it, and keep `base` along `reconciler`. Charts
show each series if there are at most 8, and else each level. Extra dimensions are pooled.
"""

import os

from matplotlib.figure import Figure

from daskrecon.report.analysis.results import Filters, ResultView, Source, open_results
from daskrecon.report.analysis.statistics import Statistics
from daskrecon.report.charts import bands, pit, score_charts

__all__ = [
    "calibration",
    "distributions",
    "effect_shares",
    "forecast_bands",
    "pit_histogram",
    "skill_boxes",
    "skill_over_time",
]


def skill_boxes(result: Source, score: str = "crps") -> Figure:
    """Box plots of the skill of single forecasts against base."""
    return score_charts.skill_boxes(*_opened(result), score)


def skill_over_time(result: Source, score: str = "crps") -> Figure:
    """The gain over base as a running total, which ends at the skill of the mean score."""
    return score_charts.skill_over_time(*_opened(result), score)


def calibration(result: Source) -> Figure:
    """Nominal against observed coverage of the prediction intervals."""
    return score_charts.calibration(_opened(result)[1])


def pit_histogram(result: Source) -> Figure:
    """Where the actuals fell in their forecast distributions."""
    return pit.pit_histogram(*_opened(result))


def effect_shares(result: Source) -> Figure:
    """How often each method combined an upper's forecasts, or shifted it down or up."""
    return score_charts.effect_shares(*_opened(result))


def forecast_bands(result: Source, series: str | None = None, last: int = 200) -> Figure:
    """One series' mean, outermost quantiles and actuals, over the `last` times.

    It defaults to the top series, and takes the first label of each extra dimension.
    """
    results = open_results(result, Filters(labels={} if series is None else {"series": [series]}))
    results.warn_if_incomplete()
    return bands.forecast_bands(*bands.one_history(results, last))


def distributions(
    store: str | os.PathLike[str], time: object, series: str | None = None, **further: object
) -> Figure:
    """The base, bottom-up and reconciled distributions at one time, with means and actuals.

    `further` picks a label of each extra dimension, as in `horizon=1`.
    """
    from daskrecon.report.analysis.selected_forecast import open_selected
    from daskrecon.report.charts.distributions import chart

    chosen = further if series is None else {**further, "series": series}
    filters = Filters(labels={dim: [str(label)] for dim, label in chosen.items()})
    return chart(open_selected(store, str(time), filters))


def _opened(result: Source) -> tuple[ResultView, Statistics]:
    results = open_results(result)
    results.warn_if_incomplete()
    return results, Statistics(results.sums)
