"""Recording Student's t distributions, in closed form."""

import math

import numpy as np
from scipy.special import betaln, stdtr, stdtrit

from daskrecon.scores.marginals import CRPS, PIT, QUANTILES, VARIANCE, Marginals, record_gaussians


def record_students(
    marginals: Marginals, row: int, location: np.ndarray, scale: np.ndarray, freedom: float
) -> None:
    """One t for each series, all with these degrees of freedom, which are above 2."""
    record_gaussians(marginals, row, location, scale**2)  # already right where the scale is 0
    series, out = np.flatnonzero(scale > 0), marginals.summary[row]
    location, scale = location[series], scale[series]
    out[series, VARIANCE] = scale**2 * freedom / (freedom - 2)
    out[series, QUANTILES:] = location[:, None] + np.outer(
        scale, stdtrit(freedom, marginals.levels)
    )

    # CRPS is E|X − y| − ½ E|X − X′|, here for a scale of 1.
    z = (marginals.actual[row, series] - location) / scale
    below, log_beta = stdtr(freedom, z), betaln(0.5, freedom / 2)
    size = 2 * math.sqrt(freedom) / (freedom - 1)
    tail = np.exp(-log_beta - (freedom - 1) / 2 * np.log1p(z * z / freedom))
    half_spread = math.exp(betaln(0.5, freedom - 0.5) - 2 * log_beta)
    out[series, CRPS] = scale * (z * (2 * below - 1) + size * (tail - half_spread))
    out[series, PIT] = below
