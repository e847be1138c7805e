"""Time zones. Times are kept in UTC, and users type and read them on the clock of their zone.

A tick is a time as an integer: nanoseconds since 1970. With no zone, nothing is converted.
"""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskrecon.core.errors import InputError

HOUR = 3600 * 10**9
DAY = 24 * HOUR
UNKNOWN = np.iinfo(np.int64).min  # NaT, as a tick

_ISO = re.compile(
    r"(?P<local>\d{4}(-\d\d(-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?)?)?)(?P<offset>Z|[+-]\d\d:?\d\d)?"
)


def wall_clock(ticks: Any, zone: str | None) -> np.ndarray:
    """What the zone's clocks show at these moments."""
    ticks = np.asarray(ticks, np.int64)
    if not zone:
        return ticks
    return zoned(ticks.ravel().view("M8[ns]"), zone).tz_localize(None).asi8.reshape(ticks.shape)


def in_utc(wall: Any, zone: str | None, strict: bool = False) -> np.ndarray:
    """The moments at which the zone's clocks show these times.

    When clocks change, a time that comes twice is the first of the two, and one that never comes
    is the next that does. With `strict`, both are unknown.
    """
    wall = np.asarray(wall, np.int64)
    if not zone:
        return wall
    rules: Any = ("NaT", "NaT") if strict else (np.ones(wall.size, bool), "shift_forward")
    moments = pd.DatetimeIndex(wall.ravel().view("M8[ns]")).tz_localize(zone, *rules)
    return moments.asi8.reshape(wall.shape)


def zoned(times: np.ndarray, zone: str | None) -> Any:
    """Stored times as a pandas index that knows their zone."""
    index = pd.Index(np.atleast_1d(times))
    return index.tz_localize("UTC").tz_convert(zone) if zone else index


def as_stored(index: pd.DatetimeIndex) -> tuple[np.ndarray, dict[str, str]]:
    """The values and the attributes of a coordinate with these times."""
    if index.tz is None:
        return index.as_unit("ns").to_numpy(), {}
    return index.tz_convert(None).as_unit("ns").to_numpy(), {"timezone": str(index.tz)}


def shown_times(time: xr.DataArray) -> pd.Index:
    return zoned(time.values, time.attrs.get("timezone"))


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


def find_origins(wanted: Any, labels: xr.DataArray, option: str) -> list[int]:
    """Positions among ascending origins, from `latest`, `all`, a time or several."""
    places, found = range(labels.size), list[int]()
    for text in map(str, wanted if np.ndim(wanted) else [wanted]):
        named = {"latest": slice(-1, None), "all": slice(None)}
        if not (own := places[named.get(text) or positions_of(text, labels, option)]):
            raise InputError(f"{option}: none is {text}. There are {time_span(labels, 'origin')}.")
        found += own
    if not found:
        raise InputError(f"{option}: give at least one.")
    return list(dict.fromkeys(found))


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
