"""Reading a base dataset of calendar periods, in which each origin is one reconciliation."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from daskrecon.clock.calendar import Calendar
from daskrecon.core.errors import InputError, counted
from daskrecon.datasets.source_layout import SourceLayout
from daskrecon.distributions.family import Cells
from daskrecon.engine.activity import active_cells, has_forecast, on_clock
from daskrecon.engine.block import Block
from daskrecon.engine.dataset import Inputs, Region
from daskrecon.engine.settings import Settings
from daskrecon.hierarchy import Hierarchy
from daskrecon.history import Windows
from daskrecon.periods.actuals import earlier_cycles, step_actuals
from daskrecon.periods.layout import SERIES_NAME, flattened, has_periods
from daskrecon.periods.structure import PeriodHierarchy, Schedule


def open_inputs(
    base: xr.Dataset,
    hierarchy: Hierarchy,
    settings: Settings,
    source: str = "base",
    stored_series: Sequence[str] = (),
    **rest: Any,
) -> Inputs:
    """The `Inputs` that suit this base. `rest` holds the other arguments of that class.

    `stored_series` are those of a store's results, whose order the results must keep.
    """
    if isinstance(base, xr.Dataset) and has_periods(base):
        return PeriodInputs(base, hierarchy, settings, source, stored_series, **rest)
    if settings.periods:
        raise InputError(
            f"{source}: its forecasts are not by period. Make them from tables with the same "
            "`periods`, by read_forecasts or daskrecon prepare."
        )
    return Inputs(base, hierarchy, settings, source, **rest)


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
        source: str,
        stored_series: Sequence[str],
        **rest: Any,
    ) -> None:
        if not isinstance(hierarchy, PeriodHierarchy):
            calendar = _calendar(base, settings, source)
            settings = settings.model_copy(
                update={"periods": calendar.periods, "week_start": calendar.week_start}
            )
            base = flattened(base, hierarchy)
            schedule = Schedule.of(calendar, base["period_time"].sortby("time"))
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
        schedule = self.hierarchy.schedule
        left_out = np.argwhere(schedule.is_forecast & ~schedule.is_active)
        if left_out.size:
            finest = schedule.calendar.finest
            yield (
                f"the forecasts for {counted(len(left_out), 'period')} are left out, such as "
                f"{schedule.describe(*left_out[0])}, since not every {finest} in them is observed "
                f"or forecast from that origin."
            )

    def read(self, region: Region, history: bool = True) -> Block:
        block = super().read(region, history)
        actual, observed = self._step_actuals(self.whole(region), block.given)
        return replace(block, actual=actual, observed=observed)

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


def _calendar(base: xr.Dataset, settings: Settings, source: str) -> Calendar:
    layout = SourceLayout.of(base)
    read = tuple(layout.periods) or settings.periods, layout.week_start or settings.week_start
    if not read[0]:
        raise InputError(f"{source}: its forecasts are by period. Name the periods with `periods`.")
    if settings.periods and (settings.periods, settings.week_start) != read:
        raise InputError(
            f"{source}: its forecasts were read with `periods: [{', '.join(read[0])}]` and "
            f"`week_start: {read[1]}`. Give the same here."
        )
    return Calendar(*read, base["time"].attrs.get("timezone"))
