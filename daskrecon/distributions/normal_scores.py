"""From normal scores z to values: each forecast's quantile at Φ(z)."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from daskrecon.distributions import curve
from daskrecon.distributions.forecasts import (
    CURVE,
    GAUSSIAN,
    NBINOM,
    TABLE,
    Forecasts,
    as_curve,
    pick,
    tilted,
)
from daskrecon.distributions.random import Sampler, finish_cdf, invert
from daskrecon.distributions.truncated_pmf import PackedPmfs, TruncatedPmf, pack
from daskrecon.runtime.jit import kernel

# Φ is interpolated in a table, which is ten times as fast as erfc and within 3e-7 of it.
_WIDEST_SCORE, _STEPS = 6.0, 4096
_PHI = ndtr(np.linspace(-_WIDEST_SCORE, _WIDEST_SCORE, _STEPS + 1))
_TAIL = 1e-10  # of a pmf, which no score in the table reaches


class QuantileTables(NamedTuple):
    """The forecasts of one reconciliation, with a CDF and a guide table for each count."""

    forecasts: Forecasts
    row: int
    cdfs: PackedPmfs
    guide_pointer: np.ndarray
    guides: np.ndarray

    @classmethod
    def of(cls, forecasts: Forecasts, row: int) -> "QuantileTables":
        cdfs = _pmfs(forecasts, row)
        lengths = np.diff(cdfs.pointer)
        pointer = np.append(0, np.cumsum(np.where(lengths > 0, np.clip(lengths, 32, 4096), 0)))
        guides = np.empty(pointer[-1], np.uint32)
        _to_cdfs(cdfs, pointer, guides)
        return cls(forecasts, int(row), cdfs, pointer, guides)

    def at(self, scores: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The values at `scores`, which is series × draw. A missing forecast gives 0.

        `out` may have up to twice as many columns. The further ones get the values at −scores.
        """
        out = np.empty(scores.shape) if out is None else out
        _fill(self, scores, out)
        return out


@kernel
def _pmfs(forecasts: Forecasts, row: int) -> PackedPmfs:
    windows = []
    for series in range(forecasts.kind.shape[1]):
        forecast = pick(forecasts, row, series)
        if forecast.kind in (NBINOM, TABLE):
            windows.append(tilted(forecast, 0.0, _TAIL, -np.inf, np.inf).window)
        else:
            windows.append(TruncatedPmf(0, np.empty(0)))
    return pack(windows)


@kernel
def _to_cdfs(pmfs: PackedPmfs, guide_pointer: np.ndarray, guides: np.ndarray) -> None:
    for series in range(pmfs.first.size):
        cdf = pmfs.values[pmfs.pointer[series] : pmfs.pointer[series + 1]]
        for index in range(1, cdf.size):
            cdf[index] += cdf[index - 1]
        if cdf.size:
            finish_cdf(cdf, guides[guide_pointer[series] : guide_pointer[series + 1]])


@kernel
def _fill(tables: QuantileTables, scores: np.ndarray, out: np.ndarray) -> None:
    forecasts, row, cdfs, guide_pointer, guides = tables
    n_scores, n_draws = scores.shape[1], out.shape[1]
    levels = np.empty(2 * n_scores)
    for series in range(len(out)):
        kind, z, values = forecasts.kind[row, series], scores[series], out[series]
        if kind == GAUSSIAN:
            mu, sigma, mirrored = (
                forecasts.a[row, series],
                forecasts.b[row, series],
                values[z.size :],
            )
            for draw in range(n_scores):
                values[draw] = mu + sigma * z[draw]
            for draw in range(mirrored.size):
                mirrored[draw] = mu - sigma * z[draw]
            continue
        for draw in range(n_scores):
            place = (z[draw] + _WIDEST_SCORE) * (_STEPS / (2 * _WIDEST_SCORE))
            place = min(max(place, 0.0), _STEPS - 1.0)
            step = np.uint32(np.int32(place))
            level = _PHI[step] + (place - step) * (_PHI[step + np.uint32(1)] - _PHI[step])
            levels[draw], levels[np.uint64(n_scores + draw)] = level, 1 - level
        if kind == CURVE:
            shape = as_curve(pick(forecasts, row, series))
            for draw in range(n_draws):
                values[draw] = curve.quantile(shape, levels[draw])
        elif kind in (NBINOM, TABLE):
            sampler = Sampler(
                cdfs.values[cdfs.pointer[series] : cdfs.pointer[series + 1]],
                guides[guide_pointer[series] : guide_pointer[series + 1]],
            )
            first = cdfs.first[series]
            for draw in range(n_draws):
                values[draw] = first + invert(sampler, levels[draw])
        else:
            values.fill(0.0)
