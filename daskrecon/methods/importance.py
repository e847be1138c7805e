"""Draw the bottoms, weight each draw by the uppers' forecasts at its sums, and resample."""

from dataclasses import replace

import numpy as np
from pydantic import model_validator

from daskrecon.distributions.forecasts import GAUSSIAN, MISSING, is_count
from daskrecon.distributions.nonnegative import floor_at_zero
from daskrecon.distributions.random import Key
from daskrecon.errors import InputError
from daskrecon.flags import Status
from daskrecon.hierarchy.nesting import Nesting
from daskrecon.limits import MAX_EXACT_COUNT
from daskrecon.methods.counts.messages import solve
from daskrecon.methods.counts.subtotal import ANY_COUNT
from daskrecon.methods.counts.tilts import on_nodes, ranges_meet
from daskrecon.methods.gaussian import record_conditioned
from daskrecon.methods.method import (
    CONDITIONING_IS_TOO_SURE,
    CONDITIONING_SHIFTS,
    CovarianceMethod,
    WarmUp,
)
from daskrecon.methods.mint.conditioning import Conditioned, Constraints
from daskrecon.methods.protocol import Batch, MethodContext
from daskrecon.methods.sampling import vectors
from daskrecon.methods.sampling.particles import Particles
from daskrecon.scores.record import ESS, N_RESIDUALS, STATUS, Record


class Importance(CovarianceMethod):
    why_too_narrow = CONDITIONING_IS_TOO_SURE
    why_shift = CONDITIONING_SHIFTS
    flag_advice = {  # noqa: RUF012
        "low_ess": "a few draws carried nearly all the weight, so the result is noisy. "
        "Take more `samples`"
    }
    estimates = "exact"
    fallbacks = ("mcmc",)
    colour = "#56b4e9"
    warm_ups = (
        WarmUp("quantiles", "poisson"),
        WarmUp("gaussian", "poisson"),
        WarmUp("gaussian", "gaussian"),
        WarmUp("quantiles", "quantiles"),
    )
    takes_nonnegative = True

    @model_validator(mode="after")
    def _refuse_a_projection(self) -> "Importance":
        if self.covariance in ("ols", "structural"):
            raise ValueError(
                f"covariance {self.covariance} is a projection, and gives importance no density "
                "to weight by. Use it with gaussian."
            )
        return self

    def assumes_independence(self, context: MethodContext) -> bool:
        return not (context.settings.joint or self.uses_given_covariance)

    def check(self, context: MethodContext) -> None:
        self.check_covariance(context)
        nesting = context.nesting
        bare = context.counts & ~nesting.sums_of_counts(~context.continuous)
        if bare.any():
            mix, upper = np.argwhere(bare)[0]
            below = nesting.bottoms_of(upper)
            bottom = below[context.continuous[mix, below]][0]
            raise InputError(
                f"{context.name(upper)!r} is a count, but its bottom {context.name(bottom)!r} is "
                "continuous, so their sum is never a count. Give the upper a continuous forecast "
                "(`counts: false` does so for samples and quantiles)."
            )
        _check_pins(context)
        context.refuse_many_samples(self, 2 * (nesting.n_uppers + nesting.n_atoms))

    def seconds(self, context: MethodContext) -> float:
        nesting, samples = context.nesting, context.settings.samples
        continuous = context.continuous[:, nesting.n_uppers :].sum(axis=1).max()
        if _is_one_small_sum(nesting) and not continuous:
            distinct = np.log(np.maximum(context.span[1:] / 40, 2)).sum()
            return 3e-8 * nesting.n_bottoms * min(samples, 0.2 * np.exp(distinct))
        normal = (context.families[:, nesting.n_uppers :] == "gaussian").sum(axis=1).max()
        sums = nesting.n_uppers + nesting.n_atoms + 2 * continuous - 1.5 * normal
        return 1e-3 + 2e-8 * samples * sums + 1.5e-7 * context.usual_span

    def run(self, batch: Batch, keys: np.ndarray, record: Record) -> None:
        if batch.nonnegative:  # the uppers only weight sums, which are then never negative
            bottoms_floored = floor_at_zero(batch.forecasts, batch.nesting.n_uppers)
            batch = replace(batch.floored, forecasts=bottoms_floored)
        nesting, solved = batch.nesting, _pinned_gaussians(batch)
        for row in batch.rows[solved]:
            _condition(batch, self, row, keys[row], record)
        rows = batch.rows[~solved]
        few = _is_one_small_sum(nesting)
        quick = is_count(batch.forecasts.kind[rows, 1:]).all(axis=1) & few & (not batch.joint_draws)
        if self.scale == "residuals" or self.covariance == "given":
            quick &= batch.forecasts.kind[rows, 0] != GAUSSIAN  # its sigma is then not its own
        if quick.any():
            room = vectors.make_room(nesting.n_bottoms, batch.samples)
            vectors.reconcile(batch.weighing, rows[quick], keys, room, record)
        for row in rows[~quick]:
            Particles(batch, self, row, keys[row]).reconcile(record)
        for row in np.flatnonzero(record.diagnostics[:, ESS] == 0).tolist():
            impossible = is_impossible(batch, row)
            record.diagnostics[row, STATUS] = Status.incompatible if impossible else Status.low_ess


def is_impossible(batch: Batch, row: int) -> bool:
    """No draw had any weight. Tell forecasts that rule each other out from too few draws."""
    nesting, (mean, variance) = batch.nesting, batch.moments
    counts = is_count(batch.forecasts.kind[row, nesting.n_uppers :]).all()
    small = counts and np.nanmax(mean[row] + 10 * np.sqrt(variance[row])) <= MAX_EXACT_COUNT
    for tree in nesting.trees:
        nodes = on_nodes(tree, batch.weighing, row, True)
        if not (solve(tree, nodes, ANY_COUNT)[0] if small else ranges_meet(tree, nodes)):
            return True
    return not variance[row, nesting.n_uppers :].any()  # every draw is the same


def _is_one_small_sum(nesting: Nesting) -> bool:
    """Whether there are few bottoms, and the only upper is the sum of them all."""
    return nesting.n_uppers == 1 and nesting.sizes[0] == nesting.n_bottoms <= vectors.MOST_BOTTOMS


def _check_pins(context: MethodContext) -> None:
    """A continuous sum never lands on a pin. Only among Gaussians is there a closed form."""
    n_uppers = context.nesting.n_uppers
    normal = np.isin(context.families, ("gaussian", "")).all(axis=1, keepdims=True)
    over_continuous = ~context.nesting.sums_of_counts(~context.continuous)
    unmet = context.pinned & over_continuous & (~normal | context.settings.nonnegative)
    if unmet[:, :n_uppers].any():
        upper = context.name(int(unmet[:, :n_uppers].any(axis=0).argmax()))
        raise InputError(
            f"importance cannot honour the pin of {upper!r} (sigma 0), since no draw of its "
            "continuous bottoms adds up to exactly that."
        )


def _pinned_gaussians(batch: Batch) -> np.ndarray:
    """For each of `batch.rows`, whether all are Gaussian and some upper is certain."""
    kind, n_uppers = batch.forecasts.kind[batch.rows], batch.nesting.n_uppers
    normal = ((kind == GAUSSIAN) | (kind == MISSING)).all(axis=1) & (not batch.nonnegative)
    return normal & batch.pinned[batch.rows, :n_uppers].any(axis=1)


def _condition(batch: Batch, method: Importance, row: int, key: Key, record: Record) -> None:
    """The distribution that the weights aim at, in closed form."""
    mean, variance = (moment[row] for moment in batch.moments)
    uppers = np.flatnonzero(~np.isnan(mean[: batch.nesting.n_uppers]))
    among, n_residuals = batch.covariance_source(row).covariance(method, variance[uppers], uppers)
    found = Conditioned(Constraints(batch.nesting.matrix), mean, among.within(uppers, variance))
    record.diagnostics[row, N_RESIDUALS] = n_residuals
    record_conditioned(found, row, key, record)
