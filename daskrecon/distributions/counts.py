"""Distributions of counts: a stretch of a pmf, the negative binomial, and a tabulated pmf."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from daskrecon.distributions.kinds import NEGLIGIBLE as NEGLIGIBLE
from daskrecon.runtime.jit import inline_kernel, kernel, vector_kernel


class TruncatedPmf(NamedTuple):
    """`values[i]` belongs to the count `first + i`."""

    first: int
    values: np.ndarray


class Tilted(NamedTuple):
    """base(k) · exp(θk) = exp(log_scale) · pmf(k). No value, even one cut off, exceeds `peak`."""

    pmf: TruncatedPmf
    log_scale: float
    peak: float


class PackedPmfs(NamedTuple):
    """Pmfs laid end to end, so that they pass cheaply in and out of kernels."""

    first: np.ndarray
    pointer: np.ndarray
    values: np.ndarray


@kernel
def pack(pmfs: list[TruncatedPmf]) -> PackedPmfs:
    first, pointer = np.empty(len(pmfs), np.int64), np.zeros(len(pmfs) + 1, np.int64)
    for index, pmf in enumerate(pmfs):
        first[index], pointer[index + 1] = pmf.first, pointer[index] + pmf.values.size
    values = np.empty(pointer[-1])
    for index, pmf in enumerate(pmfs):
        place = values[pointer[index] :]
        for entry in range(pmf.values.size):
            place[entry] = pmf.values[entry]
    return PackedPmfs(first, pointer, values)


@inline_kernel
def take(packed: PackedPmfs, index: int) -> TruncatedPmf:
    return TruncatedPmf(
        packed.first[index], packed.values[packed.pointer[index] : packed.pointer[index + 1]]
    )


def pack_in_python(pmfs: Sequence[TruncatedPmf]) -> PackedPmfs:
    """`pack` for Python, whose lists a kernel cannot take."""
    first = np.array([pmf.first for pmf in pmfs], np.int64)
    pointer = np.cumsum([0, *(pmf.values.size for pmf in pmfs)])
    return PackedPmfs(first, pointer, np.concatenate([np.empty(0), *(p.values for p in pmfs)]))


def join_packs(packs: Sequence[PackedPmfs]) -> PackedPmfs:
    first, pointers, values = zip(*packs, strict=True)
    pointer = np.cumsum(np.concatenate([[0], *map(np.diff, pointers)]))
    return PackedPmfs(np.concatenate(first), pointer, np.concatenate(values))


def sum_packs(packs: Sequence[PackedPmfs]) -> PackedPmfs:
    """Add up the pmfs that have the same place in each pack."""
    if len(packs) == 1:
        return packs[0]
    firsts = np.array([packed.first for packed in packs])
    sizes = np.diff([packed.pointer for packed in packs])
    # An empty pmf must not stretch the range.
    stop = np.where(sizes > 0, firsts + sizes, firsts.min()).max(axis=0)
    first = np.where(sizes > 0, firsts, stop).min(axis=0)
    pointer = np.append(0, np.cumsum(stop - first))
    sums = PackedPmfs(first, pointer, np.zeros(pointer[-1]))
    for packed in packs:
        _add_to(sums, packed)
    return sums


@kernel
def _add_to(sums: PackedPmfs, packed: PackedPmfs) -> None:
    for index in range(sums.first.size):
        first, values = take(packed, index)
        out = sums.values[sums.pointer[index] + first - sums.first[index] :]
        for entry in range(values.size):
            out[entry] += values[entry]


@kernel
def trim(pmf: TruncatedPmf, tail: float) -> TruncatedPmf:
    """Cut at most `tail` of mass from each end."""
    values = pmf.values
    start, stop = 0, values.size
    cut = 0.0
    while start < stop and cut + values[start] <= tail:
        cut += values[start]
        start += 1
    cut = 0.0
    while start < stop and cut + values[stop - 1] <= tail:
        cut += values[stop - 1]
        stop -= 1
    return TruncatedPmf(pmf.first + start, values[start:stop])


@kernel
def clip(pmf: TruncatedPmf, low: float, high: float) -> TruncatedPmf:
    """The part from `low` to `high`, either of which may be infinite."""
    size = pmf.values.size
    start = int(min(max(low - pmf.first, 0.0), size))
    stop = int(min(max(high - pmf.first + 1, start), size))
    return TruncatedPmf(pmf.first + start, pmf.values[start:stop])


@vector_kernel
def total(values: np.ndarray) -> float:
    result = 0.0
    for index in range(values.size):
        result += values[index]
    return result


@vector_kernel
def moment(values: np.ndarray, centre: float, squared: bool) -> float:
    """Σ values[i] · (i − centre), or the same with that distance squared."""
    result = 0.0
    for index in range(values.size):
        distance = np.int32(index) - centre  # only 32-bit integers convert in SIMD lanes
        result += values[index] * distance * (distance if squared else 1.0)
    return result


@kernel
def largest(values: np.ndarray) -> float:
    """Of values that are not negative. Their bits sort as integers, whose maximum is faster."""
    bits, found = values.view(np.int64), np.zeros(1, np.int64)
    top = 0
    for index in range(bits.size):
        top = max(top, bits[index])
    found[0] = top
    return found.view(np.float64)[0]


@kernel
def product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    result = np.empty(first.size)
    for index in range(first.size):
        result[index] = first[index] * second[index]
    return result


@kernel
def rescale(values: np.ndarray, factor: float) -> None:
    for index in range(values.size):
        values[index] *= factor


@kernel
def on_range(pmf: TruncatedPmf, first: int, size: int) -> np.ndarray:
    """A copy of the values for `size` counts from `first`, with 0 outside the pmf's own."""
    result = np.zeros(size)
    shift = pmf.first - first
    for index in range(max(0, -shift), min(pmf.values.size, size - shift)):
        result[index + shift] = pmf.values[index]
    return result


# ---
# The negative binomial with mean mu and variance mu + alpha·mu². Alpha = 0 is the Poisson.


@kernel
def nbinom_log_pmf(mu: float, alpha: float, count: float) -> float:
    if count < 0 or (mu == 0 and count > 0):
        return -np.inf
    log_stretch = math.log1p(alpha * mu)
    log_zero = -log_stretch / alpha if alpha > 0 else -mu
    if count == 0:
        return log_zero
    powers = count * (math.log(mu) - log_stretch) - math.lgamma(count + 1)
    return log_zero + powers + _log_rising(alpha, count)


@kernel
def _log_rising(alpha: float, count: float) -> float:
    """log of (1 + alpha)(1 + 2·alpha)...(1 + (count − 1)·alpha)."""
    if alpha == 0:
        return 0.0
    size = 1 / alpha
    if size < 1e4:
        return math.lgamma(count + size) - math.lgamma(size) + count * math.log(alpha)
    # Stirling's series, since the two log-gammas would cancel.
    correction = (1 / (size + count) - alpha) / 12
    return (size + count - 0.5) * math.log1p(count * alpha) - count + correction


@kernel
def nbinom_cumulants(mu: float, alpha: float, tilt: float) -> tuple[float, float, float]:
    """log E exp(tilt·X), and the tilted mean and variance. Tilting keeps alpha."""
    if tilt == 0 or mu == 0:
        return 0.0, mu, mu * (1 + alpha * mu)
    growth = mu * math.expm1(tilt)
    if not alpha * growth < 1:
        return np.inf, np.inf, np.inf
    mean = mu * math.exp(tilt) / (1 - alpha * growth)
    log_mass = -math.log1p(-alpha * growth) / alpha if alpha > 0 else growth
    return log_mass, mean, mean * (1 + alpha * mean)


@kernel
def nbinom_bounds(mu: float, alpha: float, tail: float) -> tuple[float, float]:
    """Counts beyond which less than `tail` lies, by Bernstein's inequality."""
    depth = -math.log(tail)
    spread = math.sqrt(2 * depth * mu * (1 + alpha * mu))
    return max(np.floor(mu - spread), 0.0), np.ceil(mu + spread + depth * (1 + alpha * mu))


@kernel
def nbinom_tilted(
    mu: float, alpha: float, tilt: float, tail: float, low: float, high: float
) -> Tilted:
    """Walk out from the mode by the ratio of neighbours, until the rest is under `tail`."""
    log_scale, mu, _ = nbinom_cumulants(mu, alpha, tilt)
    mode = np.floor(max(mu * (1 - alpha), 0.0))
    peak = math.exp(nbinom_log_pmf(mu, alpha, mode))
    lowest, highest = nbinom_bounds(mu, alpha, tail)
    low, high = max(low, lowest), min(high, highest)
    if low > high:
        return Tilted(TruncatedPmf(0, np.empty(0)), log_scale, peak)

    values = np.empty(int(high - low) + 1)
    count = min(max(mode, low), high)
    start = stop = int(count - low)
    values[start] = peak if count == mode else math.exp(nbinom_log_pmf(mu, alpha, count))
    rate = mu / (1 + alpha * mu)
    mass = values[stop]
    while stop + 1 < values.size:
        ratio = rate * (1 + alpha * (low + stop)) / (low + stop + 1)
        steepest = max(ratio, rate * alpha)  # no later ratio is larger
        if mass * steepest <= tail * (1 - steepest):
            break
        mass *= ratio
        stop += 1
        values[stop] = mass
    mass = values[start]
    while start > 0 and mass * (low + start) > tail:
        mass *= (low + start) / (rate * (1 + alpha * (low + start - 1)))
        start -= 1
        values[start] = mass
    return Tilted(TruncatedPmf(int(low) + start, values[start : stop + 1]), log_scale, peak)


# ---
# A tabulated pmf from the count `first` on. Past its end it falls by `decay` a count.


_SAFE_EXPONENT = 300.0  # powers up to exp(this) need no logs
_STRIDE = 16


@kernel
def table_log_pmf(first: float, decay: float, pmf: np.ndarray, count: float) -> float:
    index = count - first
    if index < 0:
        return -np.inf
    if index < pmf.size:
        return np.log(pmf[int(index)])
    return np.log(pmf[-1]) + (index - pmf.size + 1) * np.log(decay)


@kernel
def fill_powers(first: float, ratio: float, out: np.ndarray) -> None:
    """first · ratio^i. Each comes from one well before it, so that several are made at once."""
    for index in range(min(out.size, _STRIDE)):
        out[index], first = first, first * ratio
    leap = ratio ** float(_STRIDE) if out.size > _STRIDE else 0.0
    for index in range(out.size - _STRIDE):
        out[np.uint64(index + _STRIDE)] = out[np.uint64(index)] * leap


@kernel
def _weigh(pmf: np.ndarray, tilt: float) -> tuple[np.ndarray, float]:
    """Weights and a shift such that pmf[i] · exp(tilt·i) = weights[i] · exp(shift)."""
    if tilt == 0:
        return pmf, 0.0
    weights = np.empty(pmf.size)
    # Falling powers may underflow, if the first weight is so large that those cannot matter.
    if abs(tilt) * pmf.size < _SAFE_EXPONENT or (-40 < tilt < 0 and pmf[0] > 1e-100):
        shift = max(min(tilt * (pmf.size - 1), 0.0), -_SAFE_EXPONENT)
        fill_powers(math.exp(-shift), math.exp(tilt), weights)
        for index in range(pmf.size):
            weights[index] *= pmf[index]
        return weights, shift
    shift = -np.inf
    for index in range(pmf.size):
        weights[index] = np.log(pmf[index]) + tilt * index if pmf[index] > 0 else -np.inf
        shift = max(shift, weights[index])
    for index in range(pmf.size):
        below = weights[index] - shift
        weights[index] = math.exp(below) if below > -740 else 0.0
    return weights, shift


@kernel
def _tilted_decay(decay: float, tilt: float) -> float:
    return decay * math.exp(tilt) if decay > 0 else 0.0


@kernel
def table_cumulants(
    first: float, decay: float, pmf: np.ndarray, tilt: float
) -> tuple[float, float, float]:
    """log E exp(tilt·X), and the tilted mean and variance."""
    ratio = _tilted_decay(decay, tilt)
    if ratio >= 1:
        return np.inf, np.inf, np.inf
    weights, shift = _weigh(pmf, tilt)
    tail_mass = weights[-1] * ratio / (1 - ratio)
    tail_mean = pmf.size - 1 + 1 / (1 - ratio)
    mass = total(weights) + tail_mass
    mean = (tail_mass * tail_mean + moment(weights, 0.0, False)) / mass
    variance = tail_mass * ((tail_mean - mean) ** 2 + ratio / (1 - ratio) ** 2)
    variance += moment(weights, mean, True)
    return math.log(mass) + shift + tilt * first, first + mean, variance / mass


@kernel
def table_highest(first: float, decay: float, pmf: np.ndarray, tilt: float, tail: float) -> float:
    """A count beyond which less than `tail` of the tilted mass lies."""
    ratio = _tilted_decay(decay, tilt)
    return first + pmf.size - 1 + (np.ceil(math.log(tail) / math.log(ratio)) if ratio > 0 else 0.0)


@kernel
def table_tilted(
    first: float, decay: float, pmf: np.ndarray, tilt: float, tail: float, low: float, high: float
) -> Tilted:
    weights, shift = _weigh(pmf, tilt)
    ratio = _tilted_decay(decay, tilt)
    tail_mass = weights[-1] * ratio / (1 - ratio)
    mass = total(weights) + tail_mass
    beyond = 0
    if tail_mass > mass * tail / 2:
        needed = np.ceil(math.log(mass * tail / 2 / tail_mass) / math.log(ratio))
        beyond = int(max(min(needed, high - first - pmf.size + 1), 0.0))

    values = np.empty(pmf.size + beyond)
    scale = 1 / mass
    for index in range(pmf.size):
        values[index] = weights[index] * scale
    fill_powers(values[pmf.size - 1], ratio, values[pmf.size - 1 :])
    kept = trim(clip(TruncatedPmf(int(first), values), low, high), tail / 2)
    return Tilted(kept, math.log(mass) + shift + tilt * first, largest(values[: pmf.size]))
