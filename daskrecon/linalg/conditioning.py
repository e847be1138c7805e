"""Conditioning a Gaussian on C y = 0, with C = [I, −A]: the mean ŷ − K C ŷ, K = Σ Cᵀ (C Σ Cᵀ)⁺.

No series × series matrix is formed.
"""

from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from daskrecon.distributions.continuous import LOG_ROOT_TWO_PI
from daskrecon.distributions.forecasts import Forecasts
from daskrecon.distributions.random import Key, fill_normal
from daskrecon.distributions.transforms import floored_gaussians
from daskrecon.linalg.covariance import Covariance
from daskrecon.linalg.ldl import Pattern, combine
from daskrecon.linalg.sparse import UNINFORMED, SparseGain, column_chunks

MOST_DENSE_UPPERS = 400
ADDS_UP = 1e-6  # the gap that a mean may keep, in standard deviations of the gap
_ROUNDING = 1e-11  # and relative to the sum
_DENSE_CELLS = 100_000  # under this, scipy.sparse costs more than it saves
_SINGULAR = 1e-12
_CHUNK_CELLS = 2**22


class Gain(Protocol):
    log_det: float  # of C Σ Cᵀ, and NaN if that is singular

    def move(self, values: np.ndarray) -> None:
        """Subtract K C · values from `values`, which is series × column in C order."""

    def variance(self) -> np.ndarray:
        """Each series' variance afterwards."""

    def distance(self, mean: np.ndarray) -> float:
        """δᵀ (C Σ Cᵀ)⁺ δ, for δ = C · mean."""


class Constraints:
    """An aggregating matrix over all series, in the form that is quickest at its size."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.n_uppers, n_bottoms = matrix.shape
        self.n_series = self.n_uppers + n_bottoms
        self.matrix = matrix
        padding = sparse.csr_array((self.n_uppers, self.n_uppers))
        self.sums: Any = sparse.hstack([padding, matrix], format="csr")
        self.itself: Any = sparse.eye_array(self.n_uppers, self.n_series, format="csr")
        if self.n_uppers * self.n_series <= _DENSE_CELLS:
            self.sums, self.itself = self.sums.toarray(), self.itself.toarray()
        self.gaps = self.itself - self.sums
        self.magnitudes, self.squares = abs(self.gaps), self.gaps**2

    @cached_property
    def pattern(self) -> Pattern:
        return Pattern(sparse.csr_array(self.gaps))

    def aggregate(self, values: np.ndarray) -> np.ndarray:
        """Overwrite the uppers along the first axis with the sums of the bottoms."""
        values[: self.n_uppers] = self.sums @ values
        return values


class Conditioned:
    """The reconciled Gaussian. An upper whose mean is NaN adds no constraint.

    With `weights`, K comes from that matrix W in place of Σ, and the covariance is M Σ Mᵀ with
    M = I − K C. W is either diagonal, as Σ then is, or Σ with some series' rows and columns at 0.
    """

    def __init__(
        self,
        sums: Constraints,
        mean: np.ndarray,
        covariance: Covariance,
        weights: Covariance | None = None,
    ) -> None:
        present = ~np.isnan(mean)
        self.sums, self.prior = sums, covariance.only(present)
        self.base_mean = np.where(present, mean, 0.0)
        self.informed = present[: sums.n_uppers]
        self.projected = weights is not None and bool(self.informed.any())
        self.weights = weights.only(present) if weights and self.projected else self.prior
        self.held = present & (self.weights.variance == 0)  # the series that cannot move

        self.gain: Gain
        diagonal_projection = self.projected and not self.weights.factors.size
        if diagonal_projection or self.informed.sum() > MOST_DENSE_UPPERS:
            self.gain = SparseGain(sums.pattern, self.weights, ~self.informed)
        else:
            self.gain = DenseGain(sums, self.informed, self.weights)

        moved = self._moved(self.base_mean[:, None].copy())[:, 0]
        self.adds_up = self.closes_gaps(moved)
        self.mean = sums.aggregate(moved)
        self.mean[self.held] = mean[self.held]  # to the last bit

    def closes_gaps(self, values: np.ndarray) -> bool:
        """Whether the uppers that have a forecast are the sums of the bottoms, up to rounding."""
        sums = self.sums
        size = sums.magnitudes @ np.abs(self.base_mean)
        allowed = _ROUNDING * (size.max() if self.projected else size)
        allowed += ADDS_UP * np.sqrt(sums.squares @ self.prior.variance)
        return bool((np.abs(sums.gaps @ values) <= allowed)[self.informed].all())

    def _moved(self, values: np.ndarray) -> np.ndarray:
        self.gain.move(values)
        return values

    @cached_property
    def variance(self) -> np.ndarray:
        if not self.projected:
            variance = self.gain.variance()
        elif self.weights.factors.size:
            variance = self.gain.variance() + self._spread_of_held()
        else:
            assert isinstance(self.gain, SparseGain)
            variance = self.gain.variance_of_independent(self.prior.variance)
        return np.where(self.held, self.prior.variance, np.maximum(variance, 0.0))

    def _spread_of_held(self) -> np.ndarray:
        """The diagonal of M (Σ − W) Mᵀ, where W is Σ without the held series."""
        prior, n_series = self.prior, self.sums.n_series

        def squares(columns: np.ndarray) -> np.ndarray:
            moved = self.sums.aggregate(self._moved(np.ascontiguousarray(columns)))
            return np.einsum("ij,ij->i", moved, moved)

        spread = np.zeros(n_series)
        for part in column_chunks(n_series, prior.factors.shape[1]):
            spread += squares(prior.scale[:, None] * prior.factors[:, part])
            spread -= squares(self.weights.scale[:, None] * prior.factors[:, part])
        held = np.flatnonzero(self.held & (prior.own > 0))
        for part in column_chunks(n_series, held.size):
            columns = np.zeros((n_series, held[part].size))
            columns[held[part], np.arange(held[part].size)] = np.sqrt(prior.own[held[part]])
            spread += squares(columns)
        return spread

    @property
    def distance(self) -> float:
        """δᵀ (C Σ Cᵀ)⁺ δ, for the gaps δ = C ŷ."""
        return self.gain.distance(self.base_mean)

    @property
    def log_coherence(self) -> float:
        """The log density of the gaps at 0. NaN if they have none, and for a projection."""
        if self.projected:
            return np.nan
        return -(self.distance + self.gain.log_det) / 2 - self.informed.sum() * LOG_ROOT_TWO_PI

    def draw(self, key: Key, size: int) -> np.ndarray:
        """Bottom × draw: draws from the base forecasts, each moved as the mean was."""
        draws = self.errors(key, size)[self.sums.n_uppers :]
        draws += self.mean[self.sums.n_uppers :, None]
        return draws

    def errors(self, key: Key, size: int) -> np.ndarray:
        """Series × draw, less the mean. Of the uppers, only those with a forecast are valid."""
        return self._moved(self.base_errors(key, size))

    def base_errors(self, key: Key, size: int) -> np.ndarray:
        """Series × draw, from the covariance that was given."""
        prior = self.prior
        noise = np.empty((self.sums.n_series + prior.factors.shape[1], size))
        fill_normal(key, 0.0, 1.0, noise.reshape(-1))
        draws, common = noise[: self.sums.n_series], noise[self.sums.n_series :]
        draws *= np.sqrt(prior.own)[:, None]
        if common.size:
            draws += prior.common(common)
        return draws

    def covariance(self) -> np.ndarray:
        prior = self.prior
        root = np.hstack([np.diag(np.sqrt(prior.own)), prior.scale[:, None] * prior.factors])
        moved = self.sums.aggregate(self._moved(root))
        return moved @ moved.T


def whiten(covariance: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """W with W Wᵀ a generalised inverse, the directions of no variance, and log det (or NaN).

    `size` is the scale of each variance, against which it is judged to be 0.
    """
    unit = 1 / np.sqrt(np.where(size > 0, size, 1.0))
    values, vectors = np.linalg.eigh(covariance * unit * unit[:, None])
    vectors = vectors * unit[:, None]
    kept = values > _SINGULAR
    log_det = np.log(values).sum() - 2 * np.log(unit).sum() if kept.all() else np.nan
    return vectors[:, kept] / np.sqrt(values[kept]), vectors[:, ~kept], float(log_det)


class DenseGain:
    """For few uppers: C Σ Cᵀ is inverted whole, singular or not."""

    def __init__(self, sums: Constraints, informed: np.ndarray, prior: Covariance) -> None:
        constraints = sums.gaps if informed.all() else sums.gaps[np.flatnonzero(informed)]
        self.sums, self.informed, self.constraints, self.prior = sums, informed, constraints, prior
        self.crossed = (constraints * prior.own).T  # D Cᵀ
        self.loadings = prior.loadings(constraints)
        own = constraints @ self.crossed
        gram = (own.toarray() if sparse.issparse(own) else own) + self.loadings @ self.loadings.T
        # Residuals that add up cancel in a gap's variance, so its terms set the scale.
        size = (sums.squares @ prior.variance)[informed]
        self.whitener, _, self.log_det = whiten(gram, np.maximum(size, gram.diagonal()))

    def move(self, values: np.ndarray) -> None:
        solved = self.whitener @ (self.whitener.T @ (self.constraints @ values))
        shift = self.crossed @ solved
        if self.loadings.size:
            shift += self.prior.common(self.loadings.T @ solved)
        values -= shift

    def variance(self) -> np.ndarray:
        prior, sums, n_uppers = self.prior, self.sums, self.sums.n_uppers
        common = self.loadings.T @ self.whitener
        variance = prior.variance.copy()
        crossed = self.crossed.tocsr() if sparse.issparse(self.crossed) else self.crossed
        step = _CHUNK_CELLS // max(self.whitener.shape[1], 1)
        for start in range(n_uppers, variance.size, step):
            part = slice(start, start + step)
            told = crossed[part] @ self.whitener
            told += prior.scale[part, None] * (prior.factors[part] @ common)
            variance[part] -= np.einsum("ij,ij->i", told, told)

        # An upper equals the sum of its bottoms afterwards. Whichever of the two had less variance
        # beforehand loses fewer digits.
        of_sums = sums.sums**2 @ prior.own + (prior.loadings(sums.sums) ** 2).sum(axis=1)
        direct = (self.informed & (prior.variance[:n_uppers] <= of_sums))[:, None]
        targets = sums.itself * direct + sums.sums * ~direct
        loadings = prior.loadings(targets)
        told = (targets @ crossed) @ self.whitener + loadings @ common
        before = targets**2 @ prior.own + np.einsum("ij,ij->i", loadings, loadings)
        variance[:n_uppers] = before - np.einsum("ij,ij->i", told, told)
        return variance

    def distance(self, mean: np.ndarray) -> float:
        whitened = self.whitener.T @ (self.constraints @ mean)
        return float(whitened @ whitened)


# ---
# MinT whose means cannot be negative (Wickramasuriya, Turlach and Hyndman 2020).
#
# The mean minimises (ŷ − S b)ᵀ W⁻¹ (ŷ − S b) over b ≥ 0, by block principal pivoting (Júdice and
# Pires 1994). Each series is then max(0, X), with X normal. X keeps the reconciled standard
# deviation, and is placed so that max(0, X) has that mean.


_RIDGE = 1e-9  # the least share of a variance that is a series' own, so that W has an inverse
_PIN = 1e-11  # the variance of a held upper, relative to its bottoms' sum
_PATIENCE = 10  # full exchanges that may bring no progress, before single ones take over
_MOST_RESCALINGS = 200


class NonNegative:
    """A reconciled Gaussian that adds up, with a floor at 0. No weight of a sum is negative."""

    def __init__(self, found: Conditioned) -> None:
        self.found, self.mean, self.adds_up = found, found.mean, True
        if (found.mean < 0).any():
            pattern, uppers = found.sums.pattern, found.sums.pattern.order
            is_bottom = np.arange(found.held.size) >= found.sums.n_uppers
            informed = found.informed[uppers]
            problem = LeastSquares(pattern, uppers, found.base_mean, found.weights, informed)
            values = np.maximum(problem.minimise(is_bottom & ~found.held, found.mean < 0), 0.0)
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


class LeastSquares:
    """With y = ŷ + L f + ε and W = L Lᵀ + D: minimise |f|² + εᵀ D⁻¹ ε, subject to C y = 0.

    `uppers` has the upper of each constraint, and `informed` says whether it has a forecast.
    """

    def __init__(
        self,
        pattern: Pattern,
        uppers: np.ndarray,
        mean: np.ndarray,
        weights: Covariance,
        informed: np.ndarray | bool = True,
    ) -> None:
        self.pattern, self.mean, self.base, self.weights = pattern, mean, mean.copy(), weights
        self.own = np.maximum(weights.own, _RIDGE * weights.variance)
        size = pattern.squares @ weights.variance
        least = np.where(size > 0, size, 1.0) * np.where(informed, _PIN, UNINFORMED)
        self.own[uppers] = np.maximum(self.own[uppers], least)
        self.pins = uppers[(weights.variance[uppers] == 0) & informed]
        self.factors = np.ascontiguousarray(weights.factors)

    def minimise(self, movable: np.ndarray, negative: np.ndarray) -> np.ndarray:
        """Every series' value. They do not add up if pins leave no room, and NaN is no answer.

        The `movable` bottoms may not end below 0. Those that are `negative` start at 0.
        """
        at_zero, fewest, patience = movable & negative, np.inf, _PATIENCE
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
        if self.pins.size:  # aim off by what the pins gave way
            self.base[self.pins] += (self.mean - values)[self.pins]
            values = self._solve(at_zero)
        values[at_zero], values[self.pins] = 0.0, self.mean[self.pins]
        return np.where(movable, np.maximum(values, 0.0), values)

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
