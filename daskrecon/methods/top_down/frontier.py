"""The first step of `top_down`: the uppers, reconciled among themselves only."""

from dataclasses import dataclass

import numpy as np

from daskrecon.hierarchy.nesting import NONE, Nesting, Tree
from daskrecon.methods.gaussian import projection_weights
from daskrecon.methods.method import CovarianceMethod
from daskrecon.methods.mint.conditioning import Conditioned, Constraints
from daskrecon.methods.mint.covariance import Covariance
from daskrecon.methods.protocol import Batch
from daskrecon.scores.record import N_RESIDUALS, Record

# If more of a total's probability lies to one side of all that its bottoms can reach, what is
# left is no longer that total's forecast.
MOST_OUT_OF_RANGE = 0.9


class Incompatible(Exception):
    """The forecasts of this reconciliation rule each other out."""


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
        among, n_residuals = batch.covariance_source(row).covariance(
            method, variance[uppers], series[uppers]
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
