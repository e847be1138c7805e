"""One upper directly over many wide counts: marginals from a spectrum, and draws by rejection."""

import math

import numpy as np

from daskrecon.distributions.counts import (
    TruncatedPmf,
    join_packs,
    largest,
    on_range,
    pack_in_python,
    take,
)
from daskrecon.distributions.forecasts import MISSING, Forecasts, cumulants, highest, pick, tilted
from daskrecon.distributions.random import Key, child_key, finish_cdf, substream, uniform
from daskrecon.hierarchy.nesting import NONE, Tree
from daskrecon.methods.counts.messages import (
    TOLERANCE,
    LeafTilts,
    find_tilts,
    ranges_meet,
    record_pmfs,
)
from daskrecon.methods.counts.spectrum import TAIL, NotSmooth, Spectrum, TailedPmfs, tilted_leaves
from daskrecon.runtime.jit import kernel
from daskrecon.scores.marginals import record_pmf
from daskrecon.scores.record import LOG_COHERENCE, Record
from daskrecon.scores.sink import add_series, close_tile, open_tile

FEWEST_WIDE, _WIDE_VARIANCE = 10, 64.0
_MOST_LEAVES = 400  # about 1 / √leaves of the draws are accepted
_NEAR, _FAR = 1.2, 2.2  # in standard deviations of the tilted sum
_FEW_DRAWS = 20
_PATIENCE = 200  # a draw gets this many times the attempts that it should need


def flat_leaves(tree: Tree) -> int:
    """How many leaves a tree has, if its root is their only upper, and else 0."""
    n_leaves = int((tree.left == NONE).sum())
    return n_leaves if tree.roots.size == 1 and (tree.series[n_leaves:-1] == NONE).all() else 0


def are_wide(variance: np.ndarray) -> np.ndarray:
    """Along the last axis, whether these leaves are worth trying."""
    enough = (variance > _WIDE_VARIANCE).sum(axis=-1) >= FEWEST_WIDE
    return enough & (variance.shape[-1] <= _MOST_LEAVES)


@kernel
def leaf_variances(nodes: Forecasts, n_leaves: int, tilt: float) -> np.ndarray:
    variance = np.empty(n_leaves)
    for leaf in range(n_leaves):
        variance[leaf] = cumulants(pick(nodes, 0, leaf), tilt)[2]
    return variance


def condition(tree: Tree, nodes: Forecasts, row: int, key: Key, record: Record) -> bool:
    """Record what `exact` gives. False, with nothing recorded, if the tree is needed for that."""
    n_leaves, upper = flat_leaves(tree), pick(nodes, 0, tree.roots[0])
    if upper.kind == MISSING or not ranges_meet(tree, nodes):
        return False
    tilt = find_tilts(tree, nodes)[0]
    leaves, log_scale = tilted_leaves(nodes, n_leaves, tilt, highest(upper, -tilt, TAIL))
    try:
        spectrum = Spectrum(leaves)
    except NotSmooth:
        return False
    own = tilted(upper, -tilt, TAIL, float(spectrum.first), spectrum.first + spectrum.size - 1.0)
    (first, factor), sums = own.pmf, spectrum.pmf(own.pmf.first, own.pmf.values.size)
    totals = on_range(sums, first, factor.size) * factor
    mass, cut = totals.sum(), spectrum.outside + 2 * (n_leaves + 1) * TAIL
    if not 4 * (spectrum.error * factor.sum() + cut * own.peak) <= TOLERANCE * mass or not mass:
        return False

    sink = record.sink
    if sink.wanted[row]:  # the leaves less the upper must add up to 0
        negated = pack_in_python(
            [TruncatedPmf(1 - first - factor.size, factor[::-1] / factor.sum())]
        )
        heads, decay, n_tail = leaves
        parts = TailedPmfs(
            join_packs([heads, negated]), np.append(decay, 0.0), np.append(n_tail, 0)
        )
        draws = np.empty((n_leaves + 1, sink.n_draws))
        wanted, zeros = np.arange(sink.n_draws), np.zeros(sink.n_draws)
        if draw_parts(key, parts, mass / factor.sum(), zeros, wanted, draws).size:
            return False
        draws[-1] *= -1
        tile = open_tile(sink, row, 0, sink.n_draws)
        for series, values in zip([*tree.series[:n_leaves], tree.series[-1]], draws, strict=True):
            add_series(tile, series, values)
        close_tile(sink, tile)
    record.diagnostics[row, LOG_COHERENCE] = log_scale + own.log_scale + math.log(mass)
    record_pmf(record.marginals, row, tree.series[-1], TruncatedPmf(first, totals))
    record_pmfs(record.marginals, row, tree.series[:n_leaves], spectrum.parts_given(own.pmf))
    return True


def draw_leaves(
    tree: Tree, nodes: Forecasts, key: Key, totals: np.ndarray, out: np.ndarray
) -> np.ndarray:
    """Fill `out`, leaf × draw, with leaves given their totals. Return the draws that failed.

    The totals are taken in ascending groups, each under a tilt that makes its totals likely.
    """
    order = np.argsort(totals, kind="stable")
    ordered, failed, start, reach, tilting = totals[order], [], 0, 0.0, LeafTilts(tree, nodes)
    while start < order.size:
        lowest = ordered[start]
        aim = ordered[ordered.searchsorted(lowest + reach, "right") - 1]
        tilts = tilting.toward(aim)
        sigma = math.sqrt(tilting.variance[: len(out)].sum())
        # A new tilt costs more than many attempts at a few draws, so those may lie further off.
        stop = int(ordered.searchsorted(aim + _FAR * sigma, "right"))
        is_sparse = stop - start <= _FEW_DRAWS
        reach = (_FAR if is_sparse else _NEAR) * sigma
        stop = int(ordered.searchsorted(aim + reach, "right"))
        leaves, _ = tilted_leaves(nodes, len(out), tilts[0], ordered[stop - 1])
        group = order[start:stop]
        if leaves.sizes.all():
            peak_of_sum = 0.4 / max(sigma, 0.4)  # as for a Gaussian
            group = draw_parts(child_key(key, start), leaves, peak_of_sum, totals, group, out)
        failed.append(group)
        start = stop
    return np.concatenate(failed)


@kernel
def draw_parts(
    key: Key,
    parts: TailedPmfs,
    probability: float,
    totals: np.ndarray,
    wanted: np.ndarray,
    out: np.ndarray,
) -> np.ndarray:
    """Fill the `wanted` columns of `out`, part × draw, with parts that add up to their totals.

    All but the widest part are drawn freely, and are accepted in proportion to the probability
    that the widest makes up the rest. `probability` is roughly that of a total, and sets the
    number of attempts. The columns that were never accepted are returned.
    """
    heads, decay, _ = parts
    widest, peak = 0, np.inf
    for part in range(decay.size):
        own_peak = largest(take(heads, part).values)
        widest, peak = (part, own_peak) if own_peak < peak else (widest, peak)
    cdfs, guides, edges = _samplers(parts, widest, 8 * wanted.size)
    last = take(heads, widest)
    waiting, rest, one = wanted.copy(), np.empty(wanted.size), np.uint64(1)
    # Most attempts fail, so they are kept side by side, and only the accepted go to `out`.
    tried = np.empty((decay.size, wanted.size))
    for attempt in range(int(_PATIENCE / min(max(probability / peak, 0.05), 1.0))):
        for index in range(waiting.size):
            rest[index] = totals[waiting[index]]
        for part in range(decay.size):
            stream, start = substream(substream(key, attempt), part), np.uint64(edges[0, part])
            in_tail, slots = edges[0, part + 1] - 2, edges[1, part + 1] - edges[1, part]
            shift, steepness = heads.first[part] - edges[0, part], np.log(decay[part])
            guide = np.uint64(edges[1, part])
            for index in range(0 if part == widest else waiting.size):
                u = uniform(stream, 2 * index)
                place = start + guides[guide + np.uint64(np.int64(u * slots))]
                # The usual two steps, with no branch to mispredict.
                place += np.uint64(cdfs[place] <= u)
                place += np.uint64(cdfs[place] <= u)
                while cdfs[place] <= u:
                    place += one
                count = shift + np.int64(place)
                if np.int64(place) > in_tail:
                    count += int(math.log(uniform(stream, 2 * index + 1)) / steepness)
                tried[np.uint64(part), np.uint64(index)] = count
                rest[index] -= count
        stream, left = substream(substream(key, attempt), widest), 0
        for index in range(waiting.size):
            offset = int(rest[index]) - last.first
            beyond = offset - last.values.size + 1
            likelihood = last.values[offset] if offset >= 0 and beyond <= 0 else 0.0
            if beyond > 0:
                likelihood = last.values[-1] * decay[widest] ** float(beyond)
            if uniform(stream, index) * peak < likelihood:
                tried[widest, index] = rest[index]
                for part in range(decay.size):
                    out[part, waiting[index]] = tried[part, index]
            else:
                waiting[left], left = waiting[index], left + 1
        waiting = waiting[:left]
        if not left:
            break
    return waiting


@kernel
def _samplers(
    parts: TailedPmfs, skipped: int, most_slots: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The parts' CDFs and guide tables, each end to end, and the edges of both.

    A CDF's last entry stands for the whole tail.
    """
    heads, decay, _ = parts
    edges = np.zeros((2, decay.size + 1), np.int64)
    for part in range(decay.size):
        size = 0 if part == skipped else heads.pointer[part + 1] - heads.pointer[part]
        edges[0, part + 1] = edges[0, part] + size + 1
        edges[1, part + 1] = edges[1, part] + min(size, most_slots) + 1
    cdfs, guides = np.empty(edges[0, -1]), np.empty(edges[1, -1], np.uint32)
    for part in range(decay.size):
        values, cdf, so_far = (
            take(heads, part).values,
            cdfs[edges[0, part] : edges[0, part + 1]],
            0.0,
        )
        for index in range(cdf.size - 1):
            so_far += values[index]
            cdf[index] = so_far
        cdf[-1] = so_far + values[-1] * decay[part] / (1 - decay[part])
        finish_cdf(cdf, guides[edges[1, part] : edges[1, part + 1]])
    return cdfs, guides, edges
