"""Draw all series together, and project each draw onto the sums.

After Panagiotelis, Gamakumara, Athanasopoulos and Hyndman (2023). With C = [I, −A]:

1. Draw dependent normal scores z, and turn them into values x by each forecast's quantiles.
2. x ← x − W Cᵀ (C W Cᵀ)⁻¹ C x.
3. Raise negative counts to 0, round them without bias, and sum the bottoms again.
"""

from __future__ import annotations

from typing import ClassVar, Literal

import numpy as np
from pydantic import Field
from scipy.special import ndtri

from daskrecon.core.errors import InputError
from daskrecon.core.flags import Status
from daskrecon.core.options import Whole
from daskrecon.distributions.forecasts import is_count, pick, support
from daskrecon.distributions.random import Key, child_key, shuffle
from daskrecon.distributions.transforms import QuantileTables
from daskrecon.history import Errors
from daskrecon.linalg.sparse import Project
from daskrecon.methods.batch import Batch, MethodContext
from daskrecon.methods.keep import Keep, check_keep, kept_mask
from daskrecon.methods.method import Incompatible, Method, WarmUp
from daskrecon.methods.projection import dependence
from daskrecon.methods.projection.sampler import Draw, Sampler, restore
from daskrecon.methods.projection.weights import Base, Solvers, auto_weights, diagonal_weights
from daskrecon.methods.unreconciled import choose
from daskrecon.scores.marginals import MEAN, record_forecast
from daskrecon.scores.record import DROPPED_MASS, N_RESIDUALS, STATUS, Record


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
        context.refuse_many_draws(self, self.draws, int(_not_binned(context, self.draws).sum()))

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
        stored = int(_not_binned(context, self.draws).sum())
        each_draw = 2e-8 * context.nesting.n_series + 1e-8 * stored
        return 1.2e-3 + self.draws * each_draw + 3e-5 * stored + 1e-8 * context.usual_span

    def run(self, batch: Batch, keys: np.ndarray, record: Record) -> None:
        reconcile_rows(self, batch, keys, record)


def _not_binned(context: MethodContext, draws: int) -> np.ndarray:
    """The series whose draws are held one by one, as they are continuous or large."""
    return ~context.nesting.sums_of_counts(~context.continuous).all(axis=0) | (
        context.reach > draws
    )


# ---
# From a method's options and a batch to each row's draws, weights and record.


def reconcile_rows(method: Projection, batch: Batch, keys: np.ndarray, record: Record) -> None:
    structure, kept = Solvers(batch.nesting), kept_mask(method.keep, batch.nesting.hierarchy)
    for row in batch.rows.tolist():
        errors = batch.history.errors(row)
        if method.uses_residuals and errors.values is not None:
            record.diagnostics[row, N_RESIDUALS] = errors.n_times
        history = errors if method.uses_residuals and errors.usable else None
        base = _base(structure, batch, row, kept)
        try:
            _reconcile(method, batch, row, base, history, keys[row], record)
        except Incompatible:
            record.diagnostics[row, STATUS] = Status.incompatible
            record.sink.energy[row] = record.sink.kept[row] = np.nan


def _base(structure: Solvers, batch: Batch, row: int, kept: np.ndarray) -> Base:
    mean, variance = (moment[row] for moment in batch.moments)
    present = ~np.isnan(mean)
    return Base(
        structure,
        present,
        np.where(present, mean, 0.0),
        np.sqrt(np.where(present, variance, 0.0)),
        is_count(batch.forecasts.kind[row]),
        kept & present,
        batch.has_zero_sigma[row],
        np.broadcast_to(batch.point_without_errors, batch.has_zero_sigma.shape)[row],
        np.broadcast_to(batch.partly_observed, batch.has_zero_sigma.shape)[row],
    )


def _reconcile(
    method: Projection,
    batch: Batch,
    row: int,
    base: Base,
    history: Errors | None,
    key: Key,
    record: Record,
) -> None:
    if method.weights != "bottom_up" and _rules_out_a_certain_sum(batch, row, base):
        raise Incompatible
    tables = QuantileTables.of(batch.forecasts, row)
    sampling = record.sink.kept.size > 0  # the caller wants independent draws, and no marginals
    if batch.joint_draws is None:
        n_draws = method.draws
        draw = _from_scores(tables, _scores(method, base, history), mirrored=not sampling)
    else:
        given = _given_draws(batch, row, base, tables)
        n_draws = given.shape[1]
        draw = _from_given(given, child_key(key, 0), in_order=not sampling)
    sampler = Sampler(base, _projection(method, base, history), batch.nonnegative)
    n_made = sampler.run(draw, child_key(key, 1), 0 if sampling else n_draws, record, row)
    if base.kept.any():
        record.diagnostics[row, DROPPED_MASS] = sampler.n_unmet / max(n_made, 1)
        if not (sampling or sampler.n_unmet):
            _record_kept(batch, row, sampler, record)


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


def _scores(method: Projection, base: Base, history: Errors | None) -> dependence.Scores:
    if method.dependence == "independent":
        return dependence.independent(base)
    if method.dependence == "implied" or history is None:
        return dependence.implied(base)
    if method.dependence == "errors":
        return dependence.from_errors(base, history)
    if not dependence.is_informative(base, history):
        return dependence.implied(base)
    return dependence.half_and_half(dependence.implied(base), dependence.from_errors(base, history))


def _from_scores(tables: QuantileTables, scores: dependence.Scores, mirrored: bool) -> Draw:
    """Using each z also as −z halves the work, and makes the means of Gaussians exact."""

    def draw(key: Key, _: int, size: int) -> np.ndarray:
        z = scores(key, (size + 1) // 2 if mirrored else size)
        return tables.at(z, np.empty((len(z), size)))

    return draw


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


def _from_given(given: np.ndarray, key: Key, in_order: bool) -> Draw:
    """Each given draw once, shuffled as a chain's neighbours are alike, and then any at random."""
    n_given = given.shape[1]
    order = np.arange(n_given)
    shuffle(key, order)

    def draw(key: Key, first: int, size: int) -> np.ndarray:
        once = in_order and first < n_given
        return given.take(order[first : first + size] if once else choose(key, n_given, size), 1)

    return draw


def _projection(method: Projection, base: Base, history: Errors | None) -> Project:
    structure, name = base.structure, method.weights
    solver = structure.solver(base.held if name == "bottom_up" else base.present)
    if name == "shrink":
        variance = diagonal_weights("variance", base)
        if history is None:
            return solver.diagonal(variance)
        return solver.low_rank(history.covariance("shrink", "forecast", variance)[0])
    if name == "auto":
        lean = None
        if history and dependence.is_informative(base, history):
            lean = dependence.lean(base, history)
        return solver.diagonal(auto_weights(base, lean))
    return solver.diagonal(diagonal_weights(name, base))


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
        restore(column, sampler.limits, Key(0), False)
    base.structure.all.add_up(column)
    met = base.held & np.isclose(column[:, 0], means, rtol=1e-10, atol=0)
    means[~met] = column[~met, 0]
