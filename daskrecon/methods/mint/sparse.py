"""Gains for many uppers, from a sparse factorisation of C D Cᵀ with D diagonal."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from daskrecon.distributions.gaussian import LOG_ROOT_TWO_PI
from daskrecon.methods.mint.covariance import Covariance
from daskrecon.runtime.jit import kernel

_RIDGE = 1e-12  # a variance this small, relative to its terms, counts as 0
_CHUNK_CELLS = 2**22


def _factorise(matrix: sparse.sparray) -> Any:
    from scipy.sparse.linalg import splu

    # Positive definite, so it needs no pivoting, and a tree's ordering leaves no fill.
    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)


def _with_bottoms(targets: Any) -> sparse.csr_array:
    n_uppers, n_series = targets.shape
    bottoms = sparse.eye_array(n_series - n_uppers, n_series, k=n_uppers)
    return sparse.vstack([sparse.csr_array(targets), bottoms], format="csr")


def _diagonal(left: Any, middle: Callable[[np.ndarray], np.ndarray], right: Any) -> np.ndarray:
    """The diagonal of left · M · rightᵀ, where `middle` multiplies by M."""
    rows, columns, size = left.tocsr(), right.tocsc(), left.shape[1]
    by_row = rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data
    by_column = columns.indptr.astype(np.int64), columns.indices.astype(np.int64), columns.data
    result = np.zeros(left.shape[0])
    step = max(_CHUNK_CELLS // size, 1)
    for first in range(0, size, step):
        solved = middle(np.eye(size, min(step, size - first), -first, order="F"))
        _add_columns(by_row, np.ascontiguousarray(solved.T), first, by_column, result)
    return result


@kernel
def _add_columns(
    left: tuple[np.ndarray, np.ndarray, np.ndarray],
    middle: np.ndarray,
    first: int,
    right: tuple[np.ndarray, np.ndarray, np.ndarray],
    result: np.ndarray,
) -> None:
    (row_pointer, columns, left_values), (column_pointer, rows, right_values) = left, right
    for offset in range(middle.shape[0]):
        for entry in range(column_pointer[first + offset], column_pointer[first + offset + 1]):
            row, product = rows[entry], 0.0
            for other in range(row_pointer[row], row_pointer[row + 1]):
                product += left_values[other] * middle[offset, columns[other]]
            result[row] += product * right_values[entry]


def redundant_rows(gram: sparse.sparray, size: np.ndarray) -> np.ndarray:
    """The rows that others add up to. Their pivots are all ridge, and so grow with it."""
    small, large = (_factorise(gram + sparse.diags_array(size * _RIDGE * k)) for k in (1, 10))
    return (large.U.diagonal() > 3 * small.U.diagonal())[small.perm_c]


class SparseGain:
    """With y = ŷ + L f + ε: condition the few common factors f, then ε given them (Woodbury).

    Where C D Cᵀ is singular, ε cannot close every gap, and what is left binds f exactly.
    """

    def __init__(self, constraints: Any, targets: Any, prior: Covariance) -> None:
        constraints = sparse.csr_array(constraints)
        self.targets, self.prior = _with_bottoms(targets), prior
        self.crossed = (constraints * prior.own).T.tocsr()
        self.loadings = prior.loadings(constraints)
        size = abs(constraints) @ prior.variance
        self.spread, size = np.sqrt(size), np.where(size > 0, size, 1.0)
        gram = constraints @ self.crossed
        self.redundant = redundant_rows(gram, size)
        self.own = _factorise(gram + sparse.diags_array(self.redundant * size))  # a g-inverse
        self.unit = np.sqrt(size)[self.redundant, None]

        self.solved = self.own.solve(self.loadings) if self.loadings.size else self.loadings
        values, vectors = np.linalg.eigh(self.loadings.T @ self.solved)
        values = 1 + np.maximum(values, 0.0)
        self.root = vectors / np.sqrt(values)
        log_det = np.log(self.own.U.diagonal()).sum() + np.log(values).sum()
        self.log_det = np.nan if self.redundant.any() else log_det

        bound = self._left_open(self.solved) @ self.root
        left, singular, right = np.linalg.svd(bound, full_matrices=False)
        kept = singular > np.sqrt(_RIDGE)
        directions = self.root @ right[kept].T
        self.closing = directions / singular[kept], left[:, kept].T
        self.root_after = self.root - directions @ right[kept]  # of the factors' covariance

    def _left_open(self, solved: np.ndarray) -> np.ndarray:
        """The part of some gaps that ε cannot close, from their solution."""
        return solved[self.redundant] * self.unit

    def _factors(self, gaps: np.ndarray) -> np.ndarray:
        factors = self.root @ (self.root.T @ (self.solved.T @ gaps))
        if self.redundant.any():
            left_open = self._left_open(self.own.solve(gaps - self.loadings @ factors))
            factors += self.closing[0] @ (self.closing[1] @ left_open)
        return factors

    def shift(self, gaps: np.ndarray) -> np.ndarray:
        factors = self._factors(gaps)
        own = self.crossed @ self.own.solve(gaps - self.loadings @ factors)
        return own + self.prior.scale[:, None] * (self.prior.factors @ factors)

    def variance(self) -> np.ndarray:
        crossed = (self.targets @ self.crossed).tocsr()
        variance = self.targets @ self.prior.own - _diagonal(crossed, self.own.solve, crossed)
        step = _CHUNK_CELLS // max(self.root.shape[0], 1)
        for start in range(0, variance.size if self.root.size else 0, step):
            part = slice(start, start + step)
            moved = self.prior.loadings(self.targets[part]) - crossed[part] @ self.solved
            variance[part] += ((moved @ self.root_after) ** 2).sum(axis=1)
        return variance

    def log_density(self, gaps: np.ndarray) -> float:
        left = gaps - self.loadings @ self._factors(gaps[:, None])[:, 0]
        return float(
            -(gaps @ self.own.solve(left) + self.log_det) / 2 - gaps.size * LOG_ROOT_TWO_PI
        )


class Projection:
    """K from the diagonal `weights` in place of Σ. The forecasts' variances pass through it."""

    def __init__(
        self, constraints: Any, targets: Any, prior: Covariance, weights: np.ndarray
    ) -> None:
        self.constraints = sparse.csr_array(constraints)
        self.targets, self.own = _with_bottoms(targets), prior.variance
        self.crossed = (self.constraints * weights).T.tocsr()
        self.gram = _factorise(self.constraints @ self.crossed)
        self.spread = np.sqrt(abs(self.constraints) @ self.own)

    def shift(self, gaps: np.ndarray) -> np.ndarray:
        return self.crossed @ self.gram.solve(gaps)

    def variance(self) -> np.ndarray:
        solve, scaled = self.gram.solve, (self.constraints * self.own).T
        moved, gaps = self.targets @ self.crossed, self.constraints @ scaled
        return (
            self.targets @ self.own
            - 2 * _diagonal(moved, solve, self.targets @ scaled)
            + _diagonal(moved, lambda columns: solve(gaps @ solve(columns)), moved)
        )

    def log_density(self, gaps: np.ndarray) -> float:
        return np.nan
