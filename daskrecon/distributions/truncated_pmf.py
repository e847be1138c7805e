"""A stretch of a pmf: the counts that matter, with the tails cut off."""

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
