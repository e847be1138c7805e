"""When each forecast was made: as the base says, or else `horizon` steps before its time."""

import numpy as np
import pandas as pd
import xarray as xr

from daskrecon.clock.steps import Frequency, infer, shift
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
