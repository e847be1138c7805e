"""Gamma draws, by the rejection method of Marsaglia and Tsang (2000)."""

import math

import numpy as np

from daskrecon.distributions.random import Key, substream, uniform
from daskrecon.distributions.ziggurat import fill_normal
from daskrecon.runtime.jit import kernel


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
