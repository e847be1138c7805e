"""Forecasts given as one number. Each is a point mass, unless errors give it a spread."""

import numpy as np

from daskrecon.distributions.families.family import MU, Built, Cells, Extent, Family, Fault, outside
from daskrecon.distributions.kinds import GAUSSIAN
from daskrecon.limits import MAX_VALUE


def _faults(cells: Cells) -> list[Fault]:
    message = "mu is {:g}. Give a finite forecast."
    return [outside(cells.scalars["mu"], -MAX_VALUE, MAX_VALUE, message)]


def _extent(cells: Cells) -> Extent:
    mu = cells.scalars["mu"]
    return Extent(mu, np.zeros(mu.size), np.ones(mu.size))


def _build(cells: Cells, _: np.ndarray) -> Built:
    return Built(GAUSSIAN, cells.scalars["mu"], 0.0)


POINT_FAMILY = Family("point", (MU,), None, False, _faults, _extent, _build)
