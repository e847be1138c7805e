"""Tilted pmfs whose geometric tails are kept as a formula.

A forecast given as quantiles has such a tail, and it is usually four fifths of the whole pmf.
"""

import math
from typing import NamedTuple

import numpy as np

from daskrecon.distributions.forecasts import TABLE, Forecasts, pick, tilted
from daskrecon.distributions.truncated_pmf import PackedPmfs, pack
from daskrecon.runtime.jit import kernel

TAIL = 1e-15  # at most this much mass is cut from each end of a pmf


class TailedPmfs(NamedTuple):
    """After its head, a pmf goes on for `n_tail` counts, each `decay` times the one before."""

    heads: PackedPmfs
    decay: np.ndarray
    n_tail: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.heads.pointer) + self.n_tail


@kernel
def tilted_leaves(
    nodes: Forecasts, n_leaves: int, tilt: float, ceiling: float
) -> tuple[TailedPmfs, float]:
    """Their pmfs up to the count `ceiling`, and the log of what tilting divided them all by."""
    heads, log_scale = [], 0.0
    decay, n_tail = np.zeros(n_leaves), np.zeros(n_leaves, np.int64)
    for leaf in range(n_leaves):
        forecast, last, ratio = pick(nodes, 0, leaf), ceiling, 0.0
        if forecast.kind == TABLE and forecast.b > 0:
            last, ratio = forecast.a + forecast.values.size - 1, forecast.b * math.exp(tilt)
        own = tilted(forecast, tilt, TAIL * (1 - ratio), -np.inf, min(last, ceiling))
        first, values = own.pmf
        if ratio > 0 and values.size and first + values.size - 1 == last:
            needed = np.ceil(math.log(TAIL * (1 - ratio) / values[-1]) / math.log(ratio))
            decay[leaf], n_tail[leaf] = ratio, int(max(min(needed, ceiling - last), 0.0))
        heads.append(own.pmf)
        log_scale += own.log_scale
    return TailedPmfs(pack(heads), decay, n_tail), log_scale
