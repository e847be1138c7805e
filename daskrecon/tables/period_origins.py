"""Which forecasts of several periods were made from the same origin."""

from dataclasses import replace

import numpy as np
import pandas as pd

from daskrecon.errors import InputError
from daskrecon.periods.calendar import Calendar
from daskrecon.tables.layouts.parsed_rows import ParsedRows
from daskrecon.tables.parsing.labels import Labels, combined
from daskrecon.tables.parsing.times import UNKNOWN


def with_origins(forecasts: list[ParsedRows], calendar: Calendar) -> list[ParsedRows]:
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
    pairs = [combined([parsed.keys["period"], parsed.keys["time"]])[1] for parsed in forecasts]
    ticks = np.concatenate([times[periods == calendar.finest] for periods, times in pairs])
    if not ticks.size:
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
        ahead = pd.Series(calendar.number(period, ticks[own]) - seen)
        is_over = ahead.groupby(cutoffs[own]).transform("min").to_numpy() == 1
        last = calendar.first_finest(period, seen + 1) - 1
        for place, number in zip(own[is_over], last[is_over].tolist(), strict=True):
            cutoffs[place] = latest.get(number, cutoffs[place])
    return replace(parsed, origin=Labels(codes, cutoffs))
