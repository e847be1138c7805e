"""The normal distribution. Sigma = 0 is a point mass."""

import math

import numpy as np

from daskrecon.distributions.truncated_pmf import Tilted, TruncatedPmf
from daskrecon.runtime.jit import kernel

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
SAME_VALUE = 1e-12  # relative: a sum of floats meets a pinned value only up to rounding


@kernel
def log_density(mu: float, sigma: float, value: float) -> float:
    if sigma == 0:
        return 0.0 if abs(value - mu) <= SAME_VALUE * abs(mu) else -np.inf
    return -0.5 * ((value - mu) / sigma) ** 2 - math.log(sigma) - LOG_ROOT_TWO_PI


@kernel
def cumulants(mu: float, sigma: float, tilt: float) -> tuple[float, float, float]:
    """log E exp(tilt·X), and the tilted mean and variance."""
    variance = sigma * sigma
    return tilt * (mu + variance * tilt / 2), mu + variance * tilt, variance


@kernel
def bounds(mu: float, sigma: float, tail: float) -> tuple[float, float]:
    """Integers beyond which the density is under `tail` times that at the nearest integer."""
    spread = sigma * math.sqrt(-2 * math.log(tail))
    return np.floor(mu - spread), np.ceil(mu + spread)


@kernel
def tilted(mu: float, sigma: float, tilt: float, tail: float, low: float, high: float) -> Tilted:
    """The density at the integers, relative to its largest value there."""
    log_mass, centre, _ = cumulants(mu, sigma, tilt)
    log_peak = log_density(centre, sigma, np.rint(centre))
    lowest, highest = bounds(centre, sigma, tail)
    low, high = max(low, lowest), min(high, highest)
    if low > high or log_peak == -np.inf:
        return Tilted(TruncatedPmf(0, np.empty(0)), 0.0, 1.0)
    values = np.empty(int(high - low) + 1)
    for index in range(values.size):
        values[index] = math.exp(log_density(centre, sigma, low + index) - log_peak)
    return Tilted(TruncatedPmf(int(low), values), log_mass + log_peak, 1.0)


@kernel
def crps(mu: float, sigma: float, actual: float) -> float:
    """E|X − y| − ½ E|X − X′|, in closed form."""
    if sigma == 0:
        return abs(actual - mu)
    z = (actual - mu) / sigma
    density = math.exp(-z * z / 2 - LOG_ROOT_TWO_PI)
    return sigma * (z * math.erf(z / math.sqrt(2)) + 2 * density - 1 / math.sqrt(math.pi))
