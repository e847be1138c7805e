"""Draw all series together, and project each draw onto the sums.

After Panagiotelis, Gamakumara, Athanasopoulos and Hyndman (2023). With C = [I, −A]:

1. Draw dependent normal scores z, and turn them into values x by each forecast's quantiles.
2. x ← x − W Cᵀ (C W Cᵀ)⁻¹ C x.
3. Raise negative counts to 0, round them without bias, and sum the bottoms again.
"""

from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from daskrecon.errors import InputError
from daskrecon.methods.keep import Keep, check_keep, kept_mask
from daskrecon.methods.method import Method, WarmUp
from daskrecon.methods.projection.rows import reconcile_rows
from daskrecon.methods.protocol import Batch, MethodContext
from daskrecon.options import Whole
from daskrecon.scores.record import Record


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
