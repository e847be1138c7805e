"""Scores and diagnostics that follow from means, medians and interval ends."""

import numpy as np

from daskrecon.flags import Effect

_SAME_MEAN = 1e-9  # a smaller relative difference between two means is rounding error


def interval_score(
    lower: np.ndarray, upper: np.ndarray, actual: np.ndarray, coverage: np.ndarray
) -> np.ndarray:
    """(u − l) + (2/a)(l − y)₊ + (2/a)(y − u)₊ with a = 1 − coverage."""
    miss = np.maximum(lower - actual, 0) + np.maximum(actual - upper, 0)
    return upper - lower + 2 / (1 - coverage) * miss


def covered(lower: np.ndarray, upper: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """1 if the interval holds the actual, ends included; NaN if either is unknown."""
    return np.where(np.isnan(lower + actual), np.nan, (lower <= actual) & (actual <= upper))


def skill(base: np.ndarray, method: np.ndarray) -> np.ndarray:
    """(base − method) / ((base + method) / 2), and 0 where both are 0."""
    middle = (base + method) / 2
    return np.divide(base - method, middle, out=np.zeros(middle.shape), where=middle != 0)


def effect(base: np.ndarray, bottom_up: np.ndarray, reconciled: np.ndarray) -> np.ndarray:
    """Where an upper's reconciled mean lies, against its base mean and its bottom-up mean."""
    low, high = np.minimum(base, bottom_up), np.maximum(base, bottom_up)
    slack = _SAME_MEAN * np.maximum(np.abs(low), np.abs(high))
    return np.select(
        [np.isnan(low + reconciled), reconciled < low - slack, reconciled > high + slack],
        [Effect.none, Effect.shift_down, Effect.shift_up],
        Effect.combination,
    ).astype(np.int8)
