"""The residuals, or past errors, that were known when a forecast was made."""

from functools import cached_property

import numpy as np

from daskrecon.methods.mint.covariance import CovarianceSource
from daskrecon.methods.mint.gaps import fill_gaps
from daskrecon.methods.projection.learning import learn_lean
from daskrecon.methods.projection.structure import Base

_ENOUGH = 0.9  # of the bottoms' summed σ
_FEWEST_TO_LEARN_FROM = 10


class History:
    """Rows that share a `CovarianceSource` also share this, and the work on it."""

    def __init__(self, source: CovarianceSource, n_series: int) -> None:
        assert source.residuals is not None
        self.source, self.residuals, self.n_series = source, source.residuals, n_series
        self.n_times = int((~np.isnan(self.residuals).all(axis=1)).sum())
        self.usable = self.n_times >= max(source.fewest_times, 1)
        self._leans: dict[bytes, float] = {}

    @cached_property
    def errors(self) -> np.ndarray:
        """Series × time, with the gaps filled, and 0 for a series that has none."""
        errors = np.zeros((self.n_series, self.n_times))
        errors[self.source.columns] = fill_gaps(self.residuals).T
        errors[np.isnan(errors[:, 0])] = 0.0
        return errors

    @cached_property
    def known(self) -> np.ndarray:
        return np.asarray(self.errors.any(axis=1))

    @cached_property
    def factors(self) -> np.ndarray:
        """Rows of length 1, or 0, whose products are the errors' uncentred correlations."""
        length = np.sqrt(np.einsum("ij,ij->i", self.errors, self.errors))
        factors = self.errors / np.where(length > 0, length, 1.0)[:, None]
        if self.n_times > self.n_series:  # the same products, from fewer columns
            return np.ascontiguousarray(np.linalg.qr(factors.T, mode="r")).T
        return factors

    def is_informative(self, base: Base) -> bool:
        """Whether `auto` may rely on it: there are enough errors, for nearly all the bottoms."""
        bottoms = slice(base.structure.n_uppers, None)
        size = np.where(base.bare, np.abs(base.mean), base.sigma)[bottoms]
        covered = size @ self.known[bottoms] >= _ENOUGH * size.sum()
        return self.n_times >= _FEWEST_TO_LEARN_FROM and bool(covered)

    def lean(self, base: Base) -> float:
        key = base.kept.tobytes()
        if key not in self._leans:
            self._leans[key] = learn_lean(base, self.errors)
        return self._leans[key]
