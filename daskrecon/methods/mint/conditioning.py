"""Conditioning a Gaussian on C y = 0, with C = [I, −A]: the mean ŷ − K C ŷ, K = Σ Cᵀ (C Σ Cᵀ)⁺.

No series × series matrix is formed. `targets` holds, for each series, the combination whose
variance is wanted. For an upper that is either itself or the sum of its bottoms: they are
equal afterwards, and the one with less variance beforehand loses fewer digits.
"""

from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from daskrecon.distributions.gaussian import LOG_ROOT_TWO_PI
from daskrecon.distributions.random import Key
from daskrecon.distributions.ziggurat import fill_normal
from daskrecon.methods.mint.covariance import Covariance
from daskrecon.methods.mint.sparse import Projection, SparseGain

MOST_DENSE_UPPERS = 400
ADDS_UP = 1e-6  # the gap that a mean may keep, in standard deviations of the gap
_ROUNDING = 1e-11  # and relative to the sum
_DENSE_CELLS = 100_000  # under this, scipy.sparse costs more than it saves
_SINGULAR = 1e-12
_CHUNK_CELLS = 2**22


class Gain(Protocol):
    spread: np.ndarray  # the standard deviation of each gap

    def shift(self, gaps: np.ndarray) -> np.ndarray:
        """K · gaps, for gaps of upper × column."""

    def variance(self) -> np.ndarray:
        """Each series' variance afterwards."""

    def log_density(self, gaps: np.ndarray) -> float:
        """Of the gaps beforehand, or NaN if they have none."""


class Constraints:
    """An aggregating matrix over all series, in the form that is quickest at its size."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.n_uppers, n_bottoms = matrix.shape
        self.n_series = self.n_uppers + n_bottoms
        self.matrix = matrix
        padding = sparse.csr_array((self.n_uppers, self.n_uppers))
        self.sums: Any = sparse.hstack([padding, matrix], format="csr")
        self.itself: Any = sparse.eye_array(self.n_uppers, self.n_series, format="csr")
        if self.n_uppers * self.n_series <= _DENSE_CELLS:
            self.sums, self.itself = self.sums.toarray(), self.itself.toarray()
        self.gaps = self.itself - self.sums

    def aggregate(self, values: np.ndarray) -> np.ndarray:
        """Overwrite the uppers along the first axis with the sums of the bottoms."""
        values[: self.n_uppers] = self.sums @ values
        return values


class Conditioned:
    """The reconciled Gaussian. An upper whose mean is NaN adds no constraint."""

    def __init__(
        self,
        sums: Constraints,
        mean: np.ndarray,
        covariance: Covariance,
        weights: np.ndarray | None,
    ) -> None:
        present = ~np.isnan(mean)
        self.sums, self.prior = sums, covariance.only(present)
        self.base_mean = np.where(present, mean, 0.0)
        informed = present[: sums.n_uppers]
        self.constraints = sums.gaps if informed.all() else sums.gaps[np.flatnonzero(informed)]

        prior, uppers = self.prior, slice(sums.n_uppers)
        of_sums = sums.sums**2 @ prior.own + (prior.loadings(sums.sums) ** 2).sum(axis=1)
        direct = (informed & (prior.variance[uppers] <= of_sums))[:, None]
        targets = sums.itself * direct + sums.sums * ~direct
        self.gain: Gain
        if not informed.any():
            self.gain = DenseGain(self.constraints, targets, prior)
        elif weights is not None:
            self.gain = Projection(self.constraints, targets, prior, weights)
        elif informed.sum() > MOST_DENSE_UPPERS:
            self.gain = SparseGain(self.constraints, targets, prior)
        else:
            self.gain = DenseGain(self.constraints, targets, prior)

        moved = self._move(self.base_mean[:, None])[:, 0]
        size = abs(self.constraints) @ np.abs(self.base_mean)
        allowed = ADDS_UP * self.gain.spread + _ROUNDING * size
        self.adds_up = bool((np.abs(self.constraints @ moved) <= allowed).all())
        pinned = (informed & (prior.variance[uppers] == 0)) & (weights is None)
        self.mean = sums.aggregate(moved)
        self.mean[uppers][pinned] = mean[uppers][pinned]  # to the last bit

    def _move(self, values: np.ndarray) -> np.ndarray:
        return values - self.gain.shift(self.constraints @ values)

    @cached_property
    def variance(self) -> np.ndarray:
        return np.maximum(self.gain.variance(), 0.0)

    @property
    def log_coherence(self) -> float:
        return self.gain.log_density(self.constraints @ self.base_mean)

    def draw(self, key: Key, size: int) -> np.ndarray:
        """Bottom × draw: draws from the base forecasts, each moved as the mean was."""
        prior, bottoms = self.prior, slice(self.sums.n_uppers, None)
        noise = np.empty((self.sums.n_series + prior.factors.shape[1], size))
        fill_normal(key, 0.0, 1.0, noise.reshape(-1))
        draws, common = noise[: self.sums.n_series], noise[self.sums.n_series :]
        draws *= np.sqrt(prior.own)[:, None]
        if common.size:
            draws += prior.scale[:, None] * (prior.factors @ common)
        return self._move(draws)[bottoms] + self.mean[bottoms, None]

    def covariance(self) -> np.ndarray:
        prior = self.prior
        root = np.hstack([np.diag(np.sqrt(prior.own)), prior.scale[:, None] * prior.factors])
        moved = self.sums.aggregate(self._move(root))
        return moved @ moved.T


def whiten(covariance: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """W with W Wᵀ a generalised inverse, the directions of no variance, and log det (or NaN).

    `size` is the scale of each variance, against which it is judged to be 0.
    """
    unit = 1 / np.sqrt(np.where(size > 0, size, 1.0))
    values, vectors = np.linalg.eigh(covariance * unit * unit[:, None])
    vectors = vectors * unit[:, None]
    kept = values > _SINGULAR
    log_det = np.log(values).sum() - 2 * np.log(unit).sum() if kept.all() else np.nan
    return vectors[:, kept] / np.sqrt(values[kept]), vectors[:, ~kept], float(log_det)


class DenseGain:
    """For few uppers: C Σ Cᵀ is inverted whole, singular or not."""

    def __init__(self, constraints: Any, targets: Any, prior: Covariance) -> None:
        self.targets, self.prior = targets, prior
        self.crossed = (constraints * prior.own).T  # D Cᵀ
        self.loadings = prior.loadings(constraints)
        own = constraints @ self.crossed
        gram = (own.toarray() if sparse.issparse(own) else own) + self.loadings @ self.loadings.T
        # Residuals that add up cancel in a gap's variance, so its terms set the scale.
        size = abs(constraints) @ prior.variance
        self.spread = np.sqrt(np.maximum(size, gram.diagonal()))
        self.whitener, _, self.log_det = whiten(gram, self.spread**2)

    def shift(self, gaps: np.ndarray) -> np.ndarray:
        solved = self.whitener @ (self.whitener.T @ gaps)
        shift = self.crossed @ solved
        if self.loadings.size:
            shift += self.prior.scale[:, None] * (self.prior.factors @ (self.loadings.T @ solved))
        return shift

    def variance(self) -> np.ndarray:
        prior, n_uppers = self.prior, self.targets.shape[0]
        common = self.loadings.T @ self.whitener
        variance = prior.variance.copy()
        crossed = self.crossed.tocsr() if sparse.issparse(self.crossed) else self.crossed
        step = _CHUNK_CELLS // max(self.whitener.shape[1], 1)
        for start in range(n_uppers, variance.size, step):
            part = slice(start, start + step)
            told = crossed[part] @ self.whitener
            told += prior.scale[part, None] * (prior.factors[part] @ common)
            variance[part] -= np.einsum("ij,ij->i", told, told)
        loadings = prior.loadings(self.targets)
        told = (self.targets @ crossed) @ self.whitener + loadings @ common
        before = self.targets**2 @ prior.own + np.einsum("ij,ij->i", loadings, loadings)
        variance[:n_uppers] = before - np.einsum("ij,ij->i", told, told)
        return variance

    def log_density(self, gaps: np.ndarray) -> float:
        distance = self.whitener.T @ gaps
        return float(-(distance @ distance + self.log_det) / 2 - gaps.size * LOG_ROOT_TWO_PI)
