"""Making projected draws non-negative and whole, without moving a mean or a series that is held.

Raising a negative draw to 0 adds mass, and the sums would collect all of it. So a series x becomes
scale × max(x − cut, 0), which has the right mean. That alone would make the sums of slow series far
too narrow. So their sums are floored in the same way, and each is shared out among its children,
from the top down. This is raking, and a pilot tile of draws gives its factors.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from daskrecon.distributions.random import Key, substream, uniform
from daskrecon.linalg.ldl import SparseRows, empty_tile
from daskrecon.linalg.sparse import SpanningTree
from daskrecon.runtime.jit import kernel, vector_kernel

_SLOW = 2.0  # standard deviations above 0; a bottom whose mean is higher takes no part in sharing
_MOST_STRETCH = 4.0  # of a parent's children. What is left over goes to them by their means.
_MOST_CORRECTION = 16.0
_CLOSE_ENOUGH = 0.25  # of the standard error of a mean in the pilot
_DRAWS_A_ROUND, _FEWEST_ROUNDS, _MOST_ROUNDS = 200, 2, 30  # a larger pilot is worth a closer fit


class Raking(NamedTuple):
    """The arrays have an entry for each series. An upper stands for its slow bottoms only."""

    tree: SpanningTree
    n_uppers: int
    shift: np.ndarray  # from the projected mean to `mean`
    mean: np.ndarray
    cut: np.ndarray
    scale: np.ndarray

    def apply(self, values: np.ndarray) -> None:
        """Floor the bottoms of series × draw in place. The uppers' rows are overwritten."""
        weights = empty_tile(self.n_uppers, values.shape[1], values.dtype)
        _sum_up(self, values, weights)
        _share_down(self, values, weights)

    def summed(self, values: np.ndarray) -> np.ndarray:
        """One number for each series, with each upper's replaced by the sum of its children's."""
        column = np.array(values[:, None])
        _sum_up(self._replace(shift=np.zeros(values.size)), column, np.empty((self.n_uppers, 1)))
        return column[:, 0]


def fit_raking(
    tree: SpanningTree,
    n_uppers: int,
    floored: np.ndarray,
    mean: np.ndarray,
    shift: np.ndarray,
    pilot: np.ndarray,
    apply: Callable[[Raking, np.ndarray], None],
) -> Raking:
    """For the `floored` bottoms, from projected draws. `apply` floors as the sampler will."""
    n_draws, spread = pilot.shape[1], _about(pilot, mean - shift)[2]
    slow = floored & (mean < _SLOW * spread)
    raking = Raking(tree, n_uppers, shift, mean, np.zeros(mean.size), np.ones(mean.size))
    shared = raking.summed(slow.astype(float)) > 0
    tree = tree._replace(
        order=tree.order[(shared | floored)[tree.order]], parent=np.where(shared, tree.parent, -1)
    )
    raking = raking._replace(tree=tree, mean=raking._replace(tree=tree).summed(mean))
    values, mean, cut, scale = (
        empty_tile(mean.size, n_draws, pilot.dtype),
        raking.mean,
        raking.cut,
        raking.scale,
    )
    np.copyto(values, pilot)
    _sum_up(raking, values, empty_tile(n_uppers, n_draws, pilot.dtype))

    # E max(x − cut, 0) = mean − cut + E max(cut − x, 0), where the pilot need give only the last
    # term. One Newton step finds a cut that takes most of the excess away, and never too much.
    below, _, _, chance_above = _about(values, -shift)
    np.divide(below, chance_above, out=cut, where=chance_above > 0)
    below, above, spread, _ = _about(values, cut - shift)
    np.divide(mean, np.maximum(mean - cut + below, mean), out=scale, where=mean > 0)
    scale[mean <= 0] = 0.0

    # Sharing moves the means again, so correct the scales until it leaves them as they are now.
    wanted, first_scale, error = scale * above, scale.copy(), scale * spread / np.sqrt(n_draws)
    children = np.flatnonzero(tree.parent >= 0)
    parents = tree.parent[children]
    of_siblings = np.bincount(parents, (tree.weight * wanted)[children], mean.size)[parents]
    for _ in range(np.clip(n_draws // _DRAWS_A_ROUND, _FEWEST_ROUNDS, _MOST_ROUNDS)):
        np.copyto(values, pilot)
        apply(raking, values)
        found, goal = raking.summed(_about(values, np.zeros(mean.size))[1]), wanted.copy()
        goal[children] *= found[parents] / np.where(of_siblings > 0, of_siblings, np.inf)
        off = tree.order[(np.abs(goal - found) > _CLOSE_ENOUGH * error + 1e-12 * goal)[tree.order]]
        if not off.size:
            break
        one_draw = error / np.sqrt(n_draws) + 1e-300  # for a series that the pilot hardly saw
        scale[tree.order] *= (goal + one_draw)[tree.order] / (found + one_draw)[tree.order]
        np.clip(scale, first_scale / _MOST_CORRECTION, first_scale * _MOST_CORRECTION, out=scale)
    return raking


@vector_kernel
def _about(values: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For each row and its point: E max(p − x, 0), E max(x − p, 0), √E (x − p)² and P(x > p)."""
    found, size = np.empty((4, len(values))), values.shape[1]
    for series, point in enumerate(points):
        below = above = squares = n_above = 0.0
        for draw in range(size):
            distance = values[series, draw] - point
            below, above = below + max(-distance, 0.0), above + max(distance, 0.0)
            squares, n_above = squares + distance**2, n_above + (1.0 if distance > 0 else 0.0)
        found[0, series], found[1, series] = below / size, above / size
        found[2, series], found[3, series] = np.sqrt(squares / size), n_above / size
    return found


@kernel
def _sum_up(raking: Raking, values: np.ndarray, weights: np.ndarray) -> None:
    """Give each upper the sum of its children in `values`, and of their floors in `weights`."""
    (order, parents, weight_in_parent), real = raking.tree, values.dtype.type
    for series in order:
        if series < raking.n_uppers:
            for draw in range(values.shape[1]):
                values[series, draw] = weights[series, draw] = 0.0
    for place in range(order.size - 1, -1, -1):
        series = np.uint64(order[place])
        if parents[series] >= 0:
            parent, weight = np.uint64(parents[series]), real(weight_in_parent[series])
            shift, cut, scale = (
                real(raking.shift[series]),
                real(raking.cut[series]),
                real(raking.scale[series]),
            )
            for draw in range(values.shape[1]):
                value = values[series, draw] + shift
                values[parent, draw] += weight * value
                weights[parent, draw] += weight * scale * max(value - cut, real(0))


@kernel
def _share_down(raking: Raking, values: np.ndarray, weights: np.ndarray) -> None:
    """An upper's rows become the factors of its children's floors, and of their means."""
    (order, parents, _), real = raking.tree, values.dtype.type
    zero, most = real(0), real(_MOST_STRETCH)
    for place in range(order.size):
        series = np.uint64(order[place])
        cut = real(raking.cut[series] - raking.shift[series])
        scale, mean = real(raking.scale[series]), real(raking.mean[series])
        if parents[series] < 0:
            for draw in range(values.shape[1]):
                values[series, draw] = scale * max(values[series, draw] - cut, zero)
        else:
            parent = np.uint64(parents[series])
            for draw in range(values.shape[1]):
                floor = scale * max(values[series, draw] - cut, zero)
                values[series, draw] = floor * weights[parent, draw] + mean * values[parent, draw]
        if order[place] < raking.n_uppers:
            per_mean = real(1) / mean if mean > 0 else zero
            for draw in range(values.shape[1]):
                total, weight = values[series, draw], weights[series, draw]
                weights[series, draw] = total / weight if total < most * weight else most
                values[series, draw] = max(total - most * weight, zero) * per_mean


@kernel
def round_counts(values: np.ndarray, order: np.ndarray, offsets: np.ndarray) -> None:
    """Raise the rows in `order` to 0, and round their running total at each draw's offset.

    Each keeps its mean, and the sum of any stretch of them changes by less than 1.
    """
    for place in range(order.size):
        series = np.uint64(order[place])
        for draw in range(offsets.size):
            value = max(values[series, draw], values.dtype.type(0))
            below = np.floor(value)
            carried = offsets[draw] + (value - below)
            extra = np.floor(carried)
            values[series, draw], offsets[draw] = below + extra, carried - extra


# ---
# Bringing the bottoms back to the uppers that are held.


_MOST_SWEEPS = 2000  # nested uppers need one; overlapping ones take turns until all are met
_ROUNDING_GAP = 1e-13  # a gap this small, relative to the terms of its sum, is rounding


class Limits(NamedTuple):
    """What a draw must satisfy. The masks have an entry for each series."""

    sums: SparseRows  # the held uppers by their children, then uppers that may not be negative
    n_held: int
    free: np.ndarray  # the bottoms that may move
    floored: np.ndarray  # the series that may not be negative
    whole: np.ndarray


def restore(values: np.ndarray, limits: Limits, key: Key, first: int, rounded: bool) -> None:
    """Bring each sum in `limits` back to its upper's row of `values`, which is series × draw."""
    by_draw = np.ascontiguousarray(values.T)
    _restore(by_draw, limits, key, first, rounded)
    values[:] = by_draw.T


@kernel
def _restore(by_draw: np.ndarray, limits: Limits, key: Key, first: int, rounded: bool) -> None:
    sums = limits.sums
    for draw in range(len(by_draw)):
        values, stream = by_draw[draw], substream(key, first + draw)
        for sweep in range(_MOST_SWEEPS):
            moved = False
            for row in range(sums.target.size):
                total = size = 0.0
                for entry in range(sums.pointer[row], sums.pointer[row + 1]):
                    term = sums.weight[entry] * values[sums.column[entry]]
                    total, size = total + term, size + abs(term)
                gap = values[sums.target[row]] - total if row < limits.n_held else max(-total, 0.0)
                if abs(gap) > _ROUNDING_GAP * size:
                    offset = uniform(stream, sweep * sums.target.size + row)
                    if _share_out(values, limits, row, gap, offset, rounded, sweep == 0):
                        moved = True
                    elif values[sums.target[row]] != total:  # so that the uppers above still hold
                        values[sums.target[row]], moved = total, True
            if not moved:
                break


@kernel
def _share_out(
    values: np.ndarray,
    limits: Limits,
    row: int,
    gap: float,
    offset: float,
    rounded: bool,
    early: bool,
) -> bool:
    """Spread a gap over a sum's free bottoms in proportion to their size. Say if any could move.

    Once counts are rounded, the continuous bottoms take the gap if they can. If they cannot,
    the counts take it in whole units. If it is `early`, bottoms at 0 stay there while others can
    take the gap.
    """
    sums = limits.sums
    start, stop = sums.pointer[row], sums.pointer[row + 1]
    spare = abs(gap) / (stop - start)  # so that bottoms at 0 can rise too
    for in_units, zeros_rise in ((False, not early), (False, True), (True, True)):
        mass = 0.0
        for moving in (False, True):  # first add the shares up, then hand them out
            for entry in range(start, stop):
                series, weight = sums.column[entry], sums.weight[entry]
                if not limits.free[series] or (rounded and limits.whole[series]) != in_units:
                    continue
                rises, floored = gap * weight > 0, limits.floored[series]
                share = abs(values[series]) + (
                    spare if (rises and zeros_rise) or not floored else 0.0
                )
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
