"""Splitting the draws of a total among its children, by random shares."""

from collections.abc import Iterator

import numpy as np

from daskrecon.distributions.gamma import fill_gamma
from daskrecon.distributions.random import Key, binomial, child_key, substream
from daskrecon.distributions.ziggurat import fill_normal
from daskrecon.methods.proportions.shares import Shares
from daskrecon.methods.unreconciled import choose
from daskrecon.runtime.jit import kernel

_SHARE_CELLS, _FEWEST_SHARES = 2**14, 1000  # totals take their shares from a pool of this size
_LEAST_SHAPE, _MOST_SHAPE = 0.02, 1e24  # past these, a gamma's draws underflow or do not vary
_MOST_RESCALINGS = 200
_CLOSE_ENOUGH = 1e-4  # the relative error in the pool's mean shares


def split(
    key: Key, totals: np.ndarray, shares: Shares, counts: bool, nonnegative: bool
) -> Iterator[np.ndarray]:
    """Each child's draws in turn. Counts are multinomial, given their shares."""
    size = max(_SHARE_CELLS // shares.mean.size, _FEWEST_SHARES)
    signed = (shares.mean < 0) | ((shares.mean == 0) & (shares.variance > 0))
    draw = _normal_shares if signed.any() and not (counts or nonnegative) else _gamma_shares
    pool = draw(child_key(key, 0), shares, size)
    picks = choose(child_key(key, 1), size, totals.size)
    if not counts:
        yield from (totals * share[picks] for share in pool)
        return
    left, rest = totals.copy(), np.cumsum(pool[::-1], axis=0)[::-1]
    for child, chances in enumerate(np.divide(pool, rest, out=pool, where=rest > 0)):
        yield _take_binomial(child_key(key, 2 + child), left, chances, picks)


def _gamma_shares(key: Key, shares: Shares, size: int) -> np.ndarray:
    """Child × draw: gamma weights over their sum, scaled until the mean shares are right."""
    mean, variance = shares
    shape = np.divide(mean**2, variance, out=np.full(mean.size, np.inf), where=variance > 0)
    shape = np.clip(shape, _LEAST_SHAPE, _MOST_SHAPE)
    weights = np.empty((mean.size, size))
    for child, values in enumerate(weights):
        fill_gamma(child_key(key, child), shape[child], values)
    np.maximum(weights, 1e-100, out=weights)
    scale = mean / shape
    for _ in range(_MOST_RESCALINGS):
        found = scale * (weights @ (1 / (scale @ weights))) / size
        ratio = np.divide(mean, found, out=np.ones(mean.size), where=found > 0)
        if np.abs(ratio - 1).max() < _CLOSE_ENOUGH:
            break
        scale *= ratio
    weights *= scale[:, None]
    return weights / weights.sum(axis=0)


def _normal_shares(key: Key, shares: Shares, size: int) -> np.ndarray:
    """Child × draw, for shares that can be negative: normal weights, given that they sum to 1."""
    mean, variance = shares
    noise = np.empty((mean.size, size))
    fill_normal(key, 0.0, 1.0, noise.reshape(-1))
    noise = np.sqrt(variance)[:, None] * (noise - noise.mean(axis=1, keepdims=True))
    noise -= (variance / (variance.sum() or 1.0))[:, None] * noise.sum(axis=0)
    return mean[:, None] + noise


@kernel
def _take_binomial(
    key: Key, left: np.ndarray, chances: np.ndarray, picks: np.ndarray
) -> np.ndarray:
    """Take a binomial part out of each count in `left`, and return those parts."""
    parts = np.zeros(left.size)
    for draw in range(left.size):
        if left[draw] > 0:
            parts[draw] = binomial(substream(key, draw), int(left[draw]), chances[picks[draw]])
            left[draw] -= parts[draw]
    return parts
