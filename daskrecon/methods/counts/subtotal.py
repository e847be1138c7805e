"""A group of independent counts: their sum, and how they share a total that is given."""

from dataclasses import dataclass

import numpy as np

from daskrecon.distributions.forecasts import GAUSSIAN, MISSING, TABLE, Forecasts, pick, support
from daskrecon.distributions.random import Key
from daskrecon.distributions.truncated_pmf import (
    PackedPmfs,
    TruncatedPmf,
    add_packs,
    clip,
    join_packs,
    on_range,
    pack_in_python,
    take,
)
from daskrecon.hierarchy.nesting import NONE, Tree
from daskrecon.methods.counts.convolution import convolve
from daskrecon.methods.counts.messages import EFFORTS, TOLERANCE, Upward, downward, upward
from daskrecon.methods.counts.splitting import Passes, draw_below
from daskrecon.methods.counts.tilts import find_tilts, on_nodes
from daskrecon.runtime.jit import kernel
from daskrecon.scores.energy import Tally

ANY_COUNT = pack_in_python([])
NO_LEAVES = np.empty((0, 0))

_MOST_WEIGHT = (1e5, 1e300)  # with FFTs on the way down, whose noise it scales, and without


@kernel
def sum_leaves(tree: Tree, nodes: Forecasts, any_count: PackedPmfs) -> Upward:
    """The pmf of every node when no upper has a say."""
    return upward(tree, nodes, np.zeros(tree.left.size), any_count, np.inf, 0)


@dataclass
class Shares:
    """The distribution of a tree's series, for a given distribution of its root."""

    tree: Tree
    pmfs: PackedPmfs
    passes: list[PackedPmfs]
    owner: TruncatedPmf  # the pass that serves each total

    def draw(self, totals: np.ndarray, key: Key, tally: Tally) -> None:
        """Tally joint draws of the series below the root."""
        owner = self.owner.values[totals.astype(np.int64) - self.owner.first]
        used, sizes = np.unique(owner, return_counts=True)
        order = np.argsort(owner, kind="stable")
        messages = join_packs([self.passes[index] for index in used])
        edges = np.concatenate([[0], np.cumsum(sizes)])
        passes = Passes(messages, edges, order if used.size > 1 else order[:0])
        draw_below(self.tree, self.tree.roots[0], totals[order], passes, key, tally, NO_LEAVES)


class Subtotal:
    """The leaves of a tree with one root, in one reconciliation."""

    def __init__(self, tree: Tree, forecasts: Forecasts, row: int) -> None:
        self.tree, self.root = tree, int(tree.roots[0])
        self.nodes = on_nodes(tree, forecasts, row, False)
        self._untilted: Upward | None = None

    def pmf(self) -> TruncatedPmf:
        self._untilted = self._untilted or sum_leaves(self.tree, self.nodes, ANY_COUNT)
        return take(self._untilted.messages, self.root)

    def reachable(self, first: int, size: int) -> np.ndarray:
        """1 at each of `size` totals from `first` that the leaves can add up to, else 0."""
        return on_range(_reachable(self.nodes, first + size - 1.0), first, size)

    def share(self, totals: TruncatedPmf) -> Shares | None:
        """Condition the leaves on each total, and mix by `totals`, which must be reachable.

        One tilt is accurate only near its own mean, so each pass serves the totals that it can,
        and the next is aimed at the likeliest one left. None if that is beyond float64.
        """
        left = totals.values.copy()
        owner = np.zeros(left.size, np.int64)
        if self.tree.left[self.root] == NONE:  # a lone leaf takes the whole total
            whole = pack_in_python([totals])
            return Shares(self.tree, whole, [whole], TruncatedPmf(totals.first, owner))
        passes: list[PackedPmfs] = []
        pmfs, up, effort, aim = None, self._untilted, 0, int(left.argmax())
        while left.any():
            aimed = up is None
            if up is None:
                last = totals.first + int(np.flatnonzero(left)[-1])
                up = self._aim_at(totals.first + aim, last, effort)
            sums = on_range(take(up.messages, self.root), totals.first, left.size)
            weights = _servable(left, sums, up, effort)
            served = weights > 0
            if served.any():
                part, _ = downward(
                    self.tree, up, pack_in_python([TruncatedPmf(totals.first, weights)]), effort
                )
                pmfs = part if pmfs is None else add_packs(pmfs, part)
                owner[served], left[served] = len(passes), 0.0
                passes.append(up.messages)
            if served[aim] or not aimed:
                effort, aim = 0, _next_aim(left, served)
            elif (effort := effort + 1) == EFFORTS:
                return None
            up = None
        assert pmfs is not None
        return Shares(self.tree, pmfs, passes, TruncatedPmf(totals.first, owner))

    def _aim_at(self, target: int, ceiling: int, effort: int) -> Upward:
        nodes = self.nodes
        nodes.kind[0, self.root], nodes.a[0, self.root] = GAUSSIAN, target  # a point mass
        tilts = find_tilts(self.tree, nodes)
        nodes.kind[0, self.root] = MISSING
        return upward(self.tree, nodes, tilts, ANY_COUNT, float(ceiling), effort)


def _servable(wanted: np.ndarray, sums: np.ndarray, up: Upward, effort: int) -> np.ndarray:
    """wanted / sums, at as many totals as keep the error that it magnifies within tolerance."""
    with np.errstate(over="ignore"):
        weights = np.divide(wanted, sums, out=np.zeros(sums.size), where=sums > 0)
    ordered = np.sort(weights[(weights > 0) & (weights < _MOST_WEIGHT[effort > 0])])
    errors = np.minimum(np.cumsum(ordered) * up.single_error, ordered * up.error)
    most = ordered[errors <= TOLERANCE].max(initial=0.0)
    return np.where(weights <= most, weights, 0.0)


def _next_aim(left: np.ndarray, served: np.ndarray) -> int:
    """Some way past the likeliest total left, so that a pass is useful on both its sides."""
    likeliest, places = int(left.argmax()), np.flatnonzero(served)
    if not places.size:
        return likeliest
    beyond = likeliest + np.sign(likeliest - places[places.size // 2]) * (places.size // 3)
    return int(beyond) if 0 <= beyond < left.size and left[beyond] else likeliest


@kernel
def _reachable(nodes: Forecasts, ceiling: float) -> TruncatedPmf:
    """Most leaves only stretch a run of totals. Those with wider holes need a convolution."""
    low = high = 0.0
    holey = []
    for node in range(nodes.kind.shape[1]):
        forecast = pick(nodes, 0, node)
        if forecast.kind == MISSING:
            continue
        if forecast.kind == TABLE and _widest_hole(forecast.values) > high - low:
            holey.append(node)
        else:
            least, greatest = support(forecast)
            low, high = low + least, high + greatest

    reached = TruncatedPmf(int(low), np.ones(int(max(min(high, ceiling) - low + 1, 0.0))))
    for node in holey:
        forecast = pick(nodes, 0, node)
        size = int(max(min(support(forecast)[1], ceiling) - forecast.a + 1, 0.0))
        possible = np.ones(size)
        for index in range(min(size, forecast.values.size)):
            possible[index] = forecast.values[index] > 0
        reached, _ = convolve(
            reached, TruncatedPmf(int(forecast.a), possible), ceiling, ceiling > 0
        )
        for index in range(reached.values.size):
            reached.values[index] = reached.values[index] > 0.5
    return clip(reached, -np.inf, ceiling)


@kernel
def _widest_hole(pmf: np.ndarray) -> int:
    widest = run = 0
    for value in pmf:
        run = 0 if value > 0 else run + 1
        widest = max(widest, run)
    return widest
