"""Sum-product message passing on a tree of counts (Tarlow et al. 2012), with a running error."""

import math
from typing import NamedTuple

import numba
import numpy as np

from daskrecon.distributions.counts import (
    PackedPmfs,
    TruncatedPmf,
    clip,
    on_range,
    pack,
    product,
    rescale,
    take,
    total,
    trim,
)
from daskrecon.distributions.forecasts import (
    GAUSSIAN,
    MISSING,
    Forecasts,
    cumulants,
    highest,
    pick,
    support,
    tilted,
)
from daskrecon.hierarchy.nesting import NONE, Tree
from daskrecon.runtime.jit import kernel, python_bridge, vector_kernel
from daskrecon.scores.marginals import Marginals, record_pmf

# ---
# Convolving pmfs, directly or by FFT. Each result comes with a bound on any value's error.


FFT_NOISE = 2e-15  # times the two Euclidean norms, this bounds a transform's error in any value

# What an FFT costs, in the time of one direct multiplication.
_FFT_START = 1_500_000
_FFT_STEP = 14


@kernel
def convolve(
    one: TruncatedPmf, other: TruncatedPmf, high: float, fft: bool
) -> tuple[TruncatedPmf, float]:
    """The pmf of the sum, up to the count `high`."""
    first = one.first + other.first
    size = int(max(min(one.values.size + other.values.size - 1.0, high - first + 1), 0.0))
    if one.values.size == 0 or other.values.size == 0:
        size = 0
    backwards = np.empty(other.values.size)
    for index in range(backwards.size):
        backwards[index] = other.values[-1 - index]
    values, error = _slide(one.values, backwards, 1 - backwards.size, size, fft)
    return TruncatedPmf(first, values), error


@kernel
def correlate(
    parent: TruncatedPmf, sibling: TruncatedPmf, child: TruncatedPmf, fft: bool
) -> tuple[TruncatedPmf, float]:
    """Σⱼ parent(k + j) · sibling(j), for the counts k of `child` where that can be above 0."""
    parent_last = parent.first + parent.values.size - 1.0
    sibling_last = sibling.first + sibling.values.size - 1.0
    child = clip(child, parent.first - sibling_last, parent_last - sibling.first)
    offset = child.first + sibling.first - parent.first
    values, error = _slide(parent.values, sibling.values, offset, child.values.size, fft)
    return TruncatedPmf(child.first, values), error


@kernel
def _slide(
    values: np.ndarray, weights: np.ndarray, offset: int, size: int, fft: bool
) -> tuple[np.ndarray, float]:
    """result[i] = Σⱼ values[offset + i + j] · weights[j], with 0 outside `values`."""
    work = min(size * min(values.size, weights.size), values.size * weights.size)
    if fft and work > _FFT_START:
        length = values.size + weights.size
        if work > _FFT_START + _FFT_STEP * length * math.log2(length):
            return _slide_by_fft(values, weights, offset, size)
    return _slide_directly(values, weights, offset, size), 0.0


@vector_kernel
def _slide_directly(values: np.ndarray, weights: np.ndarray, offset: int, size: int) -> np.ndarray:
    # Four results at a time share their loads, and unsigned indices let the loop vectorise.
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    padded = np.zeros(values.size + 6)
    for index in range(values.size):
        padded[index + 3] = values[index]
    result = np.empty(size + 3)
    for index in range(0, size, 4):
        start = offset + index
        a = b = c = d = 0.0
        for step in range(max(0, -start - 3), min(weights.size, values.size - start)):
            weight, place = weights[np.uint64(step)], np.uint64(start + step + 3)
            a += padded[place] * weight
            b += padded[place + one] * weight
            c += padded[place + two] * weight
            d += padded[place + three] * weight
        result[index], result[index + 1], result[index + 2], result[index + 3] = a, b, c, d
    return result[:size]


@python_bridge
def _slide_by_fft(
    values: np.ndarray, weights: np.ndarray, offset: int, size: int
) -> tuple[np.ndarray, float]:
    with numba.objmode(result="float64[::1]", error="float64"):
        result, error = _transform(values, weights, offset, size)
    return result, error


def _transform(
    values: np.ndarray, weights: np.ndarray, offset: int, size: int
) -> tuple[np.ndarray, float]:
    from scipy import fft

    start = offset + weights.size - 1
    # The circular convolution may wrap round, if that leaves the part that we keep untouched.
    unwrapped = max(start + size, values.size + weights.size - 1 - start, values.size, weights.size)
    # Few distinct lengths keep SciPy's plans cached, and two rows at once run in SIMD lanes.
    power = 1 << (unwrapped - 1).bit_length()
    both = np.zeros((2, power * 3 // 4 if unwrapped <= power * 3 // 4 else power))
    both[0, : values.size], both[1, : weights.size] = values, weights[::-1]
    spectrum, other = fft.rfft(both)
    spectrum *= other
    result = fft.irfft(spectrum, both.shape[1], overwrite_x=True)[start : start + size]
    noise = FFT_NOISE * math.sqrt((values @ values) * (weights @ weights))
    result[result < noise] = 0.0  # else impossible sums could be drawn
    return result, 2 * noise


# ---
# Exponential tilts that move every forecast's peak to where the answer lies.
#
# Multiplying the pmfs below an upper by exp(θk), and its own by exp(−θk), changes nothing in the
# reconciled distribution. The tilts at which all means add up minimise the sum of the cumulant
# functions, which is convex. Newton's step is then a Gaussian reconciliation on the same tree.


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


# ---
# The upward and the downward pass.


TOLERANCE = 1e-9  # on the summed error of all the probabilities of a reconciled pmf
EFFORTS = 3
# A pass that misses the tolerance is repeated with more effort: less of each tail is cut, and after
# the first there are no FFTs.
_TAILS = (1e-16, 1e-40, 1e-290)


class Upward(NamedTuple):
    messages: PackedPmfs  # each node's pmf, given the forecasts at and below it
    factors: PackedPmfs  # each upper's own tilted pmf, divided by its message's mass
    log_mass: float  # log p_c
    error: float  # bounds the messages' summed error; infinite if no mass is left
    single_error: float  # bounds the error of any one value


@kernel
def solve(tree: Tree, nodes: Forecasts, allowed: PackedPmfs) -> tuple[bool, Upward, PackedPmfs]:
    """Whether the forecasts are compatible, the upward pass, and every series' reconciled pmf.

    `allowed` is empty, or holds for each leaf a 1 at the counts that it may take.
    """
    possible = ranges_meet(tree, nodes)
    tilts = find_tilts(tree, nodes) if possible else np.zeros(0)
    up = Upward(allowed, allowed, -np.inf, np.inf, np.inf)
    for effort in range(EFFORTS if possible else 0):
        up = upward(tree, nodes, tilts, allowed, np.inf, effort)
        if up.error <= TOLERANCE:
            flat = [_ones_like(take(up.messages, root)) for root in tree.roots]
            pmfs, error = downward(tree, up, pack(flat), effort)
            if up.error + error <= TOLERANCE:
                return True, up, pmfs
    return False, up, allowed


@kernel
def _ones_like(pmf: TruncatedPmf) -> TruncatedPmf:
    return TruncatedPmf(pmf.first, np.ones(pmf.values.size))


@kernel
def upward(
    tree: Tree,
    nodes: Forecasts,
    tilts: np.ndarray,
    allowed: PackedPmfs,
    ceiling: float,
    effort: int,
) -> Upward:
    """A node's message is its children's convolution times its own pmf, scaled to sum to 1.

    Roots are followed up to the count `ceiling`.
    """
    size = tree.left.size
    tail = _TAILS[effort] / size
    caps = _caps(tree, nodes, tilts, ceiling, tail)
    nothing = TruncatedPmf(0, np.empty(0))
    messages, factors = [nothing] * size, [nothing] * size
    # For each message, bounds on its summed error and on the error of any one value.
    summed, single = np.full(size, 2 * tail), np.full(size, tail)
    log_mass = 0.0
    for node in range(size):
        left, right = tree.left[node], tree.right[node]
        if left == NONE:
            own = tilted(pick(nodes, 0, node), tilts[node], tail, -np.inf, caps[node])
            message = own.pmf
            log_mass += own.log_scale
            if allowed.first.size:
                mask = on_range(take(allowed, node), message.first, message.values.size)
                message = TruncatedPmf(message.first, product(message.values, mask))
            messages[node] = message
            continue

        message, noise = messages[left], 0.0
        summed[node] += summed[left]
        single[node] += single[left]
        if right != NONE:
            message, noise = convolve(message, messages[right], caps[left], effort == 0)
            summed[node] += summed[right] + noise * message.values.size
            single[node] += single[right] + noise
        if nodes.kind[0, node] != MISSING:
            last = message.first + message.values.size - 1.0
            own = tilted(pick(nodes, 0, node), tilts[node], tail, float(message.first), last)
            factor = own.pmf
            below = on_range(message, factor.first, factor.values.size)
            message = TruncatedPmf(factor.first, product(below, factor.values))
            mass = total(message.values)
            if not mass > 0:
                return Upward(allowed, allowed, -np.inf, np.inf, np.inf)
            weighed = min(summed[node] * own.peak, single[node] * total(factor.values))
            summed[node] = (weighed + summed[node] * tail + 6 * tail) / mass
            single[node] = min(summed[node], (single[node] * own.peak + 2 * tail) / mass)
            rescale(message.values, 1 / mass)
            rescale(factor.values, 1 / mass)
            factors[node] = factor
            log_mass += own.log_scale + math.log(mass)
        messages[node] = trim(message, tail)

    error = single_error = 0.0
    for root in tree.roots:
        mass = total(messages[root].values)
        error = max(error, 2 * summed[root] / mass)
        single_error = max(single_error, single[root])
        log_mass += np.log(mass)
    return Upward(pack(messages), pack(factors), log_mass, error, single_error)


@kernel
def _caps(
    tree: Tree, nodes: Forecasts, tilts: np.ndarray, ceiling: float, tail: float
) -> np.ndarray:
    """For each node, the highest count that matters, given the nearest forecast above it."""
    slack = 0.0  # a node can exceed its parent by as much as its siblings can be negative
    for node in range(tree.left.size):
        if tree.left[node] == NONE:
            slack -= min(support(pick(nodes, 0, node))[0], 0.0)
    caps = np.full(tree.left.size, ceiling)
    for node in range(caps.size - 1, -1, -1):
        if tree.left[node] == NONE:
            break
        cap = caps[node]
        if nodes.kind[0, node] != MISSING:
            cap = highest(pick(nodes, 0, node), tilts[node], tail) + slack
        caps[tree.left[node]] = cap
        if tree.right[node] != NONE:
            caps[tree.right[node]] = cap
    return caps


@kernel
def downward(tree: Tree, up: Upward, at_roots: PackedPmfs, effort: int) -> tuple[PackedPmfs, float]:
    """Each series' pmf, and a bound on the error that this pass's FFTs added.

    A pmf is the node's upward message times the weights that it receives from its parent.
    """
    size = tree.left.size
    tail = _TAILS[0] / size
    nothing = TruncatedPmf(0, np.empty(0))
    received, pmfs = [nothing] * size, [nothing] * size
    errors = np.zeros(size)
    for index, root in enumerate(tree.roots):
        received[root] = take(at_roots, index)

    worst = 0.0
    for node in range(size - 1, -1, -1):
        weights, received[node] = received[node], nothing
        message = on_range(take(up.messages, node), weights.first, weights.values.size)
        pmf = trim(TruncatedPmf(weights.first, product(message, weights.values)), tail)
        if tree.series[node] != NONE:
            pmfs[node] = pmf
        worst = max(worst, errors[node])
        left, right = tree.left[node], tree.right[node]
        if left == NONE:
            continue

        weights = clip(weights, float(pmf.first), pmf.first + pmf.values.size - 1.0)
        factor = take(up.factors, node)
        if factor.values.size:
            own = on_range(factor, weights.first, weights.values.size)
            weights = TruncatedPmf(weights.first, product(weights.values, own))
        if right == NONE:
            received[left], errors[left] = weights, errors[node]
            continue
        for child, sibling in ((left, right), (right, left)):
            others, own_range = take(up.messages, sibling), take(up.messages, child)
            received[child], noise = correlate(weights, others, own_range, effort == 0)
            errors[child] = errors[node] + noise
    return pack(pmfs), worst


@kernel
def record_pmfs(marginals: Marginals, row: int, series: np.ndarray, pmfs: PackedPmfs) -> None:
    """Record each node's pmf as that of `series[node]`, if that is a series."""
    for node in range(series.size):
        if series[node] != NONE:
            record_pmf(marginals, row, series[node], take(pmfs, node))
