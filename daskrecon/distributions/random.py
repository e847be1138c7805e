"""Counter-based random numbers: the i-th of a stream depends on its key and on i alone.

The bits are SplitMix64's (Steele, Lea and Flood 2014).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from daskrecon.runtime.jit import inline_kernel, kernel

Key = np.uint64

_STRIDE = 0x9E3779B97F4A7C15
BELOW_ONE = 1 - 2.0**-53
SLOTS = 2**8
UNSURE = 255  # in a table of slots: the CDF must be searched


@inline_kernel
def substream(key: Key, index: int) -> Key:
    """64 random bits, which also serve as the key of a stream of their own."""
    bits = key + np.uint64(index + 1) * np.uint64(_STRIDE)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inline_kernel
def uniform(key: Key, index: int) -> float:
    """Strictly between 0 and 1."""
    return (float(np.int64(substream(key, index) >> np.uint64(12))) + 0.5) * 2.0**-52


def child_key(key: Key, index: int) -> Key:
    """`substream` for Python, where a plain int would come back with the wrong type."""
    return Key(substream(key, index))


def skip(key: Key, count: int) -> Key:
    """The key of the same stream from its `count`-th number on."""
    return Key((int(key) + count * _STRIDE) % 2**64)


def substreams(keys: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """`substream` on arrays of unsigned integers, which broadcast."""
    in_numpy: Any = getattr(substream, "py_func", substream)
    return in_numpy(keys, indices)


@kernel
def shuffle(key: Key, values: np.ndarray) -> None:
    for last in range(values.size - 1, 0, -1):
        other = int(uniform(key, last) * (last + 1))
        values[last], values[other] = values[other], values[last]


@kernel
def binomial(key: Key, trials: int, chance: float) -> int:
    rare = min(chance, 1 - chance)
    if rare <= 0:
        hits = 0
    elif trials * rare < 20:
        hits = _binomial_by_inversion(key, trials, rare)
    else:
        hits = _binomial_by_rejection(key, trials, rare)
    return hits if chance <= 0.5 else trials - hits


@kernel
def _binomial_by_inversion(key: Key, trials: int, chance: float) -> int:
    odds = chance / (1 - chance)
    mass = math.exp(trials * math.log1p(-chance))
    left = uniform(key, 0)
    hits = 0
    while left > mass and hits < trials and mass > 0:
        left -= mass
        hits += 1
        mass *= odds * (trials - hits + 1) / hits
    return hits


@kernel
def _binomial_by_rejection(key: Key, trials: int, chance: float) -> int:
    """Transformed rejection (BTRS; Hörmann 1993), whose constants these are."""
    spread = math.sqrt(trials * chance * (1 - chance))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * chance
    used = 0
    while True:
        u, v = uniform(key, used) - 0.5, uniform(key, used + 1)
        used += 2
        edge = 0.5 - abs(u)
        hits = math.floor((2 * a / edge + b) * u + trials * chance + 0.5)
        if hits < 0 or hits > trials:
            continue
        if edge >= 0.07 and v <= 0.92 - 4.2 / b:
            return hits
        mode = math.floor((trials + 1) * chance)
        log_ratio = (
            math.lgamma(mode + 1.0)
            + math.lgamma(trials - mode + 1.0)
            - math.lgamma(hits + 1.0)
            - math.lgamma(trials - hits + 1.0)
            + (hits - mode) * math.log(chance / (1 - chance))
        )
        if math.log(v * (2.83 + 5.1 / b) * spread / (a / (edge * edge) + b)) <= log_ratio:
            return hits


class InverseCdf(NamedTuple):
    """An inverse CDF, with a guide table that says where to start looking."""

    cdf: np.ndarray
    guide: np.ndarray


@kernel
def make_sampler(weights: np.ndarray, draws: int) -> InverseCdf:
    cdf = np.empty(weights.size)
    total = 0.0
    for index in range(weights.size):
        total += weights[index]
        cdf[index] = total
    # A fine guide saves mispredicted branches, but is worth building only for many draws.
    guide = np.empty(max(16, min(draws // 8, 16 * weights.size)), np.uint32)
    finish_cdf(cdf, guide)
    return InverseCdf(cdf, guide)


@inline_kernel
def finish_cdf(cdf: np.ndarray, guide: np.ndarray) -> None:
    """Scale running sums to end at exactly 1, and fill their guide."""
    total = cdf[cdf.size - 1]
    for index in range(cdf.size):
        cdf[index] = cdf[index] / total if total > 0 else 1.0
    # A slot starts after the last entry that ends before it. Filled so, it needs no branches.
    for slot in range(guide.size):
        guide[slot] = 0
    for index in range(cdf.size):
        after = int(cdf[index] * guide.size) + 1
        if after >= guide.size:
            break
        guide[after] = index + 1
    start = guide[0]
    for slot in range(guide.size):
        guide[slot] = start = max(start, guide[slot])


@inline_kernel
def invert(sampler: InverseCdf, u: float) -> int:
    """The first index whose CDF exceeds u, for u in [0, 1)."""
    # Unsigned indices spare Numba's test for negative ones.
    index = np.uint64(sampler.guide[np.uint64(np.int64(u * sampler.guide.size))])
    while sampler.cdf[index] <= u:
        index += np.uint64(1)
    return np.int64(index)  # type: ignore[return-value]


@kernel
def random_slots(key: Key, size: int) -> np.ndarray:
    """At least `size` random bytes, eight from each word. Each picks one of `SLOTS` equal slots."""
    # The index −1 keeps these apart from the numbers that `level_in_slot` takes from `key`.
    words, stream = np.empty(-(-size // 8), np.uint64), substream(key, -1)
    for index in range(words.size):
        words[index] = substream(stream, index)
    return words.view(np.uint8)


@inline_kernel
def level_in_slot(key: Key, index: int, slot: int) -> float:
    """The uniform number of a draw that its slot did not settle."""
    return min((slot + uniform(key, index)) / SLOTS, BELOW_ONE)


@inline_kernel
def settle_slots(cdf: np.ndarray, settled: np.ndarray) -> None:
    """Give each slot of levels its place in `cdf`, unless the CDF steps within that slot.

    `settled` must be full of UNSURE, and `cdf` need not end at 1.
    """
    scale, slot = SLOTS / cdf[-1], 0
    for index in range(min(cdf.size, UNSURE) if scale < np.inf else 0):
        end = min(int(cdf[index] * scale), SLOTS)
        for sure in range(slot, end):
            settled[np.uint64(sure)] = index
        slot = end + 1
        if slot >= SLOTS:
            break


@kernel
def fill_counts(key: Key, first: int, weights: np.ndarray, out: np.ndarray) -> None:
    if out.size >= 2 * SLOTS and weights.size <= UNSURE:
        _fill_small_counts(key, first, make_sampler(weights, 2 * SLOTS), out)
        return
    sampler = make_sampler(weights, out.size)
    for index in range(out.size):
        out[index] = first + invert(sampler, uniform(key, index))


@kernel
def _fill_small_counts(key: Key, first: int, sampler: InverseCdf, out: np.ndarray) -> None:
    """For most draws, 8 random bits settle the count. The rest are finished afterwards."""
    settled, slots = np.empty(SLOTS, np.uint8), random_slots(key, out.size)
    settled.fill(UNSURE)
    settle_slots(sampler.cdf, settled)
    places = np.empty(slots.size, np.uint8)
    for index in range(slots.size):
        places[index] = settled[slots[index]]
    for index in range(out.size):
        out[index] = float(first) + np.int32(places[index])
    for index in unsure_draws(places, out.size):
        out[index] = first + invert(sampler, level_in_slot(key, index, slots[index]))


@kernel
def unsure_draws(places: np.ndarray, size: int) -> np.ndarray:
    """Where the first `size` of `places` are UNSURE. Its length must be a multiple of 8."""
    words, ones = places.view(np.uint64), np.uint64(0x0101010101010101)
    marked, n_marked = np.empty(words.size, np.uint32), np.uint64(0)
    for word in range(words.size):  # eight at a time, and with no branch to mispredict
        marked[n_marked] = word
        n_marked += np.uint64((~words[word] - ones) & words[word] & (ones << np.uint64(7)) != 0)
    found, n_found = np.empty(places.size, np.uint32), np.uint64(0)
    for word in marked[:n_marked]:
        for byte in range(8):
            found[n_found] = index = np.uint64(8 * word + byte)
            n_found += np.uint64(places[index] == UNSURE)
    while n_found and found[n_found - np.uint64(1)] >= size:
        n_found -= np.uint64(1)
    return found[:n_found]


@kernel
def to_counts(first: int, weights: np.ndarray, levels: np.ndarray) -> None:
    """Replace each level with the quantile at it."""
    sampler = make_sampler(weights, levels.size)
    for index in range(levels.size):
        levels[index] = first + invert(sampler, min(levels[index], BELOW_ONE))


@kernel
def fill_uniform(key: Key, out: np.ndarray) -> None:
    for index in range(out.size):
        out[index] = uniform(key, index)


# ---
# Normal draws by the ziggurat method (Marsaglia and Tsang 2000).


_TAIL_START = 3.6541528853610088  # at which 256 layers of equal area close at the top


def _layer_widths() -> np.ndarray:
    height = math.exp(-(_TAIL_START**2) / 2)
    area = _TAIL_START * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL_START / math.sqrt(2))
    widths = [area / height, _TAIL_START]
    while len(widths) < 256:
        height += area / widths[-1]
        widths.append(math.sqrt(-2 * math.log(height)))
    return np.array([*widths, 0.0])


_WIDTHS = _layer_widths()
_HEIGHTS = np.array([math.exp(-(width**2) / 2) for width in _WIDTHS.tolist()])


@kernel
def fill_normal(key: Key, mean: float, sigma: float, out: np.ndarray) -> None:
    for index in range(out.size):
        bits = substream(key, index)
        layer, x = _point(bits)
        out[index] = mean + sigma * (x if abs(x) < _WIDTHS[layer + 1] else _at_the_edge(bits))


@inline_kernel
def _point(bits: Key) -> tuple[int, float]:
    layer = np.int64(bits & np.uint64(255))
    return layer, (np.int64(bits) >> 11) * 2.0**-52 * _WIDTHS[layer]  # type: ignore[return-value]


@kernel
def _at_the_edge(bits: Key) -> float:
    """One point in a hundred may lie outside the curve."""
    while True:
        layer, x = _point(bits)
        if abs(x) < _WIDTHS[layer + 1]:
            return x
        if layer == 0:
            return math.copysign(_in_the_tail(bits), x)
        low, high = _HEIGHTS[layer], _HEIGHTS[layer + 1]
        if low + uniform(bits, 0) * (high - low) < math.exp(-x * x / 2):
            return x
        bits = substream(bits, 1)


@kernel
def _in_the_tail(key: Key) -> float:
    used = 0
    while True:
        beyond = -math.log(uniform(key, used)) / _TAIL_START
        if -2 * math.log(uniform(key, used + 1)) > beyond * beyond:
            return _TAIL_START + beyond
        used += 2


# ---
# Gamma draws, by the rejection method of Marsaglia and Tsang (2000).


@kernel
def fill_gamma(key: Key, shape: float, out: np.ndarray) -> None:
    """With scale 1. Under a shape of 1, a draw is one of shape + 1 times u^(1 / shape)."""
    d = shape + (shape < 1) - 1 / 3
    c, filled, rounds = 1 / math.sqrt(9 * d), 0, 0
    while filled < out.size:
        normals, stream = np.empty(out.size - filled), substream(key, 2 * rounds + 1)
        fill_normal(substream(key, 2 * rounds), 0.0, 1.0, normals)
        for index in range(normals.size):
            x, u = normals[index], uniform(stream, 2 * index)
            v = (1 + c * x) ** 3
            if v > 0 and (
                u < 1 - 0.0331 * x**4 or math.log(u) < x * x / 2 + d * (1 - v + math.log(v))
            ):
                shrink = uniform(stream, 2 * index + 1) ** (1 / shape) if shape < 1 else 1.0
                out[filled] = d * v * shrink
                filled += 1
        rounds += 1
