"""When each forecast was made: as the base says, or else `horizon` steps before its time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskrecon.clock.steps import Frequency, infer, shift
from daskrecon.datasets.regions import RegionArray
from daskrecon.datasets.schema import extra_dims
from daskrecon.datasets.source_layout import SourceLayout
from daskrecon.distributions.families import FAMILIES

# Every forecast has a value in one of these variables.
FORECAST_LEADS = sorted(
    {"pmf_probability", *(f.entries or f.scalars[0] for f in FAMILIES.values())}
)
_TIMES_TO_INFER = 16
_CELLS_AT_ONCE = 2**20


def horizon_is_steps(base: xr.Dataset) -> bool:
    horizon = base.coords.get("horizon", np.array(1))
    return horizon.dtype.kind in "iu" and bool((horizon >= 1).all())


def forecast_step(base: xr.Dataset) -> Frequency | None:
    """The step that horizons count: the `frequency`, or else that of the first forecasts.

    The time axis does not say, since it also has the actuals' times, which may be finer.
    """
    time, stated = base["time"], SourceLayout.of(base).frequency
    dated = time.dtype.kind == "M"
    if stated and isinstance(stated, str) == dated:
        return stated
    ticks = time.values[forecast_times(base, _TIMES_TO_INFER)][:_TIMES_TO_INFER].astype(np.int64)
    return infer(ticks, dated, time.attrs.get("timezone"))


def forecast_times(base: xr.Dataset, enough: float = np.inf) -> np.ndarray:
    """Whether each time has a forecast. It looks no further once it has found `enough`."""
    leads = [base.variables[name] for name in FORECAST_LEADS if name in base.variables]
    forecast = np.zeros(base.sizes["time"], bool)
    size = max(_CELLS_AT_ONCE * forecast.size // max(sum(lead.size for lead in leads), 1), 1)
    for start in range(0, forecast.size, size):
        times = slice(start, start + size)
        for lead in leads:
            part = lead.isel(time=times, missing_dims="ignore").compute(scheduler="synchronous")
            forecast[times] |= part.notnull().any(set(lead.dims) - {"time"}).values
        if forecast.sum() >= enough:
            break
    return forecast


def steps_back(base: xr.Dataset, step: Frequency) -> xr.Variable:
    """Each time less its horizon, or less one step if there are no horizons."""
    time, horizon = base["time"], base.variables.get("horizon", xr.Variable((), 1))
    times, steps = time.values.reshape(-1, *[1] * horizon.ndim), horizon.values
    origins = shift(times, -steps, step, time.attrs.get("timezone"))
    return xr.Variable(("time", *horizon.dims), origins)


def origins_of(base: xr.Dataset) -> xr.Variable | None:
    """The origins over time and some extra dimensions. None if nothing says what they are."""
    given = base.variables["origin"].compute() if "origin" in base.variables else None
    if not horizon_is_steps(base) or (given is not None and not pd.isna(given.values).any()):
        return given
    step = forecast_step(base)
    if step is None or SourceLayout.of(base).irregular:
        return given
    counted = steps_back(base, step)
    return counted if given is None else given.where(given.notnull(), counted)


def origin_coordinate(base: xr.Dataset, forecast: np.ndarray | None = None) -> xr.Variable | None:
    """The results' coordinate `origin`, lazily. None if the base has no origins and no horizons.

    It is null where no series has a forecast. `forecast` says where one has, if that is known.
    """
    counts = "horizon" in base.coords and base["horizon"].dtype.kind in "iu"
    step = forecast_step(base) if counts and not SourceLayout.of(base).irregular else None
    if step is None and "origin" not in base and "period_time" not in base:
        return None
    origins = _Origins(base, step, forecast)
    variable = origins.variable(origins.dims)
    variable.attrs = {**base["time"].attrs, "long_name": "time at which the forecast was made"}
    variable.attrs |= {} if step is None else {"horizon_step": step}
    return variable


class _Origins(RegionArray):
    def __init__(
        self, base: xr.Dataset, step: Frequency | None, forecast: np.ndarray | None
    ) -> None:
        self.dims, self.step, self.forecast = ("time", *extra_dims(base)), step, forecast
        self.shape = tuple(base.sizes[dim] for dim in self.dims)
        self.dtype = np.dtype("M8[ns]" if base["time"].dtype.kind == "M" else float)
        self.by_period = "period_time" in base
        used = ["origin", *(FORECAST_LEADS if forecast is None else ())]
        labels = {name: base.variables[name] for name in ("time", "horizon") if name in base.coords}
        self.base = xr.Dataset(
            {name: base.variables[name] for name in used if name in base}, labels
        )

    def read(self, key: Sequence[Any]) -> np.ndarray:
        picks = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        at = dict(zip(self.dims, map(np.atleast_1d, picks), strict=True))
        sizes = {dim: pick.size for dim, pick in at.items()}
        part = self.base.isel(at, missing_dims="ignore").compute(scheduler="synchronous")
        forecast = np.zeros(tuple(sizes.values()), bool)
        if self.forecast is not None:
            forecast = self.forecast[np.ix_(*at.values())]
        for lead in (part.variables[name] for name in FORECAST_LEADS if name in part):
            forecast |= lead.notnull().any(set(lead.dims) - set(sizes)).set_dims(sizes).values
        origins = np.full(forecast.shape, None, self.dtype)
        if (given := part.variables.get("time" if self.by_period else "origin")) is not None:
            origins[forecast] = given.to_base_variable().set_dims(sizes).values[forecast]
        if self.step is not None and (lacking := forecast & pd.isna(origins)).any():
            origins[lacking] = steps_back(part, self.step).set_dims(sizes).values[lacking]
        return origins.reshape([pick.size for pick in picks if pick.ndim])
