"""The residuals, or past errors, that were known when a forecast was made."""

from functools import cached_property

import numpy as np

from daskrecon.methods.mint.covariance import CovarianceSource


class History:
    """Rows that share a `CovarianceSource` also share this, and the work on it."""

    def __init__(self, source: CovarianceSource, n_series: int) -> None:
        self.source = source
        residuals = np.empty((0, 0)) if source.residuals is None else source.residuals
        residuals = residuals[~np.isnan(residuals).all(axis=1)]
        self.n_times = len(residuals)
        self.usable = self.n_times >= max(source.fewest_times, 2)
        self.errors = np.full((n_series, self.n_times), np.nan)  # series × time
        if self.n_times:
            self.errors[source.columns] = residuals.T

    @cached_property
    def factors(self) -> np.ndarray:
        """Series × factor. Each row has length 1, or 0 for a series without errors."""
        factors = self.source._correlation(False, np.arange(len(self.errors))).factors
        length = np.linalg.norm(factors, axis=1, keepdims=True)
        return factors / np.where(length > 0, length, 1.0)

    @cached_property
    def known(self) -> np.ndarray:
        return np.linalg.norm(self.factors, axis=1) > 0
