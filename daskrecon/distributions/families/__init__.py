"""The table of families, and how a block's forecasts are built from them.

Readers and the schema import this table, so a family imports a kernel only where it calls it.
"""

from collections.abc import Mapping

import numpy as np

from daskrecon.distributions.families.family import Cells, Family
from daskrecon.distributions.families.parametric import (
    BERNOULLI_FAMILY,
    GAUSSIAN_FAMILY,
    NBINOM_FAMILY,
    POISSON_FAMILY,
)
from daskrecon.distributions.families.pmf import PMF_FAMILY
from daskrecon.distributions.families.point import POINT_FAMILY
from daskrecon.distributions.families.quantiles import QUANTILES_FAMILY, to_table
from daskrecon.distributions.families.samples import SAMPLES_FAMILY
from daskrecon.distributions.kinds import CURVE, Forecasts, is_count, replace
from daskrecon.hierarchy import Hierarchy

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        NBINOM_FAMILY,
        POISSON_FAMILY,
        BERNOULLI_FAMILY,
        GAUSSIAN_FAMILY,
        PMF_FAMILY,
        SAMPLES_FAMILY,
        QUANTILES_FAMILY,
        POINT_FAMILY,
    )
}
PARAMETERS = {one.name: one for family in FAMILIES.values() for one in family.parameters}

_ROUNDED_TAIL = 70  # scales of a lower tail to tabulate: under 1e-30 lies beyond


def build(given: Mapping[str, Cells], n_rows: int, counts: np.ndarray) -> Forecasts:
    """Build a block's forecasts. `counts` says which series' samples or quantiles are counts."""
    size = n_rows * counts.size
    kind, start, stop = (np.zeros(size, np.int64) for _ in range(3))
    a, b = np.zeros(size), np.zeros(size)
    values = [np.empty(0)]
    for name, cells in given.items():
        if not cells.index.size:
            continue
        built = FAMILIES[name].build(cells, counts[cells.index % counts.size])
        lengths = np.broadcast_to(built.lengths, cells.index.shape)
        kind[cells.index], a[cells.index], b[cells.index] = built.kind, built.a, built.b
        stop[cells.index] = sum(part.size for part in values) + np.cumsum(lengths)
        start[cells.index] = stop[cells.index] - lengths
        values.append(built.values)
    fields = [field.reshape(n_rows, counts.size) for field in (kind, a, b, start, stop)]
    return Forecasts._make([*fields, np.concatenate(values)])


def smooth_uppers(
    forecasts: Forecasts, given: Mapping[str, Cells], hierarchy: Hierarchy
) -> Forecasts:
    """The forecasts with each upper smoothed, so that conditioning has a density to weight by."""
    changes = {}
    for name, cells in given.items():
        smooth = FAMILIES[name].smooth
        if smooth is None:
            continue
        rows, series = np.divmod(cells.index, len(hierarchy.series))
        for cell in np.flatnonzero(series < len(hierarchy.uppers)):
            place = int(rows[cell]), int(series[cell])
            entries = slice(*cells.pointer[cell : cell + 2])
            count = bool(is_count(forecasts.kind[place]))
            if smoothed := smooth(cells.labels[entries], cells.values[entries], count):
                changes[place] = smoothed
    return round_uppers(replace(forecasts, changes), hierarchy)


def round_uppers(forecasts: Forecasts, hierarchy: Hierarchy) -> Forecasts:
    """Round each continuous upper that lies over count bottoms to the nearest integer."""
    from daskrecon.distributions.forecasts import as_curve, pick

    n_uppers = len(hierarchy.uppers)
    curves = forecasts.kind[:, :n_uppers] == CURVE
    if not curves.any():
        return forecasts
    continuous_below = hierarchy._count_members(~is_count(forecasts.kind[:, n_uppers:]))[
        :, :n_uppers
    ]
    changes = {}
    for row, upper in np.argwhere(curves & (continuous_below == 0)).tolist():
        curve = as_curve(pick(forecasts, row, upper))
        floor = np.floor(curve.values[0] - _ROUNDED_TAIL * curve.lower_scale)
        changes[row, upper] = to_table(curve, floor)
    return replace(forecasts, changes)
