"""The covariance of the base forecasts, as a diagonal plus a low-rank part."""

from typing import Any, NamedTuple

import numpy as np

_CHUNK_CELLS = 2**22
_WIDEST_SIBLING = 10  # times the upper's σ, so that two wild bottoms do not excuse each other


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


def standardise(given: np.ndarray) -> np.ndarray:
    """The correlations in a covariance matrix, and 0 for a series with no variance."""
    with np.errstate(invalid="ignore", divide="ignore"):
        inverse = np.where(given.diagonal() > 0, 1 / np.sqrt(given.diagonal()), 0.0)
    return np.nan_to_num(given) * inverse * inverse[:, None]


def factorise(given: np.ndarray) -> Correlation:
    values, vectors = np.linalg.eigh(standardise(given))
    kept = values > 1e-13 * values.size
    factors = np.ascontiguousarray(vectors[:, kept] * np.sqrt(values[kept]))
    explained = (given.diagonal() > 0).astype(np.float64)
    return Correlation(factors, explained, given.diagonal().copy(), 0.0, 0)


def widest_sigma(matrix: Any, sigma: np.ndarray) -> np.ndarray:
    """The largest σ that the other series allow each one. `sigma` is row × series.

    A sum's σ is at most the sum of its bottoms'. A bottom is an upper less its siblings, so the
    same holds for it. The bound is infinite where a σ that it needs is NaN, or where it is 0.
    """
    n_uppers, starts, weights = matrix.shape[0], matrix.indptr[:-1], np.abs(matrix.data)
    lengths, members = np.diff(matrix.indptr), n_uppers + matrix.indices
    widest = np.full(sigma.shape, np.inf)
    upper = np.repeat(sigma[:, :n_uppers], lengths, axis=1)
    terms = np.minimum(weights * sigma[:, members], _WIDEST_SIBLING * upper)
    siblings = np.repeat(np.add.reduceat(terms, starts, axis=1), lengths, axis=1) - terms
    through_upper = np.where(upper > 0, (upper + siblings) / weights, np.inf)
    cells = np.arange(len(sigma))[:, None] * sigma.shape[1] + members
    np.fmin.at(widest.reshape(-1), cells.ravel(), through_upper.ravel())
    sums = np.add.reduceat(weights * np.minimum(sigma, widest)[:, members], starts, axis=1)
    widest[:, :n_uppers] = np.where(sums > 0, sums, np.inf)
    return widest


# ---
# Filling the gaps in residuals, so that a young series keeps its correlations.
#
# Series are taken from the most complete to the least. Each is regressed on those before it, at the
# times that it has. Its column becomes the fit at all n times, plus what the fit leaves at its own
# m times, multiplied by √(n/m). The products of such columns are the maximum likelihood covariance
# for series that start late (Anderson 1957), and they are positive semi-definite whatever the gaps.


_MOST_PREDICTORS = 24  # principal components of the earlier series
_MOST_STAGES = 32  # with more numbers of gaps than this, series are filled in groups
_CHUNK = 2048  # series regressed at a time
_RIDGES = 10.0 ** np.arange(-8, 4.1, 0.5)  # relative to the predictors' largest sum of squares


def fill_gaps(residuals: np.ndarray) -> np.ndarray:
    """From time × series with NaN in the gaps, to residuals with the same mean squares and none.

    Times with no residual at all are dropped. A series with no residual at all stays NaN.
    """
    present = ~np.isnan(residuals)
    if not (times := present.any(axis=1)).all():
        residuals, present = residuals[times], present[times]
    n_times, n_present = len(residuals), present.sum(axis=0)
    if ((n_present == 0) | (n_present == n_times)).all():
        return residuals

    filled = np.where(present, residuals, 0.0)
    size = np.sqrt(np.einsum("ij,ij->j", filled, filled) / np.maximum(n_present, 1))
    filled /= np.where(size > 0, size, 1.0)
    # `observed` has the fit in the gaps, and is what later series are regressed on. `weighted`
    # has the same series in the form that is returned.
    observed = weighted = np.empty((n_times, 0))
    for stage in _stages(np.flatnonzero(size > 0), n_times - n_present):
        own = filled[:, stage]
        for start in range(0, stage.size if not present[:, stage].all() else 0, _CHUNK):
            part = slice(start, start + _CHUNK)
            known = present[:, stage[part]]
            coefficients = _regress(observed, own[:, part], known)
            fit = observed @ coefficients
            rest = (own[:, part] - fit) * known * np.sqrt(n_times / known.sum(axis=0))
            column = weighted @ coefficients + rest
            filled[:, stage[part]] = column
            own[:, part] = np.where(known, own[:, part], fit)
        observed, weighted = np.hstack([observed, own]), np.hstack([weighted, filled[:, stage]])
        if observed.shape[1] > _MOST_PREDICTORS:
            axes = _principal_axes(observed)
            observed, weighted = observed @ axes, weighted @ axes

    reached = np.sqrt(np.einsum("ij,ij->j", filled, filled) / n_times)
    filled *= np.where(n_present > 0, size / np.where(reached > 0, reached, 1.0), np.nan)
    return filled


def _stages(series: np.ndarray, n_gaps: np.ndarray) -> list[np.ndarray]:
    """The series in the groups that are filled together, the complete ones first."""
    if not series.size:
        return []
    series = series[np.argsort(n_gaps[series], kind="stable")]
    starts = np.flatnonzero(np.diff(n_gaps[series])) + 1
    return np.split(series, starts[:: 1 + starts.size // _MOST_STAGES])


def _principal_axes(values: np.ndarray) -> np.ndarray:
    """The leading right singular vectors, from the smaller of the two Gram matrices."""
    if values.shape[1] <= len(values):
        return np.linalg.eigh(values.T @ values)[1][:, -_MOST_PREDICTORS:]
    squares, vectors = np.linalg.eigh(values @ values.T)
    leading = np.flatnonzero(squares > 1e-12 * squares[-1])[-_MOST_PREDICTORS:]
    return values.T @ (vectors[:, leading] / np.sqrt(squares[leading]))


def _regress(predictors: np.ndarray, values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Ridge coefficients, predictor × series, each with the ridge of highest marginal likelihood.

    `values` is 0 where it is not `known`.
    """
    n_times, n_predictors = predictors.shape
    if not n_predictors:
        return np.empty((0, values.shape[1]))
    packed = np.ascontiguousarray(np.packbits(known, axis=0).T)
    _, first, pattern = np.unique(
        packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True
    )
    products = (predictors[:, :, None] * predictors[:, None, :]).reshape(n_times, -1)
    grams = (known[:, first].T @ products).reshape(-1, n_predictors, n_predictors)
    squares, axes = (part[pattern] for part in np.linalg.eigh(grams))
    squares = np.maximum(squares, 0.0)
    moments = np.einsum("sp,spk->sk", values.T @ predictors, axes)

    ridges = _RIDGES * (predictors**2).sum(axis=0).max()
    inflated = squares[:, None, :] + ridges[:, None]  # series × ridge × axis
    total = np.einsum("ij,ij->j", values, values)[:, None]
    left = np.maximum(total - (moments[:, None, :] ** 2 / inflated).sum(axis=2), 1e-12 * total)
    deviance = known.sum(axis=0)[:, None] * np.log(left)
    deviance += np.log(inflated / ridges[:, None]).sum(axis=2)
    # A ridge must earn its freedom, so that among near ties the strongest wins.
    good = deviance <= deviance.min(axis=1, keepdims=True) + 1e-3
    ridge = np.where(good, ridges, 0.0).max(axis=1)
    return np.einsum("spk,sk->ps", axes, moments / (squares + ridge[:, None]))
