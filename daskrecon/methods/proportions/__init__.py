"""Top-down and middle-out by shares (Gross and Sohl 1990; Athanasopoulos, Ahmed and Hyndman 2009).

One level keeps its base forecasts. Below it, child = parent × a random share, whose mean comes
from the base forecasts or from past actuals. Above it, each upper is the sum of the kept series.
"""

from typing import Literal

import numpy as np
from pydantic import Field

from daskrecon.distributions.forecasts import MISSING, fill_draws, is_count, pick
from daskrecon.distributions.random import Key, child_key
from daskrecon.errors import InputError, listing
from daskrecon.hierarchy.nesting import Nesting
from daskrecon.methods.joint_sample import sample_size
from daskrecon.methods.method import Method, WarmUp
from daskrecon.methods.proportions.shares import ForecastShares, HistoricalShares
from daskrecon.methods.proportions.splitting import split
from daskrecon.methods.protocol import Batch, MethodContext
from daskrecon.options import Whole
from daskrecon.scores.energy import finish_tally, start_tally, tally_series
from daskrecon.scores.marginals import MEAN, VARIANCE, record_forecast, record_sample
from daskrecon.scores.record import N_RESIDUALS, Record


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

    @property
    def takes_bare_points(self) -> bool:
        return True

    @property
    def uses_past_actuals(self) -> bool:
        return self.shares != "forecast"

    @property
    def draws_kept_counts(self) -> bool:
        return True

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
                assert batch.past_actuals is not None
                past = batch.past_actuals(row)[:, nesting.n_uppers :]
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
        self.forecasts, self.nonnegative = batch.floored.forecasts, batch.nonnegative
        self.row, self.key, self.kept, self.shares, self.out = row, key, kept, shares, record
        self.forest, self.summary = batch.nesting.forests[0], record.marginals.summary[row]
        joint = record.joint
        self.tally = start_tally(joint, row, 0, joint.n_draws) if joint.wanted[row] else None
        self.size = max(sample_size(batch.samples, batch.nesting.n_series), joint.n_draws)

    def record(self) -> None:
        for root in self.forest.roots:
            self._sum(root)
        if self.tally is not None:
            finish_tally(self.out.joint, self.tally)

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
        self._tally(series, totals)
        return totals, counts

    def _keep(self, series: int) -> tuple[np.ndarray, bool]:
        forecast, draws = pick(self.forecasts, self.row, series), np.empty(self.size)
        fill_draws(forecast, child_key(self.key, 2 * series), draws)
        record_forecast(self.out.marginals, self.row, series, forecast)
        counts = bool(is_count(self.forecasts.kind[self.row, series]))
        self._share_out(series, draws, counts)
        return draws, counts

    def _share_out(self, parent: int, totals: np.ndarray, counts: bool) -> None:
        self._tally(parent, totals)
        if not (children := self.forest.children.get(parent)):
            return
        shares, key = self.shares.of(children, counts), child_key(self.key, 2 * parent + 1)
        parts = split(key, totals, shares, counts, self.nonnegative)
        for child, share, draws in zip(children, shares.mean, parts, strict=True):
            record_sample(self.out.marginals, self.row, child, draws, counts)
            self.summary[child, MEAN] = share * self.summary[parent, MEAN]
            self._share_out(child, draws, counts)

    def _tally(self, series: int, draws: np.ndarray) -> None:
        if self.tally is not None:
            tally_series(self.tally, series, draws[: self.tally.to_actual.size])
