"""Drawing the paths of one forecast run, a tile at a time, and scoring their sums over windows."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from daskrecon.distributions.random import Key, child_key, fill_normal, substreams
from daskrecon.engine.batches import row_keys
from daskrecon.engine.settings import Settings
from daskrecon.methods.method import Incompatible
from daskrecon.methods.projection import Projection
from daskrecon.methods.projection.dependence import independent_normals
from daskrecon.methods.projection.sampler import Sampler
from daskrecon.paths.correlation import (
    OTHERS,
    TOPS,
    Learned,
    fill_correlated,
    impulse_responses,
)
from daskrecon.paths.origins import Origins, Row
from daskrecon.runtime.jit import kernel
from daskrecon.runtime.resources import one_blas_thread
from daskrecon.scores.marginals import CRPS, MEAN, QUANTILES, record_sample
from daskrecon.scores.measures import is_covered
from daskrecon.scores.record import interval_ends, new_record, quantile_levels

_PROBE = 64  # draws in which to look for kept series that contradict each other


class RunPaths:
    """The paths of one forecast run under one method, over its first `n_horizons`."""

    def __init__(
        self,
        origins: Origins,
        rows: Mapping[int, Row],
        method: Projection,
        products: np.ndarray,
        n_horizons: int,
    ) -> None:
        self.origins, self.n_horizons = origins, n_horizons
        self.rows = {horizon: row for horizon, row in rows.items() if horizon < n_horizons}
        self.samplers: dict[int, Sampler] = {}
        for horizon, row in self.rows.items():
            if row.complete:
                with suppress(Incompatible), one_blas_thread():
                    self.samplers[horizon] = _sampler(method, row)
        if self.samplers and not origins.inputs.settings.joint:
            self.normals = _Normals(origins, rows, products, len(self.rows))

    def _fill(self, first: int, out: np.ndarray) -> None:
        """Fill horizon × series × draw, from the path `first` on. What has no forecast is NaN."""
        stop, joint = first + out.shape[2], self.origins.inputs.settings.joint
        for horizon in range(self.n_horizons):
            sampler, row = self.samplers.get(horizon), self.rows.get(horizon)
            if joint or not (sampler and row and row.series.size == out.shape[1]):
                out[horizon] = np.nan
            if not (sampler and row):
                continue
            try:
                with one_blas_thread():
                    if joint:
                        self._given(sampler, row, first, out[horizon])
                    else:
                        normals = partial(self.normals.get, range(first, stop), horizon)
                        place_draws(sampler.draw(normals, first, stop), row.series, out[horizon])
            except Incompatible:
                out[horizon] = np.nan

    def _given(self, sampler: Sampler, row: Row, first: int, out: np.ndarray) -> None:
        last = (row.in_block + 1) * row.series.size  # all bottoms have the same samples
        given = row.block.given["samples"].between(last - 1, last).labels.astype(np.int64)
        start, stop = given.searchsorted([first, first + out.shape[1]]).tolist()
        if stop > start:
            out[np.ix_(row.series, given[start:stop] - first)] = sampler.draw(None, start, stop)

    def tiles(self, draws: range, dtype: np.dtype) -> Iterator[tuple[slice, np.ndarray]]:
        """The paths of these numbers. Each tile overwrites the last."""
        width = min(self.origins.tile, len(draws))
        out = np.empty((self.n_horizons, self.origins.n_series, width), dtype)
        for first in draws[:: self.origins.tile]:
            stop = min(first + width, draws.stop)
            self._fill(first, out[..., : stop - first])
            yield slice(first, stop), out[..., : stop - first]


@kernel
def place_draws(values: np.ndarray, series: np.ndarray, out: np.ndarray) -> None:
    for row in range(series.size):
        for draw in range(values.shape[1]):
            out[np.uint64(series[row]), draw] = values[row, draw]


def _sampler(method: Projection, row: Row) -> Sampler:
    key = row_keys(row.block, method.name)[row.in_block]
    sampler = method.sampler(row.batch, row.in_batch, key)
    if sampler.held_uppers.size:
        sampler.draw(independent_normals(key), 0, min(sampler.n_given or _PROBE, _PROBE))
    if sampler.n_unmet:  # all tiles must agree on whether too many draws miss a kept series
        sampler.n_unmet, nothing = 0, np.full((1, row.series.size), np.nan)
        record = new_record(nothing, np.empty(0), (), row.block.hierarchy.matrix, 0, False, 0)
        sampler.run(sampler.n_given or method.draws, record, 0)
    return sampler


def window_sums(values: np.ndarray, rows: Mapping[int, Row], windows: Sequence[int]) -> np.ndarray:
    """Window × series × ..., from horizon × series × ....

    A series adds 0 at a horizon at which it is not active, so that the sums add up too.
    """
    sums = np.full((len(windows), *values.shape[1:]), np.nan)
    total, seen = np.zeros(values.shape[1:]), np.zeros(values.shape[1], bool)
    for horizon in range(max(windows, default=0)):
        if horizon not in rows:
            break
        active = slice(None) if rows[horizon].series.size == seen.size else rows[horizon].series
        total[active] += values[horizon, active]
        seen[active] = True
        if horizon + 1 in windows:
            sums[windows.index(horizon + 1), seen] = total[seen]
    return sums


def score_windows(sums: np.ndarray, actual: np.ndarray, settings: Settings) -> dict[str, Any]:
    """The variables over window × series, from the paths' sums and the actuals'."""
    levels, present = quantile_levels(settings), ~np.isnan(sums)
    marginals = new_record(actual, levels, (), sparse.csr_array((0, 0)), 0, False, 0).marginals
    # A given trajectory may lack a horizon. Other paths have a gap only where a draw failed.
    whole = present.all(axis=2)
    for at in np.argwhere(present.any(axis=2) if settings.joint else whole).tolist():
        draws = sums[*at] if whole[*at] else sums[*at][present[*at]]
        record_sample(marginals, at[0], at[1], draws, False)
    quantiles, lower, upper = (
        marginals.summary[..., QUANTILES + levels.searchsorted(wanted)]
        for wanted in (settings.quantiles, *interval_ends(settings))
    )
    return {
        "window_mean": marginals.summary[..., MEAN],
        "window_crps": marginals.summary[..., CRPS],
        "window_quantile": quantiles,
        "window_covered": is_covered(lower, upper, actual[..., None]),
    }


class _Normals:
    """The sampler's standard normals at each horizon of a run. They are held for one tile."""

    def __init__(
        self, origins: Origins, rows: Mapping[int, Row], products: np.ndarray, n_horizons: int
    ) -> None:
        self.rows, self.places = rows, {horizon: place for place, horizon in enumerate(rows)}
        first, names = next(iter(rows.values())), origins.inputs.hierarchy.series
        self.key = row_keys(first.block, "paths")[first.in_block]
        # Streams go by name, since a series' position can differ from horizon to horizon.
        by_name = pd.util.hash_array(np.array(names, object), categorize=False)
        self.is_top = origins.tops(rows)
        responses = impulse_responses(origins.moments(rows)[1], self.is_top)
        tops, others = (Learned.of(products[g][:, [*rows]][:, :, [*rows]]) for g in (TOPS, OTHERS))
        n_times = max(row.batch.history.errors(row.in_batch).n_times for row in rows.values())
        sources = {
            "own": (by_name, responses[:-2], others),
            "common": (np.zeros(1, Key), responses[-2:-1], tops),
            "top": (np.zeros(1, Key), responses[-2:-1], tops),
            "errors": (np.arange(n_times, dtype=Key), responses[[-1] * n_times], others),
        }
        self.sources = {
            part: (substreams(np.array(child_key(self.key, stream)), labels), psi, learned)
            for stream, (part, (labels, psi, learned)) in enumerate(sources.items())
        }
        self.n_horizons, self.tile = n_horizons, range(0)
        self.has_learned = tops.weight > 0
        self.drawn: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    def get(
        self, tile: range, horizon: int, part: str, rows: np.ndarray, draws: np.ndarray
    ) -> np.ndarray:
        if tile != self.tile:
            self.drawn = self.drawn if len(tile) == len(self.tile) else {}
            self.tile = tile
            for _, done in self.drawn.values():
                done[:] = False
        row, columns = self.rows[horizon], draws - tile.start
        if part == "errors":
            normals = self._of_errors(horizon)
        else:
            normals = self._correlated(horizon, part, row.series[rows] if part == "own" else rows)
        normals = normals if draws.size == len(tile) else normals.take(columns, axis=1)
        # The tops' errors often persist longer than their parts'. Any one direction of independent
        # normals can be replaced, so replace the one that moves the tops.
        if (top := self._towards_tops(row, part, rows)) is not None:
            source = "top" if part == "own" else "common"
            along = self._correlated(horizon, source, np.zeros(1, np.int64))[0, columns]
            top /= np.linalg.norm(top) or 1.0
            normals = normals + np.outer(top, along - top @ normals)
        return normals

    def _towards_tops(self, row: Row, part: str, rows: np.ndarray) -> np.ndarray | None:
        is_top, nesting = self.is_top[row.series], row.batch.nesting
        if part == "errors":
            return row.batch.history.errors(row.in_batch).filled[is_top].sum(axis=0)
        bottoms = np.arange(nesting.n_uppers, nesting.n_series)
        if part == "own" and self.has_learned and np.array_equal(rows, bottoms):
            weights = is_top[: nesting.n_uppers] @ nesting.matrix
            return weights * np.sqrt(row.batch.moments[1][row.in_batch, rows])
        return None

    def _correlated(self, horizon: int, part: str, rows: np.ndarray) -> np.ndarray:
        keys, responses, learned = self.sources[part]
        if part not in self.drawn:
            shape = self.n_horizons, keys.size, len(self.tile)
            self.drawn[part] = np.empty(shape, np.float32), np.zeros(keys.size, bool)
        values, done = self.drawn[part]
        if not done[rows].all():
            fill_correlated(values, rows[~done[rows]], keys, responses, learned, self.tile.start)
            done[rows] = True
        return values[self.places[horizon]].take(rows, axis=0)

    def _of_errors(self, horizon: int) -> np.ndarray:
        """The weight of each time's errors in each draw."""
        row = self.rows[horizon]
        errors = row.batch.history.errors(row.in_batch)
        if row.error_origins is None:  # residuals know nothing of horizons
            return self._correlated(horizon, "errors", np.arange(errors.n_times))
        # The errors of one earlier origin get the same weight at every horizon.
        key = child_key(child_key(self.key, len(self.sources)), self.tile.start)
        normals = np.empty((errors.n_times, len(self.tile)))
        for stream, out in zip(substreams(np.array(key), row.error_origins), normals, strict=True):
            fill_normal(stream, 0.0, 1.0, out)
        return normals
