"""The energy score, E‖y − s‖^β − ½ E‖s − s′‖^β, from joint draws that are not kept.

Each draw is paired with the next alone, so that the time is linear in the draws. Squared
distances add up over series, so a method may hand its draws over a series at a time.
"""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from daskrecon.distributions.random import Key, child_key
from daskrecon.runtime.jit import kernel, vector_kernel

_BATCH_CELLS = 2**22
_LEAST_BATCH = 128
# With very many series the distances hardly vary from draw to draw, so few draws are enough.
_VERY_MANY_SERIES = 100_000
_SMALL_BATCH = 16
_FEWEST_BATCHES = 8
_SPREAD_OF_A_DRAW = 0.25  # relative to the score; with few series it is about 1


class EnergyAccumulator(NamedTuple):
    n_draws: int
    wanted: np.ndarray  # whether each reconciliation needs draws at all
    actual: np.ndarray
    betas: np.ndarray
    energy: np.ndarray  # reconciliation × beta
    kept: np.ndarray  # reconciliation × series × draw; no draws unless they are to be kept
    sum_pointer: np.ndarray  # the aggregating matrix, in CSR form
    sum_bottoms: np.ndarray
    sum_weights: np.ndarray


class Tally(NamedTuple):
    """The squared distances so far, for the draws of one reconciliation from `first` on."""

    row: int
    first: int
    actual: np.ndarray
    kept: np.ndarray
    to_actual: np.ndarray
    to_next: np.ndarray


@kernel
def start_tally(joint: EnergyAccumulator, row: int, first: int, size: int) -> Tally:
    return Tally(row, first, joint.actual[row], joint.kept[row], np.zeros(size), np.zeros(size))


@kernel
def tally_series(tally: Tally, series: int, draws: np.ndarray) -> None:
    actual, to_actual, to_next = tally.actual[series], tally.to_actual, tally.to_next
    following = draws[1:]
    for draw in range(draws.size):
        to_actual[draw] += (draws[draw] - actual) ** 2
    for draw in range(following.size):
        to_next[draw] += (draws[draw] - following[draw]) ** 2
    to_next[-1] += (draws[-1] - draws[0]) ** 2
    if tally.kept.size:
        for draw in range(draws.size):
            tally.kept[series, tally.first + draw] = draws[draw]


@kernel
def finish_tally(joint: EnergyAccumulator, tally: Tally) -> None:
    energy = joint.energy[tally.row]
    for index, beta in enumerate(joint.betas):
        score = _power_sum(tally.to_actual, beta) - _power_sum(tally.to_next, beta) / 2
        energy[index] = score / joint.n_draws + (energy[index] if tally.first else 0.0)


@vector_kernel
def _power_sum(squares: np.ndarray, beta: float) -> float:
    result = 0.0
    if beta == 1:
        for index in range(squares.size):
            result += math.sqrt(squares[index])
    else:
        for index in range(squares.size):
            result += squares[index] ** (beta / 2)
    return result


@kernel
def draw_batches(joint: EnergyAccumulator, row: int) -> np.ndarray:
    """The edges of batches of draws, each small enough to hold for every series at once."""
    cells = joint.n_draws * joint.actual.shape[1]
    batches = max(min(-(-cells // _BATCH_CELLS), joint.n_draws // _LEAST_BATCH), 1)
    edges = np.zeros(batches + 1 if joint.wanted[row] else 1, np.int64)
    for batch in range(1, edges.size):
        edges[batch] = joint.n_draws * batch // batches
    return edges


def may_stop_early(joint: EnergyAccumulator) -> bool:
    """Whether `needed_batches` may end before all the draws are made."""
    enough = joint.n_draws >= 2 * _SMALL_BATCH * _FEWEST_BATCHES
    return enough and joint.actual.shape[1] > _VERY_MANY_SERIES and not joint.kept.size


def usual_draws(n_draws: int, n_series: int) -> int:
    """About how many of the draws `needed_batches` asks for."""
    fewest = min(2 * _SMALL_BATCH * _FEWEST_BATCHES, n_draws)
    return max(n_draws // 8, fewest) if n_series > _VERY_MANY_SERIES else n_draws


def needed_batches(joint: EnergyAccumulator, row: int) -> Iterator[tuple[int, int]]:
    """The first draw of each batch and its end. The caller records one before it takes the next.

    With very many series, it stops once the score's standard error is under 0.25 / √n_draws of
    the score. That is more precise than all the draws would make it for a small hierarchy.
    """
    if not (may_stop_early(joint) and joint.wanted[row]):
        yield from pairwise(draw_batches(joint, row).tolist())
        return
    n_batches, energy = joint.n_draws // _SMALL_BATCH, joint.energy[row]
    running = [np.zeros(energy.size)]
    for first, stop in pairwise(joint.n_draws * k // n_batches for k in range(n_batches + 1)):
        yield first, stop
        running.append(energy.copy())
        if len(running) > _FEWEST_BATCHES:
            parts = np.diff(running, axis=0)
            error = parts.std(axis=0, ddof=1) * math.sqrt(len(parts))
            if (error <= _SPREAD_OF_A_DRAW / math.sqrt(joint.n_draws) * energy).all():
                energy *= joint.n_draws / stop
                return


@kernel
def record_bottom_draws(joint: EnergyAccumulator, row: int, first: int, draws: np.ndarray) -> None:
    """Record a batch of bottom × draw, with the uppers as their sums."""
    n_uppers, size = joint.sum_pointer.size - 1, draws.shape[1]
    tally = start_tally(joint, row, first, size)
    sums = np.empty(size)
    for upper in range(n_uppers):
        sums.fill(0.0)
        for entry in range(joint.sum_pointer[upper], joint.sum_pointer[upper + 1]):
            part, weight = draws[joint.sum_bottoms[entry]], joint.sum_weights[entry]
            for draw in range(size):
                sums[draw] += weight * part[draw]
        tally_series(tally, upper, sums)
    for bottom in range(draws.shape[0]):
        tally_series(tally, n_uppers + bottom, draws[bottom])
    finish_tally(joint, tally)


# ---
# The energy score of a large hierarchy, with few draws of the many series that hardly move it.
#
# The large series are drawn in full, and the small ones only for a first few draws, the pilot. In
# all draws the small series' squared distance is replaced by its mean in the pilot. The pilot
# measures the error of that replacement, which is added back: this is a control variate. If it
# would add much noise, the small series are drawn in full too.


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
