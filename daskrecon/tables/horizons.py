"""Counting each forecast's horizon from its origin, in steps that stay the same from run to run."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from daskrecon.clock.steps import (
    Frequency,
    are_whole_steps_apart,
    infer,
    is_same_step,
    shift,
    steps_between,
)
from daskrecon.core.errors import InputError, warn
from daskrecon.datasets.source_layout import SourceLayout
from daskrecon.tables.cells import Labels, combined
from daskrecon.tables.dimensions import extra_keys, labels_of
from daskrecon.tables.options import TableOptions
from daskrecon.tables.parsed_rows import ParsedRows, full_rows
from daskrecon.tables.stored import StoredHorizons, StoreView
from daskrecon.tables.times import UNKNOWN, Times
from daskrecon.tables.vocabulary import fold

# How many of the store's last times are read: to check a stored step, and to find a lacking one.
_TIMES_TO_CHECK, _TIMES_TO_INFER = 12, 250
_RARE_STEPS = ("SMS", "SME", "bh")  # half months and business hours
_YEAR = 365 * 86_400 * 10**9


@dataclass(frozen=True)
class _Windows:
    """The distinct pairs of an origin and a time that was forecast from it."""

    origins: np.ndarray
    times: np.ndarray
    clock: Times

    def count(self, frequency: Frequency) -> np.ndarray:
        return steps_between(self.origins, self.times, frequency, self.clock.zone)

    def candidates(self) -> list[Frequency]:
        """The step of the times and origins together, and then those of the times alone.

        They differ if origins lie between the steps, as when they say when a model was run.
        """
        groups = np.concatenate([self.origins, self.times]), self.times
        found = (infer(ticks, self.clock.dated, self.clock.zone) for ticks in groups)
        steps = [frequency for frequency in found if frequency is not None]
        times = np.unique(self.times)
        if self.clock.dated and times.size > 2:
            steps += [s for s in _RARE_STEPS if are_whole_steps_apart(times, s, self.clock.zone)]
        elif not self.clock.dated and times.size == 2 and steps[0] != 1:
            steps.append(int(times[1] - times[0]))  # two times are too few for `infer`
        return steps


def with_horizons(
    forecasts: list[ParsedRows], options: TableOptions, stored: StoreView
) -> tuple[list[ParsedRows], SourceLayout]:
    """The forecasts with a key `horizon` where they need one, and the step to remember."""
    forecasts = _with_cutoff(forecasts, options, stored)
    lacking = [f for f in forecasts if f.origin is not None and "horizon" not in f.keys]
    if not lacking or not (
        "horizon" in options.dimensions
        or stored.has("horizon")
        or any(parsed.from_cutoff for parsed in lacking)
        or _windows_overlap(lacking)
    ):
        return forecasts, SourceLayout(frequency=options.frequency if forecasts else None)
    if stored.has_forecasts or getattr(options, "absent", None) == "inactive":
        _warn_if_origins_differ(lacking)  # a first run is otherwise refused for having no result
    pairs = {id(parsed): _pairs(parsed) for parsed in lacking}
    distinct = np.unique(np.hstack([values for _, values in pairs.values()]), axis=1)
    windows = _Windows(distinct[0], distinct[1], lacking[0].clock)
    cutoffs = [f.origin.values for f in lacking if f.from_cutoff and f.origin]
    listed = np.unique(np.concatenate([stored.times, labels_of("time", forecasts), *cutoffs]))
    frequency = _frequency(windows, listed, options.frequency, stored, lacking[0].rows.table.name)

    def counted(parsed: ParsedRows) -> ParsedRows:
        codes, (origins, times) = pairs[id(parsed)]
        own = replace(windows, origins=origins, times=times)
        steps = _by_position(own, listed) if frequency is None else own.count(frequency)
        step_codes, horizons = pd.factorize(steps)
        return replace(parsed, keys=parsed.keys | {"horizon": Labels(step_codes[codes], horizons)})

    forecasts = [counted(parsed) if id(parsed) in pairs else parsed for parsed in forecasts]
    # Forecasts for the origin itself show no step at all, and leave it to a later run.
    irregular = frequency is None and bool(windows.candidates())
    return forecasts, SourceLayout(frequency=frequency, irregular=irregular)


def _with_cutoff(
    forecasts: list[ParsedRows], options: TableOptions, stored: StoreView
) -> list[ParsedRows]:
    """Nixtla's `forecast()` gives no cutoff, which a store of its `cross_validation()` needs."""

    def lacks_one(parsed: ParsedRows) -> bool:
        is_theirs = fold(parsed.source.columns.get("time", "")) == "ds"
        return is_theirs and parsed.origin is None and "horizon" not in parsed.keys

    frames = list(filter(lacks_one, forecasts))
    if not (frames and stored.has("horizon")) or stored.has_integer_times == frames[0].clock.dated:
        return forecasts
    name, clock = frames[0].rows.table.name, frames[0].clock
    if (step := options.frequency or stored.layout.frequency) is None:
        raise InputError(
            f"{name}: has no column `cutoff`, so its horizons are not known, and the store keeps "
            "its forecasts by horizon. Add that column, with the last time that was observed."
        )
    clock.check_step(step, name)
    firsts: dict[str, int] = {}  # each table may be of another night
    for parsed in frames:
        table, first = parsed.rows.table.name, parsed.keys["time"].values.min()
        firsts[table] = min(first, firsts.get(table, first))
    origins = {
        table: shift(np.array([first]), np.array([-1]), step, clock.zone)
        for table, first in firsts.items()
    }
    warn(
        f"{name}: has no column `cutoff`, so its origin is taken to be "
        f"{clock.text(origins[name][0])}, one step of {step} before its first time."
    )

    def with_origin(parsed: ParsedRows) -> ParsedRows:
        origin = Labels(np.zeros(len(parsed.rows), np.int8), origins[parsed.rows.table.name])
        return replace(parsed, origin=origin, from_cutoff=True)

    return [with_origin(parsed) if lacks_one(parsed) else parsed for parsed in forecasts]


def _warn_if_origins_differ(group: list[ParsedRows]) -> None:
    """Warn if each series is forecast from a single origin, but not all from the same one."""
    if np.unique(np.concatenate([f.origin.values for f in group if f.origin])).size < 2:
        return
    rows = None
    for f in (parsed.expanded() for parsed in group):
        assert f.origin is not None
        series, origins = combined([f.keys["series"], f.origin])[1]
        own = pd.DataFrame({"series": series, "origin": origins})
        rows = pd.concat([rows, own]).drop_duplicates()
        if not rows["series"].is_unique:
            return
    if rows is not None:
        (early, first), (late, last) = rows.sort_values(["origin", "series"]).values[[0, -1]]
        clock = group[0].clock
        warn(
            f"{group[0].rows.table.name}: {early!r} is forecast from {clock.text(first)}, but "
            f"{late!r} from {clock.text(last)}. Only forecasts from the same origin are reconciled "
            "together, so forecast all series from one."
        )


def _pairs(parsed: ParsedRows) -> tuple[np.ndarray, list[np.ndarray]]:
    assert parsed.origin is not None
    if (unknown := parsed.origin.values == UNKNOWN).any():
        raise InputError(
            f"{parsed.rows.place(parsed.origin.first_row(unknown))}: the row has no origin to "
            "count its horizon from. Fill it in."
        )
    return combined([parsed.origin, parsed.keys["time"]])


def _by_position(windows: _Windows, listed: np.ndarray) -> np.ndarray:
    """How many of the listed times lie after each origin, up to the time that is forecast."""
    to_times, to_origins = listed.searchsorted([windows.times, windows.origins], "right")
    return to_times - to_origins


def _frequency(
    windows: _Windows, listed: np.ndarray, given: Frequency | None, stored: StoreView, name: str
) -> Frequency | None:
    """The step to count in. None means that the times are irregular, and count by position."""
    clock, known = windows.clock, stored.layout.frequency
    if stored.times.size and stored.has_integer_times == clock.dated:
        stored, known = StoreView(), None  # merging the two will refuse this, and say why
    if given is None and known is None and stored.layout.irregular:
        return None
    past = stored.horizons(_TIMES_TO_INFER if known is None else _TIMES_TO_CHECK)
    times = np.concatenate([past.times[-1:], windows.times])

    def fits(frequency: Frequency) -> bool:
        return are_whole_steps_apart(times, frequency, clock.zone)

    if given is not None:
        clock.check_step(given, name)
        if not (known and is_same_step(given, known)) and _agreement(given, past, clock) <= 0.5:
            raise InputError(
                f"frequency: the store's horizons are counted in steps of {known or 'another size'}"
                f", not {given}. Remove the key, or give the table a column `horizon`."
            )
        if not fits(given):
            raise _off_the_steps(name, times, given, clock, "Correct `frequency`")
        return given
    if known is None and not past.times.size:
        return _first_frequency(windows, listed, name)

    both = _Windows(
        np.append(past.origins, windows.origins), np.append(past.times, windows.times), clock
    )
    candidates = [] if known is None else [known]
    if known == "D" and infer(listed[-_TIMES_TO_INFER:], True, clock.zone) == "B":
        candidates.insert(0, "B")  # the first weekend shows that the days were business days
    for frequency in (*candidates, *both.candidates()):
        if fits(frequency) and (frequency == known or _agreement(frequency, past, clock) == 1):
            return frequency
    if known is None:
        return None
    raise _off_the_steps(name, times, known, clock, "The store counts in those. Correct the times")


def _first_frequency(windows: _Windows, listed: np.ndarray, name: str) -> Frequency | None:
    if not (candidates := windows.candidates()):
        return None
    frequency, steps = candidates[0], windows.count(candidates[0])
    for longer in candidates[1:]:
        horizons = np.unique(counts := windows.count(longer))
        has_no_gap = np.array_equal(horizons, np.arange(1, horizons.size + 1))
        if has_no_gap and np.ptp(counts) < np.ptp(steps):
            frequency, steps = longer, counts
    if _skips_times(windows, steps, _by_position(windows, listed)):
        return None
    if steps.size == 1 and steps[0] > 1:
        warn(
            f"{name}: has one origin and one time, which do not show the step between times. It "
            f"is taken to be {frequency}, so the horizon is {steps[0]}. Set `frequency` to be sure."
        )
    return frequency


def _skips_times(windows: _Windows, steps: np.ndarray, positions: np.ndarray) -> bool:
    """Whether this is a backtest over times with holidays: its windows match only by position."""
    origins = np.unique(windows.origins)
    alike = origins.size * np.unique(positions).size == positions.size
    if not alike or np.unique(steps).size <= np.unique(positions).size:
        return False
    return bool(np.isin(origins[1:], windows.times).all() or (steps == positions).mean() > 0.5)


def _agreement(frequency: Frequency, past: StoredHorizons, clock: Times) -> float:
    """The share of the stored horizons that this step would have given."""
    if not past.times.size:
        return 1.0
    counted = steps_between(past.origins, past.times, frequency, clock.zone)
    return float((counted == past.horizons).mean())


def _off_the_steps(
    name: str, times: np.ndarray, frequency: Frequency, clock: Times, remedy: str
) -> InputError:
    first, *others = np.unique(times)
    apart = (
        t for t in others if not are_whole_steps_apart(np.array([first, t]), frequency, clock.zone)
    )
    named = " and ".join(map(clock.text, dict.fromkeys([first, next(apart, times.max())])))
    return InputError(
        f"{name}: steps of {frequency} do not fit the times {named}. {remedy}, or give the table "
        "a column `horizon`."
    )


def _windows_overlap(group: list[ParsedRows]) -> bool:
    """Whether one series is forecast for one time from two origins."""

    def overlapping(group: list[ParsedRows], *dimensions: str) -> np.ndarray:
        frames = [
            pd.DataFrame(dict(enumerate(combined([f.origin, *(f.keys[d] for d in dimensions)])[1])))
            for f in group
            if f.origin
        ]
        rows = pd.concat(frames).drop_duplicates().drop(columns=0)
        return rows[1][rows.duplicated()].unique()

    shared = [d for d in extra_keys(group[0]) if all(d in parsed.keys for parsed in group)]
    times = overlapping(group, "time", *shared)
    # The first such time nearly always settles it, and then no other row is fetched.
    return any(
        overlapping(full_rows(group, {"time": some}), "time", "series", *shared).size
        for some in (times[:1], times[1:])
        if some.size
    )


def check_no_stray_time(group: list[ParsedRows], stored: StoreView) -> None:
    """Refuse a mistyped time, such as 2205 for 2025, which would stay in the store for good.

    It is one of a few times beyond a gap that dwarfs the steps and the span of all the others.
    A forecast for the distant future is told from a slip by having every series, and so is a
    history that resumes. But with an origin and a known step, the distance alone decides.
    """
    if not group:
        return
    clock, own = group[0].clock, labels_of("time", group)
    origins = np.concatenate([own[:0], *(f.origin.values for f in group if f.origin)])
    earlier = stored.times if stored.has_integer_times != clock.dated else own[:0]
    ticks = np.unique(np.concatenate([own, earlier, origins[origins != UNKNOWN]]))
    if ticks.size < 2 or not (clock.dated or origins.size):  # integers may be mere labels
        return
    cut = int(np.diff(ticks.astype(float)).argmax()) + 1
    gap = float(ticks[cut]) - float(ticks[cut - 1])
    for far, rest in ((ticks[cut:], ticks[:cut]), (ticks[:cut], ticks[cut:])):
        steps = np.diff(rest.astype(float))
        step = np.median(steps) if steps.size else _YEAR / 10
        least = max(200 * step, 5 * _YEAR) if clock.dated else 1000 * step
        if gap <= max(least, 2 * steps.sum()) or far.size > rest.size:
            continue
        if np.isin(far, earlier).any() or np.isin(far, origins).any():
            continue
        first, *_ = rows = full_rows(group, {"time": far})
        series = {name for f in rows for name in f.keys["series"].by_row.flat}
        is_dated_lead = clock.dated and first.origin is not None and steps.size > 1
        is_partial = 2 * len(series) <= labels_of("series", group).size and np.isin(own, rest).any()
        if is_dated_lead or is_partial:
            time = first.keys["time"].values[first.keys["time"].codes[0]]
            raise InputError(
                f"{first.rows.place(0)}: the time {clock.text(time)} lies far from "
                f"{'its origin and from ' * (first.origin is not None)}the other times, which "
                f"run from {clock.text(rest[0])} to {clock.text(rest[-1])}. Correct it."
            )
