"""What projection works out once for a hierarchy, and once for each reconciliation."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from daskrecon.hierarchy.nesting import Nesting
from daskrecon.methods.projection.solver import Solver
from daskrecon.methods.projection.sums import Sums


class Structure:
    """A hierarchy's sums and solvers, for whichever uppers a reconciliation uses."""

    def __init__(self, nesting: Nesting) -> None:
        self.nesting, self.matrix, self.n_uppers = nesting, nesting.matrix, nesting.n_uppers
        self.squared, self.magnitudes = self.matrix.power(2), abs(self.matrix)
        self.whole_weights = self._uppers_with(self.matrix.data % 1 != 0) == 0
        self.signed = self._uppers_with(self.matrix.data < 0) > 0
        self.has_bottoms = not nesting.hierarchy._arbitrary_bottoms
        self._sums = lru_cache(8)(lambda mask: Sums(self.matrix, np.frombuffer(mask, bool)))
        self._solver = lru_cache(8)(lambda mask: Solver(self._sums(mask)))
        self.all = self.sums(np.ones(self.n_uppers, bool))

    def _uppers_with(self, entries: np.ndarray) -> np.ndarray:
        return np.diff(np.append(0, np.cumsum(entries))[self.matrix.indptr])

    def sums(self, chosen: np.ndarray) -> Sums:
        return self._sums(chosen[: self.n_uppers].tobytes())

    def solver(self, chosen: np.ndarray) -> Solver:
        return self._solver(chosen[: self.n_uppers].tobytes())

    def summed(self, values: np.ndarray, squared: bool = False) -> np.ndarray:
        """For each series, Σ |weight| × value over its bottoms, or Σ weight² × value."""
        bottoms = values[self.n_uppers :]
        return np.concatenate([(self.squared if squared else self.magnitudes) @ bottoms, bottoms])


@dataclass
class Base:
    """The base forecasts of one reconciliation. Each array has an entry for each series."""

    structure: Structure
    present: np.ndarray
    mean: np.ndarray  # 0 where there is no forecast, as is sigma
    sigma: np.ndarray
    counts: np.ndarray
    kept: np.ndarray
    pinned: np.ndarray  # Gaussians with sigma 0
    bare: np.ndarray  # point forecasts with no errors to give them a spread
    partly_observed: np.ndarray  # sums of which some periods are already known

    @cached_property
    def certain(self) -> np.ndarray:
        return self.present & (self.sigma == 0) & ~self.bare & ~self._released

    @cached_property
    def held(self) -> np.ndarray:
        """The series that come out as they went in."""
        return self.kept | self.certain

    @cached_property
    def _released(self) -> np.ndarray:
        """Forecasts such as a Poisson of mean 0, under a kept upper with no bottom that can move.

        They have to give way, as nothing else can take the upper's spread. Pins never do.
        """
        structure, released = self.structure, np.zeros(self.sigma.size, bool)
        if not self.kept[: structure.n_uppers].any():
            return released
        can_move = ((self.sigma > 0) | self.bare) & ~self.kept
        stuck = self.kept & (self.sigma > 0) & (structure.summed(can_move) == 0)
        if stuck[: structure.n_uppers].any():
            below = structure.magnitudes.T @ stuck[: structure.n_uppers] > 0
            released[structure.n_uppers :] = below
            released |= structure.summed(released) > 0
        return released & ~self.pinned & ~self.kept

    @cached_property
    def whole(self) -> np.ndarray:
        """The series whose reconciled draws are whole numbers."""
        whole = self.structure.summed(~self.counts) == 0
        whole[: self.structure.n_uppers] &= self.structure.whole_weights
        return whole
