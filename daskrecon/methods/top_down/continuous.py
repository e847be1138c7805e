"""`top_down` where some bottom is continuous.

Both steps are linear. A bottom takes a part of the gap between its lowest upper's total and the
bottoms' sum, in proportion to its variance. For Gaussians that is conditioning, in closed form.
For other families the same maps are applied to draws.
"""

from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from daskrecon.distributions.forecasts import GAUSSIAN, MISSING, Forecasts, fill_draws, pick
from daskrecon.distributions.normal_scores import QuantileTables
from daskrecon.distributions.random import Key, child_key
from daskrecon.distributions.ziggurat import fill_normal
from daskrecon.hierarchy.nesting import NONE
from daskrecon.methods.joint_sample import record_joint_sample, sample_size
from daskrecon.methods.method import CovarianceMethod
from daskrecon.methods.protocol import Batch
from daskrecon.methods.top_down.frontier import MOST_OUT_OF_RANGE, Frontier, Incompatible
from daskrecon.scores.energy import draw_batches, record_bottom_draws
from daskrecon.scores.marginals import MEAN, QUANTILES, record_forecast, record_gaussians
from daskrecon.scores.record import DROPPED_MASS, Record

_FAR_BELOW = -4.0  # a normal score that hardly any draw falls under


def reconcile(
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
        for first, stop in pairwise(draw_batches(record.joint, self.row)):
            batch_key = child_key(key, first)
            draws = np.empty((self.batch.nesting.n_bottoms, stop - first))
            fill_normal(child_key(batch_key, 0), 0.0, 1.0, draws.reshape(-1))
            draws = self.own_mean[bottoms, None] + np.sqrt(self.own_variance[bottoms, None]) * draws
            totals = found.draw(child_key(batch_key, 1), stop - first)
            record_bottom_draws(record.joint, self.row, first, self._shared_out(totals, draws))

    def record_draws(self, key: Key, record: Record) -> None:
        batch, row, leaves = self.batch, self.row, self.frontier.leaves
        nesting, summary = batch.nesting, record.marginals.summary[row]
        if batch.nonnegative and (self.own_mean[self.own_variance == 0] < 0).any():
            raise Incompatible
        size, whole = sample_size(batch.samples, nesting.n_series), np.zeros(nesting.n_series, bool)
        record_joint_sample(record, row, nesting, self._draw, key, size, whole)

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
        noise = np.empty((self.first_step.size + prior.factors.shape[1], size))
        fill_normal(key, 0.0, 1.0, noise.reshape(-1))
        errors, common = noise[: self.first_step.size], noise[self.first_step.size :]
        errors *= np.sqrt(prior.own)[:, None]
        errors += prior.scale[:, None] * (prior.factors @ common)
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
            values += (
                weights * np.divide(gaps, room, out=np.zeros_like(gaps), where=room > 0)[leaf_of]
            )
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
