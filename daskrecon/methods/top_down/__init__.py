"""Reconcile the uppers among themselves, then share each lowest upper's total among its bottoms.

Count bottoms follow their base forecasts conditioned on that total (Zambon et al., UAI 2024).
Continuous ones share it in proportion to their variances.
"""

import numpy as np

from daskrecon.distributions.forecasts import MISSING, is_count
from daskrecon.flags import Status
from daskrecon.methods.joint_sample import sample_size
from daskrecon.methods.method import CovarianceMethod, WarmUp
from daskrecon.methods.protocol import Batch, MethodContext
from daskrecon.methods.top_down import continuous, counts
from daskrecon.methods.top_down.even_shares import with_even_shares
from daskrecon.methods.top_down.frontier import Frontier, Incompatible
from daskrecon.scores.record import STATUS, Record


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
    takes_nonnegative = True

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
            steps = counts if is_count(kind[n_uppers:]).all() else continuous
            try:
                steps.reconcile(batch, self, frontiers[informed.tobytes()], row, keys[row], record)
            except Incompatible:
                record.diagnostics[row, STATUS] = Status.incompatible
