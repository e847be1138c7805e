"""Top-down and middle-out by shares (Gross and Sohl 1990; Athanasopoulos, Ahmed and Hyndman 2009).

One level keeps its base forecasts. Below it, child = parent × a random share, whose mean comes
from the base forecasts or from past actuals. Above it, each upper is the sum of the kept series.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field

from daskrecon.core.errors import InputError, listing
from daskrecon.core.options import Whole
from daskrecon.distributions.forecasts import MISSING, fill_draws, is_count, pick
from daskrecon.distributions.random import (
    Key,
    binomial,
    child_key,
    fill_gamma,
    fill_normal,
    substream,
)
from daskrecon.hierarchy.nesting import Nesting
from daskrecon.methods.batch import Batch, MethodContext
from daskrecon.methods.method import Method, WarmUp
from daskrecon.methods.unreconciled import choose, sample_size
from daskrecon.runtime.jit import kernel
from daskrecon.scores.marginals import MEAN, VARIANCE, record_forecast, record_sample
from daskrecon.scores.record import N_RESIDUALS, Record
from daskrecon.scores.sink import add_series, close_tile, open_tile


class Proportions(Method):
    shares: Literal["forecast", "history", "mean_share"] = "forecast"
    level: Whole = Field(default=0, ge=0)

    why_too_narrow = (
        "It keeps the forecasts of one level, so check those first. It adds them up as if "
        "independent, and its shares may have drifted."
    )
    offers = "keeps the top's own forecast and shares it out"
    colour = "#8c510a"
    warm_ups = (WarmUp("gaussian", "gaussian"),)
    takes_nonnegative = True
    takes_bare_points: ClassVar[bool] = True
    draws_kept_counts: ClassVar[bool] = True

    @property
    def uses_past_actuals(self) -> bool:
        return self.shares != "forecast"

    @property
    def needs_bottom_forecasts(self) -> bool:
        return self.shares == "forecast"

    def check(self, context: MethodContext) -> None:
        context.refuse_joint(self)
        context.refuse_overlap(self)
        deepest = int(context.nesting.hierarchy.level.max())
        if self.level > deepest:
            raise InputError(
                f"{self.label} keeps level {self.level}, but the lowest level is {deepest}."
            )
        lacking = (context.families == "").all(axis=0)
        if bare := [series for series in self._kept(context.nesting) if lacking[series]]:
            raise InputError(
                f"{self.label} keeps level {self.level}, where {listing(map(context.name, bare))} "
                "has no forecast. Add its forecasts, or set another `level`."
            )

    def seconds(self, context: MethodContext) -> float:
        nesting = context.nesting
        draws = sample_size(context.settings.samples, nesting.n_series)
        return 1e-3 * nesting.n_uppers + (1e-4 + 2.5e-8 * draws) * nesting.n_series

    def rows(self, batch: Batch) -> np.ndarray:
        kept = batch.forecasts.kind[:, self._kept(batch.nesting)]
        rows = np.flatnonzero((kept != MISSING).all(axis=1))
        return np.intersect1d(rows, batch.rows) if self.needs_bottom_forecasts else rows

    def run(self, batch: Batch, keys: np.ndarray, record: Record) -> None:
        nesting, kept = batch.nesting, self._kept(batch.nesting)
        groups = [
            nesting.bottoms_of(series) - nesting.n_uppers
            for series in kept
            if series < nesting.n_uppers
        ]
        mean, variance = batch.moments
        for row in self.rows(batch).tolist():
            shares: ForecastShares | HistoricalShares
            if self.shares == "forecast":
                shares = ForecastShares(nesting, mean[row], variance[row], batch.nonnegative)
            else:
                past = batch.history.actuals(row)[:, nesting.n_uppers :]
                of_ratios = self.shares == "mean_share"
                shares = HistoricalShares(nesting, past, groups, of_ratios, batch.nonnegative)
                record.diagnostics[row, N_RESIDUALS] = (~np.isnan(past)).sum(axis=0).min()
            _Draws(batch, row, keys[row], set(kept), shares, record).record()

    def _kept(self, nesting: Nesting) -> list[int]:
        """The highest series at `level` or below, and any bottom that lies above it."""
        forest, level = nesting.forests[0], nesting.hierarchy.level
        kept, reached = [], list(forest.roots)
        for series in reached:
            if level[series] >= self.level or series not in forest.children:
                kept.append(series)
            else:
                reached.extend(forest.children[series])
        return kept


class _Draws:
    """One reconciliation. It goes depth first, so that few series' draws are held at once."""

    def __init__(
        self,
        batch: Batch,
        row: int,
        key: Key,
        kept: set[int],
        shares: ForecastShares | HistoricalShares,
        record: Record,
    ) -> None:
        self.forecasts, self.nonnegative = batch.floored_at_zero.forecasts, batch.nonnegative
        self.row, self.key, self.kept, self.shares, self.out = row, key, kept, shares, record
        self.forest, self.summary = batch.nesting.forests[0], record.marginals.summary[row]
        sink = record.sink
        self.tile = open_tile(sink, row, 0, sink.n_draws) if sink.wanted[row] else None
        self.size = max(sample_size(batch.samples, batch.nesting.n_series), sink.n_draws)

    def record(self) -> None:
        for root in self.forest.roots:
            self._sum(root)
        if self.tile is not None:
            close_tile(self.out.sink, self.tile)

    def _sum(self, series: int) -> tuple[np.ndarray, bool]:
        """Record a series at or above the kept level. Return its draws, and if they are counts."""
        if series in self.kept:
            return self._keep(series)
        children, totals, counts = self.forest.children[series], np.zeros(self.size), True
        for child in children:
            draws, whole = self._sum(child)
            totals, counts = totals + draws, counts and whole
        record_sample(self.out.marginals, self.row, series, totals, counts)
        for moment in (MEAN, VARIANCE):
            self.summary[series, moment] = self.summary[children, moment].sum()
        self._hand_over(series, totals)
        return totals, counts

    def _keep(self, series: int) -> tuple[np.ndarray, bool]:
        forecast, draws = pick(self.forecasts, self.row, series), np.empty(self.size)
        fill_draws(forecast, child_key(self.key, 2 * series), draws)
        record_forecast(self.out.marginals, self.row, series, forecast)
        counts = bool(is_count(self.forecasts.kind[self.row, series]))
        self._share_out(series, draws, counts)
        return draws, counts

    def _share_out(self, parent: int, totals: np.ndarray, counts: bool) -> None:
        self._hand_over(parent, totals)
        if not (children := self.forest.children.get(parent)):
            return
        shares, key = self.shares.of(children, counts), child_key(self.key, 2 * parent + 1)
        parts = split(key, totals, shares, counts, self.nonnegative)
        for child, share, draws in zip(children, shares.mean, parts, strict=True):
            record_sample(self.out.marginals, self.row, child, draws, counts)
            self.summary[child, MEAN] = share * self.summary[parent, MEAN]
            self._share_out(child, draws, counts)

    def _hand_over(self, series: int, draws: np.ndarray) -> None:
        if self.tile is not None:
            add_series(self.tile, series, draws[: self.tile.size])


# ---
# Each child's share of its parent, and how uncertain that is.


class ChildShares(NamedTuple):
    """Of one parent's children. A child's share is its random weight over the sum of all."""

    mean: np.ndarray  # these add up to 1
    variance: np.ndarray  # of the weights; for counts, only what a multinomial does not explain


def _even(size: int) -> ChildShares:
    """With nothing to go by, every split is equally likely."""
    return ChildShares(np.full(size, 1 / size), np.full(size, 1 / size**2))


class ForecastShares:
    """From the base forecasts: each child weighs as much as its mean, and varies as it does."""

    def __init__(
        self, nesting: Nesting, mean: np.ndarray, variance: np.ndarray, nonnegative: bool
    ) -> None:
        self.mean, self.variance, self.nonnegative = mean.copy(), variance.copy(), nonnegative
        for upper, children in nesting.forests[0].children.items():
            if np.isnan(mean[upper]):
                self.mean[upper] = self.mean[children].sum()
                self.variance[upper] = self.variance[children].sum()

    def of(self, children: list[int], counts: bool) -> ChildShares:
        mean, variance = self.mean[children], self.variance[children]
        if counts or self.nonnegative:
            mean = np.maximum(mean, 0.0)
        if counts:
            variance = np.maximum(variance - mean, 0.0)
        total = mean.sum()
        return ChildShares(mean / total, variance / total**2) if total else _even(mean.size)


class HistoricalShares:
    """From the bottoms' past actuals, time × bottom. `groups` holds each kept series' bottoms."""

    def __init__(
        self,
        nesting: Nesting,
        past: np.ndarray,
        groups: list[np.ndarray],
        mean_of_ratios: bool,
        nonnegative: bool,
    ) -> None:
        self.nonnegative, weight, filled = nonnegative, np.zeros(past.shape[1]), past.copy()
        for bottoms in groups:
            weight[bottoms], filled[:, bottoms] = _weigh(past[:, bottoms], mean_of_ratios)
        hierarchy = nesting.hierarchy
        self.weight, self.values = hierarchy.aggregate(weight), hierarchy.aggregate(filled)
        self.observed = hierarchy._count_members(~np.isnan(past)) > 0

    def of(self, children: list[int], counts: bool) -> ChildShares:
        weight, values = self.weight[children], self.values[:, children]
        if counts or self.nonnegative:
            weight = np.maximum(weight, 0.0)
        if not weight.sum():
            return _even(weight.size)
        share, total = weight / weight.sum(), values.sum(axis=1)
        seen = self.observed[:, children] & (total != 0)[:, None]
        n = seen.sum(axis=0)
        # The factor allows for the error in the estimated share, and for the fit to these times.
        squares = ((values - total[:, None] * share) ** 2 * seen).sum(axis=0)
        squares *= (n + 1) / np.maximum(n - 1, 1)
        scale = (total**2) @ seen
        if counts:  # take out the multinomial part, total · share · (1 − share)
            squares, scale = squares - share * (1 - share) * (total @ seen), scale - total @ seen
        # Dividing by the sum of the weights takes about `share` of a weight's variance away.
        scale = scale * np.where((share > 0) & (share < 1), 1 - share, 1.0)
        known = (n > 1) & (scale > 0)
        return ChildShares(
            share, np.divide(np.maximum(squares, 0), scale, out=share**2, where=known)
        )


def _weigh(past: np.ndarray, mean_of_ratios: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each bottom's weight in its kept series, and the actuals with their gaps filled.

    A gap is filled with the bottom's mean, scaled as the others were at that time.
    """
    observed = ~np.isnan(past)
    weight = _means(past, observed)
    known, expected = np.where(observed, past, 0.0).sum(axis=1), observed @ weight
    level = np.divide(known, expected, out=np.zeros(known.size), where=expected != 0)
    filled = np.where(observed, past, level[:, None] * weight)
    if mean_of_ratios:
        total = filled.sum(axis=1, keepdims=True)
        weight = _means(filled / np.where(total == 0, 1.0, total), observed & (total != 0))
    return weight, filled


def _means(values: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Over time. A bottom with no value yet counts as the average of the others."""
    n = used.sum(axis=0)
    means = np.where(used, values, 0.0).sum(axis=0) / np.maximum(n, 1)
    return np.where(n > 0, means, means.sum() / max(np.count_nonzero(n), 1))


# ---
# Splitting the draws of a total among its children, by random shares.


_SHARE_CELLS, _FEWEST_SHARES = 2**14, 1000  # totals take their shares from a pool of this size
_LEAST_SHAPE, _MOST_SHAPE = 0.02, 1e24  # past these, a gamma's draws underflow or do not vary
_MOST_RESCALINGS = 200
_CLOSE_ENOUGH = 1e-4  # the relative error in the pool's mean shares


def split(
    key: Key, totals: np.ndarray, shares: ChildShares, counts: bool, nonnegative: bool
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


def _gamma_shares(key: Key, shares: ChildShares, size: int) -> np.ndarray:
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


def _normal_shares(key: Key, shares: ChildShares, size: int) -> np.ndarray:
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
