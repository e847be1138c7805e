"""The gain for many uppers, from a sparse factorisation of C D Cᵀ with D diagonal."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from daskrecon.methods.mint.covariance import Covariance
from daskrecon.methods.mint.ldl import Pattern, combine, sparse_lu
from daskrecon.methods.mint.selected_inverse import conditioned_variances

_RIDGE = 1e-12  # a variance this small, relative to its terms, counts as 0
UNINFORMED = 1e30  # the variance of an upper with no forecast, relative to its bottoms' sum
_CHUNK_CELLS = 2**22


def redundant_rows(gram: sparse.sparray, size: np.ndarray) -> np.ndarray:
    """The rows that others add up to. Their pivots are all ridge, and so grow with it."""
    small, large = (sparse_lu(gram + sparse.diags_array(size * _RIDGE * k)) for k in (1, 10))
    return (large.U.diagonal() > 3 * small.U.diagonal())[small.perm_c]


def column_chunks(n_rows: int, n_columns: int) -> Iterator[slice]:
    """The columns of a tall matrix, as many at a time as are cheap to hold."""
    step = max(_CHUNK_CELLS // n_rows, 1)
    return (slice(start, min(start + step, n_columns)) for start in range(0, n_columns, step))


class SparseGain:
    """With y = ŷ + L f + ε: condition the few common factors f, then ε given them (Woodbury).

    Where C D Cᵀ is singular, ε cannot close every gap, and what is left binds f exactly. The
    `uninformed` rows of C are those of uppers with no forecast. They stay in the factorisation,
    with a variance so large that they move nothing, and so get their own variances from it.
    """

    def __init__(
        self, pattern: Pattern, prior: Covariance, uninformed: np.ndarray | None = None
    ) -> None:
        self.pattern, self.prior, self.own = pattern, prior, prior.own.copy()
        size = pattern.squares @ prior.variance
        size = np.where(size > 0, size, 1.0)
        self.informed = np.ones(size.size, bool)
        if uninformed is not None:
            self.informed = ~uninformed[pattern.order]
            self.own[pattern.order[~self.informed]] = UNINFORMED * size[~self.informed]
        self.factor = pattern.factorise(self.own)
        self.redundant = self.factor.inverse_pivots == 0
        self.unit = 1 / np.sqrt(size)[self.redundant, None]
        terms = pattern.by_series
        self.spread = terms._replace(weight=-terms.weight * self.own.repeat(np.diff(terms.pointer)))

        self.loadings = prior.loadings(pattern.constraints)
        self.solved = self._solve(self.loadings)
        values, vectors = np.linalg.eigh(self.loadings.T @ self.solved)
        values = 1 + np.maximum(values, 0.0)
        self.root = vectors / np.sqrt(values)
        self.log_det = np.nan
        if not self.redundant.any():
            pivots = -np.log(self.factor.inverse_pivots[self.informed]).sum()
            self.log_det = float(pivots + np.log(values).sum())

        bound = self._left_open(self.loadings) @ self.root
        left, singular, right = np.linalg.svd(bound, full_matrices=False)
        kept = singular > np.sqrt(_RIDGE)
        directions = self.root @ right[kept].T
        self.closing = directions / singular[kept], left[:, kept].T
        self.root_after = self.root - directions @ right[kept]  # of the factors' covariance

    def _solve(self, gaps: np.ndarray) -> np.ndarray:
        solved = gaps.copy()
        self.factor.solve(solved)
        return solved

    def _left_open(self, gaps: np.ndarray) -> np.ndarray:
        """The part of some gaps that ε cannot close."""
        if self.redundant.any():
            gaps = gaps.copy()
            combine(self.factor.forward, gaps, gaps, True)
        return gaps[self.redundant] * self.unit

    def _factors(self, gaps: np.ndarray) -> np.ndarray:
        factors = self.root @ (self.root.T @ (self.solved.T @ gaps))
        if self.redundant.any():
            left_open = self._left_open(gaps - self.loadings @ factors)
            factors += self.closing[0] @ (self.closing[1] @ left_open)
        return factors

    def _gaps(self, values: np.ndarray) -> np.ndarray:
        gaps = np.empty((self.informed.size, values.shape[1]))
        combine(self.pattern.by_row, values, gaps, False)
        return gaps

    def move(self, values: np.ndarray) -> None:
        gaps = self._gaps(values)
        if self.root.size:
            factors = self._factors(gaps)
            gaps -= self.loadings @ factors
            values -= self.prior.common(factors)
        self.factor.solve(gaps)
        combine(self.spread, gaps, values, True)

    def variance(self) -> np.ndarray:
        variance = conditioned_variances(self.pattern, self.factor, self.own)
        n_uppers = self.informed.size
        for part in column_chunks(variance.size, len(self.root)):
            moved = self.prior.common(self.root_after[:, part])
            combine(self.spread, self.solved @ self.root_after[:, part], moved, True)
            # An upper is taken as the sum of its bottoms, which is safe however wide it was.
            moved[:n_uppers] = 0.0
            moved[self.pattern.order] = -self._gaps(moved)
            variance += np.einsum("ij,ij->i", moved, moved)
        return variance

    def distance(self, mean: np.ndarray) -> float:
        gaps = self._gaps(mean[:, None].copy())
        return float(np.vdot(gaps, self._solve(gaps - self.loadings @ self._factors(gaps))))

    def variance_of_independent(self, variance: np.ndarray) -> np.ndarray:
        """What becomes of independent values of this variance under `move`, for a diagonal prior.

        That is M diag(variance) Mᵀ, the derivative of the conditioned covariance as the prior
        moves in that direction. A small imaginary step gives it with no loss of digits.
        """
        if not variance.any():
            return variance.copy()
        step = 1e-10 * self.own[self.own > 0].min(initial=1.0) / variance.max()
        weights = self.own + 1j * step * variance
        factor = self.pattern.factorise(weights)
        return conditioned_variances(self.pattern, factor, weights).imag / step
