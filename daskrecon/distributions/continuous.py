"""Continuous distributions: the normal, the normal with a floor, and a quantile curve."""

import math

import numpy as np

from daskrecon.distributions.counts import Tilted, TruncatedPmf
from daskrecon.distributions.kinds import Curve as Curve
from daskrecon.runtime.jit import kernel

# ---
# The normal distribution. Sigma = 0 is a point mass.


LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
SAME_VALUE = 1e-12  # relative: a sum of floats meets a pinned value only up to rounding


@kernel
def gaussian_log_density(mu: float, sigma: float, value: float) -> float:
    if sigma == 0:
        return 0.0 if abs(value - mu) <= SAME_VALUE * abs(mu) else -np.inf
    return -0.5 * ((value - mu) / sigma) ** 2 - math.log(sigma) - LOG_ROOT_TWO_PI


@kernel
def gaussian_cumulants(mu: float, sigma: float, tilt: float) -> tuple[float, float, float]:
    """log E exp(tilt·X), and the tilted mean and variance."""
    variance = sigma * sigma
    return tilt * (mu + variance * tilt / 2), mu + variance * tilt, variance


@kernel
def gaussian_bounds(mu: float, sigma: float, tail: float) -> tuple[float, float]:
    """Integers beyond which the density is under `tail` times that at the nearest integer."""
    spread = sigma * math.sqrt(-2 * math.log(tail))
    return np.floor(mu - spread), np.ceil(mu + spread)


@kernel
def gaussian_tilted(
    mu: float, sigma: float, tilt: float, tail: float, low: float, high: float
) -> Tilted:
    """The density at the integers, relative to its largest value there."""
    log_mass, centre, _ = gaussian_cumulants(mu, sigma, tilt)
    log_peak = gaussian_log_density(centre, sigma, np.rint(centre))
    lowest, highest = gaussian_bounds(centre, sigma, tail)
    low, high = max(low, lowest), min(high, highest)
    if low > high or log_peak == -np.inf:
        return Tilted(TruncatedPmf(0, np.empty(0)), 0.0, 1.0)
    values = np.empty(int(high - low) + 1)
    for index in range(values.size):
        values[index] = math.exp(gaussian_log_density(centre, sigma, low + index) - log_peak)
    return Tilted(TruncatedPmf(int(low), values), log_mass + log_peak, 1.0)


@kernel
def gaussian_crps(mu: float, sigma: float, actual: float) -> float:
    """E|X − y| − ½ E|X − X′|, in closed form."""
    if sigma == 0:
        return abs(actual - mu)
    z = (actual - mu) / sigma
    density = math.exp(-z * z / 2 - LOG_ROOT_TWO_PI)
    return sigma * (z * math.erf(z / math.sqrt(2)) + 2 * density - 1 / math.sqrt(math.pi))


# ---
# max(0, X) for a normal X with mean mu and standard deviation sigma > 0.


FAR = 9.0  # standard deviations from 0, past which the floor changes nothing in float64


@kernel
def normal_cdf(z: float) -> float:
    return math.erfc(-z / math.sqrt(2)) / 2


@kernel
def floored_moments(mu: float, sigma: float) -> tuple[float, float]:
    z = mu / sigma
    above, density = normal_cdf(z), math.exp(-z * z / 2 - LOG_ROOT_TWO_PI)
    mean = max(z * above + density, 0.0)
    return sigma * mean, sigma * sigma * max(above + mean * (z - mean), 0.0)


@kernel
def floored_crps(mu: float, sigma: float, actual: float) -> float:
    """The normal's CRPS less ∫ F² below 0, which the floor removes."""
    z = -mu / sigma
    below, density = normal_cdf(z), math.exp(-z * z / 2 - LOG_ROOT_TWO_PI)
    removed = z * below**2 + 2 * below * density - normal_cdf(z * math.sqrt(2)) / math.sqrt(math.pi)
    if actual < 0:
        return max(gaussian_crps(mu, sigma, 0.0) - sigma * removed, 0.0) - actual
    score = gaussian_crps(mu, sigma, actual) - sigma * removed
    return 0.0 if score < 0 else score


@kernel
def floored_location(mean: float, sigma: float) -> float:
    """The mu at which max(0, X) has this mean, which is above 0."""
    z = mean / sigma
    # The log of the mean is concave in z, so Newton's steps rise to the root after the first.
    for _ in range(50):
        above = normal_cdf(z)
        reached = z * above + math.exp(-z * z / 2 - LOG_ROOT_TWO_PI)
        step = max(math.log(mean / sigma / reached) * reached / above, -3.0)
        z += step
        if abs(step) < 1e-9:
            break
    return sigma * z


# ---
# A continuous forecast: a piecewise linear quantile function with exponential tails.
#
# Tied values are an atom and tied levels are a gap, so a set of draws is a curve too.


LEVEL_SLACK = 1e-12  # a quantile is the smallest value with F ≥ p − this


@kernel
def _first_at_least(ordered: np.ndarray, value: float) -> int:
    low, high = 0, ordered.size
    while low < high:
        middle = (low + high) // 2
        if ordered[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def curve_quantile(curve: Curve, level: float) -> float:
    levels, values = curve.levels, curve.values
    if level <= levels[0]:
        return values[0] + curve.lower_scale * math.log(level / levels[0])
    if level > levels[-1]:
        return values[-1] - curve.upper_scale * math.log((1 - level) / (1 - levels[-1]))
    knot = max(_first_at_least(levels, level - LEVEL_SLACK), 1)
    if level >= levels[knot] - LEVEL_SLACK:
        return values[knot]
    share = (level - levels[knot - 1]) / (levels[knot] - levels[knot - 1])
    return values[knot - 1] + share * (values[knot] - values[knot - 1])


@kernel
def curve_below(curve: Curve, value: float) -> float:
    """P(X < value)."""
    levels, values = curve.levels, curve.values
    if value <= values[0]:
        scale = curve.lower_scale
        return levels[0] * math.exp((value - values[0]) / scale) if scale > 0 else 0.0
    if value > values[-1]:
        return 1 - (1 - levels[-1]) * math.exp((values[-1] - value) / curve.upper_scale)
    knot = _first_at_least(values, value)
    share = (value - values[knot - 1]) / (values[knot] - values[knot - 1])
    return levels[knot - 1] + share * (levels[knot] - levels[knot - 1])


@kernel
def curve_log_density(curve: Curve, value: float) -> float:
    """For a curve with no atoms."""
    levels, values = curve.levels, curve.values
    if value < values[0]:
        return _log_tail(levels[0], curve.lower_scale, values[0] - value)
    if value > values[-1]:
        return _log_tail(1 - levels[-1], curve.upper_scale, value - values[-1])
    knot = max(_first_at_least(values, value), 1)
    return np.log((levels[knot] - levels[knot - 1]) / (values[knot] - values[knot - 1]))


@kernel
def _log_tail(mass: float, scale: float, distance: float) -> float:
    return np.log(mass / scale) - distance / scale if scale > 0 else -np.inf


@kernel
def curve_moments(curve: Curve) -> tuple[float, float]:
    levels, values, lower, upper = curve
    origin = values[values.size // 2]  # keeps a constant exact, and the sums small
    low_mass, low_mean = levels[0], values[0] - origin - lower
    high_mass, high_mean = 1 - levels[-1], values[-1] - origin + upper
    mean = low_mass * low_mean + high_mass * high_mean
    square = low_mass * (low_mean**2 + lower**2) + high_mass * (high_mean**2 + upper**2)
    for knot in range(1, levels.size):
        mass = levels[knot] - levels[knot - 1]
        start, stop = values[knot - 1] - origin, values[knot] - origin
        mean += mass * (start + stop) / 2
        square += mass * (start * start + start * stop + stop * stop) / 3
    return origin + mean, max(square - mean * mean, 0.0)


@kernel
def curve_crps(curve: Curve, actual: float) -> float:
    """∫ |Q(p) − y| − (2p − 1)(Q(p) − y) dp, piece by piece."""
    levels, values = curve.levels, curve.values
    score = _tail_crps(levels[0], curve.lower_scale, actual - values[0])
    score += _tail_crps(1 - levels[-1], curve.upper_scale, values[-1] - actual)
    for knot in range(1, levels.size):
        mass, middle = levels[knot] - levels[knot - 1], levels[knot] + levels[knot - 1] - 1
        start, stop = values[knot - 1] - actual, values[knot] - actual
        if start < 0 < stop:
            distance = (start * start + stop * stop) / (2 * (stop - start))
        else:
            distance = abs(start + stop) / 2
        score += mass * (distance - middle * (start + stop) / 2 - mass * (stop - start) / 6)
    return score


@kernel
def _tail_crps(mass: float, scale: float, inward: float) -> float:
    """A tail's part, for an actual that lies `inward` of where the tail starts."""
    if inward >= 0 or scale == 0:
        distance = abs(inward) + scale
    else:
        distance = -inward - scale + 2 * scale * math.exp(inward / scale)
    return mass * (distance - inward * (1 - mass) - scale * (1 - mass / 2))


@kernel
def rounded_curve(curve: Curve, floor: float) -> tuple[float, float, np.ndarray]:
    """The table (first, decay, pmf) of the nearest integer. What is under `floor` goes to it."""
    lowest = np.floor(curve.values[0] - 690 * curve.lower_scale + 0.5)  # float64 ends there
    first = max(lowest, floor)
    has_tail = curve.upper_scale > 0
    last = np.ceil(curve.values[-1] + 0.5) if has_tail else np.floor(curve.values[-1] + 0.5)
    pmf = np.empty(int(max(last - first, 0.0)) + 1)
    so_far = 0.0
    for index in range(pmf.size):
        reached = curve_below(curve, first + index + 0.5)
        pmf[index] = max(reached - so_far, 0.0)
        so_far = reached
    return first, math.exp(-1 / curve.upper_scale) if has_tail else 0.0, pmf
