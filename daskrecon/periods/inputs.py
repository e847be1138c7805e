"""The way in: a base of calendar periods, shown to the engine as one whose hierarchy has dates."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from daskrecon.clock.calendar import Calendar, Step
from daskrecon.core.errors import InputError, counted
from daskrecon.datasets.source_layout import SourceLayout, calendar_of, has_periods, with_calendar
from daskrecon.distributions.family import Cells
from daskrecon.engine.activity import active_cells, has_forecast, on_clock
from daskrecon.engine.block import Block
from daskrecon.engine.dataset import Inputs, Region
from daskrecon.engine.settings import Settings
from daskrecon.hierarchy import Hierarchy
from daskrecon.history import Windows
from daskrecon.periods.actuals import earlier_cycles, naive_differences, step_actuals
from daskrecon.periods.changes import origin_digests
from daskrecon.periods.layout import ALONE, SERIES_NAME, flattened, split_name, without_empty_steps
from daskrecon.periods.structure import PeriodHierarchy, Schedule


class PeriodInputs(Inputs):
    """Inputs by calendar period.

    The hierarchy has a series for each of the user's series at each step, such as the second
    quarter ahead. The actuals of the finest period are summed to those steps as they are read.
    """

    hierarchy: PeriodHierarchy
    sorted: PeriodHierarchy

    def __init__(
        self,
        base: xr.Dataset,
        hierarchy: Hierarchy,
        settings: Settings,
        source: str = "base",
        stored_series: Sequence[str] = (),
        **rest: Any,
    ) -> None:
        """`stored_series` are those of a store's results, whose order the results must keep."""
        if not isinstance(hierarchy, PeriodHierarchy):
            base = _with_named_calendar(base, settings, source)
            calendar = calendar_of(base)
            if not settings.periods:
                keys = "periods", "week_start", "year_start"
                settings = settings.model_copy(update={k: getattr(calendar, k) for k in keys})
            if (flat := flattened(base, hierarchy)) is not base and settings.absent == "inactive":
                flat = without_empty_steps(flat, hierarchy, inactive=True)
            base, stored = flat, {split_name(name)[1] for name in stored_series}
            schedule = Schedule.of(
                calendar, base["period_time"].sortby("time"), {*map(Step.parse, stored)}
            )
            hierarchy = PeriodHierarchy(on_clock(hierarchy, base["time"]), schedule)
            hierarchy = hierarchy.after(stored_series) if len(stored_series) else hierarchy
        super().__init__(base, hierarchy, settings, source, **rest)
        # The user's series may be an extra dimension, even before their first actual arrives.
        given_with = self.base["period_actual"].dims if self.has_actuals else ()
        kept = {*self.actual_dims, *given_with, SERIES_NAME}
        self.actual_dims = ("time", *(dim for dim in self.extra if dim in kept), "series")

    @property
    def given_hierarchy(self) -> Hierarchy:
        return self.hierarchy.across

    @property
    def has_actuals(self) -> bool:
        return "period_actual" in self.base

    def warnings(self) -> Iterator[str]:
        if left_out := _left_out(self.hierarchy.schedule):
            yield left_out

    def check_some_sum(self) -> None:
        schedule = self.hierarchy.schedule
        summed = ~schedule.is_finest | (self.hierarchy.names != (ALONE,))
        if not schedule.is_active[:, summed].any():
            finest = schedule.calendar.finest
            why = _left_out(schedule) or f"the forecasts by {finest} fill no longer period."
            raise InputError(f"{self.source}: no sum is left to reconcile: {why}")

    def read(self, region: Region, history: bool = True) -> Block:
        block = super().read(region, history)
        if self.settings.absent == "inactive" and SERIES_NAME not in self.sizes:
            self._check_not_squeezed(block)
        actual, observed = self._step_actuals(self.whole(region), block.given)
        return replace(block, actual=actual, observed=observed)

    def time_digests(self, forecasts: bool) -> np.ndarray:
        return origin_digests(self.given_base, self.hierarchy, self._uses_past_actuals, forecasts)

    def naive_errors(self, first: xr.Variable, season: int) -> xr.Dataset:
        """The scales of MASE and RMSSE: each period's own, from before a series' first origin.

        `first` is that origin's position for each step, over some extra dimensions and `series`.
        """
        hierarchy, n_names = self.hierarchy, len(self.hierarchy.names)
        region = {dim: slice(0, first.sizes.get(dim, 1)) for dim in self.extra}
        by_step = first.values.reshape(-1, len(hierarchy.series))[:, hierarchy.place]
        by_name = by_step.reshape(len(by_step), -1, n_names).min(axis=1)
        means = np.full((2, len(by_name), len(hierarchy.schedule.steps), n_names), np.nan)
        last, inactive = (
            int(by_name[by_name < np.inf].max(initial=0)),
            self.settings.absent == "inactive",
        )
        found = naive_differences(self.base, hierarchy, region, last, season, inactive)
        for period, errors, over in found if self.has_actuals else ():
            usable = (over[:, None, None] <= by_name) & ~np.isnan(errors)
            n = np.where(usable.any(axis=0), usable.sum(axis=0), np.nan)
            own = [step.period == period for step in hierarchy.schedule.steps]
            for mean, losses in zip(means, (np.abs(errors), errors**2), strict=True):
                mean[:, own] = (losses.sum(axis=0, where=usable) / n)[:, None]
        absolute, squared = means.reshape(2, len(by_name), -1)[..., hierarchy.cells]
        named = {"absolute_error": absolute, "squared_error": squared}
        return xr.Dataset({k: (first.dims, v.reshape(first.shape)) for k, v in named.items()})

    def _check_not_squeezed(self, block: Block) -> None:
        """One model may stop sooner than the others, and then its sums lack some of their terms."""
        hierarchy, schedule = self.sorted, self.sorted.schedule
        forecast = has_forecast(block.given, block.actual.shape)[:, hierarchy.place]
        forecast = forecast.reshape(len(forecast), len(schedule.steps), -1)
        by_bottom = (forecast & hierarchy.is_bottom).any(axis=2)
        rows = schedule.rows(block.labels["time"]).repeat(block.n_rows // block.shape[0])
        empty = schedule.is_active[rows] & schedule.is_finest & ~by_bottom
        for at, step in np.argwhere(empty & by_bottom.any(axis=1, keepdims=True)):
            first, stop = schedule.first[rows[at]], schedule.stop[rows[at]]
            over = (first <= first[step]) & (first[step] < stop) & ~schedule.is_finest
            for coarser in np.flatnonzero(over & forecast[at].any(axis=1)):
                raise InputError(
                    f"{self.source}: {block.place(at)}: {schedule.steps[coarser]} has a forecast, "
                    f"but no bottom has one for {schedule.describe(rows[at], step)}, which is part "
                    "of it. Add those, or leave the longer period's forecast out."
                )

    def _actuals(self, region: Region, given: dict[str, Cells]) -> np.ndarray:
        return self._step_actuals(region, given)[0]

    def _step_actuals(
        self, region: Region, given: dict[str, Cells]
    ) -> tuple[np.ndarray, np.ndarray]:
        forecast = has_forecast(given, (self._n_rows(region), len(self._names)))
        inactive = self.settings.absent == "inactive"
        return step_actuals(self.base, self.sorted, region, forecast, inactive)

    def _cells(self, region: Region) -> dict[str, Cells]:
        schedule, n_names = self.sorted.schedule, len(self.sorted.names)
        by_step = schedule.is_active[schedule.rows(self.base["time"].values[region["time"]])]
        each = self._n_rows(region) // len(by_step)
        active = by_step[:, self.sorted.cells // n_names].repeat(each, axis=0)
        return active_cells(super()._cells(region), active)

    def _past_actuals(self, region: Region) -> Windows:
        cycles = earlier_cycles(self.base, self.sorted, region)
        n_rows, n_cycles, _ = cycles.shape
        return Windows.up_to(cycles, np.arange(n_rows), np.full(n_rows, n_cycles))

    def known_times(self, region: Region) -> np.ndarray:
        """An earlier origin's errors count once all of its periods have been observed."""
        schedule = self.sorted.schedule
        over = schedule.origins_over()[schedule.rows(self.base["time"].values)]
        return self._load(xr.Variable("time", over), region)


def _with_named_calendar(base: xr.Dataset, settings: Settings, source: str) -> xr.Dataset:
    """A base that was not read from tables may leave its calendar to the settings."""
    if not has_periods(base):
        raise InputError(
            f"{source}: its forecasts are not by period. Make them from tables with the same "
            "`periods`, by read_forecasts or daskrecon prepare."
        )
    if SourceLayout.of(base).periods:
        if settings.periods and not calendar_of(base).is_named_by(settings):
            keys = calendar_of(base).keys
            raise InputError(f"{source}: its forecasts were read with {keys}. Give the same here.")
        return base
    if not settings.periods:
        raise InputError(f"{source}: its forecasts are by period. Name the periods with `periods`.")
    return with_calendar(
        base, Calendar(settings.periods, settings.week_start, year_start=settings.year_start)
    )


def _left_out(schedule: Schedule) -> str | None:
    left_out, calendar = np.argwhere(schedule.is_forecast & ~schedule.is_active), schedule.calendar
    if not left_out.size:
        return None
    # Forecasts that only stop too soon are usual. Those with holes hint at closed days.
    given = schedule.is_forecast[left_out[0, 0], schedule.is_finest]
    horizons = schedule.first[left_out[0, 0], schedule.is_finest][given]
    hint = ""
    if calendar.finest in ("hour", "day") and horizons.size < horizons.max(initial=0):
        hint = " Set `frequency: B` if weekends do not count, or give a `calendar` of open days."
    return (
        f"the forecasts for {counted(len(left_out), 'period')} are left out, such as "
        f"{schedule.describe(*left_out[0])}, since not every {calendar.finest} in them is observed "
        f"or forecast from that origin.{hint}"
    )
