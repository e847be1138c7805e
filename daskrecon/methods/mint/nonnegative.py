"""MinT whose means cannot be negative (Wickramasuriya, Turlach and Hyndman 2020).

The mean minimises (ŷ − S b)ᵀ W⁻¹ (ŷ − S b) over b ≥ 0, by block principal pivoting (Júdice and
Pires 1994). Each series is then max(0, X), with X normal. X keeps the reconciled standard
deviation, and is placed so that max(0, X) has that mean.
"""

from functools import cached_property

import numpy as np

from daskrecon.distributions.forecasts import Forecasts
from daskrecon.distributions.nonnegative import floored_gaussians
from daskrecon.distributions.random import Key
from daskrecon.methods.mint.conditioning import Conditioned
from daskrecon.methods.mint.ldl import combine
from daskrecon.methods.mint.sparse import UNINFORMED

_RIDGE = 1e-9  # the least share of a variance that is a series' own, so that W has an inverse
_PIN = 1e-11  # the variance of a held upper, relative to its bottoms' sum
_ROUNDING = 1e-11
_PATIENCE = 10  # full exchanges that may bring no progress, before single ones take over
_MOST_RESCALINGS = 200


class NonNegative:
    """A reconciled Gaussian that adds up, with a floor at 0. No weight of a sum is negative."""

    def __init__(self, found: Conditioned) -> None:
        self.found, self.mean, self.adds_up = found, found.mean, True
        if (found.mean < 0).any():
            values = _LeastSquares(found).minimise()
            self.adds_up = found.closes_gaps(values)
            self.mean = found.sums.aggregate(values)
            self.mean[found.held] = found.mean[found.held]

    @cached_property
    def marginals(self) -> Forecasts:
        """As one row."""
        return floored_gaussians(self.mean, np.sqrt(self.found.variance))

    def draw(self, key: Key, size: int) -> np.ndarray:
        """Bottom × draw."""
        found, n_uppers = self.found, self.found.sums.n_uppers
        values = found.errors(key, size)
        values *= self.marginals.b.T > 0
        values += self.marginals.a.T
        np.maximum(values, 0.0, out=values)
        if (held := np.flatnonzero(found.held[:n_uppers])).size:
            self._rescale(values[n_uppers:], held, values[held])
        return values[n_uppers:]

    def _rescale(self, draws: np.ndarray, uppers: np.ndarray, totals: np.ndarray) -> None:
        """The floor changed the sums of pinned or kept uppers, so scale their bottoms back."""
        found, bottoms = self.found, slice(self.found.sums.n_uppers, None)
        sums, free = found.sums.matrix[uppers], ~found.held[bottoms]
        left = np.maximum(totals - sums[:, ~free] @ draws[~free], 0.0)
        sums = sums[:, free]
        above = sums.T.astype(bool).astype(np.float64)
        n_above = np.maximum(above.sum(axis=1), 1)[:, None]
        # Bottoms that all fell to 0 share their total in proportion to their means.
        parts = draws[free] + 1e-13 * self.mean[bottoms][free, None]
        for _ in range(_MOST_RESCALINGS):
            reached = sums @ parts
            ratio = np.divide(left, reached, out=np.ones(left.shape), where=reached > 0)
            if np.abs(ratio - 1).max() < 1e-12:
                break
            with np.errstate(divide="ignore"):
                parts *= np.exp(above @ np.log(ratio) / n_above)
        draws[free] = parts


class _LeastSquares:
    """With y = ŷ + L f + ε and W = L Lᵀ + D: minimise |f|² + εᵀ D⁻¹ ε, subject to C y = 0."""

    def __init__(self, found: Conditioned) -> None:
        self.found, self.pattern, weights = found, found.sums.pattern, found.weights
        self.base, self.weights = found.base_mean.copy(), weights
        self.own = np.maximum(weights.own, _RIDGE * weights.variance)
        size = found.sums.squares @ weights.variance
        least = np.where(size > 0, size, 1.0) * np.where(found.informed, _PIN, UNINFORMED)
        uppers = slice(found.sums.n_uppers)
        self.own[uppers] = np.maximum(self.own[uppers], least)
        self.factors = np.ascontiguousarray(weights.factors)

    def minimise(self) -> np.ndarray:
        """Every series' value. They do not add up if pins leave no room, and NaN is no answer."""
        found, n_uppers = self.found, self.found.sums.n_uppers
        movable = ~found.held & (np.arange(found.held.size) >= n_uppers)
        at_zero, fewest, patience = movable & (found.mean < 0), np.inf, _PATIENCE
        for _ in range(1000 + 10 * movable.size):
            values = self._solve(at_zero)
            slack = _ROUNDING * (np.abs(self.base) + np.abs(values - self.base))
            wrong = np.flatnonzero(movable & np.where(at_zero, values > 0, values < -slack))
            if not wrong.size:
                break
            patience = _PATIENCE if wrong.size < fewest else patience - 1
            fewest = min(fewest, wrong.size)
            at_zero[wrong if patience >= 0 else wrong[-1]] ^= True
        else:
            return np.full(movable.size, np.nan)
        if found.held[:n_uppers].any():  # aim off by what the pins gave way
            self.base[found.held] += (found.base_mean - values)[found.held]
            values = self._solve(at_zero)
        values[at_zero], values[found.held] = 0.0, found.base_mean[found.held]
        return np.maximum(values, 0.0)

    def _solve(self, at_zero: np.ndarray) -> np.ndarray:
        """The best y with some bottoms held at 0. For those, it gives −D × their multipliers."""
        free, scale, by_row = ~at_zero, self.weights.scale, self.pattern.by_row
        factor = self.pattern.factorise(self.own * free)

        def gaps_of(columns: np.ndarray, weight: np.ndarray) -> np.ndarray:
            gaps = np.empty((by_row.target.size, columns.shape[1]))
            weighted = by_row._replace(weight=by_row.weight * weight[by_row.column])
            combine(weighted, columns, gaps, False)
            return gaps

        values = self.base[:, None].copy()
        if self.factors.size:
            loadings = gaps_of(self.factors, scale * free)
            solved = loadings.copy()
            factor.solve(solved)
            unit = 1 / np.sqrt(self.own[at_zero, None])
            seen = self.factors[at_zero] * (scale[at_zero, None] * unit)
            precision = np.eye(seen.shape[1]) + seen.T @ seen + loadings.T @ solved
            pull = seen.T @ (values[at_zero] * unit) + solved.T @ gaps_of(values, free)
            values -= self.weights.common(np.linalg.solve(precision, pull))
        multipliers = gaps_of(values, free)
        factor.solve(multipliers)
        return values[:, 0] - self.own * (self.pattern.constraints.T @ multipliers[:, 0])
