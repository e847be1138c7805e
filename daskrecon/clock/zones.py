"""Times as users type and read them. A store with a zone speaks in that zone."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from daskrecon.core.errors import InputError

_ISO = re.compile(
    r"(?P<local>\d{4}(-\d\d(-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?)?)?)(?P<offset>Z|[+-]\d\d:?\d\d)?"
)


def shown_times(time: xr.DataArray) -> pd.Index:
    index = pd.Index(np.atleast_1d(time.values))
    zone = time.attrs.get("timezone")
    return index.tz_localize("UTC").tz_convert(zone) if zone else index


def time_labels(time: xr.DataArray) -> list[str]:
    return list(shown_times(time).astype(str))


def time_span(time: xr.DataArray, noun: str = "time") -> str:
    first, last = time_labels(time[[0, -1]])
    return f"{noun} {first}" if time.size == 1 else f"{time.size:,} {noun}s from {first} to {last}"


def positions_of(text: str, time: xr.DataArray, option: str) -> slice:
    """The stored times that `text` covers: a date covers its day, and 2024-03 its month."""
    times, text = shown_times(time), text.strip()
    try:
        if isinstance(times, pd.DatetimeIndex):
            return _dated_positions(text, times)
        return _between(times, int(text), int(text))
    except (ValueError, OverflowError):
        raise InputError(
            f"{option}: {text!r} is not a time of this store's kind. "
            f"Write it as in {time_labels(time[-1:])[0]!r}."
        ) from None


def _dated_positions(text: str, times: pd.DatetimeIndex) -> slice:
    match = _ISO.fullmatch(text)
    if not match or (match["offset"] and times.tz is None):
        raise ValueError(text)
    if match["offset"]:
        return _between(times, pd.Timestamp(text), pd.Timestamp(text))
    period = pd.Period(match["local"])
    # When clocks go back, local times are out of order and cannot be searched.
    local = times.tz_localize(None)
    before, through = (local < period.start_time).sum(), (local < (period + 1).start_time).sum()
    return slice(int(before), int(through))


def _between(times: pd.Index, first: object, last: object) -> slice:
    return slice(int((times < first).sum()), int((times <= last).sum()))
