"""The report's charts, as Matplotlib figures.

`result` is the path of a result store, or a Dataset from `reconcile`, `run` or `open_zarr`.
Narrow a Dataset with `sel` to chart a part of it, and keep `base` along `reconciler`. Charts
show each series if there are at most 8, and else each level. Extra dimensions are pooled.
"""

import os

from matplotlib.figure import Figure

from daskrecon.report import charts, score_charts
from daskrecon.report.results import Filters, ResultView, Source, open_results
from daskrecon.report.statistics import Statistics, statistics_of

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
    """Box plots of the skill of single forecasts against base.

    Skill is (base − method) / ((base + method) / 2), so above 0 the method scored better.

    Args:
        result: a result store's path, or a result Dataset that holds `base`.
        score: `crps` (the default), `quantile_score`, `interval_score`, `squared_error` or
            `absolute_error`.

    Returns:
        A figure with a row for each series or level, and in it a box for each method.

    >>> import daskrecon as dr, pandas as pd
    >>> rows = pd.DataFrame({"time": 1, "series": ["p1-p2", "p1", "p2"], "mu": [9, 3, 4]})
    >>> base = dr.read_forecasts(rows.assign(sigma=1, actual=[8, 3, 5]))
    >>> result = dr.reconcile(base, dr.Hierarchy.temporal(2), methods=["gaussian"])
    >>> figure = dr.plots.skill_boxes(result, score="squared_error")
    >>> [label.get_text() for label in figure.axes[0].get_yticklabels()]
    ['p1-p2', 'p1', 'p2']
    """
    return score_charts.skill_boxes(*_opened(result), score)


def skill_over_time(result: Source, score: str = "crps") -> Figure:
    """The gain over base as a running total, which ends at the skill of the mean score.

    Args:
        result: a result store's path, or a result Dataset that holds `base`.
        score: `crps` (the default), `quantile_score`, `interval_score`, `squared_error` or
            `absolute_error`.

    Returns:
        A figure with a panel for each series or level. A line climbs while its method helps.

    >>> import daskrecon as dr, pandas as pd
    >>> rows = pd.DataFrame({"time": 1, "series": ["p1-p2", "p1", "p2"], "mu": [9, 3, 4]})
    >>> base = dr.read_forecasts(rows.assign(sigma=1, actual=[8, 3, 5]))
    >>> result = dr.reconcile(base, dr.Hierarchy.temporal(2), methods=["gaussian"])
    >>> dr.plots.skill_over_time(result).axes[0].get_ylabel()
    'Cumulative CRPS skill'
    """
    return score_charts.skill_over_time(*_opened(result), score)


def calibration(result: Source) -> Figure:
    """The share of actuals that the prediction intervals held, against the share that they claim.

    Args:
        result: a result store's path, or a result Dataset that holds `base`.

    Returns:
        A figure with a dot for each reconciler, or with curves if there are several `coverages`.

    >>> import daskrecon as dr, pandas as pd
    >>> rows = pd.DataFrame({"time": 1, "series": ["p1-p2", "p1", "p2"], "mu": [9, 3, 4]})
    >>> base = dr.read_forecasts(rows.assign(sigma=1, actual=[8, 3, 5]))
    >>> result = dr.reconcile(base, dr.Hierarchy.temporal(2), methods=["gaussian"])
    >>> [text.get_text() for text in dr.plots.calibration(result).legends[0].get_texts()]
    ['base', 'gaussian', 'nominal 90%']
    """
    return score_charts.calibration(_opened(result)[1])


def pit_histogram(result: Source) -> Figure:
    """Histograms of F(y), the place of each actual y in its forecast distribution F.

    They are flat for calibrated forecasts, and U-shaped for forecasts that are too narrow. A
    count's value is spread evenly from F(y − 1) to F(y) (Czado, Gneiting and Held, 2009).

    Args:
        result: a result store's path, or a result Dataset that holds `base`.

    Returns:
        A figure with a panel for each series or level, and ten bins for each reconciler.

    >>> import daskrecon as dr, pandas as pd
    >>> rows = pd.DataFrame({"time": 1, "series": ["p1-p2", "p1", "p2"], "mu": [9, 3, 4]})
    >>> base = dr.read_forecasts(rows.assign(sigma=1, actual=[8, 3, 5]))
    >>> result = dr.reconcile(base, dr.Hierarchy.temporal(2), methods=["gaussian"])
    >>> [panel.get_title("left") for panel in dr.plots.pit_histogram(result).axes]
    ['p1-p2', 'p1', 'p2']
    """
    return score_charts.pit_histogram(*_opened(result))


def effect_shares(result: Source) -> Figure:
    """How often an upper's reconciled mean lay below, between or above two other means.

    The two are its own base mean, and the sum of its bottoms' base means.

    Args:
        result: a result store's path, or a result Dataset that holds `base`.

    Returns:
        A figure with a stacked bar for each method.

    >>> import daskrecon as dr, pandas as pd
    >>> rows = pd.DataFrame({"time": 1, "series": ["p1-p2", "p1", "p2"], "mu": [9, 3, 4]})
    >>> base = dr.read_forecasts(rows.assign(sigma=1, actual=[8, 3, 5]))
    >>> result = dr.reconcile(base, dr.Hierarchy.temporal(2), methods=["gaussian"])
    >>> [text.get_text() for text in dr.plots.effect_shares(result).legends[0].get_texts()]
    ['shift down', 'combination', 'shift up']
    """
    return score_charts.effect_shares(*_opened(result))


def forecast_bands(result: Source, series: str | None = None, last: int = 200) -> Figure:
    """One series' forecast means, outermost quantiles and actuals over time.

    It shows the first label of each extra dimension. Use `sel` on a Dataset to choose another.

    Args:
        result: a result store's path, or a result Dataset that holds `base`.
        series: the series' name. The default, None, is the top series.
        last: how many of the latest times to show. The default is 200.

    Returns:
        A figure that compares each method with base.

    >>> import daskrecon as dr, pandas as pd
    >>> rows = pd.DataFrame({"time": 1, "series": ["p1-p2", "p1", "p2"], "mu": [9, 3, 4]})
    >>> base = dr.read_forecasts(rows.assign(sigma=1, actual=[8, 3, 5]))
    >>> result = dr.reconcile(base, dr.Hierarchy.temporal(2), methods=["gaussian"])
    >>> import io
    >>> dr.plots.forecast_bands(result, "p1").savefig(io.BytesIO(), format="png")
    """
    results = open_results(result, Filters(labels={} if series is None else {"series": [series]}))
    results.warn_if_incomplete()
    return charts.forecast_bands(*charts.one_history(results, last))


def distributions(
    store: str | os.PathLike[str], time: object, series: str | None = None, **further: object
) -> Figure:
    """The base, bottom-up and reconciled distributions at one time, with means and actuals.

    Args:
        store: a result store's path. That time is reconciled again, so a Dataset will not do.
        time: the time that the forecast is for, as a date, ISO text or an integer.
        series: the series' name. The default, None, shows the top and those that moved most.
        **further: a label of each extra dimension, as in `horizon=1`. By default it takes the
            first labels that have a result.

    Returns:
        A figure with a panel for each series shown.

    >>> import daskrecon as dr, pandas as pd, tempfile
    >>> rows = pd.DataFrame({"time": 1, "series": ["p1-p2", "p1", "p2"], "mu": [9, 3, 4]})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     rows.assign(family="poisson").to_csv(f"{folder}/in.csv", index=False)
    ...     job = {"forecasts": f"{folder}/in.csv", "hierarchy": {"temporal": 2}}
    ...     result = dr.run(job | {"methods": ["exact"]}, output=f"{folder}/out.zarr")
    ...     figure = dr.plots.distributions(f"{folder}/out.zarr", time=1, series="p1-p2")
    >>> len(figure.axes)
    1
    """
    from daskrecon.report.distribution_chart import chart
    from daskrecon.report.selected_forecast import open_selected

    chosen = further if series is None else {**further, "series": series}
    filters = Filters(labels={dim: [str(label)] for dim, label in chosen.items()})
    return chart(open_selected(store, str(time), filters))


def _opened(result: Source) -> tuple[ResultView, Statistics]:
    results = open_results(result)
    results.warn_if_incomplete()
    return results, statistics_of(results, results.sums)
