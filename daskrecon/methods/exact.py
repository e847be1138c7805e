"""The reconciled distribution of counts in a nested hierarchy, with no sampling."""

import numpy as np

from daskrecon.core.flags import Status
from daskrecon.distributions.counts import PackedPmfs
from daskrecon.distributions.forecasts import Forecasts
from daskrecon.hierarchy.nesting import Tree
from daskrecon.methods.batch import Batch, MethodContext
from daskrecon.methods.counts import wide
from daskrecon.methods.counts.messages import on_nodes, record_pmfs, solve
from daskrecon.methods.counts.splitting import draw_forest
from daskrecon.methods.counts.subtotal import ANY_COUNT
from daskrecon.methods.method import CountConditioning, WarmUp
from daskrecon.runtime.jit import kernel
from daskrecon.scores.record import LOG_COHERENCE, STATUS, Record
from daskrecon.scores.sink import close_tile, open_tile

_INCOMPATIBLE = int(Status.incompatible)


class Exact(CountConditioning):
    colour = "#0060a8"
    warm_ups = (
        WarmUp("quantiles", "poisson"),
        WarmUp("gaussian", "poisson"),
    )

    def check(self, context: MethodContext) -> None:
        super().check(context)
        context.refuse_overlap(self)
        # A wide Gaussian is only ever tabulated where the sum of its bottoms lies.
        wide_is_free = (context.families == "gaussian").all(axis=0)
        sums = context.nesting.hierarchy.aggregate(context.mean[context.nesting.n_uppers :])
        reach = np.where(wide_is_free, np.maximum(context.mean, sums), context.reach)
        context.refuse_large_counts(self, reach)

    def seconds(self, context: MethodContext) -> float:
        return 1.2e-7 * context.usual_span

    def run(self, batch: Batch, keys: np.ndarray, record: Record) -> None:
        tree, forecasts, rows = batch.nesting.trees[0], batch.smoothed_uppers, batch.rows
        if wide.flat_leaves(tree) >= wide.FEWEST_WIDE:
            done = wide.are_wide(batch.moments[1][rows, batch.nesting.n_uppers :])
            for index in np.flatnonzero(done):
                row = int(rows[index])
                nodes = on_nodes(tree, forecasts, row, True)
                done[index] = wide.condition(tree, nodes, row, keys[row], record)
            rows = rows[~done]
        _reconcile(tree, forecasts, rows, keys, ANY_COUNT, record)


@kernel
def _reconcile(
    tree: Tree,
    forecasts: Forecasts,
    rows: np.ndarray,
    keys: np.ndarray,
    any_count: PackedPmfs,
    record: Record,
) -> None:
    sink, no_leaves = record.sink, np.empty((0, 0))
    for row in rows:
        nodes = on_nodes(tree, forecasts, row, True)
        compatible, up, pmfs = solve(tree, nodes, any_count)
        if not compatible:
            record.diagnostics[row, STATUS] = _INCOMPATIBLE
            continue
        record.diagnostics[row, LOG_COHERENCE] = up.log_mass
        record_pmfs(record.marginals, row, tree.series, pmfs)
        if sink.wanted[row]:
            tile = open_tile(sink, row, 0, sink.n_draws)
            draw_forest(tree, up.messages, keys[row], tile, no_leaves)
            close_tile(sink, tile)
