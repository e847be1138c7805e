"""Bottoms that are all certainly 0 say nothing of how a total is shared, so they share evenly."""

from dataclasses import replace as with_fields

import numpy as np

from daskrecon.distributions.forecasts import GAUSSIAN, MISSING, NBINOM, Forecast, is_count, replace
from daskrecon.methods.protocol import Batch

_NO_VALUES = np.empty(0)
_NO_FORECAST = Forecast(MISSING, 0.0, 0.0, _NO_VALUES)


def with_even_shares(batch: Batch) -> Batch:
    """Under each uncertain upper with only zeros below it, give all the bottoms one forecast.

    Identical Poisson counts share any total multinomially, whatever their rate. A pinned bottom
    is the user's own decision, and stays 0.
    """
    nesting, (mean, variance) = batch.nesting, batch.moments
    n_uppers = nesting.n_uppers
    zero = (mean == 0) & (variance == 0) & ~batch.pinned
    over_zeros = nesting.hierarchy._count_members(~zero[:, n_uppers:]) == 0
    stranded = over_zeros & (mean > 0) & (variance > 0)
    changes: dict[tuple[int, int], Forecast] = {}
    for row, upper in np.argwhere(stranded).tolist():
        below = list(nesting.forests[0].children[upper])
        for series in below:
            below.extend(nesting.forests[0].children.get(series, ()))
        if not (zero[row, below] | np.isnan(mean[row, below])).all():
            continue  # a lower upper has a forecast of its own to share
        size = nesting.sizes[upper]
        if is_count(batch.forecasts.kind[row, n_uppers:]).all():
            even = Forecast(NBINOM, mean[row, upper] / size, 0.0, _NO_VALUES)
        else:
            sigma = np.sqrt(variance[row, upper] / size)
            even = Forecast(GAUSSIAN, mean[row, upper] / size, sigma, _NO_VALUES)
        changes |= {(row, s): _NO_FORECAST if s < n_uppers else even for s in below}
    if not changes:
        return batch
    return with_fields(
        batch,
        forecasts=replace(batch.forecasts, changes),
        smooth=lambda: replace(batch.weighing, changes),
    )
