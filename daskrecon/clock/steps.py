"""The step between times: inferring it, counting steps, and moving times by steps.

A frequency is a pandas offset such as `D`, `B` or `MS`, or a whole number for integer times.
Times are int64 ticks: plain integers, or nanoseconds since 1970 (in UTC, if there is a zone).
Steps of a day or more are counted on the local calendar, so a change of clocks does not matter.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from daskrecon.clock.zones import DAY, HOUR, in_utc, wall_clock
from daskrecon.core.errors import InputError

Frequency = str | int

_MONTHS_IN = {"M": 1, "Q": 3, "HY": 6, "Y": 12}
_MONTHLY = re.compile(r"(\d*)(B?)(M|Q|HY|Y)([SE])(-[A-Z]{3})?")
_DAILY = re.compile(r"(\d*)(D|W|B)(-[A-Z]{3})?")
_MONTH_ANCHORS = ("MS", "ME", "BMS", "BME")
# Names that pandas has dropped, but that people and older programs still write.
_OLD_NAMES = {"M": "ME", "Q": "QE", "Y": "YE", "A": "YE", "H": "h", "T": "min", "S": "s", "d": "D"}


class _Step(NamedTuple):
    unit: str  # ticks, days, business_days, months, or other
    size: int
    offset: str = ""  # where in its month a time lies, or the name of another pandas offset


def normalised(frequency: Frequency) -> Frequency:
    """The frequency as pandas spells it today. Raises `InputError` if it is none."""
    if isinstance(frequency, int) or frequency.strip().isdecimal():
        if 1 <= int(frequency) < 2**63:
            return int(frequency)
    else:
        name = re.sub(r"(?<![A-Za-z-])[A-Za-z]$", lambda m: _OLD_NAMES.get(m[0], m[0]), frequency)
        try:
            if (offset := to_offset(name)).n >= 1:
                return offset.freqstr
        except (ValueError, OverflowError):
            pass
    raise InputError(
        f"{frequency!r} is no step of time. Give a pandas offset such as D, B (business days), "
        "W, MS (months) or h, or a number from 1 up for integer times."
    )


def _step(frequency: Frequency) -> _Step:
    if isinstance(frequency, int):
        return _Step("ticks", frequency)
    if found := _MONTHLY.fullmatch(frequency):
        size = int(found[1] or 1) * _MONTHS_IN[found[3]]
        return _Step("months", size, f"{found[2]}M{found[4]}")
    if found := _DAILY.fullmatch(frequency):
        size = int(found[1] or 1) * (7 if found[2] == "W" else 1)
        return _Step("business_days" if found[2] == "B" else "days", size)
    offset = to_offset(frequency)
    if isinstance(offset, pd.offsets.Tick):
        return _Step("ticks", offset.nanos)
    return _Step("other", offset.n, offset.base.freqstr)


def is_same_step(first: Frequency, second: Frequency) -> bool:
    """As `W-SAT` and `7D` are, or `QS` and `3ME`."""
    one, other = _step(first), _step(second)
    return one == other or (one.unit == "months" and one[:2] == other[:2])


def steps_between(
    origins: np.ndarray, times: np.ndarray, frequency: Frequency, zone: str | None = None
) -> np.ndarray:
    """How many steps each time lies after its origin. A part of a step counts as a whole one."""
    step = _step(frequency)
    if step.unit == "ticks":
        return _divided_up(times - origins, step.size)
    origins, times = wall_clock(origins, zone), wall_clock(times, zone)
    if step.unit == "days":
        return _divided_up(_gaps(origins, times, zone), step.size * DAY)
    if step.unit == "business_days":
        last_known = _days(origins - times % DAY)
        return _divided_up(np.busday_count(last_known + 1, _days(times) + 1), step.size)
    if step.unit == "months" and not _are_on(times, step.offset):
        return _divided_up(_months(times) - _months(origins), step.size)
    ends = np.concatenate([origins, times])
    grid = pd.date_range(ends.min() // DAY * DAY, ends.max(), freq=step.offset).as_unit("ns").asi8
    time_places, origin_places = (grid.searchsorted(t, side="right") for t in (times, origins))
    return _divided_up(time_places - origin_places, step.size)


def shift(
    times: np.ndarray, steps: np.ndarray | int, frequency: Frequency, zone: str | None = None
) -> np.ndarray:
    """Each time moved by its number of steps. Times are ticks or datetime64, and stay so."""
    if times.dtype.kind == "M":
        return shift(times.astype("M8[ns]").view(np.int64), steps, frequency, zone).view("M8[ns]")
    step = _step(frequency)
    times, steps = np.broadcast_arrays(times, steps)
    if step.unit == "ticks":
        if (np.abs(times + steps * float(step.size)) >= 2**63).any():
            raise OverflowError("the times do not fit in 64 bits")
        return times + steps * step.size
    moved = wall_clock(times.ravel(), zone).copy()
    for count in np.unique(steps[steps != 0]).tolist():
        chosen = steps.ravel() == count
        offset = _offset(step, count, moved[chosen])
        moved[chosen] = (_index(moved[chosen]) + offset).as_unit("ns").asi8
    return in_utc(moved, zone).reshape(times.shape)


def _offset(step: _Step, count: int, local: np.ndarray) -> pd.DateOffset | pd.Timedelta:
    if step.unit == "days":
        return pd.Timedelta(days=count * step.size)
    if step.unit == "months" and not _are_on(local, step.offset):
        return pd.DateOffset(months=count * step.size)
    return to_offset(step.offset or "B") * (count * step.size)


def are_whole_steps_apart(times: np.ndarray, frequency: Frequency, zone: str | None = None) -> bool:
    """Whether a series of this frequency could hold all these times."""
    times, step = np.unique(times), _step(frequency)
    if step.unit == "ticks":
        return not (np.diff(times) % step.size).any()
    local = wall_clock(times, zone)
    if step.unit == "days":
        return not (_gaps(local[:-1], local[1:], zone) % (step.size * DAY)).any()
    if step.unit == "business_days":
        return bool(np.is_busday(_days(local)).all() and np.diff(local // DAY).all())
    if step.unit == "months":
        return _month_anchor(local) is not None and not (np.diff(_months(local)) % step.size).any()
    return _are_on(local, step.offset)


def infer(times: np.ndarray, dated: bool, zone: str | None = None) -> Frequency | None:
    """The longest step that puts all these times whole steps apart. None for a single time.

    Two times alone say little, so their step is taken to be a plain unit: 3 days apart is `D`.
    """
    times = np.unique(times)
    if times.size < 2:
        return None
    few = times.size == 2
    if not dated:
        return 1 if few else int(np.gcd.reduce(np.diff(times)))
    local = wall_clock(times, zone)
    if anchor := _month_anchor(local):
        months = int(np.gcd.reduce(np.diff(_months(local))))
        if unit := {3: "Q", 12: "Y"}.get(months):
            return anchor.replace("M", unit)
        return anchor if few or months == 1 else f"{months}{anchor}"
    gap = int(np.gcd.reduce(_gaps(local[:-1], local[1:], zone)))
    if gap % DAY or not gap:
        gap = int(np.gcd.reduce(np.diff(times)))
        return "h" if few and gap % HOUR == 0 else to_offset(pd.Timedelta(gap)).freqstr
    days = gap // DAY
    if days % 7 == 0:
        weekday = _index(local[:1]).day_name()[0][:3].upper()
        return f"{'' if few or days == 7 else days // 7}W-{weekday}"
    if _skip_weekends(_days(local)):
        return "B"
    return "D" if few or days == 1 else f"{days}D"


def _skip_weekends(days: np.ndarray) -> bool:
    """Whether all are weekdays, and somewhere a Monday follows a Friday."""
    weekdays = pd.DatetimeIndex(days).day_of_week.to_numpy()
    friday_to_monday = (weekdays[:-1] == 4) & (np.diff(days).astype(np.int64) == 3)
    return bool((weekdays < 5).all() and friday_to_monday.any())


def _month_anchor(local: np.ndarray) -> str | None:
    """Where in its month each of these sorted times lies, if they all lie alike."""
    if not np.diff(_months(local)).all():
        return None
    anchor = next((name for name in _MONTH_ANCHORS if _are_on(local, name)), None)
    return anchor or ("MS" if _index(local).day.nunique() == 1 else None)


def _are_on(local: np.ndarray, name: str) -> bool:
    offset = to_offset(name)
    return all(map(offset.is_on_offset, _index(np.unique(local))))


def _gaps(earlier: np.ndarray, later: np.ndarray, zone: str | None) -> np.ndarray:
    """Local midnights written with their offsets are kept in UTC, and may be 23 or 25 h apart."""
    gaps = later - earlier
    whole_days = (gaps + DAY // 2) // DAY * DAY
    clocks_changed = (np.abs(gaps - whole_days) == HOUR) & (whole_days != 0) & (zone == "UTC")
    return np.where(clocks_changed, whole_days, gaps)


def _divided_up(numbers: np.ndarray, size: int) -> np.ndarray:
    return -(-numbers // size)


def _index(ticks: np.ndarray) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(ticks.astype("M8[ns]"))


def _days(local: np.ndarray) -> np.ndarray:
    return (local // DAY).astype("M8[D]")


def _months(local: np.ndarray) -> np.ndarray:
    return _days(local).astype("M8[M]").astype(np.int64)
