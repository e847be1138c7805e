"""From normal scores z to values: each forecast's quantile at Φ(z)."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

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
from daskrecon.runtime.jit import inline_kernel, kernel

# Φ is interpolated in a table, which is ten times as fast as erfc and within 3e-7 of it.
_WIDEST_SCORE, _STEPS = 6.0, 4096
_PHI = ndtr(np.linspace(-_WIDEST_SCORE, _WIDEST_SCORE, _STEPS + 1))
_TAIL = 1e-10  # of a pmf, which no score in the table reaches
# Small counts are found by comparing z with their first few steps, which runs in SIMD lanes.
_FEW = 8
_MOSTLY = 1.0  # that pays if the last of those steps lies above this score


class QuantileTables(NamedTuple):
    """The forecasts of one reconciliation, with a CDF and a guide table for each count."""

    forecasts: Forecasts
    row: int
    cdfs: PackedPmfs
    guide_pointer: np.ndarray
    guides: np.ndarray
    steps: np.ndarray  # series × the scores at which its first few counts end

    @classmethod
    def of(cls, forecasts: Forecasts, row: int) -> "QuantileTables":
        cdfs = _pmfs(forecasts, row)
        lengths = np.diff(cdfs.pointer)
        pointer = np.append(0, np.cumsum(np.where(lengths > 0, np.clip(lengths, 32, 4096), 0)))
        guides = np.empty(pointer[-1], np.uint32)
        _to_cdfs(cdfs, pointer, guides)
        ends = np.minimum(cdfs.pointer[:-1, None] + np.arange(_FEW), cdfs.pointer[1:, None] - 1)
        steps = ndtri(cdfs.values[ends]) if cdfs.values.size else np.zeros(ends.shape)
        return cls(forecasts, int(row), cdfs, pointer, guides, steps)

    def at(self, scores: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The values at `scores`, which is series × draw. A missing forecast gives 0.

        `out` may have up to twice as many columns. The further ones get the values at −scores.
        """
        out = np.empty(scores.shape) if out is None else out
        _fill(self, scores, out)
        return out


@kernel
def _pmfs(forecasts: Forecasts, row: int) -> PackedPmfs:
    pmfs = []
    for series in range(forecasts.kind.shape[1]):
        forecast = pick(forecasts, row, series)
        if forecast.kind in (NBINOM, TABLE):
            pmfs.append(tilted(forecast, 0.0, _TAIL, -np.inf, np.inf).pmf)
        else:
            pmfs.append(TruncatedPmf(0, np.empty(0)))
    return pack(pmfs)


@kernel
def _to_cdfs(pmfs: PackedPmfs, guide_pointer: np.ndarray, guides: np.ndarray) -> None:
    for series in range(pmfs.first.size):
        cdf = pmfs.values[pmfs.pointer[series] : pmfs.pointer[series + 1]]
        for index in range(1, cdf.size):
            cdf[index] += cdf[index - 1]
        if cdf.size:
            finish_cdf(cdf, guides[guide_pointer[series] : guide_pointer[series + 1]])


@inline_kernel
def _phi(score: float) -> float:
    place = min(max((score + _WIDEST_SCORE) * (_STEPS / (2 * _WIDEST_SCORE)), 0.0), _STEPS - 1.0)
    step = np.uint32(np.int32(place))
    return _PHI[step] + (place - step) * (_PHI[step + np.uint32(1)] - _PHI[step])


@kernel
def _fill(tables: QuantileTables, scores: np.ndarray, out: np.ndarray) -> None:
    forecasts, row, cdfs, guide_pointer, guides, steps = tables
    n_scores, n_draws = scores.shape[1], out.shape[1]
    z = np.empty(2 * n_scores)
    mirrored = z[n_scores:]
    for series in range(len(out)):
        for draw in range(n_scores):
            z[draw] = scores[series, draw]
        for draw in range(n_scores):
            mirrored[draw] = -scores[series, draw]
        kind = forecasts.kind[row, series]
        if kind == GAUSSIAN:
            mu, sigma = forecasts.a[row, series], forecasts.b[row, series]
            for draw in range(n_draws):
                out[series, draw] = mu + sigma * z[draw]
        elif kind == CURVE:
            shape = as_curve(pick(forecasts, row, series))
            for draw in range(n_draws):
                out[series, draw] = curve.quantile(shape, _phi(z[draw]))
        elif kind in (NBINOM, TABLE):
            first, last_step, n_left = cdfs.first[series], -np.inf, n_draws
            if steps[series, _FEW - 1] > _MOSTLY:
                last_step, n_left = steps[series, _FEW - 1], 0
                for draw in range(n_draws):
                    count = first
                    for step in range(_FEW):
                        count += z[draw] >= steps[series, step]
                    out[series, draw] = count
                    n_left += z[draw] >= last_step
            if n_left:
                sampler = Sampler(
                    cdfs.values[cdfs.pointer[series] : cdfs.pointer[series + 1]],
                    guides[guide_pointer[series] : guide_pointer[series + 1]],
                )
                for draw in range(n_draws):
                    if z[draw] >= last_step:
                        out[series, draw] = first + invert(sampler, _phi(z[draw]))
        else:
            for draw in range(n_draws):
                out[series, draw] = 0.0
