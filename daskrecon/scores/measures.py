"""Every score, and every other measure of a forecast against its actual, defined once.

To add one, write a function of `Predictions` under `@measure`. Its name becomes a variable of
the result. A score also gets a skill against base, its means in the `summary` group, and a
column in the tables of `daskrecon summary` and `daskrecon report`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from daskrecon.core.flags import Effect

_SAME_MEAN = 1e-9  # a smaller relative difference between two means is rounding error


@dataclass(frozen=True)
class Predictions:
    """What the methods recorded. Arrays are reconciler × row × series, unless noted."""

    actual: np.ndarray  # row × series
    mean: np.ndarray
    median: np.ndarray
    summed_medians: np.ndarray  # the bottoms' medians, and their sums for the uppers
    quantile_levels: np.ndarray  # the setting `quantiles`
    quantiles: np.ndarray  # with a last axis for those levels
    coverages: np.ndarray  # the setting `coverages`
    lower: np.ndarray  # the ends of the central intervals, with a last axis for the coverages
    upper: np.ndarray
    betas: np.ndarray  # the setting `energy_betas`
    sampled_energy: np.ndarray  # reconciler × row × each beta other than 2
    # These need the whole distribution, so the kernels in marginals.py work them out.
    crps: np.ndarray
    pit: np.ndarray
    actual_probability: np.ndarray


Formula = Callable[[Predictions], np.ndarray]


@dataclass(frozen=True)
class Measure:
    name: str
    compute: Formula
    long_name: str
    dims: tuple[str, ...]  # those that follow reconciler, time and the extra dimensions
    score: str | None  # its heading in tables, if it is a score: lower is better, and never below 0
    averaged: bool  # whether summaries give its mean


MEASURES: dict[str, Measure] = {}


def measure(
    long_name: str,
    dims: tuple[str, ...] = ("series",),
    *,
    score: str | None = None,
    averaged: bool = True,
) -> Callable[[Formula], Formula]:
    """Register a function as a `Measure` of the same name."""

    def register(compute: Formula) -> Formula:
        name = compute.__name__
        MEASURES[name] = Measure(name, compute, long_name, dims, score, averaged)
        return compute

    return register


@measure("energy score over all series", ("beta",), score="energy score")
def energy_score(forecast: Predictions) -> np.ndarray:
    """E‖y − s‖^β − ½ E‖s − s′‖^β (Gneiting and Raftery, 2007). With β = 2 it is ‖y − mean‖²."""
    squared_distance = squared_error(forecast).sum(axis=-1, keepdims=True)
    energy = np.repeat(squared_distance, forecast.betas.size, axis=-1)
    energy[..., forecast.betas != 2] = forecast.sampled_energy
    return energy


@measure("interval score", ("series", "coverage"), score="interval score")
def interval_score(forecast: Predictions) -> np.ndarray:
    """(u − l) + (2/a)(l − y)₊ + (2/a)(y − u)₊, a = 1 − coverage (Gneiting and Raftery, 2007)."""
    actual = forecast.actual[..., None]
    miss = np.maximum(forecast.lower - actual, 0) + np.maximum(actual - forecast.upper, 0)
    return forecast.upper - forecast.lower + 2 / (1 - forecast.coverages) * miss


@measure("squared error of the mean", score="squared error")
def squared_error(forecast: Predictions) -> np.ndarray:
    """(y − mean)². The mean is the point forecast that minimises it (Gneiting, 2011)."""
    return (forecast.actual - forecast.mean) ** 2


@measure("absolute error of the median", score="absolute error")
def absolute_error(forecast: Predictions) -> np.ndarray:
    """|y − median|. The median is the point forecast that minimises it (Gneiting, 2011)."""
    return np.abs(forecast.actual - forecast.median)


@measure("continuous ranked probability score", score="CRPS")
def crps(forecast: Predictions) -> np.ndarray:
    """∫ (F(x) − [x ≥ y])² dx (Matheson and Winkler, 1976)."""
    return forecast.crps


@measure("twice the mean pinball loss over the quantiles", score="quantile score")
def quantile_score(forecast: Predictions) -> np.ndarray:
    """The mean of 2 ([y < q] − p)(q − y) over the quantiles q and their levels p.

    With a hub's levels it is the weighted interval score (Bracher, Ray, Gneiting and Reich, 2021).
    """
    excess = forecast.quantiles - forecast.actual[..., None]
    return 2 * (((excess > 0) - forecast.quantile_levels) * excess).mean(axis=-1)


@measure("probability integral transform of the actual", averaged=False)
def pit(forecast: Predictions) -> np.ndarray:
    """F(y), or the mean of F(y − 1) and F(y) for counts (Czado, Gneiting and Held, 2009)."""
    return forecast.pit


@measure("probability that the forecast gave to exactly the actual", averaged=False)
def actual_probability(forecast: Predictions) -> np.ndarray:
    """P(X = y), which is 0 for a continuous forecast."""
    return forecast.actual_probability


@measure("width of the central prediction interval", ("series", "coverage"))
def interval_width(forecast: Predictions) -> np.ndarray:
    return forecast.upper - forecast.lower


@measure("1 if the interval holds the actual, else 0", ("series", "coverage"))
def covered(forecast: Predictions) -> np.ndarray:
    return is_covered(forecast.lower, forecast.upper, forecast.actual[..., None])


@measure("absolute error of the summed bottom medians")
def coherent_absolute_error(forecast: Predictions) -> np.ndarray:
    return np.abs(forecast.actual - forecast.summed_medians)


SCORES = {name: found for name, found in MEASURES.items() if found.score}


def is_covered(lower: np.ndarray, upper: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """1 if the interval holds the actual, ends included; NaN if either is unknown."""
    return np.where(np.isnan(lower + actual), np.nan, (lower <= actual) & (actual <= upper))


def skill(base: np.ndarray, method: np.ndarray) -> np.ndarray:
    """(base − method) / ((base + method) / 2), and 0 where both are 0."""
    middle = (base + method) / 2
    return np.divide(base - method, middle, out=np.zeros(middle.shape), where=middle != 0)


def effect_on_means(base: np.ndarray, bottom_up: np.ndarray, reconciled: np.ndarray) -> np.ndarray:
    """Where an upper's reconciled mean lies, against its base mean and its bottom-up mean."""
    low, high = np.minimum(base, bottom_up), np.maximum(base, bottom_up)
    slack = _SAME_MEAN * np.maximum(np.abs(low), np.abs(high))
    return np.select(
        [np.isnan(low + reconciled), reconciled < low - slack, reconciled > high + slack],
        [Effect.none, Effect.shift_down, Effect.shift_up],
        Effect.combination,
    ).astype(np.int8)
