"""Simulated forecasts by period, and answers that are worked out from their dates alone."""

from functools import cache

import numpy as np
import pandas as pd

import daskrecon as dr

SHOPS = dr.Hierarchy.from_edges([("total", "a"), ("total", "b")])
MEMBERS = {"total": {"a": 1, "b": 1}, "a": {"a": 1}, "b": {"b": 1}}
CODES = {"day": "D", "week": "W-SUN", "month": "M", "quarter": "Q", "year": "Y"}


def span(period, moment, codes=CODES):
    """The first and the last moment of the period that holds this one."""
    found = pd.Period(moment, codes[period])
    return found.start_time, found.end_time


def simulate(periods, origins, ahead, series=tuple(MEMBERS), seed=0, codes=CODES):
    """Gaussian forecasts of every period that ends within `ahead` finest ones, and all actuals."""
    rng, finest, rows = np.random.default_rng(seed), codes[periods[0]], []
    for origin in map(pd.Timestamp, origins):
        future = pd.period_range(pd.Period(origin, finest) + 1, periods=ahead)
        for period in periods:
            for one in pd.PeriodIndex(future.start_time, freq=codes[period]).unique():
                if one.end_time <= future[-1].end_time:
                    size = len(pd.period_range(one.start_time, one.end_time, freq=finest))
                    for name in series:
                        mu = 10 * size * len(MEMBERS.get(name, [1])) * rng.uniform(0.8, 1.2)
                        sigma = np.sqrt(size) * rng.uniform(1, 1.2)
                        rows.append((origin, period, one.start_time, name, mu, sigma))
    forecasts = pd.DataFrame(rows, columns=["origin", "period", "time", "series", "mu", "sigma"])
    first = forecasts["time"].min() - pd.Timedelta(days=3 * 366 * (periods[0] == "month"))
    times = pd.period_range(first, future[-1], freq=finest).start_time
    index = pd.MultiIndex.from_product([times, [s for s in series if s != "total"]])
    actuals = pd.Series(rng.poisson(10, len(index)) * 1.0, index.set_names(["time", "series"]))
    return forecasts, actuals.rename("actual").reset_index()


def dense_gaussian(forecasts, actuals, finest, members=lambda time: MEMBERS, codes=CODES):
    """Each row's reconciled mean and variance by generalised least squares, and its actual.

    `members(time)` gives each series' bottoms and their weights in the finest period at that time.
    """

    @cache
    def starts_in(period, moment):
        return list(pd.period_range(*span(period, moment, codes), freq=codes[finest]).start_time)

    known = {(starts_in(finest, t)[0], s): y for t, s, y in actuals.itertuples(index=False)}
    solved = []
    for origin, rows in forecasts.groupby("origin"):
        terms = []
        for row in rows.itertuples():
            starts = starts_in(row.period, row.time)
            terms.append(
                {(t, b): w for t in starts for b, w in members(t).get(row.series, {}).items()}
            )
        unknown = sorted({cell for row in terms for cell in row if cell[0] > origin})
        summing = np.array([[row.get(cell, 0.0) for cell in unknown] for row in terms])
        past = np.array(
            [sum(w * known[c] for c, w in row.items() if c[0] <= origin) for row in terms]
        )
        precision = rows["sigma"].to_numpy() ** -2.0
        covariance = np.linalg.inv(summing.T @ (precision[:, None] * summing))
        bottoms = covariance @ summing.T @ (precision * (rows["mu"].to_numpy() - past))
        solved.append(
            rows[["origin", "period", "time", "series"]].assign(
                mean=summing @ bottoms + past,
                variance=np.einsum("ij,jk,ik->i", summing, covariance, summing),
                actual=[sum(w * known.get(c, np.nan) for c, w in row.items()) for row in terms],
            )
        )
    return pd.concat(solved).set_index(["origin", "period", "time", "series"]).sort_index()


def by_date(result, method):
    """A result in the form of `dense_gaussian`, through its documented coordinates."""
    result = result.sel(reconciler=method).drop_vars("origin", errors="ignore")  # it repeats `time`
    step = result["period"].str.cat(result["horizon"].astype(str), sep=" ").astype(object)
    result = result.assign(date=result["period_time"].sel(period_step=step, drop=True))
    rows = result[["forecast_mean", "forecast_variance", "actual", "date"]].to_dataframe()
    rows = rows.reset_index().dropna(subset="forecast_mean").drop(columns="series")
    names = {"time": "origin", "date": "time", "series_name": "series"}
    rows = rows.rename(columns=names | {"forecast_mean": "mean", "forecast_variance": "variance"})
    rows = rows.set_index(["origin", "period", "time", "series"])
    return rows[["mean", "variance", "actual"]].sort_index()


def assert_same(found, expected):
    assert found.index.tolist() == expected.index.tolist()
    np.testing.assert_allclose(found.to_numpy(), expected.to_numpy(), rtol=1e-7)
