"""Exponential tilts that move every forecast's peak to where the answer lies.

Multiplying the pmfs below an upper by exp(θk), and its own by exp(−θk), changes nothing in the
reconciled distribution. The tilts at which all means add up minimise the sum of the cumulant
functions, which is convex. Newton's step is then a Gaussian reconciliation on the same tree.
"""

import numpy as np

from daskrecon.distributions.forecasts import GAUSSIAN, MISSING, Forecasts, cumulants, pick, support
from daskrecon.hierarchy.nesting import NONE, Tree
from daskrecon.runtime.jit import kernel

_CLOSE_ENOUGH = 0.25  # the squared gap between the means, in standard deviations
_RIDGE = 1e-12  # added to variances, so that Newton's step is finite even if all are 0
_MOST_STEPS = 300
_MOST_HALVINGS = 400


@kernel
def on_nodes(tree: Tree, forecasts: Forecasts, row: int, uppers: bool) -> Forecasts:
    """One row of forecasts with a column for each node. Without `uppers`, only the leaves'."""
    shape = (1, tree.series.size)
    kind = np.zeros(shape, np.int64)
    start, stop, a, b = kind.copy(), kind.copy(), np.zeros(shape), np.zeros(shape)
    for node, series in enumerate(tree.series):
        if series != NONE and (uppers or tree.left[node] == NONE):
            kind[0, node] = forecasts.kind[row, series]
            a[0, node], b[0, node] = forecasts.a[row, series], forecasts.b[row, series]
            start[0, node] = forecasts.start[row, series]
            stop[0, node] = forecasts.stop[row, series]
    return Forecasts(kind, a, b, start, stop, forecasts.values)


@kernel
def ranges_meet(tree: Tree, nodes: Forecasts) -> bool:
    """Whether each upper allows some value between the least and the greatest sum below it."""
    low, high = np.zeros(tree.left.size), np.zeros(tree.left.size)
    for node in range(low.size):
        least, greatest = -np.inf, np.inf
        if nodes.kind[0, node] != MISSING:
            least, greatest = support(pick(nodes, 0, node))
        if tree.left[node] != NONE:
            least = max(least, _of_children(tree, low, node))
            greatest = min(greatest, _of_children(tree, high, node))
        if least > greatest:
            return False
        low[node], high[node] = least, greatest
    return True


@kernel
def _of_children(tree: Tree, values: np.ndarray, node: int) -> float:
    right = tree.right[node]
    return values[tree.left[node]] + (0.0 if right == NONE else values[right])


@kernel
def find_tilts(tree: Tree, nodes: Forecasts) -> np.ndarray:
    """The tilt of each node's own forecast. Any tilts are valid; these are the accurate ones."""
    size = tree.left.size
    tilts, mean, variance = np.zeros(size), np.zeros(size), np.zeros(size)
    objective = _evaluate(nodes, tilts, tilts, 0.0, mean, variance)
    _improve(tree, nodes, tilts, mean, variance, objective)
    return tilts


@kernel
def _improve(
    tree: Tree,
    nodes: Forecasts,
    tilts: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    objective: float,
) -> float:
    """Update `tilts`, with the means and variances under them, and return the new objective."""
    size = tree.left.size
    step = np.zeros(size)
    for _ in range(_MOST_STEPS):
        gap = _newton_step(tree, nodes, mean, variance, step)
        if not gap > _CLOSE_ENOUGH:
            break
        length = 1.0
        for _ in range(_MOST_HALVINGS):
            trial = _evaluate(nodes, tilts, step, length, mean, variance)
            if trial <= objective - length * gap / 4:
                break
            length /= 2
        else:
            break
        objective = trial
        for node in range(size):
            tilts[node] += length * step[node]
    return objective


class LeafTilts:
    """A tilt of the leaves that is moved from one total to the next. No upper may have a forecast.

    Each search begins with the moments that the last one ended on, which saves a pass over the
    leaves' pmfs.
    """

    def __init__(self, tree: Tree, nodes: Forecasts) -> None:
        self.tree, self.nodes = tree, nodes
        self.tilts, self.mean, self.variance = (np.zeros(tree.left.size) for _ in range(3))
        self.log_mass = _evaluate(nodes, self.tilts, self.tilts, 0.0, self.mean, self.variance)

    def toward(self, total: float) -> np.ndarray:
        """The tilts at which the leaves' means add up to `total`."""
        nodes, root, tilts = self.nodes, self.tree.roots[0], self.tilts
        nodes.kind[0, root], nodes.a[0, root] = GAUSSIAN, total  # a point mass
        self.mean[root], objective = total, self.log_mass + total * tilts[root]
        objective = _improve(self.tree, nodes, tilts, self.mean, self.variance, objective)
        nodes.kind[0, root], self.log_mass = MISSING, objective - total * tilts[root]
        return tilts.copy()


@kernel
def _evaluate(
    nodes: Forecasts,
    tilts: np.ndarray,
    step: np.ndarray,
    length: float,
    mean: np.ndarray,
    variance: np.ndarray,
) -> float:
    objective = 0.0
    for node in range(tilts.size):
        if nodes.kind[0, node] != MISSING:
            tilt = tilts[node] + length * step[node]
            log_mass, mean[node], variance[node] = cumulants(pick(nodes, 0, node), tilt)
            objective += log_mass
    return objective


@kernel
def _newton_step(
    tree: Tree, nodes: Forecasts, mean: np.ndarray, variance: np.ndarray, step: np.ndarray
) -> float:
    """Fill `step`, and return Newton's decrement."""
    # A node's reconciled mean is level + slope × the change in the tilt from above.
    level, slope = mean.copy(), variance.copy()
    for node in range(step.size):
        if tree.left[node] != NONE:
            below, spread = _of_children(tree, level, node), _of_children(tree, slope, node)
            own = variance[node] + _RIDGE
            trust = 0.0 if nodes.kind[0, node] == MISSING else spread / (spread + own)
            level[node] = below + trust * (mean[node] - below)
            slope[node] = spread * (1 - trust)

    decrement = 0.0
    step.fill(0.0)
    for node in range(step.size - 1, -1, -1):
        if tree.left[node] == NONE:
            decrement += variance[node] * step[node] ** 2
            continue
        handed_down = step[node]
        if nodes.kind[0, node] != MISSING:
            below, spread = _of_children(tree, level, node), _of_children(tree, slope, node)
            own = variance[node] + _RIDGE
            handed_down = (mean[node] - below + own * step[node]) / (spread + own)
            decrement += own * (step[node] - handed_down) ** 2
        step[node] -= handed_down
        step[tree.left[node]] = handed_down
        if tree.right[node] != NONE:
            step[tree.right[node]] = handed_down
    return decrement
