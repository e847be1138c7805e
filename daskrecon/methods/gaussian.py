"""The closed form for Gaussians, which is MinT. Other families enter by mean and variance."""

from collections.abc import Iterator

import numpy as np

from daskrecon.distributions.random import child_key
from daskrecon.flags import Status
from daskrecon.methods.method import CovarianceMethod, WarmUp
from daskrecon.methods.mint.conditioning import Conditioned, Constraints
from daskrecon.methods.mint.covariance import Covariance
from daskrecon.methods.protocol import Batch, MethodContext
from daskrecon.scores.energy import needed_batches, record_bottom_draws
from daskrecon.scores.marginals import record_gaussians
from daskrecon.scores.record import LOG_COHERENCE, N_RESIDUALS, STATUS, Record


class Gaussian(CovarianceMethod):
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

    def seconds(self, context: MethodContext) -> float:
        return 5e-4 + 3e-6 * context.nesting.n_series

    def run(self, batch: Batch, keys: np.ndarray, record: Record) -> None:
        for row, found, n_residuals in condition_rows(batch, self):
            diagnostics = record.diagnostics[row]
            diagnostics[N_RESIDUALS] = n_residuals
            if not found.adds_up:
                diagnostics[STATUS] = Status.incompatible
                continue
            diagnostics[LOG_COHERENCE] = found.log_coherence
            record_gaussians(record.marginals, row, found.mean, found.variance)
            for first, stop in needed_batches(record.joint, row):
                draws = found.draw(child_key(keys[row], first), stop - first)
                record_bottom_draws(record.joint, row, first, np.ascontiguousarray(draws))


def projection_weights(
    choice: str | None, n_bottoms: np.ndarray, held: np.ndarray
) -> Covariance | None:
    """What K comes from, if `choice` of covariance is not Σ. The `held` series are not to move."""
    if choice not in ("ols", "structural"):
        return None
    return Covariance.independent(np.where(held, 0.0, 1.0 if choice == "ols" else n_bottoms))


def condition_rows(
    batch: Batch, method: CovarianceMethod
) -> Iterator[tuple[int, Conditioned, float]]:
    """Each row with its reconciled Gaussian, and the residual times behind that."""
    sums, (mean, variance) = Constraints(batch.nesting.matrix), batch.moments
    for row in batch.rows:
        weights = projection_weights(method.covariance, batch.nesting.sizes, batch.pinned[row])
        covariance, n_residuals = batch.covariance_source(row).covariance(method, variance[row])
        yield row, Conditioned(sums, mean[row], covariance, weights), n_residuals
