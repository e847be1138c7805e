"""Reconcile the uppers among themselves, then share each lowest upper's total among its bottoms.

Count bottoms follow their base forecasts conditioned on that total (Zambon et al., UAI 2024).
Continuous ones share it in proportion to their variances.
"""

from dataclasses import replace as with_fields

import numpy as np

from daskrecon.core.flags import Status
from daskrecon.distributions.forecasts import GAUSSIAN, MISSING, NBINOM, Forecast, is_count, replace
from daskrecon.methods.batch import Batch, MethodContext
from daskrecon.methods.method import CovarianceMethod, Incompatible, WarmUp
from daskrecon.methods.top_down.sharing import Frontier, share_continuous, share_counts
from daskrecon.methods.unreconciled import sample_size
from daskrecon.scores.record import STATUS, Record

_NO_VALUES = np.empty(0)
_NO_FORECAST = Forecast(MISSING, 0.0, 0.0, _NO_VALUES)


class TopDown(CovarianceMethod):
    why_too_narrow = (
        "It takes the totals from the uppers' forecasts, so check those first. With several levels "
        "it also conditions the uppers on each other, which narrows them."
    )
    offers = "takes the totals' spread from the uppers' own forecasts"
    colour = "#009e73"
    warm_ups = (
        WarmUp("quantiles", "poisson"),
        WarmUp("gaussian", "poisson"),
        WarmUp("gaussian", "gaussian"),
        WarmUp("quantiles", "quantiles"),
    )
    takes_nonnegative = floor_raises_means = True

    def check(self, context: MethodContext) -> None:
        self.check_covariance(context)
        context.refuse_joint(self)
        context.refuse_overlap(self)
        n_uppers, families = context.nesting.n_uppers, context.families
        over_counts = ~context.continuous[:, n_uppers:].any(axis=1)
        if over_counts.any():
            context.refuse_large_counts(self, context.reach)
            if (families[:, :n_uppers] == "gaussian").any():
                children = context.nesting.forests[0].children.values()
                context.refuse_many_samples(self, sum(below[0] < n_uppers for below in children))

    def seconds(self, context: MethodContext) -> float:
        nesting, families = context.nesting, context.families
        seconds = 1e-3 * nesting.n_uppers + 5e-6 * nesting.n_series + 2e-7 * context.usual_span
        if context.first_continuous_bottom() and not np.isin(families, ("gaussian", "")).all():
            draws = sample_size(context.settings.samples, nesting.n_series)
            seconds += 6e-8 * draws * nesting.n_series
        return seconds

    def run(self, batch: Batch, keys: np.ndarray, record: Record) -> None:
        batch, n_uppers = with_even_shares(batch), batch.nesting.n_uppers
        frontiers: dict[bytes, Frontier] = {}
        for row in batch.rows:
            kind = batch.forecasts.kind[row]
            informed = kind[:n_uppers] != MISSING
            if informed.tobytes() not in frontiers:
                frontiers[informed.tobytes()] = Frontier.find(batch.nesting, informed)
            share = share_counts if is_count(kind[n_uppers:]).all() else share_continuous
            try:
                share(batch, self, frontiers[informed.tobytes()], row, keys[row], record)
            except Incompatible:
                record.diagnostics[row, STATUS] = Status.incompatible


def with_even_shares(batch: Batch) -> Batch:
    """Under each uncertain upper with only zeros below it, give all the bottoms one forecast.

    Zeros say nothing of how a total is shared, so they share evenly. Identical Poisson counts do so
    whatever their rate. A pinned bottom is the user's own decision, and stays 0.
    """
    nesting, (mean, variance) = batch.nesting, batch.moments
    n_uppers = nesting.n_uppers
    zero = (mean == 0) & (variance == 0) & ~batch.has_zero_sigma
    over_zeros = nesting.hierarchy._count_members(~zero[:, n_uppers:]) == 0
    stranded = over_zeros & (mean > 0) & (variance > 0)
    changes: dict[tuple[int, int], Forecast] = {}
    for row, upper in np.argwhere(stranded).tolist():
        below = list(nesting.forests[0].children[upper])
        for series in below:
            below.extend(nesting.forests[0].children.get(series, ()))
        if not (zero[row, below] | np.isnan(mean[row, below])).all():
            continue  # a lower upper has a forecast of its own to share
        size = nesting.sizes[upper]
        if is_count(batch.forecasts.kind[row, n_uppers:]).all():
            even = Forecast(NBINOM, mean[row, upper] / size, 0.0, _NO_VALUES)
        else:
            sigma = np.sqrt(variance[row, upper] / size)
            even = Forecast(GAUSSIAN, mean[row, upper] / size, sigma, _NO_VALUES)
        changes |= {(row, s): _NO_FORECAST if s < n_uppers else even for s in below}
    if not changes:
        return batch
    return with_fields(
        batch,
        forecasts=replace(batch.forecasts, changes),
        smooth_uppers=lambda: replace(batch.smoothed_uppers, changes),
    )
