"""Draw all series together, and project each draw onto the sums.

After Panagiotelis, Gamakumara, Athanasopoulos and Hyndman (2023). With C = [I, −A]:

1. Draw dependent normal scores z, and turn them into values x by each forecast's quantiles.
2. x ← x − W Cᵀ (C W Cᵀ)⁻¹ C x.
3. Raise negative counts to 0 and round them, both without moving a mean. Sum the bottoms again.
"""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field
from scipy.special import ndtri

from daskrecon.core.errors import InputError
from daskrecon.core.flags import Status
from daskrecon.core.options import Whole
from daskrecon.distributions import kinds
from daskrecon.distributions.forecasts import GAUSSIAN, Forecast, is_count, pick, support
from daskrecon.distributions.random import Key
from daskrecon.distributions.transforms import QuantileTables
from daskrecon.history import Errors
from daskrecon.linalg.covariance import Covariance
from daskrecon.methods.batch import Batch, MethodContext
from daskrecon.methods.keep import Keep, check_keep, kept_mask
from daskrecon.methods.method import Incompatible, Method, WarmUp
from daskrecon.methods.projection import dependence
from daskrecon.methods.projection.floor import restore
from daskrecon.methods.projection.sampler import GivenDraws, Sampler, ScoredDraws
from daskrecon.methods.projection.weights import Base, Solvers, auto_weights, diagonal_weights
from daskrecon.scores.marginals import MEAN, record_forecast
from daskrecon.scores.record import DROPPED_MASS, N_RESIDUALS, STATUS, Record

_WILDEST = 1000


class Projection(Method):
    weights: Literal["auto", "balanced", "ols", "structural", "variance", "shrink", "bottom_up"] = (
        "auto"
    )
    dependence: Literal["auto", "implied", "errors", "independent"] = "auto"
    draws: Whole = Field(default=4000, ge=2, le=10_000_000)
    keep: Keep = None

    why_too_narrow = (
        "Its intervals come from the base forecasts' own, and narrow further where their errors "
        "are taken to cancel. `dependence: implied` with `weights: balanced` narrows them least."
    )
    offers = "draws all series with errors that move together, and so keeps their spread"
    why_shift = "The other uppers that share its bottoms forecast {side} values."
    flag_advice: ClassVar = {
        "incompatible": "the series that are kept or certain cannot all hold, so keep fewer or "
        "widen those that are too sure"
    }
    infers_dependence = True
    colour = "#d55e00"
    warm_ups = (WarmUp("gaussian", "poisson", {"keep": ["top"]}),)
    takes_nonnegative = True
    takes_weights = True

    @property
    def takes_bare_points(self) -> bool:
        return self.weights in ("auto", "ols", "structural", "bottom_up")

    @property
    def uses_residuals(self) -> bool:
        return self.weights in ("auto", "shrink") or self.dependence in ("auto", "errors")

    @property
    def draws_kept_counts(self) -> bool:
        return self.keep is not None

    def check(self, context: MethodContext) -> None:
        check_keep(self.keep, context, self.label)
        for option, value in (("weights", "shrink"), ("dependence", "errors")):
            if getattr(self, option) == value and not context.has_residuals:
                raise InputError(
                    f"{self.label} needs residuals for `{option}: {value}`, and there are none. "
                    f"Give a table of them, or past_errors, or leave `{option}` out."
                )
        self._check_hierarchy(context)

    def _check_hierarchy(self, context: MethodContext) -> None:
        nesting = context.nesting
        if nesting.hierarchy._arbitrary_bottoms and self.weights in ("structural", "bottom_up"):
            raise InputError(
                f"{self.label} has `weights: {self.weights}`, but these constraints do not say "
                "which series are the bottoms. Use other weights, or give the hierarchy as edges."
            )
        if self.keep is None:
            return
        over_counts = (
            nesting.hierarchy._count_members(~context.counts[:, nesting.n_uppers :]) == 0
        ).any(axis=0)
        kept = kept_mask(self.keep, nesting.hierarchy)
        for upper in np.flatnonzero((kept & over_counts)[: nesting.n_uppers]).tolist():
            terms = slice(*nesting.matrix.indptr[upper : upper + 2])
            if (np.abs(nesting.matrix.data[terms]) != 1).any():
                raise InputError(
                    f"{self.label} cannot keep {context.name(upper)!r}, as whole counts with its "
                    "weights cannot add up to every value. Keep other series."
                )

    def seconds(self, context: MethodContext) -> float:
        nesting = context.nesting
        large = ~nesting.sums_of_counts(~context.continuous).all(axis=0) | (
            context.reach > self.draws
        )
        each_draw = 1e-8 * nesting.n_series + 5e-9 * int(large.sum())
        return 1.5e-3 + self.draws * each_draw + 1e-5 * int(large.sum()) + 1e-8 * context.usual_span

    def run(self, batch: Batch, keys: np.ndarray, record: Record) -> None:
        sink = record.sink
        sampling = sink.kept.size > 0  # the caller wants independent draws, and no marginals
        for row in batch.rows.tolist():
            if self.uses_residuals and (errors := batch.history.errors(row)).values is not None:
                record.diagnostics[row, N_RESIDUALS] = errors.n_times
            try:
                n_draws = max(self.draws, sink.n_draws * sampling)
                sampler = _sampler(self, batch, row, keys[row], n_draws, by_time=False)
                n_made = sampler.run(0 if sampling else sampler.n_given or self.draws, record, row)
            except Incompatible:
                record.diagnostics[row, STATUS] = Status.incompatible
                sink.energy[row] = sink.kept[row] = np.nan
                continue
            if sampler.base.kept.any():
                record.diagnostics[row, DROPPED_MASS] = sampler.n_unmet / max(n_made, 1)
                if not (sampling or sampler.n_unmet):
                    _record_kept(batch, row, sampler, record)

    def sampler(self, batch: Batch, row: int, key: Key) -> Sampler:
        """For a caller who brings the normal numbers. It may raise Incompatible."""
        return _sampler(self, batch, row, key, self.draws, by_time=True)


# ---
# From a method's options and a batch to each row's draws and weights.


def _sampler(
    method: Projection, batch: Batch, row: int, key: Key, n_draws: int, by_time: bool
) -> Sampler:
    base, errors = _base(method, batch, row), batch.history.errors(row)
    history = errors if method.uses_residuals and errors.usable else None
    if method.weights != "bottom_up" and _rules_out_a_certain_sum(batch, row, base):
        raise Incompatible
    if method.weights == "auto" and base.wildness.max() > _WILDEST:
        batch = _with_wild_scaled_down(batch, row, base)
        base = _base(method, batch, row)
    tables, mean = QuantileTables.of(batch.forecasts, row), base.mean
    source: ScoredDraws | GivenDraws
    if batch.joint_draws is None:
        source = ScoredDraws(tables, _scores(method, base, history, by_time))
    else:
        source = GivenDraws(_given_draws(batch, row, base, tables))
        mean = source.values.mean(axis=1)
    floored = base.kept & (base.whole | batch.nonnegative) & ~base.counts
    if floored.any():
        at_zero = batch if batch.nonnegative else replace(batch, nonnegative=True)
        mean = np.where(floored, at_zero.floored_at_zero.moments[0][row], mean)
    return Sampler(
        base,
        source,
        base.structure.solver(base.held if method.weights == "bottom_up" else base.present),
        _weights(method, base, history),
        mean=mean,
        nonnegative=batch.nonnegative,
        key=key,
        n_draws=n_draws,
    )


def _base(method: Projection, batch: Batch, row: int) -> Base:
    nesting = batch.nesting
    if "solvers" not in nesting.derived:
        nesting.derived["solvers"] = Solvers(nesting)
    mean, variance = (moment[row] for moment in batch.moments)
    present = ~np.isnan(mean)
    return Base(
        nesting.derived["solvers"],
        present,
        np.where(present, mean, 0.0),
        np.sqrt(np.where(present, variance, 0.0)),
        is_count(batch.forecasts.kind[row]),
        kept_mask(method.keep, nesting.hierarchy) & present,
        batch.has_zero_sigma[row],
        np.broadcast_to(batch.point_without_errors, batch.has_zero_sigma.shape)[row],
        np.broadcast_to(batch.partly_observed, batch.has_zero_sigma.shape)[row],
    )


def _with_wild_scaled_down(batch: Batch, row: int, base: Base) -> Batch:
    """Such a forecast will give way wholly, but at its own size it would swamp the sums' digits."""
    scale = np.where(base.counts, 1.0, np.minimum(_WILDEST / base.wildness, 1.0))
    mean, sigma, draws = scale * base.mean, scale * base.sigma, batch.joint_draws
    changes = {
        (row, series): Forecast(GAUSSIAN, mean[series], sigma[series], np.empty(0))
        for series in np.flatnonzero(scale < 1).tolist()
    }
    uppers, bottoms = np.split(scale[:, None], [batch.nesting.n_uppers])
    upper_draws = batch.joint_uppers
    return replace(
        batch,
        forecasts=kinds.replace(batch.forecasts, changes),
        joint_draws=draws and (lambda row: draws(row) * bottoms),
        joint_uppers=upper_draws and (lambda row: upper_draws(row) * uppers),
    )


def _rules_out_a_certain_sum(batch: Batch, row: int, base: Base) -> bool:
    """Whether an upper gives no chance to the one value that its bottoms can add up to."""
    if not base.certain.any():
        return False
    structure = base.structure
    sums = structure.matrix @ base.mean[structure.n_uppers :]
    fixed = (structure.summed(~base.certain) == 0) & (base.sigma > 0)
    for upper in np.flatnonzero(fixed).tolist():
        low, high = support(pick(batch.smoothed_uppers, row, upper))
        if not low <= sums[upper] <= high:
            return True
    return False


def _scores(
    method: Projection, base: Base, history: Errors | None, by_time: bool
) -> dependence.Scores:
    if method.dependence == "independent":
        return dependence.independent(base)
    if method.dependence == "implied" or history is None:
        return dependence.implied(base)
    if method.dependence == "errors":
        return dependence.from_errors(base, history, by_time)
    if not dependence.is_informative(base, history):
        return dependence.implied(base)
    return dependence.half_and_half(
        dependence.implied(base), dependence.from_errors(base, history, by_time)
    )


def _given_draws(batch: Batch, row: int, base: Base, tables: QuantileTables) -> np.ndarray:
    """With `joint: true`. An upper with no such draws takes the rank of its bottoms' sum."""
    assert batch.joint_draws is not None and batch.joint_uppers is not None
    bottoms, uppers = batch.joint_draws(row), batch.joint_uppers(row)
    given = np.vstack([uppers, bottoms])
    others = np.flatnonzero(np.isnan(uppers[:, 0]))
    if others.size:
        sums, scores = base.structure.matrix[others] @ bottoms, np.zeros(given.shape)
        ranks = sums.argsort(axis=1, kind="stable").argsort(axis=1)
        scores[others] = ndtri((ranks + 0.5) / given.shape[1])
        given[others] = tables.at(scores)[others]
    return given


def _weights(method: Projection, base: Base, history: Errors | None) -> Covariance:
    if method.weights == "auto":
        informative = history and dependence.is_informative(base, history)
        lean = dependence.lean(base, history) if history and informative else None
        return Covariance.independent(auto_weights(base, lean))
    if method.weights != "shrink":
        return Covariance.independent(diagonal_weights(method.weights, base))
    variance = diagonal_weights("variance", base)
    if history is None:
        return Covariance.independent(variance)
    return history.covariance("shrink", "forecast", variance)[0]


def _record_kept(batch: Batch, row: int, sampler: Sampler, record: Record) -> None:
    """Replace the kept series' summaries with their exact ones, and let the means add up again."""
    base, means = sampler.base, record.marginals.summary[row, :, MEAN]
    exact = base.kept & np.where(base.counts, ~sampler.altered, ~base.whole)
    for series in np.flatnonzero(exact).tolist():
        record_forecast(
            record.marginals, row, series, pick(batch.floored_at_zero.forecasts, row, series)
        )
    column = np.array(means[:, None])
    if sampler.limits:
        restore(column, sampler.limits, Key(0), 0, False)
    base.structure.all.add_up(column)
    met = base.held & np.isclose(column[:, 0], means, rtol=1e-10, atol=0)
    means[~met] = column[~met, 0]
