"""t-Rec: MinT with an uncertain covariance (Carrara, Corani, Azzimonti and Zambon 2025).

Σ has an inverse Wishart prior, and the residuals update it to ν′ and Ψ′. With δ = C ŷ,
Q = C Ψ′ Cᵀ and K = Ψ′ Cᵀ Q⁻¹, the result is multivariate t. It has d = ν′ − n_b + 1 degrees of
freedom, the location ŷ − K δ, and the scale (1 + δᵀ Q⁻¹ δ)/d × (Ψ′ − K C Ψ′).
"""

from __future__ import annotations

import math
from typing import ClassVar, NamedTuple

import numpy as np
from pydantic import Field
from scipy.special import betaln, gammaincinv, gammaln, stdtr, stdtrit

from daskrecon.core.flags import Status
from daskrecon.core.options import Whole
from daskrecon.distributions.random import Key, child_key, fill_uniform
from daskrecon.linalg.conditioning import Conditioned, Constraints
from daskrecon.linalg.covariance import Covariance, correlation, fill_gaps
from daskrecon.methods.batch import Batch, MethodContext
from daskrecon.methods.gaussian import low_rank_seconds, record_conditioned, weights_without_spread
from daskrecon.methods.method import Method
from daskrecon.scores.marginals import CRPS, PIT, QUANTILES, VARIANCE, Marginals, record_gaussians
from daskrecon.scores.record import LOG_COHERENCE, N_RESIDUALS, STATUS, Record
from daskrecon.scores.sink import add_bottom_draws, needed_tiles


class StudentT(Method):
    season: Whole = Field(default=1, ge=1)

    why_too_narrow = (
        "Its spread comes from the residuals, and not from the forecasts. Residuals of a fit are "
        "smaller than errors further ahead, which `residuals: past_errors` gives."
    )
    colour = "#882255"
    takes_weights = True
    requires_residuals = True
    uses_residuals: ClassVar[bool] = True
    uses_past_actuals: ClassVar[bool] = True

    def check(self, context: MethodContext) -> None:
        context.refuse_joint(self)

    def seconds(self, context: MethodContext) -> float:
        n_series, covered = context.nesting.n_series, context.n_with_residuals
        rank = min(context.n_residuals, covered)
        fitting = n_series * (2e-7 * context.n_residuals + 5e-10 * rank**2)
        return 4e-3 + fitting + low_rank_seconds(context, 2 * rank, covered)

    def run(self, batch: Batch, keys: np.ndarray, record: Record) -> None:
        sums, (means, variances) = Constraints(batch.nesting.matrix), batch.moments
        bare = np.broadcast_to(batch.point_without_errors, means.shape)
        fitted: tuple[np.ndarray, ...] = ()
        for row in batch.rows:
            mean, pinned = means[row], batch.has_zero_sigma[row]
            known = np.flatnonzero(~np.isnan(mean))
            residuals = _residuals(batch, row)[:, known]
            history = batch.history.actuals(row)[:, known]
            own = np.where(np.isnan(residuals).all(axis=0), variances[row, known], 0.0)
            # The forecasts from one origin often share all three.
            if not (fitted and all(map(_same, fitted, (residuals, history, own)))):
                fitted = residuals, history, own
                posterior = fit_posterior(residuals, history, self.season, own)
            scale = posterior.scale.within(known, np.zeros(mean.size)).only(~pinned)
            if (bare[row] & (scale.variance == 0)).any():
                weights = weights_without_spread(batch.nesting, pinned)
                found = Conditioned(sums, mean, Covariance.independent(variances[row]), weights)
                record.diagnostics[row, N_RESIDUALS] = 0
                record_conditioned(found, row, keys[row], record)
            else:
                _record(Conditioned(sums, mean, scale), posterior, row, keys[row], record)


def _same(one: np.ndarray, other: np.ndarray) -> bool:
    return np.array_equal(one, other, equal_nan=True)


def _residuals(batch: Batch, row: int) -> np.ndarray:
    """Time × series, with NaN for a series that has none."""
    errors = batch.history.errors(row)
    assert errors.values is not None
    residuals = np.full((len(errors.values), batch.nesting.n_series), np.nan)
    residuals[:, errors.columns] = errors.values
    return residuals


def _record(found: Conditioned, posterior: Posterior, row: int, key: Key, record: Record) -> None:
    diagnostics = record.diagnostics[row]
    diagnostics[N_RESIDUALS] = posterior.n_times
    if not found.adds_up:
        diagnostics[STATUS] = Status.incompatible
        return
    n_gaps, widening = int(found.informed.sum()), 1 + found.distance
    freedom = posterior.freedom - found.sums.matrix.shape[1] + 1
    diagnostics[LOG_COHERENCE] = (
        math.lgamma(freedom / 2)
        - math.lgamma((freedom - n_gaps) / 2)
        - (n_gaps * math.log(math.pi) + found.gain.log_det + freedom * math.log(widening)) / 2
    )
    scale = np.sqrt(widening / freedom * found.variance)
    _record_students(record.marginals, row, found.mean, scale, freedom)

    bottoms = slice(found.sums.n_uppers, None)
    for first, stop in needed_tiles(record.sink, row):
        batch_key, levels = child_key(key, first), np.empty(stop - first)
        fill_uniform(child_key(batch_key, 0), levels)
        draws = found.errors(child_key(batch_key, 1), levels.size)[bottoms]
        draws *= np.sqrt(widening / (2 * gammaincinv(freedom / 2, levels)))  # one χ² for all series
        draws += found.mean[bottoms, None]
        add_bottom_draws(record.sink, row, first, draws)


# ---
# The inverse Wishart distribution of Σ that `student_t` uses, with no series × series matrix.
#
# Its prior mean Σ₀ is the shrunk covariance of a naive forecast's errors. The prior's weight ν is
# the one that best predicts each of the T residuals e from the others.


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
        return np.sort(each, axis=0)[round(n_times / 10) :].sum(axis=0)

    # Dropping terms leaves kinks, so a grid is safer than a search that follows the slope.
    for _ in range(_REFINEMENTS):
        grid = np.geomspace(low, high, _GRID)
        best = int(likelihood(grid).argmax())
        low, high = grid[max(best - 1, 0)], grid[min(best + 1, _GRID - 1)]
    return float(grid[best])


def _record_students(
    marginals: Marginals, row: int, location: np.ndarray, scale: np.ndarray, freedom: float
) -> None:
    """In closed form: a t for each series, all with these degrees of freedom, above 2."""
    record_gaussians(marginals, row, location, scale**2)  # already right where the scale is 0
    series, out = np.flatnonzero(scale > 0), marginals.summary[row]
    location, scale = location[series], scale[series]
    out[series, VARIANCE] = scale**2 * freedom / (freedom - 2)
    out[series, QUANTILES:] = location[:, None] + np.outer(
        scale, stdtrit(freedom, marginals.levels)
    )

    # CRPS is E|X − y| − ½ E|X − X′|, here for a scale of 1.
    z = (marginals.actual[row, series] - location) / scale
    below, log_beta = stdtr(freedom, z), betaln(0.5, freedom / 2)
    size = 2 * math.sqrt(freedom) / (freedom - 1)
    tail = np.exp(-log_beta - (freedom - 1) / 2 * np.log1p(z * z / freedom))
    half_spread = math.exp(betaln(0.5, freedom - 0.5) - 2 * log_beta)
    out[series, CRPS] = scale * (z * (2 * below - 1) + size * (tail - half_spread))
    out[series, PIT] = below
