"""When each row of edges or keys holds, from its `valid_from` and `valid_to`."""

import re
from collections.abc import Callable, Mapping, Sequence
from datetime import date, datetime
from numbers import Real
from typing import Any, NamedTuple, cast

import numpy as np

from daskrecon.errors import InputError
from daskrecon.hierarchy.timeline import EARLIEST, LATEST, Clock

VALIDITY_COLUMNS = ("valid_from", "valid_to")
CLOCK_NAMES = {
    "integers": "whole numbers",
    "dates": "dates with no time zone",
    "instants": "times with a zone",
}
DAY = 86_400 * 10**9

_EMPTY = ("", "None", "nan", "<NA>", "NaT")
_WHOLE = re.compile(r"[-+]?\d+")


class Validity(NamedTuple):
    """Each row holds from `start` until just before `stop`."""

    start: np.ndarray
    stop: np.ndarray
    clock: Clock

    @property
    def has_limits(self) -> bool:
        return bool((self.start != EARLIEST).any() or (self.stop != LATEST).any())

    def take(self, rows: np.ndarray) -> "Validity":
        return Validity(self.start[rows], self.stop[rows], self.clock)


def validity_in(table: Any) -> Validity | None:
    """Read the dates of a frame or a mapping of columns. None if it has neither column."""
    names = getattr(table, "columns", table if isinstance(table, Mapping) else ())
    names = getattr(table, "column_names", names)  # in Arrow, `columns` holds the values
    folded = {re.sub(r"[\s-]+", "_", str(name).strip().casefold()): name for name in names}
    found = {name: _cells(table[folded[name]]) for name in VALIDITY_COLUMNS if name in folded}
    return parse_validity(found, lambda row: f"row {row + 1}") if found else None


def _cells(column: Any) -> list[Any]:
    return column.to_pylist() if hasattr(column, "to_pylist") else list(column)


def parse_validity(columns: Mapping[str, Sequence[Any]], place: Callable[[int], str]) -> Validity:
    """Parse the cells of `valid_from`, `valid_to` or both. A date stands for its whole day."""
    ticks, clocks = {}, {}
    for name, cells in columns.items():
        for row, cell in enumerate(cells):
            if cell not in ticks and str(cell).strip() not in _EMPTY:
                try:
                    tick, clock = _parse(cell)
                except InputError as error:
                    raise InputError(f"{place(row)}, {name}: {error}") from None
                if EARLIEST < tick < LATEST:
                    ticks[cell], clocks[clock] = tick, cell
    if len(clocks) > 1:
        one, other = list(clocks)[:2]
        raise InputError(
            f"valid_from and valid_to mix {CLOCK_NAMES[one]} ({clocks[one]}) with "
            f"{CLOCK_NAMES[other]} ({clocks[other]}). Write them all in one way."
        )
    clock = next(iter(clocks), "integers")
    # Frames hold dates as timestamps at midnight.
    midnights = clock == "dates" and all(tick % DAY == 0 for tick in ticks.values())
    stops = {cell: tick + (DAY if _is_day(cell, midnights) else 1) for cell, tick in ticks.items()}
    blank = [None] * len(next(iter(columns.values())))
    start = np.array([ticks.get(c, EARLIEST) for c in columns.get("valid_from", blank)], np.int64)
    stop = np.array([min(stops.get(c, LATEST), LATEST) for c in columns.get("valid_to", blank)])
    if (backwards := np.flatnonzero(stop <= start)).size:
        raise InputError(
            f"{place(int(backwards[0]))}: valid_to is before valid_from. Correct the dates, "
            "or remove the row."
        )
    return Validity(start, stop.astype(np.int64), clock)


def _is_day(cell: Any, midnights: bool) -> bool:
    if isinstance(cell, str):
        return ":" not in cell and not _WHOLE.fullmatch(cell.strip())
    return type(cell) is date or midnights


def tick_text(tick: int, clock: Clock) -> str:
    if clock == "integers":
        return str(tick)
    text = np.datetime_as_string(np.datetime64(int(tick), "ns"), unit="auto")
    return f"{text} UTC" if clock == "instants" else str(text)


def tick_of(time: Any, clock: Clock) -> int:
    """Convert a user's time to a tick. On a UTC clock, a time with no zone is taken as UTC."""
    time = getattr(time, "values", time)
    time = time[()] if isinstance(time, np.ndarray) else time
    if clock == "dates" and isinstance(time, datetime):
        time = time.replace(tzinfo=None)
    tick, own = _parse(time)
    if own != clock and (own, clock) != ("dates", "instants"):
        raise InputError(f"the hierarchy's times are {CLOCK_NAMES[clock]}, but {time!r} is not.")
    return min(tick, LATEST - 1)


def _parse(cell: Any) -> tuple[int, Clock]:
    """Parse one time. Dates beyond the range of nanoseconds, such as 9999-12-31, mean no limit."""
    clock: Clock = "dates"
    try:
        if isinstance(cell, str):
            text = cell.strip()
            cell = int(text) if _WHOLE.fullmatch(text) else datetime.fromisoformat(text)
        if isinstance(cell, Real) and float(cell).is_integer():
            tick, clock = int(cell), "integers"  # type: ignore[call-overload]
        elif isinstance(cell, date | np.datetime64):
            offset = cell.utcoffset() if isinstance(cell, datetime) else None
            wall = cast(Any, cell.replace(tzinfo=None) if isinstance(cell, datetime) else cell)
            tick = int(np.datetime64(wall, "us").astype(np.int64)) * 1000
            if offset is not None:
                tick, clock = tick - int(offset.total_seconds()) * 10**9, "instants"
        else:
            raise ValueError(cell)
    except ValueError:
        raise InputError(
            f"{cell!r} is not a time. Give a date (2024-01-31), a timestamp or a whole number."
        ) from None
    return min(max(tick, EARLIEST), LATEST), clock
