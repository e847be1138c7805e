"""The projection x ← x − W Cᵀ (C W Cᵀ)⁻¹ C x, for many draws at once."""

from collections.abc import Callable

import numpy as np

from daskrecon.methods.mint.covariance import Covariance
from daskrecon.methods.mint.ldl import Pattern, Rows, combine
from daskrecon.methods.mint.sparse import SparseGain
from daskrecon.methods.projection.sums import Sums

# It moves the bottoms of an array of series × draw in place, and leaves the uppers as they were.
Project = Callable[[np.ndarray], None]


class Solver:
    """Projections onto the constraints of `sums`."""

    def __init__(self, sums: Sums) -> None:
        self.n_uppers, self.pattern = sums.n_uppers, Pattern(sums.constraints)
        by_bottom = self.pattern.constraints.T.tocsr()[self.n_uppers :]
        self.by_bottom = Rows.of(by_bottom, np.arange(self.n_uppers, sums.n_series))

    def diagonal(self, weights: np.ndarray) -> Project:
        """For W = diag(weights). A constraint whose series all have weight 0 is left as it is."""
        factor, by_row = self.pattern.factorise(weights), self.pattern.by_row
        of_terms = np.repeat(weights[self.n_uppers :], np.diff(self.by_bottom.pointer))
        spread = self.by_bottom._replace(weight=-self.by_bottom.weight * of_terms)

        def project(values: np.ndarray) -> None:
            gaps = np.empty((by_row.target.size, values.shape[1]))
            combine(by_row, values, gaps, False)
            factor.solve(gaps)
            combine(spread, gaps, values, True)

        return project

    def low_rank(self, weights: Covariance) -> Project:
        """For W as a diagonal plus a low-rank part."""
        constraints = self.pattern.constraints
        if not (weights.factors.size and constraints.shape[0]):
            return self.diagonal(weights.variance)
        gain = SparseGain(self.pattern, weights)

        def project(values: np.ndarray) -> None:
            uppers = values[: self.n_uppers].copy()
            gain.move(values)
            values[: self.n_uppers] = uppers

        return project
