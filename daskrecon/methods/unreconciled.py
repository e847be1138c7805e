"""The base forecasts as they are, which every method is compared with, and draws from them."""

import numpy as np

from daskrecon.distributions.forecasts import MISSING, Forecasts, fill_draws, is_count, pick
from daskrecon.distributions.random import Key, child_key, fill_uniform, substream
from daskrecon.methods.batch import Batch
from daskrecon.runtime.jit import kernel
from daskrecon.scores.marginals import Marginals, record_continuous, record_count
from daskrecon.scores.record import Record
from daskrecon.scores.sink import (
    DrawSink,
    PilotTiles,
    Tile,
    add_series,
    close_tile,
    has_pilot,
    key_of,
    may_stop_early,
    needed_tiles,
    open_tile,
)

_SMALL_SHARE = 0.03  # the series that only the pilot draws hold this much of the variance
_CELLS = 2**19  # series × draws
_FEWEST_DRAWS = 4000


def run(batch: Batch, keys: np.ndarray, record: Record) -> None:
    batch = batch.floored_at_zero
    forecasts, sink = batch.forecasts, record.sink
    record_forecasts(record.marginals, forecasts, np.arange(keys.size), 0)
    rows = batch.rows[sink.wanted[batch.rows]]
    n_uppers, series = batch.nesting.n_uppers, np.arange(batch.nesting.n_series)
    # Tabulating a count again for each small batch would cost more than it saves.
    tabulated = is_count(forecasts.kind).any()
    if batch.joint_draws is not None:
        for row in rows:
            tile = open_tile(sink, row, 0, sink.n_draws)
            _draw_series(tile, forecasts, keys[row], series[:n_uppers])
            draws = batch.joint_draws(row)
            chosen = choose(child_key(keys[row], n_uppers), draws.shape[1], sink.n_draws)
            for bottom, values in enumerate(draws):
                add_series(tile, n_uppers + bottom, values[chosen])
            close_tile(sink, tile)
    elif may_stop_early(sink) and not tabulated:
        for row in rows:
            for first, stop in needed_tiles(sink, row):
                tile = open_tile(sink, row, first, stop - first)
                _draw_series(tile, forecasts, child_key(keys[row], first), series)
                close_tile(sink, tile)
    elif has_pilot(sink, series.size):
        for row in rows:
            _draw_with_pilot(batch, row, keys[row], sink)
    else:
        _draw_rows(sink, forecasts, keys, rows, series)


def _draw_with_pilot(batch: Batch, row: int, key: Key, sink: DrawSink) -> None:
    variance = np.nan_to_num(batch.moments[1][row])
    order = np.argsort(variance, kind="stable")
    n_small = int(np.searchsorted(np.cumsum(variance[order]), _SMALL_SHARE * variance.sum()))
    small, large = np.sort(order[:n_small]), np.sort(order[n_small:])
    tiles = PilotTiles(sink, row, n_small)
    for tile in tiles.parts:
        _draw_series(tile, batch.forecasts, key_of(tile, key), large)
    tiles.finish(lambda tile: _draw_series(tile, batch.forecasts, key_of(tile, key), small))


def sample_size(samples: int, n_series: int) -> int:
    """The setting `samples`, cut down where the series are many."""
    return min(samples, max(_CELLS // n_series, _FEWEST_DRAWS))


def choose(key: Key, among: int, size: int) -> np.ndarray:
    """Indices drawn with replacement."""
    chances = np.empty(size)
    fill_uniform(key, chances)
    return (chances * among).astype(np.int64)


def record_forecasts(
    marginals: Marginals, forecasts: Forecasts, rows: np.ndarray, first_series: int
) -> None:
    kind = forecasts.kind[rows, first_series:]
    counts = is_count(kind)
    for record, cells in ((_record_counts, counts), (_record_others, ~counts & (kind != MISSING))):
        if cells.any():  # a kernel that is not called is not compiled
            places, series = np.nonzero(cells)
            record(marginals, forecasts, rows[places], series + first_series)


@kernel
def _record_counts(
    marginals: Marginals, forecasts: Forecasts, rows: np.ndarray, series: np.ndarray
) -> None:
    for cell in range(rows.size):
        row, own = rows[cell], series[cell]
        record_count(marginals, row, own, pick(forecasts, row, own))


@kernel
def _record_others(
    marginals: Marginals, forecasts: Forecasts, rows: np.ndarray, series: np.ndarray
) -> None:
    for cell in range(rows.size):
        row, own = rows[cell], series[cell]
        record_continuous(marginals, row, own, pick(forecasts, row, own))


@kernel
def _draw_rows(
    sink: DrawSink, forecasts: Forecasts, keys: np.ndarray, rows: np.ndarray, series: np.ndarray
) -> None:
    for row in rows:
        tile = open_tile(sink, row, 0, sink.n_draws)
        _draw_series(tile, forecasts, keys[row], series)
        close_tile(sink, tile)


@kernel
def _draw_series(tile: Tile, forecasts: Forecasts, key: Key, chosen: np.ndarray) -> None:
    draws = np.empty(tile.size)
    for series in chosen:
        fill_draws(pick(forecasts, tile.row, series), substream(key, series), draws)
        add_series(tile, series, draws)
