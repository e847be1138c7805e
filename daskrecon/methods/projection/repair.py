"""Making projected draws non-negative and whole, without moving the series that are held."""

from typing import NamedTuple

import numpy as np

from daskrecon.distributions.random import Key, substream, uniform
from daskrecon.methods.mint.ldl import Rows
from daskrecon.runtime.jit import kernel

_MOST_SWEEPS = 2000  # nested uppers need one; overlapping ones take turns until all are met
_MET = 1e-13  # a gap this small, relative to the terms of its sum, is rounding


class Limits(NamedTuple):
    """What a draw must satisfy. The masks have an entry for each series."""

    sums: Rows  # the held uppers in terms of their children, then uppers that may not be negative
    n_held: int
    free: np.ndarray  # the bottoms that may move
    floored: np.ndarray  # the series that may not be negative
    whole: np.ndarray


@kernel
def round_counts(values: np.ndarray, order: np.ndarray, offsets: np.ndarray) -> None:
    """Raise the rows in `order` to 0, and round their running total at each draw's offset.

    Each keeps its mean, and the sum of any stretch of them changes by less than 1.
    """
    for place in range(order.size):
        series = np.uint64(order[place])
        for draw in range(offsets.size):
            value = max(values[series, draw], 0.0)
            below = np.floor(value)
            carried = offsets[draw] + (value - below)
            extra = np.floor(carried)
            values[series, draw], offsets[draw] = below + extra, carried - extra


def restore(values: np.ndarray, limits: Limits, key: Key, rounded: bool) -> None:
    """Bring each sum in `limits` back to its upper's row of `values`, which is series × draw."""
    by_draw = np.ascontiguousarray(values.T)
    _restore(by_draw, limits, key, rounded)
    values[:] = by_draw.T


@kernel
def _restore(by_draw: np.ndarray, limits: Limits, key: Key, rounded: bool) -> None:
    sums = limits.sums
    for draw in range(len(by_draw)):
        values, stream = by_draw[draw], substream(key, draw)
        for sweep in range(_MOST_SWEEPS):
            moved = False
            for row in range(sums.target.size):
                total = size = 0.0
                for entry in range(sums.pointer[row], sums.pointer[row + 1]):
                    term = sums.weight[entry] * values[sums.column[entry]]
                    total, size = total + term, size + abs(term)
                gap = values[sums.target[row]] - total if row < limits.n_held else max(-total, 0.0)
                if abs(gap) > _MET * size:
                    offset = uniform(stream, sweep * sums.target.size + row)
                    if _share_out(values, limits, row, gap, offset, rounded):
                        moved = True
                    elif values[sums.target[row]] != total:  # so that the uppers above still hold
                        values[sums.target[row]], moved = total, True
            if not moved:
                break


@kernel
def _share_out(
    values: np.ndarray, limits: Limits, row: int, gap: float, offset: float, rounded: bool
) -> bool:
    """Spread a gap over a sum's free bottoms in proportion to their size. Say if any could move.

    Once counts are rounded, the continuous bottoms take the gap if they can. If they cannot,
    the counts take it in whole units.
    """
    sums = limits.sums
    start, stop = sums.pointer[row], sums.pointer[row + 1]
    spare = abs(gap) / (stop - start)  # so that bottoms at 0 can rise too
    for in_units in (False, True):
        mass = 0.0
        for moving in (False, True):  # first add the shares up, then hand them out
            for entry in range(start, stop):
                series, weight = sums.column[entry], sums.weight[entry]
                if not limits.free[series] or (rounded and limits.whole[series]) != in_units:
                    continue
                rises, floored = gap * weight > 0, limits.floored[series]
                share = abs(values[series]) + (spare if rises or not floored else 0.0)
                if not moving:
                    mass += abs(weight) * share
                    continue
                step = abs(gap) * share / mass
                if in_units:
                    offset += step
                    step = np.floor(offset)
                    offset -= step
                value = values[series] + (step if rises else -step)
                values[series] = max(value, 0.0) if floored else value
            if mass == 0:
                break
        if mass > 0:
            return True
    return False
