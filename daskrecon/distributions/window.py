"""A stretch of a pmf: the counts that matter, with the tails cut off."""

from typing import NamedTuple

import numpy as np

from daskrecon.jit import kernel, vector_kernel

NEGLIGIBLE = 1e-17  # tail mass that no float64 score can show


class Window(NamedTuple):
    """`values[i]` belongs to the count `first + i`."""

    first: int
    values: np.ndarray


class Tilted(NamedTuple):
    """pmf(k) · exp(θk) = exp(log_scale) · window(k), and no value anywhere exceeds `peak`."""

    window: Window
    log_scale: float
    peak: float


@kernel
def trim(window: Window, tail: float) -> Window:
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
    return Window(window.first + start, values[start:stop])


@kernel
def clip(window: Window, low: float, high: float) -> Window:
    """The part from `low` to `high`, either of which may be infinite."""
    size = window.values.size
    start = int(min(max(low - window.first, 0.0), size))
    stop = int(min(max(high - window.first + 1, start), size))
    return Window(window.first + start, window.values[start:stop])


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
def on_range(window: Window, first: int, size: int) -> np.ndarray:
    """A copy of the values for `size` counts from `first`, with 0 outside the window."""
    result = np.zeros(size)
    shift = window.first - first
    for index in range(max(0, -shift), min(window.values.size, size - shift)):
        result[index + shift] = window.values[index]
    return result


@kernel
def add(one: Window, other: Window) -> Window:
    if one.values.size == 0:
        return other
    first = min(one.first, other.first)
    stop = max(one.first + one.values.size, other.first + other.values.size)
    result = on_range(one, first, stop - first)
    for index in range(other.values.size):
        result[other.first - first + index] += other.values[index]
    return Window(first, result)
