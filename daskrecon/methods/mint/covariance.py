"""The covariance of the base forecasts, as a diagonal plus a low-rank part."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from daskrecon.methods.method import FROM_RESIDUALS, CovarianceMethod
from daskrecon.methods.mint.gaps import fill_gaps

_CHUNK_CELLS = 2**22


class Covariance(NamedTuple):
    """Σ = diag(own) + L Lᵀ with L = diag(scale) · factors, kept apart so that rows share it."""

    own: np.ndarray
    scale: np.ndarray
    factors: np.ndarray  # series × rank
    variance: np.ndarray  # the diagonal of Σ

    @classmethod
    def independent(cls, variance: np.ndarray) -> "Covariance":
        return cls(variance, np.zeros(variance.size), np.empty((variance.size, 0)), variance)

    def loadings(self, matrix: Any) -> np.ndarray:
        """matrix · L, for a dense or a sparse matrix."""
        return (matrix * self.scale) @ self.factors

    def common(self, columns: np.ndarray) -> np.ndarray:
        """L · columns."""
        return self.scale[:, None] * (self.factors @ columns)

    def dense(self) -> np.ndarray:
        loadings = self.scale[:, None] * self.factors
        return np.diag(self.own) + loadings @ loadings.T

    def within(self, series: np.ndarray, variance: np.ndarray) -> "Covariance":
        """At the places `series` among more, which are independent and have this variance."""
        factors = np.zeros((variance.size, self.factors.shape[1]))
        whole = Covariance(variance.copy(), np.zeros(variance.size), factors, variance.copy())
        for field, values in zip(whole, self, strict=True):
            field[series] = values
        return whole

    def only(self, kept: np.ndarray) -> "Covariance":
        """With no variance where `kept` is false."""
        own, scale, variance = (
            np.where(kept, a, 0.0) for a in (self.own, self.scale, self.variance)
        )
        return Covariance(own, scale, self.factors, variance)


class Correlation(NamedTuple):
    """Residuals in the form that Σ needs. `factors` is 0 for a series without any."""

    factors: np.ndarray
    explained: np.ndarray  # the squared length of each row, which is 1 or 0
    mean_square: np.ndarray  # NaN for a series without residuals
    shrinkage: float
    n_times: int


def correlation(residuals: np.ndarray) -> Correlation:
    """From time × series, with NaN in the gaps."""
    scaled = fill_gaps(residuals).T.copy()
    n_times = scaled.shape[1]
    with np.errstate(invalid="ignore", divide="ignore"):
        mean_square = np.einsum("ij,ij->i", scaled, scaled) / n_times
        scaled[np.isnan(mean_square)] = 0.0
        scaled *= np.where(mean_square > 0, 1 / np.sqrt(mean_square * n_times), 0.0)[:, None]
    explained = np.einsum("ij,ij->i", scaled, scaled)
    shrinkage = _shrinkage(scaled, explained)
    if n_times > scaled.shape[0]:  # the same products, from fewer columns
        scaled = np.asarray(np.linalg.qr(scaled.T, mode="r")).T.copy()
    return Correlation(scaled, explained, mean_square, shrinkage, n_times)


def _shrinkage(scaled: np.ndarray, explained: np.ndarray) -> float:
    """Schäfer and Strimmer's λ, without the series × series matrix. Here r = scaled · scaledᵀ."""
    n_series, n_times = scaled.shape
    if n_times < 2 or np.count_nonzero(explained) < 2:
        return 1.0
    gram = scaled @ scaled.T if n_series <= n_times else scaled.T @ scaled
    squared_correlations = np.vdot(gram, gram) - explained @ explained
    by_time, fourth_powers = np.zeros(n_times), 0.0
    for part in np.array_split(scaled, 1 + scaled.size // _CHUNK_CELLS):
        squares = part * part
        by_time += squares.sum(axis=0)
        fourth_powers += np.vdot(squares, squares)
    mean_products = n_times * (by_time @ by_time - fourth_powers)
    if squared_correlations <= 1e-14 * n_series:
        return 1.0
    noise = (mean_products - squared_correlations) / (n_times - 1)
    return float(np.clip(noise / squared_correlations, 0.0, 1.0))


@dataclass
class CovarianceSource:
    """Residuals, or a given covariance. Rows that share one also share the work on it."""

    residuals: np.ndarray | None  # time × column
    columns: np.ndarray  # the series of each, ascending
    given: np.ndarray | None  # series × series, NaN for a series that it leaves out
    fewest_times: int  # with fewer, the forecasts are taken as independent

    @cached_property
    def _known(self) -> dict[tuple[bool, bytes], Correlation]:
        return {}

    def covariance(
        self,
        method: CovarianceMethod,
        variance: np.ndarray,
        series: np.ndarray | None = None,
        held: np.ndarray | None = None,
    ) -> tuple[Covariance, float]:
        """Σ among `series` (or all), whose own variances are given, and its residual times.

        The series that are `held` keep their own variance whatever the method's `scale`. By
        default those are the ones with none, so that a pinned forecast stays pinned.
        """
        choice = method.covariance or ("independent" if self.residuals is None else "shrink")
        if choice != "given" and choice not in FROM_RESIDUALS:
            return Covariance.independent(variance), np.nan
        found = self._correlation(
            choice == "given", np.arange(variance.size) if series is None else series
        )
        if choice != "given" and found.n_times < self.fewest_times:
            return Covariance.independent(variance), found.n_times
        known = ~np.isnan(found.mean_square) & ~(variance == 0 if held is None else held)
        if choice == "given" or method.scale == "residuals":
            variance = np.where(known, found.mean_square, variance)
        shrinkage = {"shrink": found.shrinkage, "diagonal": 1.0}.get(choice, 0.0)
        n_times = np.nan if choice == "given" else found.n_times
        if shrinkage == 1:
            return Covariance.independent(variance), n_times
        rest = 1 - (1 - shrinkage) * found.explained
        own = variance * np.where(rest > 1e-12, rest, 0.0)
        return Covariance(
            own, np.sqrt((1 - shrinkage) * variance), found.factors, variance
        ), n_times

    def _correlation(self, given: bool, series: np.ndarray) -> Correlation:
        key = given, series.tobytes()
        if key not in self._known:
            self._known[key] = self._from_given(series) if given else self._from_residuals(series)
        return self._known[key]

    def _from_given(self, series: np.ndarray) -> Correlation:
        assert self.given is not None
        return _factorise(self.given[np.ix_(series, series)])

    def _from_residuals(self, series: np.ndarray) -> Correlation:
        assert self.residuals is not None
        if np.array_equal(series, self.columns):
            return correlation(self.residuals)
        has_column = np.isin(series, self.columns)
        found = correlation(self.residuals[:, self.columns.searchsorted(series[has_column])])
        factors = np.zeros((series.size, found.factors.shape[1]))
        padded = (factors, np.zeros(series.size), np.full(series.size, np.nan))
        for whole, part in zip(padded, found, strict=False):
            whole[has_column] = part
        return Correlation(*padded, found.shrinkage, found.n_times)


def standardise(given: np.ndarray) -> np.ndarray:
    """The correlations in a covariance matrix, and 0 for a series with no variance."""
    with np.errstate(invalid="ignore", divide="ignore"):
        inverse = np.where(given.diagonal() > 0, 1 / np.sqrt(given.diagonal()), 0.0)
    return np.nan_to_num(given) * inverse * inverse[:, None]


def _factorise(given: np.ndarray) -> Correlation:
    values, vectors = np.linalg.eigh(standardise(given))
    kept = values > 1e-13 * values.size
    factors = np.ascontiguousarray(vectors[:, kept] * np.sqrt(values[kept]))
    explained = (given.diagonal() > 0).astype(np.float64)
    return Correlation(factors, explained, given.diagonal().copy(), 0.0, 0)
