"""Sum-product message passing on a tree of counts (Tarlow et al. 2012), with a running error."""

import math
from typing import NamedTuple

import numpy as np

from daskrecon.distributions.forecasts import MISSING, Forecasts, highest, pick, support, tilted
from daskrecon.distributions.truncated_pmf import (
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
from daskrecon.hierarchy.nesting import NONE, Tree
from daskrecon.methods.counts.convolution import convolve, correlate
from daskrecon.methods.counts.tilts import find_tilts, ranges_meet
from daskrecon.runtime.jit import kernel
from daskrecon.scores.marginals import Marginals, record_pmf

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
