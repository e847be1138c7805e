"""`top_down` over count bottoms. Totals that the bottoms cannot reach are dropped."""

import numpy as np
from scipy.special import ndtr

from daskrecon.distributions.forecasts import GAUSSIAN, Forecasts, is_count, pick, pmf_of
from daskrecon.distributions.random import Key, child_key, fill_uniform, to_counts
from daskrecon.distributions.truncated_pmf import TruncatedPmf, pack_in_python, take, trim
from daskrecon.hierarchy.nesting import NONE
from daskrecon.methods.counts.messages import record_pmfs, solve
from daskrecon.methods.counts.splitting import draw_forest
from daskrecon.methods.counts.subtotal import ANY_COUNT, Shares, Subtotal
from daskrecon.methods.counts.tilts import on_nodes
from daskrecon.methods.method import CovarianceMethod
from daskrecon.methods.mint.conditioning import Conditioned
from daskrecon.methods.protocol import Batch
from daskrecon.methods.top_down.frontier import MOST_OUT_OF_RANGE, Frontier, Incompatible
from daskrecon.scores.energy import Tally, tally_series
from daskrecon.scores.marginals import MEAN, record_sample
from daskrecon.scores.pilot import Tallies, key_of
from daskrecon.scores.record import DROPPED_MASS, Record

LEAST_KEPT = 1e-9  # if the bottoms can reach less of the uppers' mass, they are incompatible

_TAIL = 1e-12  # this much of each end of a total's distribution is left out
_SIGMAS = 10
_BATCH_CELLS = 2**22


def reconcile(
    batch: Batch, method: CovarianceMethod, frontier: Frontier, row: int, key: Key, record: Record
) -> None:
    groups = [Subtotal(subtree, batch.forecasts, row) for subtree in frontier.subtrees]
    if (batch.forecasts.kind[row, frontier.leaves] == GAUSSIAN).any():
        found = frontier.condition(batch, method, *frontier.prior(batch, method, row, record))
        first_step = _GaussianUppers(batch, frontier, row, groups, found)
    else:
        first_step = _CountUppers(batch, frontier, row, groups)  # type: ignore[assignment]

    shares: list[Shares] = []
    for group, totals in zip(groups, first_step.totals, strict=True):
        shared = group.share(totals)
        if shared is None:
            raise Incompatible
        shares.append(shared)
    for shared in shares:
        record_pmfs(record.marginals, row, shared.tree.series, shared.pmfs)
    record.diagnostics[row, DROPPED_MASS] = first_step.dropped
    first_step.record(child_key(key, 0), record)
    tallies = Tallies(record.joint, row, batch.nesting.n_bottoms)
    drawn = {
        tally.first: first_step.draw(child_key(key_of(tally, key), 1), tally)
        for tally in tallies.parts
    }

    def draw_shares(tally: Tally) -> None:
        for leaf, (shared, totals) in enumerate(zip(shares, drawn[tally.first], strict=True)):
            shared.draw(totals, child_key(key_of(tally, key), 2 + leaf), tally)

    tallies.finish(draw_shares)


def _reachable(group: Subtotal, totals: TruncatedPmf) -> np.ndarray:
    """1 at each total that the bottoms can add up to. Most totals must lie within their range."""
    reachable = group.reachable(totals.first, totals.values.size)
    places, zero = np.flatnonzero(reachable), max(-totals.first, 0)
    if not places.size:
        raise Incompatible
    # Negative totals do not count against the bottoms, since no count could reach them.
    under, over = totals.values[zero : places[0]].sum(), totals.values[places[-1] + 1 :].sum()
    if max(under, over) > MOST_OUT_OF_RANGE:
        raise Incompatible
    return reachable


def _keep_reachable(group: Subtotal, totals: TruncatedPmf) -> tuple[TruncatedPmf, float]:
    """The distribution given that the total can be reached, and the chance that it cannot."""
    reachable = _reachable(group, totals)
    kept, dropped = totals.values @ reachable, totals.values @ (1 - reachable)
    if kept < LEAST_KEPT:
        raise Incompatible
    return TruncatedPmf(totals.first, totals.values * reachable / kept), dropped / (kept + dropped)


class _CountUppers:
    """The first step where no leaf is Gaussian, done as `exact` does it."""

    def __init__(self, batch: Batch, frontier: Frontier, row: int, groups: list[Subtotal]) -> None:
        self.tree, self.row, self.n_leaves = frontier.tree, row, len(groups)
        nodes = self._forecasts(batch, frontier)
        compatible, self.up, self.pmfs = solve(self.tree, nodes, ANY_COUNT)
        if not compatible:
            raise Incompatible
        totals = [take(self.pmfs, leaf) for leaf in range(self.n_leaves)]
        allowed = [
            TruncatedPmf(pmf.first, _reachable(group, pmf))
            for group, pmf in zip(groups, totals, strict=True)
        ]
        self.dropped = 0.0
        if any(t.values[a.values == 0].any() for t, a in zip(totals, allowed, strict=True)):
            log_mass = self.up.log_mass
            compatible, self.up, self.pmfs = solve(self.tree, nodes, pack_in_python(allowed))
            self.dropped = max(-np.expm1(self.up.log_mass - log_mass), 0.0)
            if not compatible or self.dropped > 1 - LEAST_KEPT:
                raise Incompatible
        self.totals = [take(self.pmfs, leaf) for leaf in range(self.n_leaves)]

    def _forecasts(self, batch: Batch, frontier: Frontier) -> Forecasts:
        """The first step's forecasts. A leaf with no forecast above it is left unsmoothed."""
        nodes = on_nodes(self.tree, batch.weighing, self.row, True)
        given = on_nodes(self.tree, batch.forecasts, self.row, True)
        alone = np.flatnonzero(~frontier.governed & is_count(given.kind[0, : self.n_leaves]))
        for field, values in zip(nodes[:-1], given[:-1], strict=True):
            field[0, alone] = values[0, alone]  # smoothing only appends to `values`
        return nodes

    def record(self, key: Key, record: Record) -> None:
        series = np.where(self.tree.left == NONE, NONE, self.tree.series)
        record_pmfs(record.marginals, self.row, series, self.pmfs)

    def draw(self, key: Key, tally: Tally) -> np.ndarray:
        leaves = np.empty((self.n_leaves, tally.to_actual.size))
        draw_forest(self.tree, self.up.messages, key, tally, leaves)
        return leaves


class _GaussianUppers:
    """The first step in closed form, with each leaf then rounded to a total that is reachable."""

    def __init__(
        self, batch: Batch, frontier: Frontier, row: int, groups: list[Subtotal], found: Conditioned
    ) -> None:
        self.frontier, self.row, self.found, self.samples = frontier, row, found, batch.samples
        leaves = slice(frontier.above.size, None)
        self.mean, self.sigma = found.mean[leaves], np.sqrt(found.variance[leaves])
        self.totals, log_kept = [], 0.0
        for leaf, (series, group) in enumerate(zip(frontier.leaves, groups, strict=True)):
            if series >= batch.nesting.n_uppers and not frontier.governed[leaf]:
                totals = pmf_of(pick(batch.forecasts, row, series))
            else:
                totals = _rounded(self.mean[leaf], self.sigma[leaf])
            totals, dropped = _keep_reachable(group, totals)
            self.totals.append(trim(totals, _TAIL))
            log_kept += np.log1p(-dropped)
        self.dropped = 0.0 - np.expm1(log_kept)

    def _leaves(self, key: Key, size: int) -> np.ndarray:
        """Leaf × draw, by a Gaussian copula. If no total was dropped, that is just rounding."""
        draws = np.ascontiguousarray(self.found.draw(child_key(key, 0), size))
        for leaf, (totals, values) in enumerate(zip(self.totals, draws, strict=True)):
            if self.sigma[leaf] > 0:
                ndtr((values - self.mean[leaf]) / self.sigma[leaf], out=values)
            else:
                fill_uniform(child_key(key, 1 + leaf), values)
            to_counts(*totals, values)
        return draws

    def record(self, key: Key, record: Record) -> None:
        """The higher uppers are sums of dependent totals, so only their means are exact."""
        frontier, summary = self.frontier, record.marginals.summary[self.row]
        if not frontier.above.size:
            return
        sums = np.empty((frontier.above.size, self.samples))
        step = max(_BATCH_CELLS // len(self.totals), 1)
        for start in range(0, self.samples, step):
            leaves = self._leaves(child_key(key, start), min(step, self.samples - start))
            sums[:, start : start + step] = frontier.sums.matrix @ leaves
        for upper, draws in zip(frontier.above, sums, strict=True):
            record_sample(record.marginals, self.row, upper, draws, True)
        summary[frontier.above, MEAN] = frontier.sums.matrix @ summary[frontier.leaves, MEAN]

    def draw(self, key: Key, tally: Tally) -> np.ndarray:
        frontier, leaves = self.frontier, self._leaves(key, tally.to_actual.size)
        series = np.concatenate([frontier.above, frontier.leaves])
        for index, draws in zip(series, [*(frontier.sums.matrix @ leaves), *leaves], strict=True):
            tally_series(tally, index, draws)
        return leaves


def _rounded(mean: float, sigma: float) -> TruncatedPmf:
    """The pmf of the integer nearest to a Gaussian."""
    first, last = (int(np.floor(mean + side * _SIGMAS * sigma + 0.5)) for side in (-1, 1))
    if first == last:
        return TruncatedPmf(first, np.ones(1))
    distance = np.abs(np.arange(first, last + 1) - mean)  # Φ is precise only below 0
    return TruncatedPmf(first, ndtr((0.5 - distance) / sigma) - ndtr((-0.5 - distance) / sigma))
