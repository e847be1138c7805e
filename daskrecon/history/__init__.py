"""The actuals that were known at each forecast's origin, for methods that learn from them."""

from typing import NamedTuple

import numpy as np


class PastActuals(NamedTuple):
    """One history for each combination of a block's extra labels, and each row's part of it."""

    values: np.ndarray  # history × time × series; NaN where a series was unknown or inactive
    of_row: np.ndarray  # the history of each row
    stop: np.ndarray  # how many of its times each row may use

    @classmethod
    def known(cls, values: np.ndarray, of_row: np.ndarray, n_known: np.ndarray) -> "PastActuals":
        """Build it from the base's first times. Each row had seen `n_known` of them at its origin.

        Empty times at either end are cut, so that they have no effect on a block's fingerprint.
        """
        observed = ~np.isnan(values).all(axis=2)
        through = np.maximum.accumulate(observed * np.arange(1, observed.shape[1] + 1), axis=1)
        stop = np.pad(through, ((0, 0), (1, 0)))[of_row, n_known]
        first = int(observed.any(axis=0).argmax()) if observed.size else 0
        return cls(values[:, first : max(stop.max(), first)], of_row, np.maximum(stop - first, 0))

    def select(self, rows: np.ndarray, series: np.ndarray) -> "PastActuals":
        used, of_row = np.unique(self.of_row[rows], return_inverse=True)
        values = self.values[:, : self.stop[rows].max()].take(series, axis=2)[used]
        return PastActuals.known(values, of_row, self.stop[rows])

    def at(self, row: int) -> np.ndarray:
        """Time × series, from the first actual to the last that this row may use."""
        values = self.values[self.of_row[row], : self.stop[row]]
        return values[np.isnan(values).all(axis=1).argmin() :] if len(values) else values
