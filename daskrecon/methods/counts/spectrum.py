"""The sum of many wide, independent counts, from the few frequencies that survive in it.

A pmf f with total variation V = Σ|f(k + 1) − f(k)| has |F(ω)| ≤ V / (2 sin(ω/2)), where
F(ω) = Σ f(k) exp(iωk). The sum's F is the product of its parts', so with many wide parts it
vanishes above a low frequency. A few hundred frequencies then replace a tree of long FFTs.

At those frequencies exp(iωk) is nearly a polynomial over a block of counts. Each block is
therefore reduced to its weights at a few Chebyshev points, by one matrix product.
"""

import cmath
import math
from functools import cache
from typing import NamedTuple

import numpy as np

from daskrecon.distributions.counts import (
    PackedPmfs,
    TruncatedPmf,
    fill_powers,
    pack,
    pack_in_python,
    take,
)
from daskrecon.distributions.forecasts import TABLE, Forecasts, pick, tilted
from daskrecon.runtime.jit import kernel, vector_kernel

# ---
# Tilted pmfs whose geometric tails are kept as a formula.
#
# A forecast given as quantiles has such a tail, and it is usually four fifths of the whole pmf.


TAIL = 1e-15  # at most this much mass is cut from each end of a pmf


class TailedPmfs(NamedTuple):
    """After its head, a pmf goes on for `n_tail` counts, each `decay` times the one before."""

    heads: PackedPmfs
    decay: np.ndarray
    n_tail: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.heads.pointer) + self.n_tail


@kernel
def tilted_leaves(
    nodes: Forecasts, n_leaves: int, tilt: float, ceiling: float
) -> tuple[TailedPmfs, float]:
    """Their pmfs up to the count `ceiling`, and the log of what tilting divided them all by."""
    heads, log_scale = [], 0.0
    decay, n_tail = np.zeros(n_leaves), np.zeros(n_leaves, np.int64)
    for leaf in range(n_leaves):
        forecast, last, ratio = pick(nodes, 0, leaf), ceiling, 0.0
        if forecast.kind == TABLE and forecast.b > 0:
            last, ratio = forecast.a + forecast.values.size - 1, forecast.b * math.exp(tilt)
        own = tilted(forecast, tilt, TAIL * (1 - ratio), -np.inf, min(last, ceiling))
        first, values = own.pmf
        if ratio > 0 and values.size and first + values.size - 1 == last:
            needed = np.ceil(math.log(TAIL * (1 - ratio) / values[-1]) / math.log(ratio))
            decay[leaf], n_tail[leaf] = ratio, int(max(min(needed, ceiling - last), 0.0))
        heads.append(own.pmf)
        log_scale += own.log_scale
    return TailedPmfs(pack(heads), decay, n_tail), log_scale


# ---
# The spectrum of their sum.


_POINTS = 20  # Chebyshev points in a block. A block with fewer counts is taken whole.
# The angle by which the highest frequency turns over a block. The first transform needs little
# accuracy at its high frequencies, since it only has to show that they can be dropped.
_FIRST_PHASE, _LATER_PHASE = 27.0, 12.0
_SHORTEST_BLOCK, _LONGEST_BLOCK = 20, 512
_ROUNDING = 3e-15  # bounds the rounding error in one part's F, at the lowest frequencies
_ROUNDING_A_TURN = 1e-16  # and this much more at each further one
_NEGLECTED = 3e-15  # the error allowed for each cut, relative to the least total variation
_MOST_CELLS_A_COUNT = 40  # blocks × frequencies. Past this, a tree of FFTs is as fast.
_MOST_CELLS = 2**23
_STRIDE = 24
_FREQUENCIES = np.pi * 1.08 ** np.arange(-200.0, 1)  # where the cut may be made
_RATES = np.outer([8, -8], 1.6 ** -np.arange(18.0)).ravel()  # a block, for Chernoff bounds


class NotSmooth(Exception):
    """The sum has too many frequencies for this to pay."""


class Spectrum:
    """The sum of `parts`, each of which has a mass of at most 1.

    Attributes:
        first, size: the stretch of totals that is computed.
        outside: bounds the sum's mass outside that stretch.
        peak: bounds any one probability of the sum, or of the sum less one part.
        error: bounds the error in any one of those probabilities.
    """

    def __init__(self, parts: TailedPmfs) -> None:
        variation = _variations(parts.heads)  # a falling tail adds nothing to it
        if not variation.all():
            raise NotSmooth
        self.parts, self.origin = parts, int(parts.heads.first.sum())
        self.peak, self.outside = np.partition(variation, 1)[1] / 2, _NEGLECTED * variation.min()
        highest, first_cut = _bandwidth(variation)
        fine = _Blocks(highest, _FIRST_PHASE)
        edges, at_points = fine.reduced(parts.heads)
        at_blocks = at_points @ _growths(fine.length)
        low, high = _range(parts, edges, at_blocks, _RATES / fine.length, fine.length, self.outside)
        self.first, self.size = self.origin + low, (high - low + 1) | 1  # odd, so ω is never π

        n_turns = min(int(highest * self.size / (2 * np.pi)) + 2, self.size // 2 + 1)
        self._check_cost(n_turns * (edges[-1] + 3 * variation.size))
        fine.tune(self.size, n_turns)
        each = fine.transform(edges, at_points)
        _add_tails(parts, self.size, np.expm1(-1j * fine.omega), each)
        # The weights of the inverse transform. Each frequency stands for its negative too.
        weights = np.where(fine.omega, 2.0, 1.0) / self.size
        largest, errors = weights * _product_bounds(each, fine.errors())

        # The true spectrum ends well before its bound does, which allows longer blocks.
        beyond = np.append(np.cumsum(largest[::-1])[::-1], 0.0)
        kept = max(int(np.argmax(beyond <= self.outside)), 1)
        self.blocks = _Blocks(2 * np.pi * kept / self.size, _LATER_PHASE)
        self._check_cost(kept * (parts.sizes.sum() + 2 * self.size) / self.blocks.length)
        self.blocks.tune(self.size, kept)
        self.others = _products_of_others(each, weights[:kept])
        self.whole = self.others[0] * each[0, :kept]
        noise = errors[:kept].sum() + 2 * largest[:kept] @ self.blocks.errors()
        self.error = first_cut + beyond[kept] + self.outside + noise

    def pmf(self, first: int, size: int) -> TruncatedPmf:
        """The sum's probabilities at those of these totals that are computed. Noise is set to 0."""
        stop, first = min(first + size, self.first + self.size), max(first, self.first)
        size = max(stop - first, 0)
        terms = self.whole.conj() * self.blocks.phase(first - self.origin)
        values = self.blocks.invert(terms[None], self.blocks.edges(np.array([size])))[:size]
        values[values < self.error] = 0.0
        return TruncatedPmf(first, values)

    def parts_given(self, weights: TruncatedPmf) -> PackedPmfs:
        """Each part's f(k) · Σₜ weights(t) · P(the others add up to t − k).

        Each has a summed error of at most `error` × Σ weights.
        """
        blocks, sizes = self.blocks, self.parts.sizes
        (transformed,) = blocks.transform(*blocks.reduced(pack_in_python([weights])))
        transformed *= blocks.phase(weights.first - self.origin)
        edges, pointer = blocks.edges(sizes), np.append(0, np.cumsum(sizes))
        received = blocks.invert(self.others * transformed.conj(), edges)
        values = _weighted(self.parts, pointer, received, edges * blocks.length)
        return PackedPmfs(self.parts.heads.first, pointer, values)

    def _check_cost(self, cells: float) -> None:
        if cells > min(_MOST_CELLS_A_COUNT * self.parts.sizes.sum(), _MOST_CELLS):
            raise NotSmooth


class _Blocks:
    """Transforms up to the frequency `highest`. Each pmf's counts are taken from its own first."""

    def __init__(self, highest: float, phase: float) -> None:
        length = round(2 ** (int(3 * math.log2(phase / highest)) / 3))  # few, as each is cached
        self.length = min(max(length, _SHORTEST_BLOCK), _LONGEST_BLOCK)
        self.points, self.interpolation = _chebyshev(self.length)

    def tune(self, period: int, n_turns: int) -> None:
        """Set the frequencies, to those that turn 0, 1, ... times in `period` counts."""
        self.period, self.turns = period, np.arange(n_turns)
        self.omega = 2 * np.pi / period * self.turns
        self.waves, self.step = _waves(self.points, period, n_turns), self.phase(self.length)

    def errors(self) -> np.ndarray:
        """Bounds the error of a transform at each frequency, for a mass of 1."""
        interpolating = 4 * (self.omega * self.length / 4) ** _POINTS / math.factorial(_POINTS)
        return _ROUNDING + _ROUNDING_A_TURN * self.turns + interpolating * (self.length > _POINTS)

    def phase(self, shift: int) -> np.ndarray:
        """exp(iω · shift). Whole turns are taken out in integers, which loses no digits."""
        return np.exp(2j * np.pi / self.period * (self.turns * shift % self.period))

    def edges(self, sizes: np.ndarray) -> np.ndarray:
        """The first block of each pmf, when they lie end to end."""
        return np.append(0, np.cumsum(-(-sizes // self.length)))

    def reduced(self, pmfs: PackedPmfs) -> tuple[np.ndarray, np.ndarray]:
        """The edges, and the weights as block × point."""
        edges = self.edges(np.diff(pmfs.pointer))
        return edges, _in_blocks(pmfs, edges, self.length) @ self.interpolation

    def transform(self, edges: np.ndarray, at_points: np.ndarray) -> np.ndarray:
        """Pmf × frequency."""
        at_blocks = (at_points @ self.waves.view(np.float64)).view(np.complex128)
        return _sum_blocks(at_blocks, edges, self.step)

    def invert(self, terms: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """The real part of Σ terms(ω) · exp(iωk), over the blocks of each row of `terms`."""
        at_starts = _at_block_starts(terms, edges, self.step).view(np.float64)
        return (at_starts @ self.waves.conj().view(np.float64).T @ self.interpolation.T).ravel()


def _bandwidth(variation: np.ndarray) -> tuple[float, float]:
    """A frequency to cut at, and the error of that cut in the sum of all parts but any one."""
    smoothest = np.sort(variation)
    others, divisor = smoothest[1:], 2 * np.sin(_FREQUENCIES / 2)
    n_active = others.searchsorted(divisor)
    bound = np.exp(np.append(0, np.cumsum(np.log(others)))[n_active] - n_active * np.log(divisor))
    beyond = np.append(np.cumsum((bound[:-1] * np.diff(_FREQUENCIES))[::-1])[::-1], 0) / np.pi
    cut = int(np.argmax(beyond <= _NEGLECTED * smoothest[0]))
    return _FREQUENCIES[cut], beyond[cut]


@cache
def _chebyshev(block: int) -> tuple[np.ndarray, np.ndarray]:
    """The points in a block, and the matrix (count × point) that interpolates between them."""
    if block <= _POINTS:
        return np.arange(float(block)), np.eye(block)
    points = (block - 1) / 2 * (1 + np.cos(np.pi * (np.arange(_POINTS) + 0.5) / _POINTS))
    gaps = points[:, None] - points
    np.fill_diagonal(gaps, 1.0)
    barycentric = 1 / (np.arange(block)[:, None] - points) / gaps.prod(axis=1)
    return points, barycentric / barycentric.sum(axis=1, keepdims=True)


@cache
def _growths(block: int) -> np.ndarray:
    """Point × rate: exp(rate · point)."""
    return np.exp(np.outer(_chebyshev(block)[0], _RATES / block))


@kernel
def _range(
    parts: TailedPmfs,
    edges: np.ndarray,
    at_blocks: np.ndarray,
    rates: np.ndarray,
    block: int,
    outside: float,
) -> tuple[int, int]:
    """Totals, counted from the least, beyond which Chernoff's bound is under `outside`.

    `at_blocks` holds Σ f(k) exp(rate · k) over each block. Large rates are tried first on each
    side, and the search ends once the bound gets worse.
    """
    (_, pointer, values), decay, n_tail = parts
    limits = np.zeros(2)  # the greatest total, and minus the least
    for part in range(decay.size):
        limits[0] += pointer[part + 1] - pointer[part] + n_tail[part] - 1
    for side in range(2):
        before = np.inf
        for column in range(side * rates.size // 2, (side + 1) * rates.size // 2):
            rate, log_mass = rates[column], -math.log(outside / 2)
            step = math.exp(rate * block)
            for part in range(decay.size):
                mass = 0.0
                for index in range(edges[part + 1] - 1, edges[part] - 1, -1):
                    mass = mass * step + at_blocks[index, column]
                if n_tail[part]:
                    growth, size = math.log(decay[part]) + rate, pointer[part + 1] - pointer[part]
                    start = values[pointer[part + 1] - 1] * decay[part] * math.exp(size * rate)
                    mass += start * math.expm1(n_tail[part] * growth) / math.expm1(growth)
                log_mass += math.log(mass) if mass > 0 else np.inf
                if not log_mass < np.inf:  # a rate that overflows gives no bound
                    log_mass = np.inf
                    break
            bound = log_mass / abs(rate)
            if bound > before:
                break
            limits[side], before = min(limits[side], bound), bound
    return int(-limits[1]), int(max(limits[0], -limits[1]) + 1)


@kernel
def _waves(shifts: np.ndarray, period: int, n_turns: int) -> np.ndarray:
    """Shift × frequency: exp(iω · shift). Products make most of them, as sines are slow."""
    waves = np.empty((shifts.size, n_turns), np.complex128)
    for row in range(shifts.size):
        out = waves[row]
        angle = 2 * np.pi / period
        for turn in range(min(n_turns, _STRIDE)):
            out[turn] = cmath.rect(1.0, angle * (turn * shifts[row] % period))
        for start in range(_STRIDE, n_turns, _STRIDE):
            leap, later = cmath.rect(1.0, angle * (start * shifts[row] % period)), out[start:]
            for turn in range(min(later.size, _STRIDE)):
                later[turn] = leap * out[turn]
    return waves


@kernel
def _add_tails(parts: TailedPmfs, period: int, back: np.ndarray, each: np.ndarray) -> None:
    """Add each geometric series to its head's F. `back` is exp(−iω) − 1."""
    for part in range(each.shape[0]):
        head, decay, n_tail = take(parts.heads, part).values, parts.decay[part], parts.n_tail[part]
        if n_tail:
            first, beyond = head[-1] * decay, head[-1] * decay ** (n_tail + 1.0)
            # A tail that was cut where it is negligible may as well go on for ever.
            shifts = np.full(1 if beyond <= TAIL * (1 - decay) else 2, head.size - 1.0)
            shifts[-1] += n_tail * (shifts.size - 1)
            beyond *= shifts.size - 1
            waves, out = _waves(shifts, period, back.size), each[part]
            at_start, at_end = waves[0], waves[-1]
            for turn in range(back.size):
                divisor = back[turn] + (1 - decay)
                ends = (first * at_start[turn] - beyond * at_end[turn]) * divisor.conjugate()
                out[turn] += ends * (1 / (divisor.real**2 + divisor.imag**2))


@kernel
def _products_of_others(rows: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """For each row, `factor` times the product of all the other rows."""
    products = np.empty((len(rows), factor.size), np.complex128)
    for index in range(factor.size):
        products[0, index] = factor[index]
    for row in range(1, len(rows)):
        for index in range(factor.size):
            products[row, index] = products[row - 1, index] * rows[row - 1, index]
    later = np.ones(factor.size, np.complex128)
    for row in range(len(rows) - 1, -1, -1):
        for index in range(factor.size):
            products[row, index] *= later[index]
            later[index] *= rows[row, index]
    return products


@kernel
def _product_bounds(rows: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Two bounds on the product of all rows but any one: on its modulus, and on its error."""
    bounds, least = np.ones((2, errors.size)), np.ones(errors.size)
    product, relative = bounds[0], np.zeros(errors.size)
    for row in range(len(rows)):
        values = rows[row]
        for index in range(errors.size):
            modulus = math.sqrt(values[index].real ** 2 + values[index].imag ** 2) + errors[index]
            product[index] *= modulus
            least[index] = min(least[index], modulus)
            relative[index] += errors[index] / modulus
    for index in range(errors.size):
        product[index] /= least[index]
        bounds[1, index] = product[index] * relative[index]
    return bounds


@vector_kernel
def _variations(pmfs: PackedPmfs) -> np.ndarray:
    found = np.zeros(pmfs.first.size)
    for part in range(found.size):
        values = pmfs.values[pmfs.pointer[part] : pmfs.pointer[part + 1]]
        later, steps = values[1:], 0.0
        for index in range(later.size):
            steps += abs(later[index] - values[index])
        found[part] = values[0] + steps + values[-1] if values.size else 0.0
    return found


@kernel
def _in_blocks(pmfs: PackedPmfs, edges: np.ndarray, block: int) -> np.ndarray:
    padded = np.zeros(edges[-1] * block)
    for part in range(pmfs.first.size):
        values = pmfs.values[pmfs.pointer[part] : pmfs.pointer[part + 1]]
        place = padded[edges[part] * block :]
        for index in range(values.size):
            place[index] = values[index]
    return padded.reshape(-1, block)


@kernel
def _weighted(
    parts: TailedPmfs, pointer: np.ndarray, weights: np.ndarray, starts: np.ndarray
) -> np.ndarray:
    """The parts written out in full, times their weights. A negative weight is noise."""
    result = np.empty(pointer[-1])
    for part in range(parts.decay.size):
        head, out = take(parts.heads, part).values, result[pointer[part] : pointer[part + 1]]
        for index in range(head.size):
            out[index] = head[index]
        fill_powers(head[-1], parts.decay[part], out[head.size - 1 :])
        own = weights[starts[part] :]
        for index in range(out.size):
            out[index] *= max(own[index], 0.0)
    return result


@kernel
def _sum_blocks(blocks: np.ndarray, edges: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Σ block(b) · step^b over each pmf's blocks, by Horner's rule."""
    sums = np.zeros((edges.size - 1, step.size), np.complex128)
    for part in range(sums.shape[0]):
        out = sums[part]
        for block in range(edges[part + 1] - 1, edges[part] - 1, -1):
            terms = blocks[block]
            for index in range(step.size):
                out[index] = out[index] * step[index] + terms[index]
    return sums


@kernel
def _at_block_starts(terms: np.ndarray, edges: np.ndarray, step: np.ndarray) -> np.ndarray:
    blocks = np.empty((edges[-1], step.size), np.complex128)
    for part in range(edges.size - 1):
        for block in range(edges[part], edges[part + 1]):
            out = blocks[block]
            if block == edges[part]:
                for index in range(step.size):
                    out[index] = terms[part, index]
            else:
                before = blocks[block - 1]
                for index in range(step.size):
                    out[index] = before[index] * step[index]
    return blocks
