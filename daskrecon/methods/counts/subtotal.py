"""A group of independent counts: their sum, and how they share a total that is given."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from daskrecon.distributions.counts import (
    PackedPmfs,
    TruncatedPmf,
    clip,
    join_packs,
    on_range,
    pack_in_python,
    sum_packs,
    take,
    trim,
)
from daskrecon.distributions.forecasts import MISSING, TABLE, Forecasts, pick, support
from daskrecon.distributions.random import Key, child_key
from daskrecon.hierarchy.nesting import NONE, Tree
from daskrecon.methods.counts import wide
from daskrecon.methods.counts.messages import (
    EFFORTS,
    TOLERANCE,
    LeafTilts,
    Upward,
    convolve,
    downward,
    on_nodes,
    upward,
)
from daskrecon.methods.counts.spectrum import TAIL, NotSmooth, Spectrum, TailedPmfs, tilted_leaves
from daskrecon.methods.counts.splitting import Passes, draw_below
from daskrecon.runtime.jit import kernel
from daskrecon.scores.marginals import histogram
from daskrecon.scores.sink import Tile, add_series

ANY_COUNT = pack_in_python([])
NO_LEAVES = np.empty((0, 0))

_FEW_LEAVES = 64  # up to this many, their order makes little difference to the time
_SMALL_TOTAL = 400
_FAR_TAIL = 1e-11  # wide leaves skip this much of each end of the totals, which costs the most
# The largest weight of a total, with FFTs (whose noise a weight magnifies) and without them.
_MOST_WEIGHT = (2.0**17, 1e300)


@kernel
def sum_leaves(tree: Tree, nodes: Forecasts, any_count: PackedPmfs) -> Upward:
    """The pmf of every node when the uppers' own forecasts are left out."""
    return upward(tree, nodes, np.zeros(tree.left.size), any_count, np.inf, 0)


@dataclass
class Shares:
    """The distribution of a tree's series, for a given distribution of its root."""

    group: "Subtotal"
    pmfs: PackedPmfs  # of each node
    passes: list[PackedPmfs]  # the messages of each upward pass; none if the leaves are wide
    owner: TruncatedPmf  # the pass that serves each total

    @property
    def tree(self) -> Tree:
        return self.group.tree

    def draw(self, totals: np.ndarray, key: Key, tile: Tile) -> None:
        """Add joint draws of the series below the root to the tile."""
        if self.passes:
            self._split(totals, key, tile, NO_LEAVES)
            return
        group, leaves = self.group, np.empty((self.group.n_wide, totals.size))
        left = wide.draw_leaves(self.tree, group.nodes, child_key(key, 0), totals, leaves)
        if left.size:
            shares = group.share(histogram(totals[left]), by_tree=True)
            assert shares is not None, "these totals have been shared out once already"
            # The tree's draws are added with the others below, so this tile is thrown away.
            unused = Tile(0, 0, left.size, tile.actual, NO_LEAVES, *np.zeros((2, left.size)))
            left, rest = left[shares._by_pass(totals[left])], np.empty((len(leaves), left.size))
            shares._split(totals[left], child_key(key, 1), unused, rest)
            leaves[:, left] = rest
        for series, draws in zip(self.tree.series[: len(leaves)], leaves, strict=True):
            add_series(tile, series, draws)

    def _owners(self, totals: np.ndarray) -> np.ndarray:
        return self.owner.values[totals.astype(np.int64) - self.owner.first]

    def _by_pass(self, totals: np.ndarray) -> np.ndarray:
        return np.argsort(self._owners(totals), kind="stable")

    def _split(self, totals: np.ndarray, key: Key, tile: Tile, leaves: np.ndarray) -> None:
        """Down the tree. `leaves`, if it has rows, gets the draws in the order of their passes."""
        used, sizes = np.unique(self._owners(totals), return_counts=True)
        order, messages = self._by_pass(totals), join_packs([self.passes[i] for i in used])
        edges = np.concatenate([[0], np.cumsum(sizes)])
        passes = Passes(messages, edges, order if used.size > 1 else order[:0])
        draw_below(self.tree, self.tree.roots[0], totals[order], passes, key, tile, leaves)


class _TreePass:
    """The sum of the leaves under one tilt, by convolutions."""

    def __init__(self, tree: Tree, up: Upward, effort: int) -> None:
        self.tree, self.up, self.effort = tree, up, effort
        self.sums, self.messages = take(up.messages, tree.roots[0]), up.messages
        self.errors = up.single_error, up.error, _MOST_WEIGHT[effort > 0]

    def weighted(self, weights: TruncatedPmf) -> PackedPmfs:
        """Each node's pmf, with every outcome weighted by its total."""
        return downward(self.tree, self.up, pack_in_python([weights]), self.effort)[0]


class _SpectrumPass:
    """The same from a spectrum, which gives the leaves and the root but nothing between."""

    messages, effort = None, -1

    def __init__(self, leaves: TailedPmfs, first: int, last: int) -> None:
        self.spectrum, self.n_joins = Spectrum(leaves), leaves.decay.size - 2
        self.sums = self.spectrum.pmf(first, last - first + 1)
        cut_tails = 2 * leaves.decay.size * TAIL * self.spectrum.peak
        self.errors = self.spectrum.error + cut_tails, np.inf, np.inf

    def weighted(self, weights: TruncatedPmf) -> PackedPmfs:
        totals = weights.values * on_range(self.sums, weights.first, weights.values.size)
        above = [TruncatedPmf(0, totals[:0])] * self.n_joins + [TruncatedPmf(weights.first, totals)]
        return join_packs([self.spectrum.parts_given(weights), pack_in_python(above)])


class Subtotal:
    """The leaves of a tree with one root, in one reconciliation.

    `n_wide` is the number of leaves if a spectrum is worth trying on them, and else 0.
    """

    def __init__(self, tree: Tree, forecasts: Forecasts, row: int) -> None:
        self.tree, self.root = tree, int(tree.roots[0])
        self.nodes = on_nodes(tree, forecasts, row, False)
        self._untilted: Upward | None = None
        self._tilts: LeafTilts | None = None  # of the last pass
        variance = wide.leaf_variances(self.nodes, wide.flat_leaves(tree), 0.0)
        self.n_wide = variance.size if wide.are_wide(variance) else 0
        if variance.size > _FEW_LEAVES:
            # A wide leaf makes every sum above it wide, so wide leaves go next to each other.
            series = tree.series.copy()
            series[: variance.size] = series[np.argsort(variance, kind="stable")]
            self.tree = tree._replace(series=series)
            self.nodes = on_nodes(self.tree, forecasts, row, False)

    def pmf(self) -> TruncatedPmf:
        self._untilted = self._untilted or sum_leaves(self.tree, self.nodes, ANY_COUNT)
        return take(self._untilted.messages, self.root)

    def reachable(self, first: int, size: int) -> np.ndarray:
        """1 at each of `size` totals from `first` that the leaves can add up to, else 0."""
        return on_range(_reachable(self.nodes, first + size - 1.0), first, size)

    def share(self, totals: TruncatedPmf, by_tree: bool = False) -> Shares | None:
        """Condition the leaves on each total, and mix by `totals`, which must be reachable.

        One tilt is accurate only near its own mean, so each pass serves the totals that it can,
        and the next is aimed at the likeliest one left. None if that is beyond float64.
        """
        by_spectrum = self.n_wide and not by_tree
        totals = trim(totals, _FAR_TAIL) if by_spectrum else totals
        left = totals.values.copy()
        owner = TruncatedPmf(totals.first, np.zeros(left.size, np.int64))
        if self.tree.left[self.root] == NONE:  # a lone leaf takes the whole total
            whole = pack_in_python([totals])
            return Shares(self, whole, [whole], owner)
        parts: list[PackedPmfs] = []
        passes: list[PackedPmfs | None] = []
        # Effort −1 is the spectrum. The rest are the tree's, from the quickest to the most exact.
        least_effort = -1 if by_spectrum else 0
        effort, aim, last = least_effort, int(left.argmax()), _last_positive(left)
        ready: list[_TreePass | _SpectrumPass] = (
            [_TreePass(self.tree, self._untilted, 0)] if self._untilted else []
        )
        n_small = _SMALL_TOTAL - totals.first
        if by_spectrum and n_small > 0 and left[:n_small].any():
            # Small totals would need several tilts, but are cheap to convolve with no FFT's noise.
            middle = int(np.median(np.flatnonzero(left[:n_small])))
            ready.append(self._aim_at(totals.first, middle, n_small - 1, 2))
        while last >= 0:
            aimed = not ready
            found = self._aim_at(totals.first, aim, last, effort) if aimed else ready.pop()
            weights = _serve(TruncatedPmf(totals.first, left), found.sums, *found.errors)
            served = np.flatnonzero(weights.values) + (weights.first - totals.first)
            if served.size:
                parts.append(found.weighted(weights))
                owner.values[served], last = len(passes), _last_positive(left[: last + 1])
                passes.append(found.messages)
            if not (aimed and left[aim]):
                effort, aim = least_effort, _next_aim(left, served)
            elif (effort := found.effort + 1) == EFFORTS:
                return None
        kept = [] if by_spectrum else [messages for messages in passes if messages is not None]
        return Shares(self, sum_packs(parts), kept, owner)

    def _aim_at(self, first: int, aim: int, last: int, effort: int) -> _TreePass | _SpectrumPass:
        """A pass whose mean is the total `first + aim`, for the totals up to `first + last`."""
        if self._tilts is None or effort >= 0:
            self._tilts = LeafTilts(self.tree, self.nodes)
        tilts, ceiling = self._tilts.toward(first + aim), float(first + last)
        if effort < 0:
            with suppress(NotSmooth):
                leaves, _ = tilted_leaves(self.nodes, self.n_wide, tilts[0], ceiling)
                return _SpectrumPass(leaves, first, first + last)
        effort = max(effort, 0)
        up = upward(self.tree, self.nodes, tilts, ANY_COUNT, ceiling, effort)
        return _TreePass(self.tree, up, effort)


@kernel
def _last_positive(values: np.ndarray) -> int:
    last = values.size - 1
    while last >= 0 and values[last] == 0:
        last -= 1
    return last


@kernel
def _serve(
    wanted: TruncatedPmf, sums: TruncatedPmf, single_error: float, summed_error: float, most: float
) -> TruncatedPmf:
    """The weights wanted / sums, at the totals that a pass can serve. Those leave `wanted`.

    A weight magnifies the errors in `sums`, so the smallest weights are taken, a power of two at
    a time, for as long as the error stays within tolerance.
    """
    first, chances = clip(wanted, float(sums.first), sums.first + sums.values.size - 1.0)
    weights, by_power = on_range(sums, first, chances.size), np.zeros(2048)
    for index in range(weights.size):
        weights[index] = chances[index] / weights[index] if weights[index] > 0 else 0.0
    bits = weights.view(np.int64)
    for index in range(weights.size):
        by_power[bits[index] >> 52] += weights[index]
    limit, so_far, ceiling = 0.0, 0.0, 2.0**-1022
    for weight in by_power:  # each of these weights is under `ceiling`
        so_far += weight
        if ceiling > most or min(so_far * single_error, ceiling * summed_error) > TOLERANCE:
            break
        limit, ceiling = ceiling, 2 * ceiling
    for index in range(weights.size):
        is_served = 0 < weights[index] < limit
        weights[index], chances[index] = (
            (weights[index], 0.0) if is_served else (0.0, chances[index])
        )
    return trim(TruncatedPmf(first, weights), 0.0)


def _next_aim(left: np.ndarray, served: np.ndarray) -> int:
    """A total somewhat beyond the likeliest one left, since a pass serves both sides of its aim."""
    likeliest = int(left.argmax())
    if not served.size:
        return likeliest
    # Passes over lower totals are narrower than this one was, and those over higher ones wider.
    beyond = likeliest + (served.size // 3 if likeliest > served[0] else -served.size // 5)
    return beyond if 0 <= beyond < left.size and left[beyond] else likeliest


@kernel
def _reachable(nodes: Forecasts, ceiling: float) -> TruncatedPmf:
    """1 at each total up to `ceiling` that the leaves can add up to.

    The reachable totals are one unbroken range, unless a leaf's pmf has a hole wider than the
    range so far. Only such leaves need a convolution.
    """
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
