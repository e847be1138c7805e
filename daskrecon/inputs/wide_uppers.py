"""Uppers whose variance is far above the sum of their bottoms'. It takes no actuals to find them.

If the bottoms were independent, the two would be about equal. Where the upper's is twice the sum
and is right, the 90% interval that conditioning gives it holds only about two thirds of actuals.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from daskrecon.distributions.families import FAMILIES
from daskrecon.inputs.block import Block

_FAR_ABOVE = 2
_OFTEN = 1 / 3  # of an upper's forecasts


class WideUppers(NamedTuple):
    """For each upper, how many forecasts were wide and how many were compared."""

    wide: np.ndarray | int = 0
    compared: np.ndarray | int = 0

    def __add__(self, other: "WideUppers") -> "WideUppers":  # type: ignore[override]
        return WideUppers(self.wide + other.wide, self.compared + other.compared)

    def describe(self, series: Sequence[str]) -> str | None:
        """A sentence on the upper that is most often wide, if any often is."""
        wide, compared = np.atleast_1d(self.wide, self.compared)
        share = wide / np.maximum(compared, 1)
        if not (share >= _OFTEN).any():
            return None
        worst = int(share.argmax())
        return (
            f"The variance of {series[worst]!r} is more than {_FAR_ABOVE} times the sum of its "
            f"bottoms' in {wide[worst]:,} of {compared[worst]:,} forecast(s)."
        )


def find_wide_uppers(block: Block, mean: np.ndarray, variance: np.ndarray) -> WideUppers:
    hierarchy, n_uppers = block.hierarchy, len(block.hierarchy.uppers)
    lacking, counts = np.ones(mean.shape), np.zeros(mean.shape, bool)
    for name, cells in block.given.items():
        lacking.flat[cells.index] = 0
        counts.flat[cells.index] = bool(FAMILIES[name].counts)
    sum_mean = hierarchy._sum_magnitudes(mean[:, n_uppers:])
    sum_variance = hierarchy._sum_variances(variance[:, n_uppers:])
    complete = lacking + hierarchy._sum_magnitudes(lacking[:, n_uppers:]) == 0
    compared = complete & (sum_variance > 0)
    # A count with a larger mean has a larger variance for that reason alone.
    larger = counts & (mean > sum_mean) & (sum_mean > 0)
    allowance = np.divide(mean, sum_mean, out=np.ones(mean.shape), where=larger)
    wide = compared & (variance > _FAR_ABOVE * allowance * sum_variance)
    return WideUppers(wide[:, :n_uppers].sum(axis=0), compared[:, :n_uppers].sum(axis=0))
