"""What a changing hierarchy holds at each time. Its size grows with the changes alone.

Times are ticks: integers, or nanoseconds since 1970.
"""

import hashlib
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from functools import cached_property
from numbers import Real
from typing import Any, Literal, NamedTuple, cast

import numpy as np
from scipy import sparse

from daskrecon.core.errors import InputError
from daskrecon.hierarchy.builders import Parts

EARLIEST, LATEST = int(np.iinfo(np.int64).min), int(np.iinfo(np.int64).max)  # no limit
_PAIR = 2**32  # two indices share one integer, so that pairs sort and compare quickly

# `dates` are read off a wall clock, and `instants` are in UTC.
Clock = Literal["integers", "dates", "instants"]


class Facts(NamedTuple):
    """A table whose rows each give a value to a pair of indices, for a span of time.

    The span runs from `start` until just before `stop`. For example, the pair (upper, bottom) has a
    weight.
    """

    first: np.ndarray
    second: np.ndarray
    value: np.ndarray
    start: np.ndarray
    stop: np.ndarray

    @classmethod
    def joined(cls, pieces: Iterable["Facts"]) -> "Facts":
        return cls(*map(np.concatenate, zip(*pieces, strict=True)))

    @property
    def pair(self) -> np.ndarray:
        return self.first * _PAIR + self.second

    def take(self, chosen: np.ndarray) -> "Facts":
        return Facts(*(column[chosen] for column in self))

    def holding(self, tick: int) -> "Facts":
        return self.take(np.flatnonzero((self.start <= tick) & (tick < self.stop)))

    def between(self, start: int, stop: int) -> "Facts":
        cut = self._replace(start=np.maximum(self.start, start), stop=np.minimum(self.stop, stop))
        return cut.take(cut.start < cut.stop)

    def merged(self) -> "Facts":
        """The facts sorted by pair and time, with adjoining spans of the same value joined."""
        facts = self.take(np.lexsort((self.start, self.pair)))
        begins = np.ones(facts.start.size + 1, bool)
        begins[1:-1] = (
            (np.diff(facts.pair) != 0)
            | (facts.value[1:] != facts.value[:-1])
            | (facts.start[1:] != facts.stop[:-1])
        )
        return facts.take(begins[:-1])._replace(stop=facts.stop[begins[1:]])

    def totals(self) -> "Facts":
        """The sum of each pair's whole values, for each stretch in which any of its facts holds."""
        tick, pair = np.concatenate([self.start, self.stop]), np.tile(self.pair, 2)
        order = np.lexsort((tick, pair))
        sign = np.repeat([1, -1], self.start.size)[order]
        tick, pair = tick[order], pair[order]
        total = np.cumsum(sign * np.tile(self.value, 2)[order])
        at = np.flatnonzero((np.cumsum(sign)[:-1] > 0) & (tick[:-1] < tick[1:]))
        first, second = np.divmod(pair[at], _PAIR)
        return Facts(first, second, total[at], tick[at], tick[at + 1]).merged()


@dataclass(frozen=True, eq=False)
class Timeline:
    names: tuple[str, ...]  # sorted; the facts' indices point into them
    roles: Facts  # (series, 1 if it is a bottom) has this level
    terms: Facts  # (upper, bottom) has this weight
    clock: Clock

    @classmethod
    def of(cls, names: Sequence[str], roles: Facts, terms: Facts, clock: Clock) -> "Timeline":
        """Build a timeline from names and facts in any order. Equal histories give equal arrays."""
        order = sorted(range(len(names)), key=names.__getitem__)
        place = np.argsort(order)
        roles = roles._replace(first=place[roles.first])
        terms = terms._replace(first=place[terms.first], second=place[terms.second])
        return cls(tuple(names[i] for i in order), roles.merged(), terms.merged(), clock)

    @classmethod
    def constant(cls, parts: Parts, clock: Clock) -> "Timeline":
        names = [*parts.uppers, *parts.bottoms]
        facts = facts_of(parts.matrix, parts.level, np.arange(len(names)), EARLIEST, LATEST)
        return cls.of(names, *facts, clock)

    @cached_property
    def starts(self) -> np.ndarray:
        """When each epoch begins. An epoch is a stretch of time in which nothing changes."""
        ends = [end for facts in (self.roles, self.terms) for end in (facts.start, facts.stop)]
        return np.unique(np.concatenate([*ends, [EARLIEST, LATEST]]))[:-1]

    def epoch(self, ticks: np.ndarray) -> np.ndarray:
        return self.starts.searchsorted(ticks, side="right") - 1

    @cached_property
    def _name_array(self) -> np.ndarray:
        return np.array(self.names, dtype=object)

    def at(self, tick: int) -> tuple[Parts, np.ndarray]:
        """The active series in order of name, the uppers first, and their indices."""
        roles, terms = self.roles.holding(tick), self.terms.holding(tick)
        roles = roles.take(np.argsort(roles.second, kind="stable"))
        n_bottoms = int(roles.second.sum())
        n_uppers = roles.first.size - n_bottoms
        place = np.zeros(len(self.names), np.int64)
        place[roles.first] = np.arange(roles.first.size)
        indptr = place[terms.first].searchsorted(np.arange(n_uppers + 1))
        matrix = sparse.csr_array(
            (terms.value, place[terms.second] - n_uppers, indptr), (n_uppers, n_bottoms)
        )
        names = self._name_array[roles.first].tolist()
        return Parts(names[:n_uppers], names[n_uppers:], matrix, roles.value), roles.first

    @cached_property
    def digests(self) -> np.ndarray:
        """A hash of each epoch: the sum of its facts' hashes, so that all take one pass.

        Levels count, since options such as `keep` and the order of equal sums go by them.
        """
        hashes = (hashlib.blake2b(name.encode(), digest_size=8).digest() for name in self.names)
        named = np.frombuffer(b"".join(hashes), "<u8")
        changes = np.zeros(self.starts.size + 1, np.uint64)
        for facts, second, value in (
            (self.roles, self.roles.second.astype(np.uint64), self.roles.value.astype(np.uint64)),
            (self.terms, named[self.terms.second], self.terms.value.view(np.uint64)),
        ):
            own = _mixed(_mixed(_mixed(value) ^ second) ^ named[facts.first])
            np.add.at(changes, self.starts.searchsorted(facts.start), own)
            np.subtract.at(changes, self.starts.searchsorted(facts.stop), own)
        return np.cumsum(changes[:-1])

    def with_names(self, names: Sequence[str]) -> "Timeline":
        """This timeline with more series, which are never active."""
        return Timeline.of(list(dict.fromkeys((*self.names, *names))), *self.facts, self.clock)

    def then(self, later: "Timeline", tick: int) -> "Timeline":
        """This timeline until just before `tick`, and the later one from then on."""
        ours, theirs = self.with_names(later.names), later.with_names(self.names)
        roles, terms = (
            Facts.joined([old.between(EARLIEST, tick), new.between(tick, LATEST)]).merged()
            for old, new in zip(ours.facts, theirs.facts, strict=True)
        )
        return Timeline(ours.names, roles, terms, self.clock)

    @property
    def facts(self) -> tuple[Facts, Facts]:
        return self.roles, self.terms


def _mixed(bits: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def ticks_of(times: np.ndarray) -> np.ndarray:
    return times.astype("M8[ns]" if times.dtype.kind == "M" else np.int64).view(np.int64)


class Recorder:
    """Collects the facts of one stretch of time after another, and keeps only what changes."""

    def __init__(self) -> None:
        self._open: list[Facts] = []
        self._closed: list[list[Facts]] = [[], []]

    def add(self, roles: Facts, terms: Facts) -> None:
        new = [facts.take(np.argsort(facts.pair, kind="stable")) for facts in (roles, terms)]
        for closed, old, facts in zip(self._closed, self._open, new, strict=False):
            _, before, now = np.intersect1d(old.pair, facts.pair, True, return_indices=True)
            same = (old.value[before] == facts.value[now]) & (old.stop[before] == facts.start[now])
            facts.start[now[same]] = old.start[before[same]]
            closed.append(old.take(np.delete(np.arange(old.start.size), before[same])))
        self._open = new

    def timeline(self, names: Sequence[str], clock: Clock) -> Timeline:
        if not self._open:
            raise InputError("the hierarchy has no upper series, so there is nothing to add up.")
        roles, terms = (
            Facts.joined([*closed, last])
            for closed, last in zip(self._closed, self._open, strict=True)
        )
        return Timeline.of(names, roles, terms, clock)


def facts_of(
    matrix: sparse.csr_array, level: np.ndarray, series: np.ndarray, start: int, stop: int
) -> tuple[Facts, Facts]:
    """The roles and the terms of a fixed hierarchy whose series have these indices."""

    def facts(first: np.ndarray, second: np.ndarray, value: np.ndarray) -> Facts:
        return Facts(first, second, value, np.full(first.size, start), np.full(first.size, stop))

    n_uppers, entries = matrix.shape[0], sparse.coo_array(matrix, dtype=np.float64)
    is_bottom = (np.arange(series.size) >= n_uppers).astype(np.int64)
    return (
        facts(series, is_bottom, np.asarray(level, np.int64)),
        facts(series[entries.row], series[n_uppers + entries.col], entries.data),
    )


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Several `arange`s, end to end."""
    return np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())


def groups_of(codes: np.ndarray) -> list[np.ndarray]:
    """The positions that hold each distinct code, in order of code."""
    order = np.argsort(codes, kind="stable")
    ordered = codes[order]
    return np.split(order, np.flatnonzero(ordered[1:] != ordered[:-1]) + 1) if codes.size else []


# ---
# When each row of edges or keys holds, from its `valid_from` and `valid_to`.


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
