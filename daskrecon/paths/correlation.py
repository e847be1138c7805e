"""Standard normals that are correlated across horizons, and independent across series.

`projection` makes each horizon's draws from these, just as it does from its own normals. So a
horizon keeps its distribution, and each series' errors persist from one horizon to the next.
"""

import math
from typing import NamedTuple

import numpy as np

from daskrecon.distributions.random import fill_normal, substream
from daskrecon.runtime.jit import kernel

STRETCH = 32  # draws that share a random stream; a tile starts at a multiple of this
TOPS, OTHERS = range(2)  # the groups of series over which errors are pooled

_LARGEST_ERROR = 3.0  # standard deviations
# The implied correlation counts as much as this many origins of one series. Many series say more,
# but they move together, so it always counts as one origin at least.
_IMPLIED_ORIGINS = 5


def impulse_responses(sigma: np.ndarray, is_top: np.ndarray) -> np.ndarray:
    """ψ of each series, then that of the tops and the pooled one, from σ over horizon × series.

    A linear model's error at horizon h is Σ ψ_j ε_(h−j) over j < h, so ψ_j² = σ_(j+1)² − σ_j².
    A σ that falls somewhere also follows the weekday or the season. It takes the pooled growth.
    """
    usable = (sigma > 0).all(axis=0)
    logs = np.log(sigma, out=np.full(sigma.shape, np.nan), where=usable)
    logs -= logs[0]
    tops, pooled = (
        logs[:, group].sum(axis=1) / max(group.sum(), 1) for group in (usable & is_top, usable)
    )
    logs = np.column_stack([logs, tops if (usable & is_top).any() else pooled, pooled])
    logs[:, ~(np.diff(logs, axis=0, prepend=0) > -1e-9).all(axis=0)] = pooled[:, None]
    variance = np.maximum.accumulate(np.exp(2 * np.minimum(logs, 30)), axis=0)
    return np.sqrt(np.diff(variance, axis=0, prepend=0)).T.astype(np.float32, order="C")


def error_products(errors: np.ndarray, is_top: np.ndarray) -> np.ndarray:
    """What one origin adds to learn from, given its standardised errors over horizon × series.

    For each group and pair of horizons: the sum of products, their number, and 1 if there are any.
    """
    known = np.isfinite(errors)
    clipped = np.where(known, errors.clip(-_LARGEST_ERROR, _LARGEST_ERROR), 0.0)
    found = np.empty((2, 3, len(errors), len(errors)))
    for sums, group in zip(found, (is_top, ~is_top), strict=True):
        for into, values in zip(sums, (clipped[:, group], 1.0 * known[:, group]), strict=False):
            into[:] = np.einsum("hi,ki->hk", values, values)
        sums[2] = sums[1] > 0
    return found


class Learned(NamedTuple):
    weight: float  # of the learned correlation; the implied one has the rest
    factor: np.ndarray  # its Cholesky factor

    @classmethod
    def of(cls, products: np.ndarray) -> "Learned":
        """From one group's `error_products`, summed over earlier origins."""
        total, count, origins = products
        if not (origins.min() and total.diagonal().min()):
            return cls(0.0, np.zeros(total.shape, np.float32))
        # With gaps, the pairs come from different origins and need not fit together.
        values, vectors = np.linalg.eigh(_unit_diagonal(total / count))
        factor = np.linalg.cholesky(_unit_diagonal(vectors * np.maximum(values, 1e-8) @ vectors.T))
        implied = max(_IMPLIED_ORIGINS / math.sqrt((count / origins).min()), 1)
        weight = origins.min() / (origins.min() + implied)
        return cls(float(weight), factor.astype(np.float32, order="C"))


def _unit_diagonal(covariance: np.ndarray) -> np.ndarray:
    sigma = np.sqrt(covariance.diagonal())
    return covariance / np.outer(sigma, sigma)


@kernel
def fill_correlated(
    out: np.ndarray,
    rows: np.ndarray,
    keys: np.ndarray,
    responses: np.ndarray,
    learned: Learned,
    first: int,
) -> None:
    """Fill these rows of horizon × row × draw, with the draws from `first` on.

    `keys` and `responses` have an entry for each row of `out`. A number depends on neither the
    other rows nor the later horizons, so any part of the paths can be drawn alone.
    """
    n_horizons, _, n_draws = out.shape
    shocks = np.empty((2, n_horizons * STRETCH), np.float32)  # for the implied and learned parts
    total, weights = (
        np.empty(STRETCH, np.float32),
        np.empty((2, n_horizons, n_horizons), np.float32),
    )
    weights[1] = math.sqrt(learned.weight) * learned.factor[:n_horizons, :n_horizons]
    n_parts = 2 if learned.weight > 0 else 1
    for row in rows:
        variance = 0.0
        for horizon in range(n_horizons):
            variance += responses[row, horizon] ** 2
            scale = np.float32(math.sqrt((1 - learned.weight) / variance))
            for earlier in range(horizon + 1):
                weights[0, horizon, earlier] = scale * responses[row, np.uint64(horizon - earlier)]
        for start in range(0, n_draws, STRETCH):
            key = substream(keys[row], first + start)
            for part in range(n_parts):
                fill_normal(substream(key, part), 0.0, 1.0, shocks[part])
            for horizon in range(n_horizons):
                for draw in range(STRETCH):
                    total[draw] = 0
                for part in range(n_parts):
                    for earlier in range(horizon + 1):
                        weight = weights[part, horizon, earlier]
                        if weight != 0:
                            for draw in range(STRETCH):
                                total[draw] += (
                                    weight * shocks[part, np.uint64(earlier * STRETCH + draw)]
                                )
                for draw in range(min(STRETCH, n_draws - start)):
                    out[horizon, row, np.uint64(start + draw)] = total[draw]
