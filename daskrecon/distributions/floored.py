"""max(0, X) for a normal X with mean mu and standard deviation sigma > 0."""

import math

from daskrecon.distributions import gaussian
from daskrecon.distributions.gaussian import LOG_ROOT_TWO_PI
from daskrecon.runtime.jit import kernel

FAR = 9.0  # standard deviations from 0, past which the floor changes nothing in float64


@kernel
def normal_cdf(z: float) -> float:
    return math.erfc(-z / math.sqrt(2)) / 2


@kernel
def moments(mu: float, sigma: float) -> tuple[float, float]:
    z = mu / sigma
    above, density = normal_cdf(z), math.exp(-z * z / 2 - LOG_ROOT_TWO_PI)
    mean = max(z * above + density, 0.0)
    return sigma * mean, sigma * sigma * max(above + mean * (z - mean), 0.0)


@kernel
def crps(mu: float, sigma: float, actual: float) -> float:
    """The normal's CRPS less ∫ F² below 0, which the floor removes."""
    z = -mu / sigma
    below, density = normal_cdf(z), math.exp(-z * z / 2 - LOG_ROOT_TWO_PI)
    removed = z * below**2 + 2 * below * density - normal_cdf(z * math.sqrt(2)) / math.sqrt(math.pi)
    if actual < 0:
        return max(gaussian.crps(mu, sigma, 0.0) - sigma * removed, 0.0) - actual
    score = gaussian.crps(mu, sigma, actual) - sigma * removed
    return 0.0 if score < 0 else score


@kernel
def location(mean: float, sigma: float) -> float:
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
