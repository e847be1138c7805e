"""Convolving pmfs, directly or by FFT. Each result comes with a bound on any value's error."""

import math

import numba
import numpy as np

from daskrecon.distributions.truncated_pmf import TruncatedPmf, clip
from daskrecon.runtime.jit import kernel, python_bridge, vector_kernel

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
