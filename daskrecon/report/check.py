"""The command `check`: whether the forecasts of one origin are fit to ship.

It reads that origin and a fixed number of times before it, however long the history is.
"""

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from daskrecon.clock.zones import time_labels, time_span
from daskrecon.core.errors import InputError, counted
from daskrecon.core.flags import Status
from daskrecon.datasets.summaries import ratio
from daskrecon.hierarchy.structure import Structure
from daskrecon.report import MAX_COVERAGE_DROP, MAX_GAP
from daskrecon.report.output import say
from daskrecon.report.results import COMBINED, LATEST, ResultView
from daskrecon.report.selected_forecast import observed_part, series_names
from daskrecon.report.statistics import main_coverage
from daskrecon.report.wording import joined, nominal, number, percent, printable

_HISTORY = 64  # times before the origin
_EARLIER_ORIGINS = 5  # which show what an origin should have
_RECENT = 7  # scored times, whose coverage is compared with that of the earlier ones
_DEVIATIONS = 4  # a smaller fall in coverage is put down to chance
_WORST_COVERED = 5
_ROUNDING = 1e-6
_MISSING, _NOTE = Status.missing_forecast, "note"


@dataclass
class Fault:
    reason: str  # a status other than ok, or `gap` or `coverage`
    model: object | None
    series: list[str]
    message: str


@dataclass
class Health:
    origin: Any  # one time, as the results store it
    label: str
    faults: list[Fault] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # they stop nothing
    reconciliations: int = 0
    largest_gap: float = 0.0

    @property
    def headline(self) -> str:
        return f"Origin {self.label} is {'not ' * bool(self.faults)}fit to ship."

    @property
    def scope(self) -> str:
        checked = counted(self.reconciliations, "reconciliation")
        return f"Checked {checked}. The largest gap is {self.largest_gap:,.1f} standard deviations."


def check_origin(
    results: ResultView,
    typed: str = LATEST,
    max_gap: float = MAX_GAP,
    max_coverage_drop: float = MAX_COVERAGE_DROP,
) -> Health:
    if math.isnan(max_gap + max_coverage_drop):
        raise InputError("--max-gap and --max-coverage-drop must be numbers.")
    if "series" in results.narrowed:
        raise InputError(
            "--where: a check needs every series, to compare the sums with their parts."
        )
    origins = results.origins_named(typed)
    if origins.size > 1:
        raise InputError(f"--origin: {typed} covers {time_span(origins, 'origin')}. Give one.")
    origin = origins.values[0]
    health = Health(origin, time_labels(origins)[0])
    if notice := results.incomplete_notice:
        health.faults.append(Fault(Status.pending.name, None, [], notice))
    start = int(results.dataset["time"].values.searchsorted(origin)) - _HISTORY
    models = dict(results.since(start).of_each_model())
    for model, own in models.items():
        of_model = f"model {printable(model)}, " * (len(models) > 1)
        # The other members fill in for one that is absent or off, but its wild forecast gets in.
        is_member = COMBINED in models and model != COMBINED
        for reason, message, series, *_ in _Run(own, health).findings(max_gap, max_coverage_drop):
            if reason == _NOTE or (is_member and reason != "gap"):
                health.notes.append(of_model + message)
            else:
                health.faults.append(Fault(reason, model, list(series), of_model + message))
    return health


def print_health(health: Health, form: str) -> None:
    if form == "json":
        answer = {
            "origin": health.label,
            "fit": not health.faults,
            "reasons": [vars(fault) for fault in health.faults],
            "notes": health.notes,
            "largest_gap": health.largest_gap,
        }
        print(json.dumps(answer, indent=2))
        return
    say(f"{health.headline} {health.scope}", bold=True)
    for fault in health.faults:
        say(f"{fault.reason}: {fault.message}", bullet=True)
    for note in health.notes:
        say(f"note: {note}", bullet=True)


class _Finding(NamedTuple):
    reason: str
    message: str
    series: Sequence[str] = ()
    label: str = ""  # of the method, if it is about one
    size: float = 0  # of several findings of one kind, the largest is worded


class _Cell(NamedTuple):
    """One reconciliation."""

    place: str
    names: np.ndarray
    structure: Structure
    means: np.ndarray  # reconciler × series
    statuses: np.ndarray
    sigma: np.ndarray  # of the base forecasts
    is_count: np.ndarray
    observed: np.ndarray  # the part of a calendar period that is past


class _Run:
    """All that one model forecast from one origin."""

    def __init__(self, results: ResultView, health: Health) -> None:
        self.results, self.dataset, self.health = results, results.dataset, health
        self.origin, self.origins = health.origin, results.origins_or_times()
        before = np.unique(self.origins[self.origins < self.origin])
        self.earlier = before[::-1][:_EARLIER_ORIGINS]  # the latest first

    def findings(self, max_gap: float, max_coverage_drop: float) -> Iterator[_Finding]:
        yield from self._absent_cells()
        found: dict[tuple[str, str], list[_Finding]] = {}
        for at, cell in self._cells():
            self.health.reconciliations += 1
            for one in (*self._missing(at, cell), *self._flags(cell), *self._gaps(cell, max_gap)):
                found.setdefault((one.reason, one.label), []).append(one)
        for alike in found.values():
            worst, *rest = alike = sorted(alike, key=lambda one: -one.size)
            series = list(dict.fromkeys(name for one in alike for name in one.series))
            more = f" The same holds in {counted(len(rest), 'more reconciliation')}." * bool(rest)
            yield _Finding(worst.reason, worst.message + more, series)
        yield from self._coverage(max_coverage_drop)

    def _absent_cells(self) -> Iterator[_Finding]:
        """The horizons and other labels with no forecast at all, which earlier origins had."""
        own = self.origins == self.origin
        had = [(self.origins == origin).any(axis=0) for origin in self.earlier]
        absent = _is_usual(had) & ~own.any(axis=0)
        if "horizon" in self.results.extra and self._ends_a_backtest(own):
            horizons = np.indices(absent.shape)[self.results.extra.index("horizon")]
            absent &= horizons <= horizons[own.any(axis=0)].max()
        if absent.any():
            places = [
                self.results.labels_at(self.dataset, at) for at in np.argwhere(absent).tolist()
            ]
            where = f" for {joined(places)}" if own.any() else ""
            yield _Finding(_MISSING.name, f"no series has a forecast{where}.")

    def _ends_a_backtest(self, own: np.ndarray) -> bool:
        """Whether the origin reaches the last time, which is observed. Later ones were cut off."""
        last = np.nonzero(~pd.isna(self.origins))[0].max(initial=0)
        return own[last].any() and bool(self.dataset["actual"][last].notnull().any())

    def _regions(self, origin: Any, names: list[str]) -> Iterator[tuple[np.ndarray, xr.Dataset]]:
        """For each time of an origin: its positions along the extra dimensions, and the values of
        the smallest region that holds them."""
        own = self.origins == origin
        for time in np.unique(np.nonzero(own)[0]):
            cells = np.argwhere(own[time])
            ends = zip(self.results.extra, cells.min(axis=0), cells.max(axis=0) + 1, strict=True)
            region = {dim: slice(first, stop) for dim, first, stop in ends}
            yield cells, self.dataset[names].isel({"time": time, **region}).compute()

    def _cells(self) -> Iterator[tuple[tuple[int, ...], _Cell]]:
        results = self.results
        read = ["forecast_mean", "status", "forecast_variance", "forecast_quantile"]
        for cells, values in self._regions(self.origin, read):
            means, statuses, variances, quantiles = (values[name].values for name in read)
            names = np.array(series_names(results, values), object)
            (when,), observed = time_labels(values["time"]), np.zeros(means.shape[1:])
            if results.by_period:
                observed = observed_part(results.store, values).reshape(observed.shape)
            is_count = (quantiles[0] % 1 == 0).all(axis=-1) & (variances[0] > 0)
            sigma = np.sqrt(variances[0])
            if (points := ~np.isnan(means[0]) & ~(sigma > 0)).any():
                sigma = np.where(points, self._typical_errors, sigma)
            hierarchy = results.unfiltered.hierarchy
            for _, structure in hierarchy._structures(values["time"].values[None]):
                for position, at in zip(cells, map(tuple, cells - cells.min(axis=0)), strict=True):
                    place = ", ".join(filter(None, [when, results.labels_at(values, at)]))
                    own = means[:, *at], statuses[:, *at], sigma[at], is_count[at], observed[at]
                    yield tuple(position), _Cell(place, names, structure, *own)

    def _missing(self, at: tuple[int, ...], cell: _Cell) -> Iterator[_Finding]:
        lacking, flagged = np.isnan(cell.means[0]), (cell.statuses == _MISSING).any()
        # A series with a reconciled forecast is active, so its own should be there as usual.
        missing = lacking & ~np.isnan(cell.means).all(axis=0)
        if missing.any():
            missing &= self._usual_series[at]
        if flagged:
            bottoms = cell.structure.series[len(cell.structure.hierarchy.uppers) :]
            missing[bottoms] = lacking[bottoms]
        if flagged or missing.any():
            series = cell.names[missing].tolist()
            message = f"{cell.place}: no forecast for {_listed(series) or 'some series'}."
            yield _Finding(_MISSING.name, message, series, size=len(series))

    def _flags(self, cell: _Cell) -> Iterator[_Finding]:
        for label, status in zip(self.results.methods, map(Status, cell.statuses[1:]), strict=True):
            if status not in (Status.ok, _MISSING):
                meaning = self.results.flag_meaning(status.name, [label])
                yield _Finding(
                    status.name, f"{cell.place}, {printable(label)}: {meaning}.", (), label
                )

    def _gaps(self, cell: _Cell, max_gap: float) -> Iterator[_Finding]:
        """|an upper's mean − its bottoms' sum| ÷ the smaller of its σ and the sum of theirs."""
        fixed, series = cell.structure
        n, mean, sigma = len(fixed.uppers), cell.means[0, series], cell.sigma[series]
        names, parts = cell.names[series], mean[n:]
        if self.results.store.config.get("absent") == "inactive":
            parts = np.nan_to_num(parts)
        sums = (fixed.aggregate(parts) + cell.observed[series])[:n]
        widths = np.array([sigma, fixed._sum_magnitudes(np.fmax(sigma[n:], 0))])[:, :n]
        scale = np.fmin(*np.where(widths > 0, widths, np.nan))
        # A count that is almost surely 0 has next to no spread, yet one unit more is no fault.
        scale = np.where(cell.is_count[series[:n]], np.fmax(scale, 1), scale)
        apart = np.abs(mean[:n] - sums)
        if (unknown := np.isnan(scale) & (apart > _ROUNDING * np.abs(sums))).any():
            why = "was not checked, as the forecasts have no spread and no past errors"
            yield _Finding(_NOTE, f"{cell.place}: the gap of {_listed(names[:n][unknown])} {why}.")
        gaps = np.nan_to_num(apart / scale)
        self.health.largest_gap = max(self.health.largest_gap, float(gaps.max(initial=0)))
        if not (gaps > max_gap).any():
            return
        worst, *others = wide = np.argsort(-gaps, kind="stable")[: (gaps > max_gap).sum()]
        message = (
            f"{cell.place}: {printable(names[worst])} is forecast at {number(mean[worst])}, but "
            f"its bottoms sum to {number(sums[worst])}. That is {gaps[worst]:,.1f} standard "
            f"deviations, above --max-gap {max_gap:g}."
        )
        terms = np.abs(fixed.matrix[[worst]].toarray()[0] * np.nan_to_num(parts))
        if abs(sums[worst]) > abs(mean[worst]) and terms.max() > apart[worst] / 2:
            wide = np.append(wide, culprit := n + terms.argmax())
            message += f" {printable(names[culprit])} alone is at {number(mean[culprit])}."
        message += f" Also too far apart: {_listed(names[others])}." if others else ""
        yield _Finding("gap", message, names[wide].tolist(), size=gaps[worst])

    @cached_property
    def _usual_series(self) -> np.ndarray:
        """Whether earlier origins had a base forecast, over the extra dimensions and series."""
        had = np.zeros((self.earlier.size, *self.dataset["forecast_mean"].shape[2:]), bool)
        for own, origin in zip(had, self.earlier, strict=True):
            for cells, values in self._regions(origin, ["forecast_mean"]):
                known = values["forecast_mean"][0].notnull().values
                own[*cells.T] |= known[*(cells - cells.min(axis=0)).T]
        return _is_usual(had)

    @cached_property
    def _typical_errors(self) -> np.ndarray:
        """Each series' root mean squared error, up to the origin. It is a point forecast's σ."""
        total, n = self._known_sums(self.dataset[["squared_error"]].isel(reconciler=[0]))
        return np.sqrt(ratio(total.sum(axis=(0, 1)), n.sum(axis=(0, 1))))

    def _known_sums(self, scores: xr.Dataset) -> np.ndarray:
        """A measure's total and count up to the origin, each as reconciler × time × series."""
        stop = self.dataset["time"].values.searchsorted(self.origin, side="right")
        known = replace(self.results, dataset=self.dataset.isel(time=slice(stop)))
        sums = np.zeros((2, scores.sizes["reconciler"], stop, scores.sizes["series"]))
        dims = ["time", *known.extra]
        for region, block in known.pieces(scores.isel(time=slice(stop)), dims) if stop else ():
            (values,) = (array.variable for array in block.values())
            sums[:, :, region["time"]] += [values.sum(known.extra), values.count(known.extra)]
        return sums

    def _coverage(self, max_drop: float) -> Iterator[_Finding]:
        """Compares the last few scored times with the same number of times in a row before them.

        Series and horizons err together, so chance is measured by how much such runs varied.
        """
        claim = main_coverage(self.dataset["coverage"].values)
        labels = self.results.methods or ["base"]
        covered = self.dataset[["covered"]].sel(coverage=claim, reconciler=labels)
        for label, held, n in zip(labels, *self._known_sums(covered), strict=True):
            held, n = held[n.any(axis=1)], n[n.any(axis=1)]
            if len(n) < 2 * _RECENT:
                continue
            runs = [np.convolve(part.sum(axis=1), np.ones(_RECENT), "valid") for part in (held, n)]
            rates = runs[0] / runs[1]
            recent, earlier = rates[-1], rates[:-_RECENT]
            usual = float(np.median(earlier))  # which a fall that has lasted a while does not move
            spread = 1.4826 * float(np.median(np.abs(earlier - usual)))
            independent = math.sqrt(max(usual * (1 - usual), claim * (1 - claim)) / runs[1][-1])
            if usual - recent > max(max_drop, _DEVIATIONS * max(spread, independent)):
                shares = ratio(held[-_RECENT:].sum(axis=0), n[-_RECENT:].sum(axis=0))
                worst = np.argsort(shares, kind="stable")[:_WORST_COVERED]
                names = self.results.series_labels.get("series")
                series = [] if names is None else [*names[worst[shares[worst] < usual]].unique()]
                message = (
                    f"{printable(label)}: its {nominal(claim)} intervals held {percent(recent)} of "
                    f"the actuals at the last {_RECENT} scored times, against {percent(usual)} "
                    f"before. Worst: {_listed(series) or 'all series'}."
                )
                yield _Finding("coverage", message, series)


def _is_usual(had: Any) -> np.ndarray:
    """Whether the previous origin had something, or most of the earlier ones did."""
    had = np.asarray(had, bool)
    return had[:1].any(axis=0) | (2 * had.sum(axis=0) > len(had))


def _listed(series: Iterable[str]) -> str:
    return joined([printable(name) for name in series], 6)
