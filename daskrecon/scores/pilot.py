"""The energy score of a large hierarchy, with few draws of the many series that hardly move it.

The large series are drawn in full, and the small ones only for a first few draws, the pilot. In all
draws the small series' squared distance is replaced by its mean in the pilot. The pilot measures
the error of that replacement, which is added back: this is a control variate. If it would add much
noise, the small series are drawn in full too.
"""

from collections.abc import Callable

import numpy as np

from daskrecon.distributions.random import Key, child_key
from daskrecon.scores.energy import (
    EnergyAccumulator,
    Tally,
    finish_tally,
    start_tally,
    tally_series,
)

_FEWEST_SMALL = 500  # with fewer, a pilot would save little time
_DRAWS_A_PILOT_DRAW = 16
_LEAST_PILOT = 100
_MOST_ADDED_VARIANCE = 0.1  # as a share of the variance that all the draws would leave
_AFTER_PILOT = 2**40  # the index of a random stream that no series or node has


def has_pilot(joint: EnergyAccumulator, n_small: int) -> bool:
    enough = joint.n_draws >= _DRAWS_A_PILOT_DRAW * _LEAST_PILOT
    return enough and n_small >= _FEWEST_SMALL and not joint.kept.size


def key_of(tally: Tally, key: Key) -> Key:
    """Keeps the pilot's random numbers apart from those of the later draws."""
    return child_key(key, _AFTER_PILOT) if tally.first else key


def own_draws(tally: Tally) -> slice:
    return slice(tally.first, tally.first + tally.to_actual.size)


class Tallies:
    """The draws of one reconciliation: the pilot and the rest, or one tally, or none if unwanted.

    `n_small` is the number of series that are left for `finish` to draw.
    """

    def __init__(self, joint: EnergyAccumulator, row: int, n_small: int) -> None:
        pilot = joint.n_draws // _DRAWS_A_PILOT_DRAW if has_pilot(joint, n_small) else 0
        spans = [(0, pilot), (pilot, joint.n_draws - pilot)] if joint.wanted[row] else []
        self.joint = joint
        self.parts = [start_tally(joint, row, first, size) for first, size in spans if size]

    def add(self, series: int, draws: np.ndarray) -> None:
        for tally in self.parts:
            tally_series(tally, series, draws[own_draws(tally)])

    def finish(self, draw_small: Callable[[Tally], None]) -> None:
        """Record the score. `draw_small` adds the series that are left to one of the parts."""
        if len(self.parts) == 2 and self._pilot_is_enough(draw_small):
            return
        if self.parts:
            draw_small(self.parts[-1])
        for tally in self.parts:
            finish_tally(self.joint, tally)

    def _pilot_is_enough(self, draw_small: Callable[[Tally], None]) -> bool:
        pilot, size = self.parts[0], self.parts[0].to_actual.size
        large = np.hstack([(tally.to_actual, tally.to_next) for tally in self.parts])
        draw_small(pilot)
        whole = np.array([pilot.to_actual, pilot.to_next])
        rough = self._scores(large + (whole - large[:, :size]).mean(axis=1, keepdims=True))
        errors = self._scores(whole) - rough[:, :size]
        added = errors.var(axis=1) * (self.joint.n_draws / size - 1)
        if not (added <= _MOST_ADDED_VARIANCE * rough.var(axis=1)).all():
            return False
        self.joint.energy[pilot.row] = rough.mean(axis=1) + errors.mean(axis=1)
        return True

    def _scores(self, squares: np.ndarray) -> np.ndarray:
        """Beta × draw, from the squared distances to the actuals and to the next draw."""
        powers = self.joint.betas[:, None] / 2
        return squares[0] ** powers - squares[1] ** powers / 2
