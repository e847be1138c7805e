"""Forecasts given as quantiles: linear between them, and exponential beyond them."""

import math

import numpy as np

from daskrecon.distributions.families.family import Built, Cells, Extent, Family, Fault, not_finite
from daskrecon.distributions.kinds import CURVE, GAUSSIAN, TABLE, Curve, Forecast

_ATOM_WIDTH = 0.01  # the most that a tie is spread, as a share of the quantiles' range


def from_curve(curve: Curve) -> Forecast:
    knots = np.concatenate([curve.levels, curve.values])
    return Forecast(CURVE, curve.lower_scale, curve.upper_scale, knots)


def to_table(curve: Curve, floor: float) -> Forecast:
    from daskrecon.distributions.curve import rounded

    first, decay, pmf = rounded(curve, floor)
    if pmf[0] > 0 and pmf[-1] > 0:
        return Forecast(TABLE, first, decay, pmf)
    possible = np.flatnonzero(pmf)
    decay = decay if pmf[-1] > 0 else 0.0
    return Forecast(TABLE, first + possible[0], decay, pmf[possible[0] : possible[-1] + 1])


def _curve(levels: np.ndarray, values: np.ndarray, skip_ties: bool) -> Curve:
    """Each tail is the exponential through the outermost quantile and its neighbour.

    Continuous quantiles that tie at an end mark a bound, and leave no tail. Counts tie by
    rounding alone, so `skip_ties` looks on to the nearest other value. The levels 0 and 1 are
    the minimum and the maximum, and leave no tail either.
    """
    values = np.sort(values)
    low, high = 1, values.size - 2
    if skip_ties and values[0] < values[-1]:
        low = int(values.searchsorted(values[0], side="right"))
        high = int(values.searchsorted(values[-1])) - 1
    lower = upper = 0.0
    if levels[0] > 0:
        lower = (values[low] - values[0]) / math.log(levels[low] / levels[0])
    if levels[-1] < 1:
        upper = (values[-1] - values[high]) / math.log((1 - levels[high]) / (1 - levels[-1]))
    return Curve(np.ascontiguousarray(levels), values, float(lower), float(upper))


def _build(cells: Cells, counts: np.ndarray) -> Built:
    return Built.of(
        [
            to_table(_curve(*entries, skip_ties=True), 0.0)
            if count
            else from_curve(_curve(*entries, skip_ties=False))
            for entries, count in zip(cells.entries(), counts, strict=True)
        ]
    )


def _smooth(levels: np.ndarray, values: np.ndarray, count: bool) -> Forecast | None:
    """Spread each point mass over a narrow range, since a continuous sum never hits it exactly."""
    if count:
        return None
    curve = _curve(levels, values, skip_ties=False)
    distinct, first, ties = np.unique(curve.values, return_index=True, return_counts=True)
    if distinct.size == 1:
        return Forecast(GAUSSIAN, distinct[0], 0.0, np.empty(0))
    if distinct.size == values.size:
        return None
    width = min(_ATOM_WIDTH * np.ptp(distinct), np.diff(distinct).min() / 2)
    place = np.arange(values.size) - np.repeat(first + (ties - 1) / 2, ties)
    spread = curve.values + width * place / np.repeat(np.maximum(ties - 1, 1), ties)
    atomless = np.concatenate([[0.0], levels[1:]]) if ties[0] > 1 else levels.copy()
    atomless[-1] = 1.0 if ties[-1] > 1 else atomless[-1]
    return from_curve(curve._replace(levels=atomless, values=spread))


def _faults(cells: Cells) -> list[Fault]:
    lone = "it has only the quantile at {:g}. Give two or more, to show its spread."
    return [
        Fault(cells.lengths < 2, cells.labels[cells.pointer[:-1]], lone),
        not_finite(cells, "it has a quantile"),
    ]


def _extent(cells: Cells) -> Extent:
    low, high = cells.reduce(np.minimum, cells.values), cells.reduce(np.maximum, cells.values)
    width = high - low
    return Extent((low + high) / 2, (width / 4) ** 2, np.minimum(abs(low), 100 * width) + width + 2)


QUANTILES_FAMILY = Family(
    "quantiles",
    (),
    "quantile_value",
    None,
    _faults,
    _extent,
    _build,
    _smooth,
    ("quantile", "value"),
    ("quantile",),
)
