"""Times as people write them: integers, dates, timestamps, months and quarters."""

import re
import zoneinfo
from collections.abc import Callable, Sequence
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from daskrecon.clock.options import MONTHS
from daskrecon.clock.zones import UNKNOWN, in_utc
from daskrecon.core.errors import InputError
from daskrecon.tables.cells import MISSING, parse_numbers
from daskrecon.tables.options import TableOptions

_MONTHS = {name[:length]: number for number, name in enumerate(MONTHS, 1) for length in (3, 4, 9)}
_INTEGER = re.compile(r"[-+]?[0-9]{1,19}")
_PLAIN_ISO = re.compile(r"(19|20)\d\d-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,9})?)?)?", re.ASCII)
_CLOCK = re.compile(
    r"(?:T|,?\s+)(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)?\s*([AP]M)?"
    r"\s*(Z|(?:UTC|GMT)?[-+]\d\d?(?::?\d\d)?|UTC|GMT|\w+/[\w/]+)?$",
    re.IGNORECASE,
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_SERIAL_1970, _SERIAL_2100 = 25569, 73051
_EPOCH = datetime(1970, 1, 1)


class Times(NamedTuple):
    """Integers, or nanoseconds since 1970. With a zone, they are in UTC."""

    ticks: np.ndarray
    dated: bool
    zone: str | None = None
    offsets_differ: bool = False  # the times named several zones, and `zone` stands in for them

    @property
    def kind(self) -> str:
        if not self.dated:
            return "integers"
        return "times with a zone" if self.zone else "dates or times with no zone"

    def text(self, tick: int) -> str:
        if not self.dated:
            return str(tick)
        text = str(pd.Timestamp(int(tick)))
        return f"{text} UTC" if self.zone else text.removesuffix(" 00:00:00")

    def check_step(self, frequency: str | int, table: str) -> None:
        if isinstance(frequency, str) != self.dated:
            wanted = "a pandas offset such as D, W or MS" if self.dated else "a whole number"
            raise InputError(
                f"{table}: its times are {self.kind}, so `frequency` must be {wanted}."
            )


Place = Callable[[int], str]  # gives the file and row of the label with this index, for messages


def parse_times(texts: Sequence[str], place: Place, decimal: str, options: TableOptions) -> Times:
    """Parse a table's distinct times together, so that 31/01/2024 shows how to read 01/02/2024."""
    given = [index for index, text in enumerate(texts) if text not in (*MISSING, "NaT")]
    found = _parse([texts[i] for i in given], lambda i: place(given[i]), decimal, options)
    ticks = np.full(len(texts), UNKNOWN)
    ticks[given] = found.ticks
    return in_zone(found._replace(ticks=ticks), place, options)


def typed_times(values: pa.Array, place: Place, options: TableOptions) -> Times:
    zone = getattr(values.type, "tz", None)
    try:
        ticks = values.cast(pa.timestamp("ns", zone)).cast(pa.int64()).fill_null(UNKNOWN)
    except pa.ArrowInvalid:
        ticks = values.cast(pa.timestamp("s", zone), safe=False).cast(pa.int64()).fill_null(0)
        raise _out_of_range(place(int(np.argmax(np.abs(ticks.to_numpy()))))) from None
    return in_zone(Times(ticks.to_numpy(), True, zone), place, options)


def in_zone(times: Times, place: Place, options: TableOptions) -> Times:
    """Put times that have no zone into the config's `timezone`, if it has one."""
    if not times.dated or times.zone or not options.timezone:
        return times
    ticks = in_utc(times.ticks, options.timezone, strict=True)
    if (unclear := (ticks == UNKNOWN) & (times.ticks != UNKNOWN)).any():
        index = int(unclear.argmax())
        raise InputError(
            f"{place(index)}: {pd.Timestamp(times.ticks[index])} comes twice or never in "
            f"{options.timezone}, as the clocks change then. Write the times with their offset, as "
            "in 02:30+01:00."
        )
    return Times(ticks, True, options.timezone)


def _parse(texts: list[str], place: Place, decimal: str, options: TableOptions) -> Times:
    if options.date_order and (dates := _numbered_dates(texts, decimal, options.date_order)):
        return dates
    if all(map(_INTEGER.fullmatch, texts)):
        try:
            return Times(np.array([int(text) for text in texts], np.int64), False)
        except OverflowError:
            pass  # refused below, with its row
    if all(map(_PLAIN_ISO.fullmatch, texts)):
        try:
            return Times(np.array(texts, "datetime64[ns]").view(np.int64), True)
        except ValueError:
            pass  # as above
    numbers = parse_numbers(texts, decimal)
    whole = (numbers == np.round(numbers)) & (np.abs(numbers) < 2**53)
    if whole.all():
        return Times(numbers.astype(np.int64), False)
    if 2 * whole.sum() >= whole.size and not reads_as_date(texts[odd := int(np.argmin(whole))]):
        raise _not_a_time(place(odd), texts[odd])
    return _dates(texts, place, options)


def _numbered_dates(texts: list[str], decimal: str, order: str) -> Times | None:
    """Dates written as a spreadsheet's serial numbers, such as 45719, or as digits: 20250303."""
    numbers = parse_numbers(texts, decimal)
    if are_serial_dates(numbers):
        seconds = np.rint((numbers - _SERIAL_1970) * 86_400).astype(np.int64)
        return Times(seconds * 10**9, True)
    if not texts or not all(len(text) == 8 and text.isdecimal() for text in texts):
        return None
    pattern = "".join({"d": "%d", "m": "%m", "y": "%Y"}[part] for part in order)
    dates = pd.to_datetime(texts, format=pattern, errors="coerce")
    in_range = ((dates.year >= 1900) & (dates.year < 2200)).all()
    return Times(dates.as_unit("ns").asi8, True) if in_range else None


def are_serial_dates(numbers: np.ndarray) -> bool:
    """Whether a spreadsheet would show all these numbers as dates from 1970 to 2099."""
    return bool(numbers.size and ((numbers >= _SERIAL_1970) & (numbers < _SERIAL_2100)).all())


def reads_as_date(text: str) -> bool:
    return bool(_days(_split_clock(text)[0]))


def _dates(texts: list[str], place: Place, options: TableOptions) -> Times:
    parts = [_split_clock(text) for text in texts]
    by_text = {day: _days(day) for day, _ in parts}
    readings = [by_text[day] for day, _ in parts]
    for index, reading in enumerate(readings):
        if not reading:
            raise _not_a_time(place(index), texts[index])
    order = _choose_order(readings, texts, place, options.date_order)

    ticks: list[int] = []
    zones: list[str | None] = []
    for index, (reading, (_, clock)) in enumerate(zip(readings, parts, strict=True)):
        try:
            tick, zone = _instant(reading[order], clock)
        except (ValueError, KeyError, OSError, OverflowError):
            raise _not_a_time(place(index), texts[index]) from None
        if abs(tick) >= 2**63:
            raise _out_of_range(place(index))
        if zones and (zone is None) != (zones[0] is None):
            raise InputError(
                f"{place(index)}: of {texts[index]!r} and {texts[0]!r}, only one has a time "
                "zone. Give every time its zone, or none."
            )
        ticks.append(tick)
        zones.append(zone)
    zone = zones[0] and (options.timezone or (zones[0] if len(set(zones)) == 1 else "UTC"))
    return Times(np.array(ticks, np.int64), True, zone, len(set(zones)) > 1)


def _split_clock(text: str) -> tuple[str, re.Match[str] | None]:
    clock = _CLOCK.search(text)
    return text[: clock.start()] if clock else text, clock


def _days(text: str) -> dict[str, date]:
    """The dates that the text could mean, by the order of day, month and year."""
    text = _WEEKDAY.sub("", text.lower())
    tokens = re.findall(r"[0-9]+|[^\W\d_]+|[^\s.,/-]", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    shape = "".join(map(_kind_of, tokens))
    n = [_MONTHS.get(token) or int(token) for token in tokens if _kind_of(token) in "YMn"]
    if shape in ("nnY", "nnn"):
        orders = {"dmy": (n[2], n[1], n[0]), "mdy": (n[2], n[0], n[1])}
        if shape == "nnn":
            orders = {k: (_century(y), m, d) for k, (y, m, d) in (orders | {"ymd": n}).items()}
        return {order: day for order, ymd in orders.items() if (day := _date(date, *ymd))}
    day = None
    if shape in ("Ynn", "YMn"):
        day = _date(date, *n)
    elif shape in ("nMY", "nMn", "MnY"):
        month, number = n[:2] if shape == "MnY" else n[1::-1]
        day = _date(date, _century(n[2]) if shape == "nMn" else n[2], month, number)
    elif shape in ("YM", "Ymn", "MY") or (shape in ("Yn", "nY") and re.search("[-/]", text)):
        day = _date(date, max(n), min(n), 1)
    elif shape in ("Yqn", "qnY"):
        day = _date(date, max(n), 3 * min(n) - 2, 1)
    elif shape == "Ywn":
        day = _date(date.fromisocalendar, *n, 1)
    return dict.fromkeys(_ORDER_NAMES, day) if day else {}


def _kind_of(token: str) -> str:
    """Y for a year, M for a month's name, n for a small number, or the letter in 2024Q1."""
    if token.isascii() and token.isdigit():
        return {1: "n", 2: "n", 4: "Y"}.get(len(token), "?")
    return "M" if token in _MONTHS else token if token in ("q", "m", "w") else "?"


def _date(make: Callable[..., date], *fields: int) -> date | None:
    try:
        return make(*fields)
    except ValueError:
        return None


def _century(year: int) -> int:
    return year + (1900 if year >= 69 else 2000)  # as POSIX has it


def _choose_order(
    readings: list[dict[str, date]], texts: list[str], place: Place, chosen: str | None
) -> str:
    possible = [chosen] if chosen else list(_ORDER_NAMES)
    for index, reading in enumerate(readings):
        if not reading.keys() & possible:
            why = "`date_order` says" if chosen else "other dates in the table are"
            raise InputError(
                f"{place(index)}: {texts[index]!r} is no date with the {_ORDER_NAMES[possible[0]]}"
                f", as {why}. Write all dates in one order, best as 2024-01-31."
            )
        possible = [order for order in possible if order in reading]
    for index, reading in enumerate(readings):
        if len({reading[order] for order in possible}) > 1:
            choices = [f"`date_order: {order}` for {reading[order]:%d %B %Y}" for order in possible]
            raise InputError(
                f"{place(index)}: {texts[index]!r} could be "
                f"{' or '.join(_ORDER_NAMES[order] for order in possible)}, and no other date in "
                f"the table tells which. Set {', or '.join(choices)}."
            )
    return possible[0]


def _instant(day: date, clock: re.Match[str] | None) -> tuple[int, str | None]:
    hour, minute, second, fraction, half, named = clock.groups("") if clock else [""] * 6
    hours = int(hour or 0)
    if half:
        if not 1 <= hours <= 12:
            raise ValueError(hours)
        hours = hours % 12 + 12 * (half.upper() == "PM")
    moment = datetime(day.year, day.month, day.day, hours, int(minute or 0), int(second or 0))
    zone, name = _zone(named) if named else (UTC, None)
    offset = zone.utcoffset(moment) or timedelta()
    if offset != zone.utcoffset(moment.replace(fold=1)):
        raise ValueError("the clocks change then")
    seconds = (moment - offset - _EPOCH) // timedelta(seconds=1)
    return seconds * 10**9 + int(fraction.ljust(9, "0")), name


def _zone(text: str) -> tuple[tzinfo, str]:
    if "/" in text:
        return zoneinfo.ZoneInfo(text), text
    offset = re.search(r"([-+])(\d\d?):?(\d\d)?$", text)
    sign, hours, minutes = offset.groups("00") if offset else ("+", "0", "0")
    span = timedelta(hours=int(sign + hours), minutes=int(sign + minutes))
    return timezone(span), f"{sign}{hours:0>2}:{minutes}" if span else "UTC"


def _not_a_time(place: str, text: str) -> InputError:
    return InputError(
        f"{place}: {text[:60]!r} is not a time like the others. Give dates (2024-01-31), "
        "timestamps (2024-01-31 08:00+01:00) or whole numbers, and remove any row of totals."
    )


def _out_of_range(place: str) -> InputError:
    return InputError(f"{place}: the date is outside the years 1678 to 2261. Correct it.")
