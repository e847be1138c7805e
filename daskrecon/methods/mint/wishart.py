"""The inverse Wishart distribution of Σ that `student_t` uses, with no series × series matrix.

Its prior mean Σ₀ is the shrunk covariance of a naive forecast's errors. The prior's weight ν is
the one that best predicts each of the T residuals e from the others.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from daskrecon.methods.mint.covariance import Covariance, correlation
from daskrecon.methods.mint.gaps import fill_gaps

_EPSILON = 1e-4  # how far the residuals' products are shrunk to their diagonal
_LEAST_SHRINKAGE = 1e-8  # so that Σ₀ has an inverse even where the history adds up
_GRID = 33
_REFINEMENTS = 6  # each narrows the search 16 times


class Posterior(NamedTuple):
    freedom: float  # ν + T
    scale: Covariance  # Ψ′
    n_times: int  # T


def fit_posterior(
    residuals: np.ndarray, history: np.ndarray, season: int, own_variance: np.ndarray
) -> Posterior:
    """Ψ′ = (ν − n − 1) Σ₀ + (1 − ε) EᵀE + ε diag(EᵀE), from time × series with gaps.

    Where a series has no history or no residuals, each stands in for the other. With neither, its
    `own_variance` does.
    """
    errors = fill_gaps(residuals)
    n_times, n_series = errors.shape
    squares = np.einsum("ij,ij->j", errors, errors) if n_times else np.full(n_series, np.nan)
    has_errors = ~np.isnan(squares)
    errors = np.where(has_errors, errors, 0.0)

    naive = correlation(naive_errors(history, season))
    stand_in = np.where(has_errors, squares / max(n_times, 1), own_variance)
    variance = np.where(naive.mean_square > 0, naive.mean_square, stand_in)
    common = 1 - max(naive.shrinkage, _LEAST_SHRINKAGE)
    own = variance * (1 - common * naive.explained)
    loadings = np.sqrt(common * variance)[:, None] * naive.factors

    judged = has_errors & (variance > 0)
    weight = _best_weight(errors[:, judged], own[judged], loadings[judged], n_series)
    own = weight * own + np.where(has_errors, _EPSILON * squares, n_times * variance)
    if n_times > n_series:  # the same products, from fewer columns
        errors = np.asarray(np.linalg.qr(errors, mode="r"))
    factors = np.hstack([np.sqrt(weight) * loadings, np.sqrt(1 - _EPSILON) * errors.T])
    total = own + np.einsum("ij,ij->i", factors, factors)
    scale = Covariance(own, np.ones(n_series), factors, total)
    return Posterior(weight + n_series + 1 + n_times, scale, n_times)


def naive_errors(history: np.ndarray, season: int) -> np.ndarray:
    """Each series' differences, at lag `season` if those are smaller than at lag 1."""
    steps = np.diff(history, axis=0)
    if not 1 < season < len(history):
        return steps
    seasonal, recent = history[season:] - history[:-season], steps[season - 1 :]
    is_seasonal = np.nansum(seasonal**2 - recent**2, axis=0) < 0
    return np.where(is_seasonal, seasonal, recent) if is_seasonal.any() else steps


def _best_weight(errors: np.ndarray, own: np.ndarray, loadings: np.ndarray, n_series: int) -> float:
    """c = ν − n − 1 with the highest leave-one-out likelihood, without its lowest tenth.

    Σ₀ is diag(own) + loadings · loadingsᵀ. If the residuals, whitened by Σ₀, are U diag(√s) Vᵀ,
    then ln|Ψ| = n ln c + Σ ln(1 + s/c) + a constant, and e_tᵀ Ψ⁻¹ e_t = Σ U_t² s/(c + s).
    """
    n_times, n_judged = errors.shape
    low, high = 1.0, max(5.0 * n_series, n_times) - n_series - 1
    if not errors.size:
        return low
    unit = 1 / np.sqrt(own)
    axes, strengths, _ = np.linalg.svd(loadings * unit[:, None], full_matrices=False)
    whitened = errors * unit
    whitened += (whitened @ axes * (1 / np.sqrt(1 + strengths**2) - 1)) @ axes.T
    left, roots, _ = np.linalg.svd(whitened, full_matrices=False)
    shares, s = left**2, roots[:, None] ** 2
    outside = np.maximum(1 - shares.sum(axis=1, keepdims=True), 0.0)

    def likelihood(c: np.ndarray) -> np.ndarray:
        freedom = c + n_judged + 1 + n_times  # the other series are integrated out
        log_det = n_judged * np.log(c) + np.log1p(s / c).sum(axis=0)
        each = gammaln(freedom / 2) - gammaln((freedom - n_judged) / 2) - log_det / 2
        each = each + (freedom - 1) / 2 * np.log(outside + shares @ (c / (c + s)))
        return np.sort(each, axis=0)[n_times // 10 :].sum(axis=0)

    # Dropping terms leaves kinks, so a grid is safer than a search that follows the slope.
    for _ in range(_REFINEMENTS):
        grid = np.geomspace(low, high, _GRID)
        best = int(likelihood(grid).argmax())
        low, high = grid[max(best - 1, 0)], grid[min(best + 1, _GRID - 1)]
    return float(grid[best])
