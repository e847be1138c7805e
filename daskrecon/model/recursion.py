"""The score-driven recursion, its log-likelihood, and the exact gradient.

    y[t] ~ NB(mu[t], alpha),    log mu[t+1] = C + D log mu[t] + E s[t]

The score s is (y - mu) / (alpha mu + 1) for each series, or, when the scaling is shared, has
the one denominator alphaᵀmu + 1. A missing count has the score 0, which is its expectation.
Counts are arrays of time × series, with NaN where one is missing.

Near mu = 0 the score is about y, so one large count multiplies the mean by exp(E y), far past
that count. Out of sample, the score may therefore raise a mean to at most twice the count.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import digamma, gammaln

from daskrecon.runtime.jit import kernel

# Beyond these limits, a mean has exploded.
LOWEST_MEAN = 1e-9
HEADROOM = 50.0  # times the largest count that the series has had

MOST_OVERSHOOT = 2.0  # leaves room for growth, and is rarely reached where the model fits


class Parameters(NamedTuple):
    intercept: np.ndarray  # C
    persistence: np.ndarray  # D
    response: np.ndarray  # E
    alpha: np.ndarray


class Path(NamedTuple):
    """The recursion at each time of the counts, and at the step after them."""

    log_mean: np.ndarray
    mean: np.ndarray
    score: np.ndarray
    divisor: np.ndarray  # the score's denominator
    exploded: np.ndarray


def run_filter(counts: np.ndarray, fitted: int, parameters: Parameters, shared: bool) -> Path:
    """Run the recursion from the mean of the first `fitted` counts.

    Past those, the path at a time depends only on earlier counts.
    """
    return _run(counts, fitted, *_mean_and_largest(counts[:fitted]), parameters, shared)


class Likelihood:
    """The log-likelihood of fixed counts, as a function of the parameters."""

    def __init__(self, counts: np.ndarray, shared: bool) -> None:
        self.counts = _plain(counts)
        self.shared = shared
        self.mean, self._largest = _mean_and_largest(self.counts)
        # The gamma functions depend only on a count and its series: take each pair once.
        tallies = [np.unique(column[column > 0], return_counts=True) for column in self.counts.T]
        self._value, self._repeats = (np.concatenate(part) for part in zip(*tallies, strict=True))
        self._series = np.repeat(np.arange(len(tallies)), [len(value) for value, _ in tallies])

    def __call__(self, parameters: Parameters) -> tuple[np.ndarray, Parameters]:
        """Return each series' log-likelihood, and the gradient of their sum."""
        path = _run(
            self.counts, len(self.counts), self.mean, self._largest, parameters, self.shared
        )
        value, slope = self._gamma_terms(parameters.alpha)
        intercept, persistence, response = (np.zeros(part.shape) for part in parameters[:3])
        gradient = Parameters(intercept, persistence, response, slope)
        _backward(self.counts, *_plain_parts(parameters)[1:], self.shared, *path, value, *gradient)
        return value, gradient

    def _gamma_terms(self, alpha: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The terms that lack mu, and their derivative in alpha."""
        y, size = self._value, 1 / alpha[self._series]
        value = gammaln(y + size) - gammaln(size) - gammaln(y + 1) - y * np.log(size)
        slope = size * (y - size * (digamma(y + size) - digamma(size)))
        return (
            np.bincount(self._series, self._repeats * value, len(alpha)),
            np.bincount(self._series, self._repeats * slope, len(alpha)),
        )


def compile_kernels() -> None:
    """Compile and cache the kernels, so that workers need not each do it."""
    one = np.ones((1, 1))
    Likelihood(one, shared=False)(Parameters(one[0], one, one, one[0]))


def _plain(array: np.ndarray) -> np.ndarray:
    """The array as contiguous float64, since any other layout would compile the kernels again."""
    return np.require(array, np.float64, ["C_CONTIGUOUS", "WRITEABLE"])


def _plain_parts(parameters: Parameters) -> Parameters:
    return Parameters(*map(_plain, parameters))


def _mean_and_largest(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.nanmean(counts, axis=0), np.nanmax(counts, axis=0)


def _run(
    counts: np.ndarray,
    fitted: int,
    start: np.ndarray,
    largest: np.ndarray,
    parameters: Parameters,
    shared: bool,
) -> Path:
    shape = (len(counts) + 1, counts.shape[1])
    log_mean, mean, score, divisor = np.empty((4, *shape))
    path = Path(log_mean, mean, score, divisor, np.zeros(shape, bool))
    log_mean[0], mean[0] = np.log(start), start
    _forward(_plain(counts), fitted, *_plain_parts(parameters), shared, HEADROOM * largest, *path)
    return path


# The kernels loop over scalars and fill their callers' arrays, which keeps compiling quick.


@kernel
def _forward(
    counts: np.ndarray,
    fitted: int,
    intercept: np.ndarray,
    persistence: np.ndarray,
    response: np.ndarray,
    alpha: np.ndarray,
    shared: bool,
    ceiling: np.ndarray,
    log_mean: np.ndarray,
    mean: np.ndarray,
    score: np.ndarray,
    divisor: np.ndarray,
    exploded: np.ndarray,
) -> None:
    times, width = counts.shape
    for t in range(times):
        pooled = 0.0
        surge = 1.0  # the highest count of the group, as a multiple of its series' fitted mean
        for i in range(width):
            pooled += alpha[i] * mean[t, i]
        for i in range(width):
            y = counts[t, i]
            divisor[t, i] = 1 + (pooled if shared else alpha[i] * mean[t, i])
            score[t, i] = 0.0 if np.isnan(y) else (y - mean[t, i]) / divisor[t, i]
            if HEADROOM * y > ceiling[i]:
                ceiling[i] = HEADROOM * y
            if y > surge * mean[0, i]:
                surge = y / mean[0, i]
        for i in range(width):
            level = without_score = intercept[i]
            for j in range(width):
                level += persistence[i, j] * log_mean[t, j] + response[i, j] * score[t, j]
                without_score += persistence[i, j] * log_mean[t, j]
            if t + 1 >= fitted:
                level = min(level, max(without_score, np.log(MOST_OVERSHOOT * surge * mean[0, i])))
            mu = np.exp(level)
            if not LOWEST_MEAN <= mu <= ceiling[i]:
                if t + 1 < fitted:  # hold it at the limit: the likelihood must be continuous
                    mu = LOWEST_MEAN if mu < LOWEST_MEAN else ceiling[i]
                else:  # restart it: at the limit it is a useless forecast, and may stay there
                    y = counts[t, i]
                    mu = mean[0, i] if np.isnan(y) else (mean[0, i] + y) / 2
                level = np.log(mu)
                exploded[t + 1, i] = True
            log_mean[t + 1, i] = level
            mean[t + 1, i] = mu


@kernel
def _backward(
    counts: np.ndarray,
    persistence: np.ndarray,
    response: np.ndarray,
    alpha: np.ndarray,
    shared: bool,
    log_mean: np.ndarray,
    mean: np.ndarray,
    score: np.ndarray,
    divisor: np.ndarray,
    exploded: np.ndarray,
    value: np.ndarray,
    d_intercept: np.ndarray,
    d_persistence: np.ndarray,
    d_response: np.ndarray,
    d_alpha: np.ndarray,
) -> None:
    """Add the terms with mu to `value`, and the chain rule, last time first, to the gradient.

    `d_x` is the derivative of the whole log-likelihood in x.
    """
    times, width = counts.shape
    work = np.zeros((3, width))
    d_next, d_level, d_error = work[0], work[1], work[2]  # log mu[t+1], log mu[t] and y - mu
    for t in range(times - 1, -1, -1):
        d_pooled = 0.0
        for j in range(width):
            d_intercept[j] += d_next[j]
            through_persistence = d_score = 0.0
            for i in range(width):
                d_persistence[i, j] += d_next[i] * log_mean[t, j]
                d_response[i, j] += d_next[i] * score[t, j]
                through_persistence += d_next[i] * persistence[i, j]
                d_score += d_next[i] * response[i, j]
            d_level[j] = through_persistence
            d_error[j] = d_score / divisor[t, j]
            d_pooled -= d_error[j] * score[t, j]
        for i in range(width):
            y, mu = counts[t, i], mean[t, i]
            d_divisor = d_pooled if shared else -d_error[i] * score[t, i]
            d_alpha[i] += d_divisor * mu
            d_level[i] += d_divisor * alpha[i] * mu
            if not np.isnan(y):
                size, spread = 1 / alpha[i], alpha[i] * mu
                log_spread = np.log1p(spread)
                value[i] += y * log_mean[t, i] - (y + size) * log_spread
                d_alpha[i] += size * size * log_spread - (y + size) * mu / (1 + spread)
                d_level[i] += (y - mu) / (1 + spread) - d_error[i] * mu
            d_next[i] = 0.0 if exploded[t, i] else d_level[i]
