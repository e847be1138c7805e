"""Conditioning on counts by Markov chains, for any hierarchy (Corani, Azzimonti and Rubattu 2024).

The chains sample reconciled(b) ∝ Π base(bottom) · Π base(upper = the sum of its bottoms).
"""

import numpy as np
from pydantic import Field
from scipy import sparse

from daskrecon.distributions.forecasts import MISSING, pick, support
from daskrecon.distributions.random import Key, child_key, shuffle
from daskrecon.flags import Status
from daskrecon.methods.importance import is_impossible
from daskrecon.methods.mcmc.ensemble import Ensemble
from daskrecon.methods.mcmc.moves import Membership
from daskrecon.methods.mcmc.target import tabulate
from daskrecon.methods.method import (
    CONDITIONING_IS_TOO_SURE,
    CONDITIONING_SHIFTS,
    IndependentMethod,
    WarmUp,
)
from daskrecon.methods.protocol import Batch, MethodContext
from daskrecon.methods.sampling.weights import LEAST_ESS
from daskrecon.options import Whole
from daskrecon.scores.energy import finish_tally, start_tally, tally_series
from daskrecon.scores.marginals import record_sample
from daskrecon.scores.record import ESS, STATUS, Record

_LEAST_ESS_SHARE = 0.25  # of the draws, where they are too few to reach LEAST_ESS


class Mcmc(IndependentMethod):
    draws: Whole = Field(default=4000, ge=100, le=10_000_000)

    why_too_narrow = CONDITIONING_IS_TOO_SURE
    why_shift = CONDITIONING_SHIFTS
    flag_advice = {  # noqa: RUF012
        "low_ess": "the chains have not mixed, so the result is unreliable. Give mcmc more `draws`"
    }
    estimates = "exact"
    colour = "#6a3d9a"
    warm_ups = (WarmUp("gaussian", "poisson"),)
    takes_nonnegative = True

    def assumes_independence(self, context: MethodContext) -> bool:
        return True

    def check(self, context: MethodContext) -> None:
        context.refuse_joint(self)
        context.refuse_continuous_bottoms(self)
        # Each chain's draws are held, and so is the copy that joins them.
        context.refuse_many_draws(self, self.draws, 2 * context.nesting.n_series)

    def seconds(self, context: MethodContext) -> float:
        nesting = context.nesting
        a_draw = 2.2e-7 * nesting.n_bottoms + 4e-9 * nesting.matrix.nnz
        return 3e-3 + self.draws * max(a_draw, 5e-6) + 1e-8 * context.usual_span

    def run(self, batch: Batch, keys: np.ndarray, record: Record) -> None:
        matrix = batch.nesting.matrix
        both_ways = sparse.block_array([[None, matrix], [matrix.T, None]], format="csr")
        links = Membership(both_ways.indptr.astype(np.int64), both_ways.indices.astype(np.int64))
        # Draws that the user is given are all new. The energy score may use some twice.
        draws = max(self.draws, record.joint.kept.shape[2])
        for row in batch.rows.tolist():
            target, values, ess = tabulate(batch.nesting, batch.weighing, row), np.empty(0), 0.0
            if np.isfinite(target.peak).all():
                chains = Ensemble(batch, links, target, row, child_key(keys[row], 0))
                if chains.warm_up():
                    values, ess = chains.sample(draws)
            if values.size:
                _record(values, row, child_key(keys[row], 1), record)
            record.diagnostics[row, ESS] = ess if values.size else 0.0
            if not values.size and (is_impossible(batch, row) or _ranges_conflict(batch, row)):
                record.diagnostics[row, STATUS] = Status.incompatible
            elif ess < min(LEAST_ESS, _LEAST_ESS_SHARE * draws):
                record.diagnostics[row, STATUS] = Status.low_ess


def _record(values: np.ndarray, row: int, key: Key, record: Record) -> None:
    for series, draws in enumerate(values):
        record_sample(record.marginals, row, series, draws, True)
    joint = record.joint
    if joint.wanted[row]:
        order = np.arange(values.shape[1], dtype=np.int32)
        shuffle(key, order)  # the energy score pairs neighbours, which must be independent
        chosen, tally = np.resize(order, joint.n_draws), start_tally(joint, row, 0, joint.n_draws)
        for series, draws in enumerate(values):
            tally_series(tally, series, draws[chosen])
        finish_tally(joint, tally)


def _ranges_conflict(batch: Batch, row: int) -> bool:
    """Whether no bottoms, even fractional ones, put every series within its forecast's range."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    nesting, forecasts = batch.nesting, batch.weighing
    low, high = np.full(nesting.n_series, -np.inf), np.full(nesting.n_series, np.inf)
    for series in np.flatnonzero(forecasts.kind[row] != MISSING).tolist():
        low[series], high[series] = support(pick(forecasts, row, series))
    low, high, n_uppers = np.ceil(low), np.floor(high), nesting.n_uppers
    if (low > high).any():
        return True
    sums = LinearConstraint(nesting.matrix, low[:n_uppers], high[:n_uppers])
    bounds = Bounds(low[n_uppers:], high[n_uppers:])
    infeasible = 2
    return milp(np.zeros(nesting.n_bottoms), constraints=sums, bounds=bounds).status == infeasible
