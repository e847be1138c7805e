"""Forecasts given as the probability of each count."""

import numpy as np

from daskrecon.distributions.families.family import Built, Cells, Extent, Family, Fault, outside
from daskrecon.distributions.kinds import TABLE
from daskrecon.limits import PMF_TOLERANCE


def _faults(cells: Cells) -> list[Fault]:
    least, mass = cells.reduce(np.minimum, cells.values), cells.reduce(np.add, cells.values)
    wrong_sum = "its probabilities sum to {:.6g}. They must sum to 1: add the rest, or rescale."
    return [
        Fault(least < 0, least, "it has a probability of {:g}. None may be negative."),
        outside(mass, 1 - PMF_TOLERANCE, 1 + PMF_TOLERANCE, wrong_sum),
    ]


def _ends(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """The first count and the width. Counts of probability 0 are never among the entries."""
    first = cells.labels[cells.pointer[:-1]]
    return first, cells.labels[cells.pointer[1:] - 1] - first + 1


def _extent(cells: Cells) -> Extent:
    mean = cells.reduce(np.add, cells.values * cells.labels)
    deviation = cells.labels - np.repeat(mean, cells.lengths)
    return Extent(mean, cells.reduce(np.add, cells.values * deviation**2), _ends(cells)[1])


def _build(cells: Cells, _: np.ndarray) -> Built:
    first, width = _ends(cells)
    start = np.cumsum(width) - width
    place = (np.repeat(start - first, cells.lengths) + cells.labels).astype(np.int64)
    values = np.zeros(int(width.sum()))
    values[place] = cells.values / np.repeat(cells.reduce(np.add, cells.values), cells.lengths)
    return Built(TABLE, first, 0.0, width.astype(np.int64), values)


PMF_FAMILY = Family(
    "pmf", (), "probability", True, _faults, _extent, _build, entry_columns=("count", "probability")
)
