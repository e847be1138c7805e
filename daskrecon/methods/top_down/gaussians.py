"""`top_down` where every series is Gaussian: both steps are in closed form."""

from itertools import pairwise

import numpy as np
from scipy import sparse

from daskrecon.distributions.random import Key, child_key
from daskrecon.distributions.ziggurat import fill_normal
from daskrecon.hierarchy.nesting import NONE
from daskrecon.methods.method import CovarianceMethod
from daskrecon.methods.protocol import Batch
from daskrecon.methods.top_down.frontier import Frontier, Incompatible
from daskrecon.scores.energy import draw_batches, record_bottom_draws
from daskrecon.scores.marginals import record_gaussians
from daskrecon.scores.record import DROPPED_MASS, Record


def reconcile(
    batch: Batch, method: CovarianceMethod, frontier: Frontier, row: int, key: Key, record: Record
) -> None:
    nesting, n_above = batch.nesting, frontier.above.size
    own_mean, own_variance = (moment[row] for moment in batch.moments)
    leaf_of = np.zeros(nesting.n_series, np.int64)  # for the series at or below a leaf
    for leaf, subtree in enumerate(frontier.subtrees):
        leaf_of[subtree.series[subtree.series != NONE]] = leaf
    bottoms = slice(nesting.n_uppers, None)
    sum_mean = nesting.hierarchy.aggregate(own_mean[bottoms])
    sum_variance = nesting.hierarchy._sum_variances(own_variance[bottoms])
    leaf_mean, leaf_variance = sum_mean[frontier.leaves], sum_variance[frontier.leaves]

    # Bottoms that are all pinned can reach one total alone.
    mean, covariance = frontier.prior(batch, method, row, record)
    fixed, free = leaf_variance == 0, covariance.variance[n_above:] > 0
    if not np.allclose(mean[n_above:][fixed & ~free], leaf_mean[fixed & ~free], 1e-9, 0):
        raise Incompatible
    mean[n_above:][fixed] = leaf_mean[fixed]
    kept = np.concatenate([np.ones(n_above, bool), ~fixed])
    found = frontier.condition(batch, method, mean, covariance.only(kept))
    record.diagnostics[row, DROPPED_MASS] = (fixed & free).any()

    # A series takes a share of its leaf's surprise in proportion to its variance.
    share = sum_variance / np.where(fixed, 1.0, leaf_variance)[leaf_of]
    mean = sum_mean + share * (found.mean[n_above:] - leaf_mean)[leaf_of]
    variance = share**2 * found.variance[n_above:][leaf_of] + sum_variance * np.maximum(
        1 - share, 0
    )
    first_step = np.concatenate([frontier.above, frontier.leaves])
    mean[first_step], variance[first_step] = found.mean, found.variance
    record_gaussians(record.marginals, row, mean, variance)

    for first, stop in pairwise(draw_batches(record.joint, row)):
        batch_key, columns = child_key(key, first), np.arange(nesting.n_bottoms)
        draws = np.empty((nesting.n_bottoms, stop - first))
        fill_normal(child_key(batch_key, 0), 0.0, 1.0, draws.reshape(-1))
        draws = own_mean[bottoms, None] + np.sqrt(own_variance[bottoms, None]) * draws
        to_leaves = sparse.csr_array((np.ones(columns.size), (leaf_of[bottoms], columns)))
        surprise = found.draw(child_key(batch_key, 1), stop - first) - to_leaves @ draws
        draws += share[bottoms, None] * surprise[leaf_of[bottoms]]
        record_bottom_draws(record.joint, row, first, draws)
