"""The negative binomial with mean mu and variance mu + alpha·mu². Alpha = 0 is the Poisson."""

import math

import numpy as np

from daskrecon.distributions.truncated_pmf import Tilted, TruncatedPmf
from daskrecon.runtime.jit import kernel


@kernel
def log_pmf(mu: float, alpha: float, count: float) -> float:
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
def cumulants(mu: float, alpha: float, tilt: float) -> tuple[float, float, float]:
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
def bounds(mu: float, alpha: float, tail: float) -> tuple[float, float]:
    """Counts beyond which less than `tail` lies, by Bernstein's inequality."""
    depth = -math.log(tail)
    spread = math.sqrt(2 * depth * mu * (1 + alpha * mu))
    return max(np.floor(mu - spread), 0.0), np.ceil(mu + spread + depth * (1 + alpha * mu))


@kernel
def tilted(mu: float, alpha: float, tilt: float, tail: float, low: float, high: float) -> Tilted:
    """Walk out from the mode by the ratio of neighbours, until the rest is under `tail`."""
    log_scale, mu, _ = cumulants(mu, alpha, tilt)
    mode = np.floor(max(mu * (1 - alpha), 0.0))
    peak = math.exp(log_pmf(mu, alpha, mode))
    lowest, highest = bounds(mu, alpha, tail)
    low, high = max(low, lowest), min(high, highest)
    if low > high:
        return Tilted(TruncatedPmf(0, np.empty(0)), log_scale, peak)

    values = np.empty(int(high - low) + 1)
    count = min(max(mode, low), high)
    start = stop = int(count - low)
    values[start] = peak if count == mode else math.exp(log_pmf(mu, alpha, count))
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
