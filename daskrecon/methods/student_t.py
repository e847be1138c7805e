"""t-Rec: MinT with an uncertain covariance (Carrara, Corani, Azzimonti and Zambon 2025).

Σ has an inverse Wishart prior, and the residuals update it to ν′ and Ψ′. With δ = C ŷ,
Q = C Ψ′ Cᵀ and K = Ψ′ Cᵀ Q⁻¹, the result is multivariate t. It has d = ν′ − n_b + 1 degrees of
freedom, the location ŷ − K δ, and the scale (1 + δᵀ Q⁻¹ δ)/d × (Ψ′ − K C Ψ′).
"""

import math

import numpy as np
from pydantic import Field
from scipy.special import gammaincinv

from daskrecon.distributions.random import Key, child_key, fill_uniform
from daskrecon.flags import Status
from daskrecon.methods.gaussian import low_rank_seconds, record_conditioned, weights_without_spread
from daskrecon.methods.method import Method
from daskrecon.methods.mint.conditioning import Conditioned, Constraints
from daskrecon.methods.mint.covariance import Covariance
from daskrecon.methods.mint.wishart import Posterior, fit_posterior
from daskrecon.methods.protocol import Batch, MethodContext
from daskrecon.options import Whole
from daskrecon.scores.energy import needed_batches, record_bottom_draws
from daskrecon.scores.record import LOG_COHERENCE, N_RESIDUALS, STATUS, Record
from daskrecon.scores.student import record_students


class StudentT(Method):
    season: Whole = Field(default=1, ge=1)

    why_too_narrow = (
        "Its spread comes from the residuals, and not from the forecasts. Residuals of a fit are "
        "smaller than errors further ahead, which `residuals: past_errors` gives."
    )
    colour = "#882255"
    takes_weights = True
    requires_residuals = True

    @property
    def uses_residuals(self) -> bool:
        return True

    @property
    def uses_past_actuals(self) -> bool:
        return True

    def check(self, context: MethodContext) -> None:
        context.refuse_joint(self)

    def seconds(self, context: MethodContext) -> float:
        n_series, covered = context.nesting.n_series, context.n_with_residuals
        rank = min(context.n_residuals, covered)
        fitting = n_series * (2e-7 * context.n_residuals + 5e-10 * rank**2)
        return 4e-3 + fitting + low_rank_seconds(context, 2 * rank, covered)

    def run(self, batch: Batch, keys: np.ndarray, record: Record) -> None:
        assert batch.past_actuals is not None
        sums, (means, variances) = Constraints(batch.nesting.matrix), batch.moments
        bare = np.broadcast_to(batch.bare, means.shape)
        fitted: tuple[np.ndarray, ...] = ()
        for row in batch.rows:
            mean, pinned, known = (
                means[row],
                batch.pinned[row],
                np.flatnonzero(~np.isnan(means[row])),
            )
            residuals, history = _residuals(batch, row)[:, known], batch.past_actuals(row)[:, known]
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
    source = batch.covariance_source(row)
    assert source.residuals is not None
    residuals = np.full((len(source.residuals), batch.nesting.n_series), np.nan)
    residuals[:, source.columns] = source.residuals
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
    record_students(record.marginals, row, found.mean, scale, freedom)

    bottoms = slice(found.sums.n_uppers, None)
    for first, stop in needed_batches(record.joint, row):
        batch_key, levels = child_key(key, first), np.empty(stop - first)
        fill_uniform(child_key(batch_key, 0), levels)
        draws = found.errors(child_key(batch_key, 1), levels.size)[bottoms]
        draws *= np.sqrt(widening / (2 * gammaincinv(freedom / 2, levels)))  # one χ² for all series
        draws += found.mean[bottoms, None]
        record_bottom_draws(record.joint, row, first, draws)
