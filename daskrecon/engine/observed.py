"""Sums of which a part is already observed, such as this year's total in April.

The methods reconcile what remains, u − observed = A b, and the observed part is added back to
their results. No score changes when a forecast and its actual move together.
"""

from dataclasses import replace

import numpy as np

from daskrecon.distributions.forecasts import is_count
from daskrecon.distributions.shifting import counts_from_zero, shifted
from daskrecon.errors import InputError
from daskrecon.inputs.block import Block
from daskrecon.methods.protocol import Batch
from daskrecon.scores.marginals import MEAN, QUANTILES
from daskrecon.scores.record import Record

_ROUNDING_NOISE = 1e-9  # relative


def without_observed(batch: Batch, observed: np.ndarray, block: Block, first_row: int) -> Batch:
    """The batch with each upper's forecast less its observed part."""
    counts, whole = is_count(batch.forecasts.kind), np.rint(observed)
    fractions = counts & (np.abs(observed - whole) > _ROUNDING_NOISE * np.abs(observed))
    if fractions.any():
        row, series = np.argwhere(fractions)[0]
        raise InputError(
            f"{block.source}: {block.place(first_row + row, series)}: its forecast is of a count, "
            f"but its actuals so far add up to {observed[row, series]:g}. Correct them."
        )
    observed, uppers = np.where(counts, whole, observed), slice(batch.nesting.n_uppers)
    draws = batch.joint_uppers
    return replace(
        batch,
        forecasts=shifted(batch.forecasts, observed),
        smooth=lambda: shifted(batch.weighing, observed),
        joint_uppers=draws and (lambda row: draws(row) - observed[row, uppers, None]),
        partly_observed=observed != 0,
    )


def without_negative_counts(batch: Batch) -> Batch:
    """Stop a kept count from ending below what is already observed.

    Any probability below the observed value is moved up to it.
    """
    return replace(batch, forecasts=counts_from_zero(batch.forecasts))


def add_observed(record: Record, observed: np.ndarray) -> None:
    summary, pmf, draws = record.marginals.summary, record.marginals.pmf, record.joint.kept
    summary[..., MEAN] += observed
    summary[..., QUANTILES:] += observed[..., None]
    draws += observed[..., None]
    if pmf.size:
        remaining = np.arange(pmf.shape[2]) - np.rint(observed).astype(np.int64)[..., None]
        moved = np.take_along_axis(pmf, remaining.clip(0, pmf.shape[2] - 1), axis=2)
        pmf[:] = moved * (remaining >= 0)
