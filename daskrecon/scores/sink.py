"""Where methods hand their joint draws, a tile at a time. A tile is a stretch of the draws.

The sink has two users. One keeps the draws, for callers who ask for them. The other is the energy
score, E‖y − s‖^β − ½ E‖s − s′‖^β. It pairs each draw with the next alone, so that the time is
linear in the draws. Squared distances add up over series, so a tile may come a series at a time.
"""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from daskrecon.distributions.random import Key, child_key
from daskrecon.runtime.jit import kernel, vector_kernel

_TILE_CELLS = 2**22
_LEAST_TILE = 128
# With very many series the distances hardly vary from draw to draw, so few draws are enough.
_VERY_MANY_SERIES = 100_000
_SMALL_TILE = 16
_FEWEST_TILES = 8
_SPREAD_OF_A_DRAW = 0.25  # relative to the score; with few series it is about 1


class DrawSink(NamedTuple):
    n_draws: int
    wanted: np.ndarray  # whether each reconciliation needs draws at all
    actual: np.ndarray
    betas: np.ndarray
    energy: np.ndarray  # reconciliation × beta
    kept: np.ndarray  # reconciliation × series × draw; no draws unless they are to be kept
    sum_pointer: np.ndarray  # the aggregating matrix, in CSR form
    sum_bottoms: np.ndarray
    sum_weights: np.ndarray


class Tile(NamedTuple):
    """The draws of one reconciliation from `first` on, while their series are handed over."""

    row: int
    first: int
    size: int
    actual: np.ndarray
    kept: np.ndarray
    to_actual: np.ndarray  # each draw's squared distance, over the series so far
    to_next: np.ndarray


@kernel
def open_tile(sink: DrawSink, row: int, first: int, size: int) -> Tile:
    return Tile(row, first, size, sink.actual[row], sink.kept[row], np.zeros(size), np.zeros(size))


@kernel
def add_series(tile: Tile, series: int, draws: np.ndarray) -> None:
    actual, to_actual, to_next = tile.actual[series], tile.to_actual, tile.to_next
    following = draws[1:]
    for draw in range(draws.size):
        to_actual[draw] += (draws[draw] - actual) ** 2
    for draw in range(following.size):
        to_next[draw] += (draws[draw] - following[draw]) ** 2
    to_next[-1] += (draws[-1] - draws[0]) ** 2
    if tile.kept.size:
        for draw in range(draws.size):
            tile.kept[series, tile.first + draw] = draws[draw]


@kernel
def close_tile(sink: DrawSink, tile: Tile) -> None:
    energy = sink.energy[tile.row]
    for index, beta in enumerate(sink.betas):
        score = _power_sum(tile.to_actual, beta) - _power_sum(tile.to_next, beta) / 2
        energy[index] = score / sink.n_draws + (energy[index] if tile.first else 0.0)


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
def tile_edges(sink: DrawSink, row: int) -> np.ndarray:
    """The edges of tiles of draws, each small enough to hold for every series at once."""
    cells = sink.n_draws * sink.actual.shape[1]
    tiles = max(min(-(-cells // _TILE_CELLS), sink.n_draws // _LEAST_TILE), 1)
    edges = np.zeros(tiles + 1 if sink.wanted[row] else 1, np.int64)
    for tile in range(1, edges.size):
        edges[tile] = sink.n_draws * tile // tiles
    return edges


def may_stop_early(sink: DrawSink) -> bool:
    """Whether `needed_tiles` may end before all the draws are made."""
    enough = sink.n_draws >= 2 * _SMALL_TILE * _FEWEST_TILES
    return enough and sink.actual.shape[1] > _VERY_MANY_SERIES and not sink.kept.size


def usual_draws(n_draws: int, n_series: int) -> int:
    """About how many of the draws `needed_tiles` asks for."""
    fewest = min(2 * _SMALL_TILE * _FEWEST_TILES, n_draws)
    return max(n_draws // 8, fewest) if n_series > _VERY_MANY_SERIES else n_draws


def needed_tiles(sink: DrawSink, row: int) -> Iterator[tuple[int, int]]:
    """The first draw of each tile and its end. The caller records one before it takes the next.

    With very many series, it stops once the score's standard error is under 0.25 / √n_draws of
    the score. That is more precise than all the draws would make it for a small hierarchy.
    """
    if not (may_stop_early(sink) and sink.wanted[row]):
        yield from pairwise(tile_edges(sink, row).tolist())
        return
    n_tiles, energy = sink.n_draws // _SMALL_TILE, sink.energy[row]
    running = [np.zeros(energy.size)]
    for first, stop in pairwise(sink.n_draws * k // n_tiles for k in range(n_tiles + 1)):
        yield first, stop
        running.append(energy.copy())
        if len(running) > _FEWEST_TILES:
            parts = np.diff(running, axis=0)
            error = parts.std(axis=0, ddof=1) * math.sqrt(len(parts))
            if (error <= _SPREAD_OF_A_DRAW / math.sqrt(sink.n_draws) * energy).all():
                energy *= sink.n_draws / stop
                return


@kernel
def add_draws(sink: DrawSink, row: int, first: int, draws: np.ndarray) -> None:
    """Take a whole tile of series × draw."""
    tile = open_tile(sink, row, first, draws.shape[1])
    draws, size, to_first = np.ascontiguousarray(draws), tile.size, 0.0
    cells, to_actual, to_next = draws.reshape(-1), tile.to_actual, tile.to_next
    # Loops of the tile's full width are fastest. So the last draw first meets the next series.
    quick = 0 if tile.kept.size else len(draws) - 1
    for series in range(quick):
        start, actual = np.uint64(series * size), tile.actual[series]
        for draw in range(np.uint64(size)):
            value = np.float64(cells[start + draw])
            to_actual[draw] += (value - actual) ** 2
            to_next[draw] += (value - cells[start + draw + np.uint64(1)]) ** 2
        to_first += (draws[series, -1] - draws[series, 0]) ** 2
    to_next[-1] = to_first
    for series in range(quick, len(draws)):
        add_series(tile, series, draws[series])
    close_tile(sink, tile)


@kernel
def add_bottom_draws(sink: DrawSink, row: int, first: int, draws: np.ndarray) -> None:
    """Take a whole tile of bottom × draw, with the uppers as their sums."""
    n_uppers, size = sink.sum_pointer.size - 1, draws.shape[1]
    tile = open_tile(sink, row, first, size)
    sums = np.empty(size)
    for upper in range(n_uppers):
        sums.fill(0.0)
        for entry in range(sink.sum_pointer[upper], sink.sum_pointer[upper + 1]):
            part, weight = draws[sink.sum_bottoms[entry]], sink.sum_weights[entry]
            for draw in range(size):
                sums[draw] += weight * part[draw]
        add_series(tile, upper, sums)
    for bottom in range(draws.shape[0]):
        add_series(tile, n_uppers + bottom, draws[bottom])
    close_tile(sink, tile)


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


def has_pilot(sink: DrawSink, n_small: int) -> bool:
    enough = sink.n_draws >= _DRAWS_A_PILOT_DRAW * _LEAST_PILOT
    return enough and n_small >= _FEWEST_SMALL and not sink.kept.size


def key_of(tile: Tile, key: Key) -> Key:
    """Keeps the pilot's random numbers apart from those of the later draws."""
    return child_key(key, _AFTER_PILOT) if tile.first else key


def own_draws(tile: Tile) -> slice:
    return slice(tile.first, tile.first + tile.size)


class PilotTiles:
    """The draws of one reconciliation: the pilot and the rest, or one tile, or none if unwanted.

    `n_small` is the number of series that are left for `finish` to draw.
    """

    def __init__(self, sink: DrawSink, row: int, n_small: int) -> None:
        pilot = sink.n_draws // _DRAWS_A_PILOT_DRAW if has_pilot(sink, n_small) else 0
        spans = [(0, pilot), (pilot, sink.n_draws - pilot)] if sink.wanted[row] else []
        self.sink = sink
        self.parts = [open_tile(sink, row, first, size) for first, size in spans if size]

    def add(self, series: int, draws: np.ndarray) -> None:
        for tile in self.parts:
            add_series(tile, series, draws[own_draws(tile)])

    def finish(self, draw_small: Callable[[Tile], None]) -> None:
        """Record the score. `draw_small` adds the series that are left to one of the parts."""
        if len(self.parts) == 2 and self._pilot_is_enough(draw_small):
            return
        if self.parts:
            draw_small(self.parts[-1])
        for tile in self.parts:
            close_tile(self.sink, tile)

    def _pilot_is_enough(self, draw_small: Callable[[Tile], None]) -> bool:
        pilot, size = self.parts[0], self.parts[0].size
        large = np.hstack([(tile.to_actual, tile.to_next) for tile in self.parts])
        draw_small(pilot)
        whole = np.array([pilot.to_actual, pilot.to_next])
        rough = self._scores(large + (whole - large[:, :size]).mean(axis=1, keepdims=True))
        errors = self._scores(whole) - rough[:, :size]
        added = errors.var(axis=1) * (self.sink.n_draws / size - 1)
        if not (added <= _MOST_ADDED_VARIANCE * rough.var(axis=1)).all():
            return False
        self.sink.energy[pilot.row] = rough.mean(axis=1) + errors.mean(axis=1)
        return True

    def _scores(self, squares: np.ndarray) -> np.ndarray:
        """Beta × draw, from the squared distances to the actuals and to the next draw."""
        powers = self.sink.betas[:, None] / 2
        return squares[0] ** powers - squares[1] ** powers / 2
