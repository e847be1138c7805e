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
    """pmf(k) · exp(θk) = exp(log_scale) · window(k), and no value anywhere exceeds `peak`."""

    window: TruncatedPmf
    log_scale: float
    peak: float


class PackedPmfs(NamedTuple):
    """Windows laid end to end, which is how they pass cheaply in and out of kernels."""

    first: np.ndarray
    pointer: np.ndarray
    values: np.ndarray


@kernel
def pack(windows: list[TruncatedPmf]) -> PackedPmfs:
    first, pointer = np.empty(len(windows), np.int64), np.zeros(len(windows) + 1, np.int64)
    for index, window in enumerate(windows):
        first[index], pointer[index + 1] = window.first, pointer[index] + window.values.size
    values = np.empty(pointer[-1])
    for index, window in enumerate(windows):
        place = values[pointer[index] :]
        for entry in range(window.values.size):
            place[entry] = window.values[entry]
    return PackedPmfs(first, pointer, values)


@inline_kernel
def take(packed: PackedPmfs, index: int) -> TruncatedPmf:
    return TruncatedPmf(
        packed.first[index], packed.values[packed.pointer[index] : packed.pointer[index + 1]]
    )


def pack_in_python(windows: Sequence[TruncatedPmf]) -> PackedPmfs:
    """`shelve` for Python, whose lists a kernel cannot take."""
    first = np.array([window.first for window in windows], np.int64)
    pointer = np.cumsum([0, *(window.values.size for window in windows)])
    return PackedPmfs(first, pointer, np.concatenate([np.empty(0), *(w.values for w in windows)]))


def join_packs(packs: Sequence[PackedPmfs]) -> PackedPmfs:
    first, pointers, values = zip(*packs, strict=True)
    pointer = np.cumsum(np.concatenate([[0], *map(np.diff, pointers)]))
    return PackedPmfs(np.concatenate(first), pointer, np.concatenate(values))


@kernel
def add_packs(one: PackedPmfs, other: PackedPmfs) -> PackedPmfs:
    return pack([add(take(one, index), take(other, index)) for index in range(one.first.size)])


@kernel
def trim(window: TruncatedPmf, tail: float) -> TruncatedPmf:
    """Cut at most `tail` of mass from each end."""
    values = window.values
    start, stop = 0, values.size
    cut = 0.0
    while start < stop and cut + values[start] <= tail:
        cut += values[start]
        start += 1
    cut = 0.0
    while start < stop and cut + values[stop - 1] <= tail:
        cut += values[stop - 1]
        stop -= 1
    return TruncatedPmf(window.first + start, values[start:stop])


@kernel
def clip(window: TruncatedPmf, low: float, high: float) -> TruncatedPmf:
    """The part from `low` to `high`, either of which may be infinite."""
    size = window.values.size
    start = int(min(max(low - window.first, 0.0), size))
    stop = int(min(max(high - window.first + 1, start), size))
    return TruncatedPmf(window.first + start, window.values[start:stop])


@vector_kernel
def total(values: np.ndarray) -> float:
    result = 0.0
    for index in range(values.size):
        result += values[index]
    return result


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
def on_range(window: TruncatedPmf, first: int, size: int) -> np.ndarray:
    """A copy of the values for `size` counts from `first`, with 0 outside the window."""
    result = np.zeros(size)
    shift = window.first - first
    for index in range(max(0, -shift), min(window.values.size, size - shift)):
        result[index + shift] = window.values[index]
    return result


@kernel
def add(one: TruncatedPmf, other: TruncatedPmf) -> TruncatedPmf:
    if one.values.size == 0 or other.values.size == 0:
        return one if one.values.size else other
    first = min(one.first, other.first)
    stop = max(one.first + one.values.size, other.first + other.values.size)
    result = on_range(one, first, stop - first)
    for index in range(other.values.size):
        result[other.first - first + index] += other.values[index]
    return TruncatedPmf(first, result)
