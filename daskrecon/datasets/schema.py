"""Every variable of a base store and of a result, declared once."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
import xarray as xr

from daskrecon.core.flags import Effect, Status
from daskrecon.distributions.families import PARAMETERS
from daskrecon.scores.measures import MEASURES

FORMAT_VERSION = 2
EXTRA = "..."  # stands for the user's extra dimensions, such as horizon or store


@dataclass(frozen=True)
class Variable:
    name: str
    dims: tuple[str, ...]
    long_name: str
    flags: type[IntEnum] | None = None

    @property
    def dtype(self) -> np.dtype:
        return np.dtype("int8" if self.flags else "float64")

    @property
    def fill_value(self) -> float:
        """What unfinished or unknown work reads as."""
        return 0 if self.flags else np.nan

    @property
    def attrs(self) -> dict[str, Any]:
        attrs: dict[str, Any] = {"long_name": self.long_name}
        if self.flags:
            attrs["flag_values"] = [flag.value for flag in self.flags]
            attrs["flag_meanings"] = " ".join(flag.name for flag in self.flags)
        return attrs

    def blank(self, dims: tuple[str, ...], sizes: Mapping[Any, int]) -> xr.Variable:
        """With nothing known, in no memory."""
        blank = np.array(self.fill_value, self.dtype)
        return xr.Variable(dims, np.broadcast_to(blank, [sizes[dim] for dim in dims]), self.attrs)

    def dims_with(self, extra: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(d for dim in self.dims for d in (extra if dim == EXTRA else (dim,)))


def _by_name(*variables: Variable) -> dict[str, Variable]:
    return {variable.name: variable for variable in variables}


_FORECAST = ("time", EXTRA, "series")

# A base variable may lack time, series or any extra dimension, and then broadcasts over it.
BASE_VARIABLES = _by_name(
    *(Variable(one.name, _FORECAST, one.meaning) for one in PARAMETERS.values()),
    Variable("probability", (*_FORECAST, "count"), "probability of each count"),
    # Ragged pmfs: the coordinates pmf_series and pmf_count label each entry.
    Variable("pmf_probability", ("time", EXTRA, "pmf_entry"), "probability of each entry"),
    Variable("sample_value", (*_FORECAST, "sample"), "draws from the base forecast"),
    Variable("quantile_value", (*_FORECAST, "quantile_level"), "quantiles of the base forecast"),
    Variable("quantile_mean", _FORECAST, "mean of a base forecast that is given as quantiles"),
    Variable("actual", _FORECAST, "observed value"),
    Variable("origin", ("time", EXTRA), "last time observed when the forecast was made"),
    Variable("residual", ("residual_time", EXTRA, "series"), "actual minus fitted value"),
    Variable("covariance", (*_FORECAST, "other_series"), "covariance of the base forecasts"),
    # With `periods`, `time` holds the origins, and actuals keep their own dates and series.
    Variable("period_time", ("time", "period_step"), "date that the forecasts gave the period"),
    Variable("period_actual", ("actual_time", EXTRA, "actual_series"), "observed value"),
)

_RECONCILIATION = ("reconciler", "time", EXTRA)
_SERIES = (*_RECONCILIATION, "series")

_MEASURES = [Variable(m.name, (*_RECONCILIATION, *m.dims), m.long_name) for m in MEASURES.values()]
SCORES = _by_name(*(variable for variable in _MEASURES if MEASURES[variable.name].score))

RESULT_VARIABLES = _by_name(
    Variable("forecast_mean", _SERIES, "mean of the forecast"),
    Variable("forecast_variance", _SERIES, "variance of the forecast"),
    Variable("forecast_quantile", (*_SERIES, "quantile_level"), "quantile of the forecast"),
    # Of the extra dimensions, `actual` has only those that it was given with.
    BASE_VARIABLES["actual"],
    *SCORES.values(),
    *(
        Variable(f"{score.name}_skill", score.dims, f"skill against base: {score.long_name}")
        for score in SCORES.values()
    ),
    *(variable for variable in _MEASURES if variable.name not in SCORES),
    Variable("log_coherence", _RECONCILIATION, "log probability (or density) of coherence"),
    Variable("ess", _RECONCILIATION, "smallest effective sample size of any step or series"),
    Variable("dropped_mass", _RECONCILIATION, "probability of totals the bottoms cannot reach"),
    Variable("n_residuals", _RECONCILIATION, "number of past times that the method learnt from"),
    Variable("effect", _SERIES, "how reconciliation moved an upper's mean", Effect),
    Variable("status", _RECONCILIATION, "state of the reconciliation", Status),
)

# Only with `combine`. The block that holds the combination writes it, for all models.
WEIGHT = Variable("combination_weight", _FORECAST, "weight of the model in the combination")

_WINDOW = ("origin", EXTRA, "window", "series")

# In the group `paths`, where `horizon` is not among the extra dimensions.
PATH_VARIABLES = _by_name(
    Variable("draw", ("reconciler", "origin", EXTRA, "horizon", "series", "sample"), "sample path"),
    Variable("window_actual", _WINDOW, "sum of the actuals over the window"),
    *(
        Variable(
            f"window_{name}", ("reconciler", *_WINDOW, *own), f"sum over the window: {meaning}"
        )
        for name, own, meaning in (
            ("mean", (), "mean"),
            ("quantile", ("quantile_level",), "quantile"),
            ("crps", (), "continuous ranked probability score"),
            ("covered", ("coverage",), "whether the central interval held the actual"),
        )
    ),
)
PATH_COORDINATES = {"window": "how many of the origin's first horizons are summed"}

COORDINATES = {
    "reconciler": "base, or the label of a method",
    "time": "time that the forecast is for",
    "series": "name of the series",
    "level": "depth in the hierarchy, 0 at the top",
    "level_name": "name of the level: its key columns or its tag",
    "quantile_level": "probability below the quantile",
    "coverage": "nominal coverage of the central interval",
    "beta": "exponent of the energy score",
    "family": "family of the base forecast, empty if there is none",
    "count": "count that the probability is of",
    "pmf_series": "series that the entry is of",
    "pmf_count": "count that the entry is of",
    "sample": "label of the draw",
    "residual_time": "time of the residual",
    "other_series": "name of the other series",
    "period_step": "calendar period, and how many of them ahead of the origin",
    "actual_time": "start of the finest period that the actual is of",
    "actual_series": "series that the actual is of",
}

_OWN_BASE_DIMS = {dim for variable in BASE_VARIABLES.values() for dim in variable.dims}
_TAKEN = {
    *_OWN_BASE_DIMS,
    *BASE_VARIABLES,
    *RESULT_VARIABLES,
    *COORDINATES,
    WEIGHT.name,
    *(f"{score}_skill_of_means" for score in SCORES),
    *("n_scored", "every_variance_fell", "partial_sum"),
    *("absolute_actual", "scaled_crps", "forecast_count"),
    *("effect_count", "effect_share", "status_count", "series_level"),
    *("summary", "pooled", "hierarchy", "base", "_job", "zarr.json"),
    *("method", "tolerance", "drop", "indexers", "missing_dims"),  # arguments of sel and isel
    *("quantile",),  # the dimension that xarray's quantile() adds
}


def with_long_names(dataset: xr.Dataset, own: Mapping[str, str] | None = None) -> xr.Dataset:
    """Describe each variable that is not described yet. A user's dimension goes by its name."""
    meanings = {name: variable.long_name for name, variable in BASE_VARIABLES.items()}
    meanings |= {**COORDINATES, **(own or {})}
    described = dataset.copy(deep=False)
    for name, variable in described.variables.items():
        variable.attrs = {"long_name": meanings.get(str(name), name), **variable.attrs}
    return described


def labels_variable(dims: Any, labels: np.ndarray, attrs: Any = None) -> xr.Variable:
    """A variable that shares these labels' strings, of which xarray would make a copy each."""
    return xr.Variable(dims, labels, attrs, fastpath=labels.dtype == object)


def extra_dims(base: xr.Dataset) -> tuple[str, ...]:
    """A base dataset's extra dimensions, sorted so that no variable's layout decides."""
    used = {str(d) for name in (*BASE_VARIABLES, "family") if name in base for d in base[name].dims}
    return tuple(sorted(used - _OWN_BASE_DIMS))


def free_name(dimension: str) -> str:
    """The name that a user's dimension goes by: with `_` added if it is ours or xarray's."""
    name = re.sub(r"[/\\]|^\.", "_", dimension)  # it names a folder of the store
    return f"{name}_" if name in _TAKEN else name
