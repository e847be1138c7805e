"""From dated rows of several periods to a base dataset by origin, step and series."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskrecon.clock.calendar import Calendar, Step
from daskrecon.clock.options import WEEKDAYS
from daskrecon.clock.zones import DAY, UNKNOWN, wall_clock
from daskrecon.core.errors import InputError, counted, listing, warn
from daskrecon.datasets.source_layout import with_calendar, zone_of
from daskrecon.tables.assembling import assemble, time_coordinate
from daskrecon.tables.calendars import Calendars, other_zone
from daskrecon.tables.cells import Labels, combined
from daskrecon.tables.dimensions import labels_of
from daskrecon.tables.options import TableOptions
from daskrecon.tables.parsed_rows import ParsedRows, having
from daskrecon.tables.times import Times

_STEP = "step ahead"  # the key's name in messages; in the dataset it is `period_step`
_CUT_SHORT = 0.7  # of the usual length; four weeks of five are not


def assemble_periods(
    forecasts: list[ParsedRows],
    actuals: list[ParsedRows],
    residuals: list[ParsedRows],
    options: TableOptions,
    storage_options: dict[str, Any] | None,
    stored: xr.Dataset,
) -> xr.Dataset:
    """Forecasts lie over (time, period_step, series), where `time` holds their origins."""
    clock = _clock([*forecasts, *actuals, *residuals], options, zone_of(stored))
    calendars = Calendars(options, storage_options)
    calendar = calendars.chosen(clock.zone, stored)
    forecasts = _of_listed_periods(forecasts, calendar)
    parts = [xr.Dataset(coords={"time": time_coordinate("time", np.empty(0), clock)})]
    if forecasts:
        forecasts = _in_calendar(forecasts, calendar, "forecast")
        given = _dates_by_period(forecasts)
        calendars.warn_of_other_starts(calendar, given)
        _warn_of_doubtful_periods(calendar, given)
        _check_temporal_ids(forecasts, calendar)
        stepped, dates = _by_step(_with_origins(forecasts, calendar), calendar)
        parts = [assemble(stepped, [], [], clock).rename({_STEP: "period_step"})]
        parts[0]["period_time"] = _given_dates(parts[0], stepped, dates)
    if actuals and (actuals := _in_calendar(_finest_rows(actuals, calendar), calendar, "actual")):
        parts.append(_history(actuals, calendar, clock))
    if residuals:
        if not forecasts:
            raise InputError("residuals: with `periods`, give them in one run with forecasts.")
        steps = [Step.parse(label) for label in parts[0]["period_step"].values]
        residuals = _in_calendar(_of_listed_periods(residuals, calendar), calendar, "residual")
        parts += [_residuals(residuals, steps, calendar, clock)] if residuals else []
    base = xr.merge(parts, join="outer", compat="override", fill_value={"family": ""})
    return with_calendar(base, calendar)


def _clock(group: list[ParsedRows], options: TableOptions, stored: str | None) -> Times:
    """`stored` is the zone of earlier runs. It holds, since it says where their days begin."""
    if stored and options.timezone not in (None, stored):
        raise other_zone("timezone", str(options.timezone), stored)
    zone = options.timezone or stored
    for parsed in group:
        name, clock = parsed.rows.table.name, parsed.clock
        if not clock.dated:
            raise InputError(f"{name}: its times are integers, but `periods` needs dates.")
        only_offsets = clock.zone and (clock.offsets_differ or clock.zone[0] in "+-")
        if stored and not (options.timezone or only_offsets or clock.zone in (stored, "UTC")):
            raise other_zone(name, clock.zone or "not given", stored)
        if only_offsets and not zone:
            raise InputError(
                f"{name}: its times have offsets from UTC, which do not say where a day begins. "
                "Name the zone with a key such as `timezone: Europe/Rome`."
            )
    zones = {parsed.clock.zone for parsed in group}
    if len(zones) > 1 and not zone:
        raise InputError(
            f"the tables' times are in the zones {listing(sorted(map(str, zones)))}. Name the one "
            "whose calendar counts, with a key such as `timezone: Europe/Rome`."
        )
    return group[0].clock._replace(zone=zone or group[0].clock.zone)


def _of_listed_periods(group: list[ParsedRows], calendar: Calendar) -> list[ParsedRows]:
    for parsed in group:
        if "period" not in parsed.keys:
            raise InputError(
                f"{parsed.rows.table.name}: nothing says which period its rows are for. Add a "
                "column `period`, or put the period in the name of the file or sheet, as in "
                "month.csv."
            )
    if others := sorted(set(labels_of("period", group)) - set(calendar.periods)):
        warn(f"rows for {listing(others)} are left out, since `periods` does not list them.")
    return having(group, {"period": np.array(calendar.periods)})


def _in_calendar(group: list[ParsedRows], calendar: Calendar, what: str) -> list[ParsedRows]:
    """Without the rows of closed days. Only a history may reach past the calendar's ends."""
    kept, n_lost, example = [], 0, ""
    for parsed in group:
        codes, (periods, ticks) = combined([parsed.keys["period"], parsed.keys["time"]])
        held, within = np.zeros((2, ticks.size), bool)
        for period in set(periods):
            own = periods == period
            held[own] = calendar.holds(period, ticks[own])
            numbers = calendar.number(period, ticks[own])
            within[own] = (numbers >= 0) & (numbers < calendar.spans(period).starts.size)
        wrong = ~held & (~within | (periods != calendar.finest))
        if what == "forecast" and wrong.any():
            row = int(wrong[codes].argmax())
            at = codes[row]
            raise _not_in(calendar, periods[at], ticks[at], within[at], parsed.rows.place(row))
        lost = ~held[codes]
        for values in parsed.values.values() if what == "actual" else ():
            lost = lost & (np.nan_to_num(values) != 0).reshape(-1, len(parsed.rows)).any(axis=0)
        if lost.any():
            row, n_lost = int(lost.argmax()), n_lost + int(lost.sum())
            at = codes[row % codes.size]
            place, date = parsed.rows.place(row), calendar.text(ticks[at])
            example = example or f"{place}: the calendar has no {periods[at]} at {date}"
        kept += [parsed.where(held[codes])] if held.any() else []
    if n_lost and what == "forecast" and not kept:
        raise InputError(f"{example}, nor at the date of any other forecast. Correct one of them.")
    if n_lost:
        warn(f"{example}, so this {what} is left out ({counted(n_lost, 'row')} in all).")
    return kept


def _not_in(calendar: Calendar, period: str, tick: int, within: bool, place: str) -> InputError:
    date, number = calendar.text(tick), int(calendar.number(period, tick))
    if within:
        return InputError(
            f"{place}: {date} is a closed day after {calendar.describe(period, number)}, so it "
            f"does not say which {period} is meant. Date it by a day that the calendar has."
        )
    last = calendar.spans(calendar.finest).starts.size - 1
    verb, end = ("begins", 0) if number < 0 else ("ends", last)
    return InputError(
        f"{place}: this forecast is for {date}, but the calendar {verb} with "
        f"{calendar.describe(calendar.finest, end)}. Add the missing rows to the calendar."
        + " If it dates its weeks by their last days, set `week_start`."
        * (calendar.finest == "week" and number < 0)
    )


def _dates_by_period(forecasts: list[ParsedRows]) -> dict[str, np.ndarray]:
    pairs = [combined([parsed.keys["period"], parsed.keys["time"]])[1] for parsed in forecasts]
    periods, ticks = (np.concatenate(column) for column in zip(*pairs, strict=True))
    return {period: np.unique(ticks[periods == period]) for period in sorted(set(periods))}


def _warn_of_doubtful_periods(calendar: Calendar, dates: dict[str, np.ndarray]) -> None:
    """Of dates that have two readings, and of periods that a table's ends may cut short."""
    days, weeks = (wall_clock(dates.get(period, [0]), calendar.zone) for period in ("day", "week"))
    if weeks[0] - days[0] == 6 * DAY and weeks[-1] == days[-1]:
        start = pd.Timestamp(days[0]).day_name().lower()
        if WEEKDAYS.index(calendar.week_start) == pd.Timestamp(weeks[0]).weekday():
            warn(
                "each week is taken to begin on its date, but the forecasts by day fit weeks that "
                f"end there. The dates would end them under `week_start: {start}`."
            )
    for period, ticks in dates.items():
        numbers = calendar.meant(period, ticks)
        if calendar.dated_as_civil(period, ticks):
            civil = calendar.civil(period).number(wall_clock(ticks, calendar.zone))
            for at in np.flatnonzero(civil != numbers)[:1]:
                warn(
                    f"{calendar.text(ticks[at])} is taken to mean "
                    f"{calendar.describe(period, numbers[at])}, whose weeks hold it. If you mean "
                    f"{calendar.describe(period, civil[at])}, date it by a day in its middle."
                )
        if calendar.table and period != calendar.finest:
            for end in {*_cut_short(calendar, period)} & {*numbers.tolist()}:
                warn(
                    f"{calendar.describe(period, end)} is short, and lies at an end of the "
                    "calendar. If the table lacks some of it, add those rows: its forecast is "
                    f"taken to be the sum of only the {calendar.finest}s that are there."
                )


def _cut_short(calendar: Calendar, period: str) -> list[int]:
    """Those of a table's first and last periods that are much shorter than usual."""
    finest, (starts, stops) = calendar.spans(calendar.finest), calendar.spans(period)
    if starts.size == 1:  # only a civil period has a length to compare with
        return [0] if 2 * (finest.stops[-1] - finest.starts[0]) < stops[0] - starts[0] else []
    lengths = np.diff(calendar.first_finest(period, np.arange(starts.size + 1)))
    usual = np.quantile(lengths, 0.75, method="higher")
    return [end for end in (0, starts.size - 1) if lengths[end] < _CUT_SHORT * usual]


def _numbers(calendar: Calendar, periods: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    numbers = np.zeros(ticks.size, np.int64)
    for period in set(periods):
        numbers[periods == period] = calendar.meant(period, ticks[periods == period])
    return numbers


def _check_temporal_ids(forecasts: list[ParsedRows], calendar: Calendar) -> None:
    """hierarchicalforecast sums by position, and dates each sum by its last term."""
    for parsed in (parsed for parsed in forecasts if parsed.has_temporal_ids):
        codes, (periods, ticks) = combined([parsed.keys["period"], parsed.keys["time"]])
        following = calendar.start(calendar.finest, calendar.number(calendar.finest, ticks) + 1)
        ends_early = _numbers(calendar, periods, following) == _numbers(calendar, periods, ticks)
        if ends_early.any():
            row = int(np.argmax(ends_early[codes]))
            period = periods[codes[row]]
            raise InputError(
                f"{parsed.rows.place(row)}: this {period} ends on "
                f"{calendar.text(ticks[codes[row]])}, so it is not a {period} of the calendar. "
                "Remove `periods`, and give the frame's summing matrix as `hierarchy`, with "
                "`columns: {series: temporal_id}` and `dimensions: [unique_id]`."
            )


def _by_step(group: list[ParsedRows], calendar: Calendar) -> tuple[list[ParsedRows], list[Labels]]:
    """The rows keyed by origin and step, and for each table the dates that it gave."""
    stepped, dates, n_observed, example = [], [], 0, ""
    for parsed in group:
        assert parsed.origin is not None
        keys = [parsed.keys["period"], parsed.keys["time"], parsed.origin]
        codes, (periods, ticks, origins) = combined(keys)
        horizons = _numbers(calendar, periods, ticks) + 1
        for period in set(periods):
            horizons[periods == period] -= calendar.first_ahead(period, origins[periods == period])
        labels = [str(Step(*step)) for step in zip(periods, horizons.tolist(), strict=True)]
        ahead = (horizons >= 1)[codes]
        if not ahead.all():
            n_observed += int((~ahead).sum())
            example = example or parsed.rows.place(int(np.argmin(ahead)))
        if ahead.any():
            own = {"time": parsed.origin, _STEP: Labels(codes, np.array(labels, object))}
            parsed = parsed.without("period", "horizon")
            stepped.append(replace(parsed, keys=parsed.keys | own, origin=None).where(ahead))
            dates.append(parsed.keys["time"].where(ahead))
            _check_one_date(stepped[-1], dates[-1], calendar)
    meaning = "An origin is the last time that was observed, so forecasts begin after its period."
    if not stepped:
        raise InputError(f"{example}: every forecast is for a period up to its origin. {meaning}")
    if n_observed:
        warn(
            f"{example}: this period is over at its origin, so its actual counts and its "
            f"forecast is left out ({counted(n_observed, 'row')} in all). {meaning}"
        )
    return stepped, dates


def _check_one_date(parsed: ParsedRows, dates: Labels, calendar: Calendar) -> None:
    """Two dates in one period are no duplicates, but a sign of another calendar."""
    keys = {name: _by_value(labels) for name, labels in parsed.keys.items()}
    steps = [keys["time"], keys[_STEP]]
    if combined(steps)[1][0].size == combined([*steps, _by_value(dates)])[1][0].size:
        return
    cells = combined(list(keys.values()))[0]
    ticks = pd.Series(np.broadcast_to(dates.by_row, cells.shape).ravel())
    first = ticks.groupby(cells.ravel()).transform("first")
    for index in np.flatnonzero(first != ticks)[:1]:
        row = parsed.row(index)
        period = Step.parse(steps[1].values[steps[1].codes[row]]).period
        both = calendar.describe(period, int(calendar.number(period, ticks[index])))
        raise InputError(
            f"{parsed.rows.place(row)}: {calendar.text(ticks[index])} and "
            f"{calendar.text(first[index])} both lie in {both}, which then has two forecasts. If "
            "they are two periods of yours, set `week_start` or `year_start`, or give a `calendar`."
        )


def _by_value(labels: Labels) -> Labels:
    codes, distinct = pd.factorize(labels.values)
    return Labels(codes[labels.codes], distinct)


def _given_dates(base: xr.Dataset, stepped: list[ParsedRows], dates: list[Labels]) -> xr.Variable:
    """Where rows date one period in several ways, the latest of those dates stands for it."""
    origins, steps = base["time"].values.view(np.int64), pd.Index(base["period_step"].values)
    given = np.full((origins.size, steps.size), UNKNOWN)
    for parsed, date in zip(stepped, dates, strict=True):
        _, (origin, step, ticks) = combined([parsed.keys["time"], parsed.keys[_STEP], date])
        np.maximum.at(given, (origins.searchsorted(origin), steps.get_indexer(step)), ticks)
    return xr.Variable(("time", "period_step"), given.view("M8[ns]"))


def _dated_by_start(parsed: ParsedRows, calendar: Calendar) -> ParsedRows:
    """So that tables which date a period by its start and by its end agree."""
    codes, (periods, ticks) = combined([parsed.keys["period"], parsed.keys["time"]])
    numbers = _numbers(calendar, periods, ticks)
    for period in set(periods):
        ticks[periods == period] = calendar.start(period, numbers[periods == period])
    return replace(parsed, keys=parsed.keys | {"time": Labels(codes, ticks)})


def _finest_rows(actuals: list[ParsedRows], calendar: Calendar) -> list[ParsedRows]:
    """The actuals of the finest period. Those of coarser ones are their sums."""
    finest = Labels.constant(calendar.finest)
    keyed = [replace(parsed, keys={"period": finest} | parsed.keys) for parsed in actuals]
    if rows := having(keyed, {"period": finest.values}):
        return rows
    raise InputError(
        f"{actuals[0].rows.table.name}: has no actuals by {calendar.finest}. Give them for the "
        "finest period, since those of the coarser ones are their sums."
    )


def _history(actuals: list[ParsedRows], calendar: Calendar, clock: Times) -> xr.Dataset:
    rows = [_dated_by_start(parsed, calendar).without("period", "horizon") for parsed in actuals]
    history = assemble([], rows, [], clock).drop_vars("family")
    return history.rename(actual="period_actual", time="actual_time", series="actual_series")


def _residuals(
    group: list[ParsedRows], steps: list[Step], calendar: Calendar, clock: Times
) -> xr.Dataset:
    """A row for each past origin, which holds the error of every series at every step."""
    names = np.array([str(step) for step in steps], object)
    if all(parsed.origin is not None for parsed in group):
        by_step = assemble([], [], _by_step(group, calendar)[0], clock).drop_vars(
            ["time", "family"]
        )
        return by_step.rename({_STEP: "period_step"}).reindex(period_step=names)

    group = [_dated_by_start(parsed, calendar) for parsed in group]
    table = assemble([], [], group, clock)["residual"]
    times = table["residual_time"].values.view(np.int64)
    origins = np.unique(calendar.start(calendar.finest, _past_origins(group, times, calendar)))
    starts = [calendar.start(p, calendar.first_ahead(p, origins) + h - 1) for p, h in steps]
    wanted = {"residual_time": np.transpose(starts).view("M8[ns]")}
    wanted["period"] = np.array([[step.period for step in steps]], object)
    if "horizon" in table.dims:
        wanted["horizon"] = np.array([[step.horizon for step in steps]])
    places = {
        dim: pd.Index(table[dim].values).get_indexer(labels.ravel()).reshape(labels.shape)
        for dim, labels in wanted.items()
    }
    dims, arrays = ("origin", "period_step"), np.broadcast_arrays(*places.values())
    picks = {dim: xr.Variable(dims, array) for dim, array in zip(places, arrays, strict=True)}
    found = xr.Variable(dims, np.all(np.array(arrays) >= 0, axis=0))
    picked = table.variable.isel(picks).where(found).transpose("origin", ..., "series")
    coords = {dim: table[dim].variable for dim in picked.dims if dim in table.coords}
    coords["residual_time"] = xr.Variable(*time_coordinate("residual_time", origins, clock))
    coords["period_step"] = xr.Variable("period_step", names)
    return xr.Dataset({"residual": (("residual_time", *picked.dims[1:]), picked.values)}, coords)


def _past_origins(group: list[ParsedRows], times: np.ndarray, calendar: Calendar) -> np.ndarray:
    """The number of the last finest period observed, for each row of residuals.

    Horizons say where the origins were. Fitted values have none, and are laid out by whole cycles
    of the coarsest period, as Athanasopoulos, Hyndman, Kourentzes and Petropoulos (2017) do.
    """
    if "horizon" in group[0].keys:
        finest = having(group, {"period": np.array([calendar.finest])})
        pairs = [combined([parsed.keys["time"], parsed.keys["horizon"]])[1] for parsed in finest]
        if pairs:
            ticks, horizons = np.concatenate(pairs, axis=1)
            return np.unique(calendar.number(calendar.finest, ticks) - horizons)
    coarsest = calendar.periods[-1]
    return calendar.first_finest(coarsest, np.unique(calendar.number(coarsest, times))) - 1


# ---
# Which forecasts of several periods were made from the same origin.


def _with_origins(forecasts: list[ParsedRows], calendar: Calendar) -> list[ParsedRows]:
    if all(parsed.origin is None for parsed in forecasts):
        origin = Labels.constant(_before_the_first(forecasts, calendar))
        return [replace(parsed, origin=origin) for parsed in forecasts]
    finest = []
    for parsed in forecasts:
        if parsed.origin is None or (parsed.origin.values == UNKNOWN).any():
            row = parsed.origin.first_row(parsed.origin.values == UNKNOWN) if parsed.origin else 0
            raise InputError(
                f"{parsed.rows.place(row)}: has no origin, which other forecasts have. Add it, "
                "or name your column with `columns: {origin: ...}`."
            )
        _, (periods, origins) = combined([parsed.keys["period"], parsed.origin])
        finest.append(origins[periods == calendar.finest])
    known = np.unique(np.concatenate(finest))
    return [_at_period_ends(f, known, calendar) if f.from_cutoff else f for f in forecasts]


def _before_the_first(forecasts: list[ParsedRows], calendar: Calendar) -> int:
    """Forecasts that name no origin were made just before the first finest period among them."""
    ticks = _dates_by_period(forecasts).get(calendar.finest)
    if ticks is None:
        raise InputError(
            f"{forecasts[0].rows.table.name}: has no forecasts by {calendar.finest}, which is the "
            "finest of the `periods`. Add them, or take it out of `periods`."
        )
    return int(calendar.start(calendar.finest, calendar.number(calendar.finest, ticks.min()) - 1))


def _at_period_ends(parsed: ParsedRows, finest: np.ndarray, calendar: Calendar) -> ParsedRows:
    """Join a coarse model's cutoff to the finest cutoff at the end of the same period.

    A quarterly model with the cutoff 1 October has seen all of that quarter, just as a monthly one
    with the cutoff 1 December has. If it forecasts the cutoff's own quarter, it has not.
    """
    assert parsed.origin is not None
    codes, (periods, ticks, cutoffs) = combined(
        [parsed.keys["period"], parsed.keys["time"], parsed.origin]
    )
    latest = dict(zip(calendar.number(calendar.finest, finest).tolist(), finest, strict=True))
    for period in set(periods) - {calendar.finest}:
        own = np.flatnonzero(periods == period)
        seen = calendar.number(period, cutoffs[own])
        ahead = pd.Series(calendar.meant(period, ticks[own]) - seen)
        is_over = ahead.groupby(cutoffs[own]).transform("min").to_numpy() == 1
        last = calendar.first_finest(period, seen + 1) - 1
        for place, number in zip(own[is_over], last[is_over].tolist(), strict=True):
            cutoffs[place] = latest.get(number, cutoffs[place])
    return replace(parsed, origin=Labels(codes, cutoffs))
