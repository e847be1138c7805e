"""The coordinates that tie a result of calendar periods to the user's series and dates."""

import numpy as np
import xarray as xr

from daskrecon.periods.layout import ALONE, SERIES_NAME
from daskrecon.periods.structure import PeriodHierarchy
from daskrecon.schema import COORDINATES


def period_coords(hierarchy: PeriodHierarchy, origins: np.ndarray) -> dict[str, xr.Variable]:
    schedule = hierarchy.schedule
    step, name = np.divmod(hierarchy.cells, len(hierarchy.names))
    periods, horizons = zip(*schedule.steps, strict=True)
    described = {
        "period": ("series", np.array(periods, object)[step], "calendar period"),
        "horizon": ("series", np.array(horizons)[step], "number of such periods ahead"),
        SERIES_NAME: ("series", np.array(hierarchy.names, object)[name], "series in the input"),
        "period_step": (
            "period_step",
            np.array(list(map(str, schedule.steps)), object),
            COORDINATES["period_step"],
        ),
        "period_time": (
            ("time", "period_step"),
            schedule.period_time()[schedule.rows(origins)],
            "date of the period, as the forecasts gave it",
        ),
    }
    if hierarchy.names == (ALONE,):  # the user's series are a dimension of their own
        del described[SERIES_NAME]
    return {
        key: xr.Variable(dims, values, {"long_name": meaning})
        for key, (dims, values, meaning) in described.items()
    }
