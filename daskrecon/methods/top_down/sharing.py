"""The two steps of `top_down`: reconciling the uppers, and sharing their totals."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from daskrecon.distributions.counts import TruncatedPmf, pack_in_python, take, trim
from daskrecon.distributions.forecasts import (
    GAUSSIAN,
    MISSING,
    Forecasts,
    fill_draws,
    is_count,
    pick,
    pmf_of,
)
from daskrecon.distributions.random import Key, child_key, fill_normal, fill_uniform, to_counts
from daskrecon.distributions.transforms import QuantileTables
from daskrecon.hierarchy.nesting import NONE, Nesting, Tree
from daskrecon.linalg.conditioning import Conditioned, Constraints
from daskrecon.linalg.covariance import Covariance
from daskrecon.methods.batch import Batch
from daskrecon.methods.counts.messages import on_nodes, record_pmfs, solve
from daskrecon.methods.counts.splitting import draw_forest
from daskrecon.methods.counts.subtotal import ANY_COUNT, Shares, Subtotal
from daskrecon.methods.gaussian import projection_weights
from daskrecon.methods.method import CovarianceMethod, Incompatible
from daskrecon.methods.unreconciled import sample_size
from daskrecon.scores.marginals import (
    MEAN,
    QUANTILES,
    record_forecast,
    record_gaussians,
    record_sample,
)
from daskrecon.scores.record import DROPPED_MASS, N_RESIDUALS, Record
from daskrecon.scores.sink import PilotTiles, Tile, add_bottom_draws, add_series, key_of, tile_edges

# ---
# The first step: the uppers, reconciled among themselves only.


# If more of a total's probability lies to one side of all that its bottoms can reach, what is
# left is no longer that total's forecast.
MOST_OUT_OF_RANGE = 0.9


@dataclass(frozen=True)
class Frontier:
    """The series that the first step covers, which depend on which uppers have a forecast."""

    tree: Tree  # the first step. Its leaves are the lowest uppers, and bottoms under none of them.
    subtrees: list[Tree]  # each leaf with what is below it
    above: np.ndarray  # the uppers above the leaves
    leaves: np.ndarray
    sums: Constraints  # over `above` and then `leaves`
    governed: np.ndarray  # for each leaf, whether a series above it has a forecast

    @classmethod
    def find(cls, nesting: Nesting, informed: np.ndarray) -> "Frontier":
        forest = nesting.forests[0]
        holds_forecast = np.zeros(nesting.n_series, bool)
        lowest = set()
        for upper, children in forest.children.items():
            below = holds_forecast[children].any()
            holds_forecast[upper] = below or informed[upper]
            if informed[upper] and not below:
                lowest.add(upper)
        tree = forest.tree(leaves=lowest)
        leaves = tree.series[tree.left == NONE]
        above = tree.series[(tree.left != NONE) & (tree.series != NONE)]
        uppers = leaves < nesting.n_uppers
        firsts = leaves - nesting.n_uppers  # a leaf lies under what its first bottom lies under
        firsts[uppers] = nesting.matrix.indices[nesting.matrix.indptr[leaves[uppers]]]
        matrix = nesting.matrix[above][:, firsts]
        subtrees = [forest.tree([leaf]) for leaf in leaves.tolist()]
        governed = matrix.T @ informed[above].astype(np.float64) > 0
        return cls(tree, subtrees, above, leaves, Constraints(matrix), governed)

    def prior(
        self, batch: Batch, method: CovarianceMethod, row: int, record: Record
    ) -> tuple[np.ndarray, Covariance]:
        """The mean and covariance of `above` and then `leaves`. Bottoms are independent."""
        series = np.concatenate([self.above, self.leaves])
        mean, variance = (moment[row, series] for moment in batch.moments)
        uppers = np.flatnonzero((series < batch.nesting.n_uppers) & ~np.isnan(mean))
        among, n_residuals = batch.history.errors(row).covariance(
            method.covariance, method.scale, variance[uppers], series[uppers]
        )
        record.diagnostics[row, N_RESIDUALS] = n_residuals
        return mean, among.within(uppers, variance)

    def condition(
        self, batch: Batch, method: CovarianceMethod, mean: np.ndarray, covariance: Covariance
    ) -> Conditioned:
        sizes = batch.nesting.sizes[np.concatenate([self.above, self.leaves])]
        weights = projection_weights(method.covariance, sizes, covariance.variance == 0)
        found = Conditioned(self.sums, mean, covariance, weights)
        if not found.adds_up:
            raise Incompatible
        return found


# ---
# Sharing among count bottoms. Totals that the bottoms cannot reach are dropped.


LEAST_KEPT = 1e-9  # if the bottoms can reach less of the uppers' mass, they are incompatible

_TAIL = 1e-12  # this much of each end of a total's distribution is left out
_SIGMAS = 10
_BATCH_CELLS = 2**22


def share_counts(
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
    tiles = PilotTiles(record.sink, row, batch.nesting.n_bottoms)
    drawn = {
        tile.first: first_step.draw(child_key(key_of(tile, key), 1), tile) for tile in tiles.parts
    }

    def draw_shares(tile: Tile) -> None:
        for leaf, (shared, totals) in enumerate(zip(shares, drawn[tile.first], strict=True)):
            shared.draw(totals, child_key(key_of(tile, key), 2 + leaf), tile)

    tiles.finish(draw_shares)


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
        nodes = on_nodes(self.tree, batch.smoothed_uppers, self.row, True)
        given = on_nodes(self.tree, batch.forecasts, self.row, True)
        alone = np.flatnonzero(~frontier.governed & is_count(given.kind[0, : self.n_leaves]))
        for field, values in zip(nodes[:-1], given[:-1], strict=True):
            field[0, alone] = values[0, alone]  # smoothing only appends to `values`
        return nodes

    def record(self, key: Key, record: Record) -> None:
        series = np.where(self.tree.left == NONE, NONE, self.tree.series)
        record_pmfs(record.marginals, self.row, series, self.pmfs)

    def draw(self, key: Key, tile: Tile) -> np.ndarray:
        leaves = np.empty((self.n_leaves, tile.size))
        draw_forest(self.tree, self.up.messages, key, tile, leaves)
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

    def draw(self, key: Key, tile: Tile) -> np.ndarray:
        frontier, leaves = self.frontier, self._leaves(key, tile.size)
        series = np.concatenate([frontier.above, frontier.leaves])
        for index, draws in zip(series, [*(frontier.sums.matrix @ leaves), *leaves], strict=True):
            add_series(tile, index, draws)
        return leaves


def _rounded(mean: float, sigma: float) -> TruncatedPmf:
    """The pmf of the integer nearest to a Gaussian."""
    first, last = (int(np.floor(mean + side * _SIGMAS * sigma + 0.5)) for side in (-1, 1))
    if first == last:
        return TruncatedPmf(first, np.ones(1))
    distance = np.abs(np.arange(first, last + 1) - mean)  # Φ is precise only below 0
    return TruncatedPmf(first, ndtr((0.5 - distance) / sigma) - ndtr((-0.5 - distance) / sigma))


# ---
# Sharing where some bottom is continuous.
#
# Both steps are linear. A bottom takes a part of the gap between its lowest upper's total and the
# bottoms' sum, in proportion to its variance. For Gaussians that is conditioning, in closed form.
# For other families the same maps are applied to draws.


_FAR_BELOW = -4.0  # a normal score that hardly any draw falls under


def share_continuous(
    batch: Batch, method: CovarianceMethod, frontier: Frontier, row: int, key: Key, record: Record
) -> None:
    steps = _LinearSteps(batch, method, frontier, row, record)
    if np.isin(batch.forecasts.kind[row], (GAUSSIAN, MISSING)).all() and not batch.nonnegative:
        steps.record_closed_form(key, record)
    else:
        steps.record_draws(key, record)


class _LinearSteps:
    """One reconciliation. A leaf is a series at which the first step ends."""

    def __init__(
        self, batch: Batch, method: CovarianceMethod, frontier: Frontier, row: int, record: Record
    ) -> None:
        self.batch, self.frontier, self.row = batch, frontier, row
        nesting, n_above = batch.nesting, frontier.above.size
        self.bottoms, self.leaves = slice(nesting.n_uppers, None), slice(n_above, None)
        self.first_step = np.concatenate([frontier.above, frontier.leaves])
        self.own_mean, self.own_variance = (moment[row] for moment in batch.moments)
        self.leaf_of = np.zeros(nesting.n_series, np.int64)  # for the series at or below a leaf
        for leaf, subtree in enumerate(frontier.subtrees):
            self.leaf_of[subtree.series[subtree.series != NONE]] = leaf
        self.to_leaves = sparse.csr_array(
            (np.ones(nesting.n_bottoms), (self.leaf_of[self.bottoms], np.arange(nesting.n_bottoms)))
        )
        sum_mean = nesting.hierarchy.aggregate(self.own_mean[self.bottoms])
        self.sum_variance = nesting.hierarchy._sum_variances(self.own_variance[self.bottoms])
        leaf_mean, leaf_variance = sum_mean[frontier.leaves], self.sum_variance[frontier.leaves]

        # If a leaf's bottoms are all certain, its total can only be their sum.
        mean, covariance = frontier.prior(batch, method, row, record)
        self.fixed, sigma = leaf_variance == 0, np.sqrt(covariance.variance[self.leaves])
        for leaf in np.flatnonzero(self.fixed).tolist():
            _check_certain_sum(leaf_mean[leaf], mean[n_above + leaf], sigma[leaf])
        mean[self.leaves][self.fixed] = leaf_mean[self.fixed]
        kept = np.concatenate([np.ones(n_above, bool), ~self.fixed])
        self.found = frontier.condition(batch, method, mean, covariance.only(kept))
        record.diagnostics[row, DROPPED_MASS] = (self.fixed & (sigma > 0)).any()

        self.share = self.sum_variance / np.where(self.fixed, 1.0, leaf_variance)[self.leaf_of]
        self.mean = sum_mean + self.share * (self.found.mean[self.leaves] - leaf_mean)[self.leaf_of]
        self.mean[self.first_step] = self.found.mean

    def record_closed_form(self, key: Key, record: Record) -> None:
        found, share, bottoms = self.found, self.share, self.bottoms
        variance = share**2 * found.variance[self.leaves][self.leaf_of]
        variance += self.sum_variance * np.maximum(1 - share, 0)
        variance[self.first_step] = found.variance
        record_gaussians(record.marginals, self.row, self.mean, variance)
        for first, stop in pairwise(tile_edges(record.sink, self.row)):
            batch_key = child_key(key, first)
            draws = np.empty((self.batch.nesting.n_bottoms, stop - first))
            fill_normal(child_key(batch_key, 0), 0.0, 1.0, draws.reshape(-1))
            draws = self.own_mean[bottoms, None] + np.sqrt(self.own_variance[bottoms, None]) * draws
            totals = found.draw(child_key(batch_key, 1), stop - first)
            add_bottom_draws(record.sink, self.row, first, self._shared_out(totals, draws))

    def record_draws(self, key: Key, record: Record) -> None:
        batch, row, leaves = self.batch, self.row, self.frontier.leaves
        nesting, summary = batch.nesting, record.marginals.summary[row]
        if batch.nonnegative and (self.own_mean[self.own_variance == 0] < 0).any():
            raise Incompatible
        bottoms = self._draw(child_key(key, 0), sample_size(batch.samples, nesting.n_series))
        for series, values in enumerate([*(nesting.matrix @ bottoms), *bottoms]):
            record_sample(record.marginals, row, series, values, False)
        for first, stop in pairwise(tile_edges(record.sink, row)):
            draws = self._draw(child_key(key, 1 + first), stop - first)
            add_bottom_draws(record.sink, row, first, draws)

        # What is known exactly replaces its estimate.
        means, floors = summary[self.bottoms, MEAN].copy(), self._floors()
        places = np.arange(self.first_step.size)[self.leaves]
        lowest = self._at_scores(places, np.full((places.size, 1), _FAR_BELOW))[:, 0]
        for leaf in np.flatnonzero(self._untouched()):
            series, estimate = leaves[leaf], summary[leaves[leaf], MEAN]
            forecast = pick(batch.forecasts, row, series)
            if batch.nonnegative and lowest[leaf] < floors[leaf]:
                continue  # its lower tail was raised
            record_forecast(record.marginals, row, series, forecast)
            free = (self.leaf_of == leaf)[self.bottoms] & (self.share[self.bottoms] > 0)
            if batch.nonnegative and means[free].any():
                means[free] *= max(1 + (summary[series, MEAN] - estimate) / means[free].sum(), 0.0)
        if batch.nonnegative:
            summary[:, MEAN] = nesting.hierarchy.aggregate(means)
            np.maximum(summary[:, QUANTILES:], 0.0, out=summary[:, QUANTILES:])
        else:
            summary[:, MEAN] = self.mean

    def _untouched(self) -> np.ndarray:
        """The leaves that keep their own forecast, as nothing else bears on them."""
        prior, leaves = self.found.prior, self.frontier.leaves
        linked = (prior.scale[self.leaves] > 0) & self.frontier.governed.any()
        same_spread = prior.variance[self.leaves] == self.own_variance[leaves]
        return ~self.frontier.governed & ~linked & ~self.fixed & same_spread

    def _draw(self, key: Key, size: int) -> np.ndarray:
        nesting, forecasts = self.batch.nesting, self.batch.forecasts
        draws = np.empty((nesting.n_bottoms, size))
        for bottom, values in enumerate(draws, nesting.n_uppers):
            fill_draws(pick(forecasts, self.row, bottom), child_key(key, 1 + bottom), values)
        totals = self._draw_totals(child_key(key, 0), size)
        if not self.batch.nonnegative:
            return self._shared_out(totals, draws)
        return self._shared_out_above_zero(np.maximum(totals, self._floors()[:, None]), draws)

    def _draw_totals(self, key: Key, size: int) -> np.ndarray:
        """Leaf × draw: each forecast's own shape under a Gaussian copula, moved as the mean was."""
        found, prior = self.found, self.found.prior
        errors = found.base_errors(key, size)
        own_variance, variance = self.own_variance[self.first_step, None], prior.variance[:, None]
        shaped = np.flatnonzero((variance > 0) & (own_variance > 0))
        values = self._at_scores(shaped, errors[shaped] / np.sqrt(variance[shaped]))
        values -= self.own_mean[self.first_step[shaped], None]
        errors[shaped] = values * np.sqrt(variance[shaped] / own_variance[shaped])
        found.gain.move(errors)
        return (errors + found.mean[:, None])[self.leaves]

    def _at_scores(self, places: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The base quantiles at these normal scores, for some of the first step's series."""
        if not places.size:
            return scores
        *fields, values = self.batch.forecasts
        chosen = [field[self.row, self.first_step[places]][None] for field in fields]
        return QuantileTables.of(Forecasts._make([*chosen, values]), 0).at(scores)

    def _shared_out(self, totals: np.ndarray, draws: np.ndarray) -> np.ndarray:
        gaps = totals - self.to_leaves @ draws
        draws += self.share[self.bottoms, None] * gaps[self.leaf_of[self.bottoms]]
        return draws

    def _floors(self) -> np.ndarray:
        """The least total of each leaf under `nonnegative`: the sum of its certain bottoms."""
        return self.to_leaves @ np.where(self.own_variance == 0, self.own_mean, 0.0)[self.bottoms]

    def _shared_out_above_zero(self, totals: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """The nearest non-negative bottoms with these totals (Michelot 1986).

        Those that fall below 0 are held there, and the rest share the gap again.
        """
        leaf_of = self.leaf_of[self.bottoms]
        draws = self._shared_out(totals, draws)
        open_draws = np.flatnonzero((draws < 0).any(axis=0))
        weights = np.repeat(self.own_variance[self.bottoms, None], open_draws.size, axis=1)
        while open_draws.size:
            values = draws[:, open_draws]
            weights[values < 0] = 0.0
            np.maximum(values, 0.0, out=values)
            gaps, room = totals[:, open_draws] - self.to_leaves @ values, self.to_leaves @ weights
            rate = np.divide(gaps, room, out=np.zeros_like(gaps), where=room > 0)
            values += weights * rate[leaf_of]
            draws[:, open_draws] = values
            still_open = (values < 0).any(axis=0)
            open_draws, weights = open_draws[still_open], weights[:, still_open]
        return draws


def _check_certain_sum(certain: float, mean: float, sigma: float) -> None:
    """Pinned bottoms overrule an uncertain total, but zeros must not silently wipe one out."""
    if sigma == 0:
        if not np.isclose(mean, certain, 1e-9, 0):
            raise Incompatible
    elif certain == 0 and ndtr(abs(mean) / sigma) > MOST_OUT_OF_RANGE:
        raise Incompatible
