"""Weighting draws by an upper's forecast, and resampling them."""

import math

import numpy as np

from daskrecon.distributions.forecasts import Forecast, log_density
from daskrecon.distributions.random import Key, shuffle, substream, uniform
from daskrecon.runtime.jit import kernel

LEAST_ESS = 200
LEAST_ESS_SHARE = 0.01


@kernel
def is_low(ess: float, samples: int) -> bool:
    return ess < LEAST_ESS or ess < LEAST_ESS_SHARE * samples


@kernel
def weigh(
    forecast: Forecast, sums: np.ndarray, whole: bool, logs: bool
) -> tuple[np.ndarray, float]:
    """The forecast's density at each sum over the largest of them, and the log of that largest.

    Whole sums repeat, so each distinct one is evaluated once. `logs` leaves the weights as logs.
    """
    least = greatest = sums[0]
    for value in sums:
        least, greatest = min(least, value), max(greatest, value)
    weights = np.empty(sums.size)
    if not whole or greatest - least > 4 * sums.size:
        for index in range(sums.size):
            weights[index] = log_density(forecast, sums[index])
        return weights, scale_logs(weights, logs)

    table = np.full(int(greatest - least) + 1, -np.inf)
    for value in sums:
        table[int(value - least)] = 0.0
    for index in range(table.size):
        if table[index] == 0:
            table[index] = log_density(forecast, least + index)
    top = scale_logs(table, logs)
    for index in range(sums.size):
        weights[index] = table[int(sums[index] - least)]
    return weights, top


@kernel
def scale_logs(values: np.ndarray, logs: bool) -> float:
    """Subtract the largest, so that a far-off upper cannot underflow them all, and return it."""
    top = -np.inf
    for value in values:
        top = max(top, value)
    for index in range(values.size if top > -np.inf else 0):
        values[index] = values[index] - top if logs else math.exp(values[index] - top)
    return top


@kernel
def resample(key: Key, weights: np.ndarray, size: int) -> np.ndarray:
    """Systematic resampling. Of `size` draws, those from ends[i] to ends[i + 1] copy particle i."""
    running, mass = np.empty(weights.size), 0.0
    for index in range(weights.size):
        mass += weights[index]
        running[index] = mass
    offset, ends = uniform(key, 0), np.zeros(weights.size + 1, np.int32)
    later = ends[1:]
    for index in range(weights.size):  # only 32-bit integers convert in SIMD lanes
        later[index] = np.int32(min(running[index] / mass * size + offset, float(size)))
    return ends


@kernel
def pick_particles(key: Key, weights: np.ndarray, size: int) -> np.ndarray:
    """The indices of `size` resampled particles, shuffled so that copies do not stay together."""
    ends, picks = resample(key, weights, size), np.empty(size, np.int32)
    for index in range(weights.size):
        for draw in range(ends[index], ends[index + 1]):
            picks[draw] = index
    shuffle(substream(key, 1), picks)
    return picks
