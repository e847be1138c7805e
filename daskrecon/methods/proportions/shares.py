"""Each child's share of its parent, and how uncertain that is."""

from typing import NamedTuple

import numpy as np

from daskrecon.hierarchy.nesting import Nesting


class Shares(NamedTuple):
    """Of one parent's children. A child's share is its random weight over the sum of all."""

    mean: np.ndarray  # these add up to 1
    variance: np.ndarray  # of the weights; for counts, only what a multinomial does not explain


def _even(size: int) -> Shares:
    """With nothing to go by, every split is equally likely."""
    return Shares(np.full(size, 1 / size), np.full(size, 1 / size**2))


class ForecastShares:
    """From the base forecasts: each child weighs as much as its mean, and varies as it does."""

    def __init__(
        self, nesting: Nesting, mean: np.ndarray, variance: np.ndarray, nonnegative: bool
    ) -> None:
        self.mean, self.variance, self.nonnegative = mean.copy(), variance.copy(), nonnegative
        for upper, children in nesting.forests[0].children.items():
            if np.isnan(mean[upper]):
                self.mean[upper] = self.mean[children].sum()
                self.variance[upper] = self.variance[children].sum()

    def of(self, children: list[int], counts: bool) -> Shares:
        mean, variance = self.mean[children], self.variance[children]
        if counts or self.nonnegative:
            mean = np.maximum(mean, 0.0)
        if counts:
            variance = np.maximum(variance - mean, 0.0)
        total = mean.sum()
        return Shares(mean / total, variance / total**2) if total else _even(mean.size)


class HistoricalShares:
    """From the bottoms' past actuals, time × bottom. `groups` holds each kept series' bottoms."""

    def __init__(
        self,
        nesting: Nesting,
        past: np.ndarray,
        groups: list[np.ndarray],
        mean_of_ratios: bool,
        nonnegative: bool,
    ) -> None:
        self.nonnegative, weight, filled = nonnegative, np.zeros(past.shape[1]), past.copy()
        for bottoms in groups:
            weight[bottoms], filled[:, bottoms] = _weigh(past[:, bottoms], mean_of_ratios)
        hierarchy = nesting.hierarchy
        self.weight, self.values = hierarchy.aggregate(weight), hierarchy.aggregate(filled)
        self.observed = hierarchy._count_members(~np.isnan(past)) > 0

    def of(self, children: list[int], counts: bool) -> Shares:
        weight, values = self.weight[children], self.values[:, children]
        if counts or self.nonnegative:
            weight = np.maximum(weight, 0.0)
        if not weight.sum():
            return _even(weight.size)
        share, total = weight / weight.sum(), values.sum(axis=1)
        seen = self.observed[:, children] & (total != 0)[:, None]
        n = seen.sum(axis=0)
        # The factor allows for the error in the estimated share, and for the fit to these times.
        squares = ((values - total[:, None] * share) ** 2 * seen).sum(axis=0)
        squares *= (n + 1) / np.maximum(n - 1, 1)
        scale = (total**2) @ seen
        if counts:  # take out the multinomial part, total · share · (1 − share)
            squares, scale = squares - share * (1 - share) * (total @ seen), scale - total @ seen
        # Dividing by the sum of the weights takes about `share` of a weight's variance away.
        scale = scale * np.where((share > 0) & (share < 1), 1 - share, 1.0)
        known = (n > 1) & (scale > 0)
        return Shares(share, np.divide(np.maximum(squares, 0), scale, out=share**2, where=known))


def _weigh(past: np.ndarray, mean_of_ratios: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each bottom's weight in its kept series, and the actuals with their gaps filled.

    A gap is filled with the bottom's mean, scaled as the others were at that time.
    """
    observed = ~np.isnan(past)
    weight = _means(past, observed)
    known, expected = np.where(observed, past, 0.0).sum(axis=1), observed @ weight
    level = np.divide(known, expected, out=np.zeros(known.size), where=expected != 0)
    filled = np.where(observed, past, level[:, None] * weight)
    if mean_of_ratios:
        total = filled.sum(axis=1, keepdims=True)
        weight = _means(filled / np.where(total == 0, 1.0, total), observed & (total != 0))
    return weight, filled


def _means(values: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Over time. A bottom with no value yet counts as the average of the others."""
    n = used.sum(axis=0)
    means = np.where(used, values, 0.0).sum(axis=0) / np.maximum(n, 1)
    return np.where(n > 0, means, means.sum() / max(np.count_nonzero(n), 1))
