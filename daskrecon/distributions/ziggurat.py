"""Normal draws by the ziggurat method (Marsaglia and Tsang 2000)."""

import math

import numpy as np

from daskrecon.distributions.random import Key, substream, uniform
from daskrecon.runtime.jit import inline_kernel, kernel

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
        low, high = math.exp(-(_WIDTHS[layer] ** 2) / 2), math.exp(-(_WIDTHS[layer + 1] ** 2) / 2)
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
