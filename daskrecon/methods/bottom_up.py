"""The bottoms keep their forecasts, and the uppers are their sums."""

from typing import ClassVar

import numpy as np

from daskrecon.distributions.counts import PackedPmfs, take
from daskrecon.distributions.forecasts import GAUSSIAN, Forecasts, fill_draws, is_count, pick
from daskrecon.distributions.random import Key, child_key, substream
from daskrecon.hierarchy.nesting import NONE, Tree
from daskrecon.methods.batch import Batch, MethodContext
from daskrecon.methods.counts.messages import on_nodes
from daskrecon.methods.counts.subtotal import ANY_COUNT, sum_leaves
from daskrecon.methods.method import IndependentMethod, WarmUp
from daskrecon.methods.unreconciled import choose, record_forecasts
from daskrecon.runtime.jit import kernel
from daskrecon.scores.marginals import (
    MEAN,
    VARIANCE,
    Marginals,
    record_gaussians,
    record_pmf,
    record_sample,
)
from daskrecon.scores.record import Record
from daskrecon.scores.sink import DrawSink, add_bottom_draws, tile_edges


class BottomUp(IndependentMethod):
    why_too_narrow = (
        "It adds the bottoms up as if independent, which is too narrow when their errors move "
        "together."
    )
    keeps_bottoms = True
    colour = "#e69f00"
    warm_ups = (
        WarmUp("quantiles", "poisson"),
        WarmUp("gaussian", "gaussian"),
        WarmUp("quantiles", "quantiles"),
    )
    takes_nonnegative = floor_raises_means = True
    takes_weights = True
    takes_bare_points: ClassVar[bool] = True

    def check(self, context: MethodContext) -> None:
        context.refuse_arbitrary_bottoms(self.name)
        if _samples(context):
            context.refuse_many_samples(self, context.nesting.n_uppers)

    def seconds(self, context: MethodContext) -> float:
        if _samples(context):
            return 4e-8 * context.settings.samples * context.nesting.n_series
        return 7e-8 * context.usual_span

    def run(self, batch: Batch, keys: np.ndarray, record: Record) -> None:
        batch = batch.floored_at_zero
        nesting, forecasts, rows = batch.nesting, batch.forecasts, batch.rows
        n_uppers, marginals = nesting.n_uppers, record.marginals
        record_forecasts(marginals, forecasts, rows, n_uppers)
        if batch.joint_draws is not None:
            for row in rows:
                _sum_joint_draws(batch, row, batch.joint_draws(row), keys[row], record)
            return

        kind = forecasts.kind[rows, n_uppers:]
        counts = is_count(kind).all(axis=1) & nesting.plain.all()
        gaussians = (kind == GAUSSIAN).all(axis=1)
        mean = nesting.hierarchy.aggregate(batch.moments[0][rows, n_uppers:])
        variance = nesting.hierarchy._sum_variances(batch.moments[1][rows, n_uppers:])
        for tree in nesting.trees if counts.any() else ():
            _sum_counts(tree, forecasts, rows[counts], ANY_COUNT, marginals)
        for index in np.flatnonzero(gaussians):
            record_gaussians(marginals, rows[index], mean[index], variance[index])
        for row in rows[~counts & ~gaussians]:
            _sum_samples(batch, row, child_key(keys[row], 0), marginals)
        marginals.summary[rows, :, MEAN], marginals.summary[rows, :, VARIANCE] = mean, variance
        _draw(record.sink, forecasts, rows, keys)


def _samples(context: MethodContext) -> bool:
    """Whether some sums may have no closed form."""
    bottoms = slice(context.nesting.n_uppers, None)
    counts = context.counts[:, bottoms].all(axis=1) & context.nesting.plain.all()
    families = context.families[:, bottoms]
    normal = (families == "gaussian") & (not context.settings.nonnegative)
    gaussians = (normal | (families == "point") & (not context.has_residuals)).all(axis=1)
    return not (counts | gaussians).all() and not context.settings.joint


@kernel
def _sum_counts(
    tree: Tree, forecasts: Forecasts, rows: np.ndarray, any_count: PackedPmfs, marginals: Marginals
) -> None:
    for row in rows:
        pmfs = sum_leaves(tree, on_nodes(tree, forecasts, row, False), any_count).messages
        for node, series in enumerate(tree.series):
            if series != NONE and tree.left[node] != NONE:
                record_pmf(marginals, row, series, take(pmfs, node))


def _sum_samples(batch: Batch, row: int, key: Key, marginals: Marginals) -> None:
    """For the sums that have no closed form: all but those of Gaussians, or of plain counts."""
    nesting, by_bottom = batch.nesting, batch.nesting.matrix.tocsc()
    sums, draws = np.zeros((nesting.n_uppers, batch.samples)), np.empty(batch.samples)
    for bottoms, uppers in nesting.atoms:
        subtotal = np.zeros(batch.samples)
        for bottom in bottoms:
            fill_draws(pick(batch.forecasts, row, bottom), child_key(key, bottom), draws)
            subtotal += draws
        first = by_bottom.indptr[bottoms[0] - nesting.n_uppers]
        for upper, weight in zip(uppers, by_bottom.data[first:], strict=False):
            sums[upper] += weight * subtotal
    _record_sums(batch, row, sums, marginals)


def _sum_joint_draws(batch: Batch, row: int, draws: np.ndarray, key: Key, record: Record) -> None:
    _record_sums(batch, row, batch.nesting.matrix @ draws, record.marginals)
    if record.sink.wanted[row]:
        chosen = choose(key, draws.shape[1], record.sink.n_draws)
        add_bottom_draws(record.sink, row, 0, draws.take(chosen, axis=1))


def _record_sums(batch: Batch, row: int, sums: np.ndarray, marginals: Marginals) -> None:
    counts = batch.nesting.sums_of_counts(is_count(batch.forecasts.kind[row]))
    for upper, values in enumerate(sums):
        record_sample(marginals, row, upper, values, counts[upper])


@kernel
def _draw(sink: DrawSink, forecasts: Forecasts, rows: np.ndarray, keys: np.ndarray) -> None:
    n_uppers = sink.sum_pointer.size - 1
    for row in rows:
        edges = tile_edges(sink, row)
        for batch in range(1, edges.size):
            key = substream(keys[row], batch)
            draws = np.empty((forecasts.kind.shape[1] - n_uppers, edges[batch] - edges[batch - 1]))
            for bottom in range(draws.shape[0]):
                forecast = pick(forecasts, row, n_uppers + bottom)
                fill_draws(forecast, substream(key, bottom), draws[bottom])
            add_bottom_draws(sink, row, edges[batch - 1], draws)
