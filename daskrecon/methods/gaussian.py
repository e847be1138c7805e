"""The closed form for Gaussians, which is MinT. Other families enter by mean and variance."""

from collections.abc import Iterator

import numpy as np

from daskrecon.core.flags import Status
from daskrecon.distributions.random import Key, child_key
from daskrecon.hierarchy.nesting import Nesting
from daskrecon.linalg.conditioning import Conditioned, Constraints, NonNegative
from daskrecon.linalg.covariance import Covariance
from daskrecon.methods.batch import Batch, MethodContext
from daskrecon.methods.keep import Keep, check_keep, kept_mask
from daskrecon.methods.method import CovarianceMethod, WarmUp
from daskrecon.methods.unreconciled import record_forecasts
from daskrecon.scores.marginals import MEAN, record_gaussians
from daskrecon.scores.record import LOG_COHERENCE, N_RESIDUALS, STATUS, Record
from daskrecon.scores.sink import add_bottom_draws, needed_tiles


class Gaussian(CovarianceMethod):
    """The mean is M ŷ and the covariance M Σ Mᵀ, with M = I − W Cᵀ (C W Cᵀ)⁺ C and C = [I, −A].

    W is Σ, which gives MinT (Wickramasuriya, Athanasopoulos and Hyndman 2019), or else the weights
    of `ols` or `structural`. A kept series has 0 in its row and column of W.
    """

    keep: Keep = None

    why_too_narrow = (
        "Its covariance understates how far the errors move together, the uppers' with their "
        "bottoms' included. `n_residuals` shows how many errors it learnt from."
    )
    offers = "learns how the errors move together"
    needs_errors = True
    colour = "#cc79a7"
    warm_ups = (
        WarmUp("quantiles", "poisson"),
        WarmUp("gaussian", "gaussian", {"covariance": "ols"}),
    )

    takes_nonnegative = True
    takes_weights = True

    @property
    def takes_bare_points(self) -> bool:
        return self.covariance in ("ols", "structural", "given")

    def assumes_independence(self, context: MethodContext) -> bool:
        by_default = self.covariance is None and not context.has_residuals
        return by_default or self.covariance in ("independent", "diagonal")

    def check(self, context: MethodContext) -> None:
        self.check_covariance(context)
        context.refuse_joint(self)
        if self.covariance == "structural":
            context.refuse_arbitrary_bottoms("`covariance: structural`")
        check_keep(self.keep, context, self.label)

    def seconds(self, context: MethodContext) -> float:
        n_series = context.nesting.n_series
        correlated = self.covariance in (None, "shrink", "sample")
        rank = n_series if self.uses_given_covariance else correlated * context.n_residuals
        covered = n_series if self.uses_given_covariance else context.n_with_residuals
        seconds = low_rank_seconds(context, rank, covered)
        if rank and self.keep:  # a solve for each kept series, and two for each factor
            n_kept = kept_mask(self.keep, context.nesting.hierarchy).sum()
            seconds += 3e-8 * n_series * (n_kept + 2 * min(rank, n_series))
        return seconds

    def run(self, batch: Batch, keys: np.ndarray, record: Record) -> None:
        for row, found, n_residuals in condition_rows(batch, self):
            record.diagnostics[row, N_RESIDUALS] = n_residuals
            floored = NonNegative(found) if batch.nonnegative and found.adds_up else None
            record_conditioned(found, row, keys[row], record, floored)


def low_rank_seconds(context: MethodContext, rank: int, covered: int) -> float:
    """The cost of a Gaussian, with its share of the draws.

    Its Σ is a diagonal, plus a matrix of this rank over `covered` series.
    """
    n_series = context.nesting.n_series
    each_factor = 1e-8 + 1.2e-10 * context.energy_draws
    return 5e-4 + n_series * (2e-7 + min(rank, covered) * each_factor)


def record_conditioned(
    found: Conditioned, row: int, key: Key, record: Record, floored: NonNegative | None = None
) -> None:
    """Record the reconciled Gaussian, or what a floor at 0 has made of it."""
    result = floored or found
    if not result.adds_up:
        record.diagnostics[row, STATUS] = Status.incompatible
        return
    record.diagnostics[row, LOG_COHERENCE] = found.log_coherence
    if floored:
        marginals = record.of_rows(slice(row, row + 1)).marginals
        record_forecasts(marginals, floored.marginals, np.zeros(1, np.int64), 0)
        marginals.summary[0, :, MEAN] = floored.mean  # so that they add up to the last bit
    else:
        record_gaussians(record.marginals, row, found.mean, found.variance)
    for first, stop in needed_tiles(record.sink, row):
        draws = result.draw(child_key(key, first), stop - first)
        add_bottom_draws(record.sink, row, first, np.ascontiguousarray(draws))


def projection_weights(
    choice: str | None, n_bottoms: np.ndarray, held: np.ndarray
) -> Covariance | None:
    """What K comes from, if `choice` of covariance is not Σ. The `held` series are not to move."""
    if choice not in ("ols", "structural"):
        return None
    return Covariance.independent(np.where(held, 0.0, 1.0 if choice == "ols" else n_bottoms))


def weights_without_spread(nesting: Nesting, held: np.ndarray) -> Covariance | None:
    """For a row in which some point has no errors yet. Its variance of 0 would pin it."""
    choice = "ols" if nesting.hierarchy._arbitrary_bottoms else "structural"
    return projection_weights(choice, nesting.sizes, held)


def condition_rows(batch: Batch, method: Gaussian) -> Iterator[tuple[int, Conditioned, float]]:
    """Each row with its reconciled Gaussian, and the residual times behind that."""
    nesting, (means, variances) = batch.nesting, batch.moments
    sums, kept = Constraints(nesting.matrix), kept_mask(method.keep, nesting.hierarchy)
    bare = np.broadcast_to(batch.point_without_errors, means.shape)
    for row in batch.rows:
        held = kept | batch.has_zero_sigma[row]
        mean = np.where(held, batch.floored_at_zero.moments[0][row], means[row])
        covariance, n_residuals = batch.history.errors(row).covariance(
            method.covariance, method.scale, variances[row], held=held
        )
        weights = projection_weights(method.covariance, nesting.sizes, held)
        if weights is None and (bare[row] & ~held & (covariance.variance == 0)).any():
            weights = weights_without_spread(nesting, held)
            covariance, n_residuals = Covariance.independent(covariance.variance), 0
        elif weights is None and kept.any():
            weights = covariance.only(~kept)
        yield row, Conditioned(sums, mean, covariance, weights), n_residuals
