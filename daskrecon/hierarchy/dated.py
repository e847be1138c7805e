"""A hierarchy that changes with time. At each time it is an ordinary, fixed one."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from daskrecon.errors import InputError, counted
from daskrecon.hierarchy.structure import Hierarchy, Structure
from daskrecon.hierarchy.timeline import (
    Clock,
    Timeline,
    groups_of,
    ticks_of,
)
from daskrecon.hierarchy.validity import tick_of


class DatedHierarchy(Hierarchy):
    """A hierarchy whose series or sums change with time.

    `series` may be in any order, since a store adds new series at the end.

    `uppers` holds those that are an upper at any time, and `level` is each one's latest.
    """

    _has_dates = _varies = True

    def __init__(
        self, timeline: Timeline, series: Sequence[str], arbitrary_bottoms: bool = False
    ) -> None:
        self._arbitrary_bottoms = arbitrary_bottoms
        self._timeline, self.series = timeline, tuple(series)
        # For each of the timeline's names, its position in `series`.
        self._place = np.array(sorted(range(len(series)), key=self.series.__getitem__), np.int64)
        roles = timeline.roles.take(np.argsort(timeline.roles.start, kind="stable"))
        self.level = np.full(len(series), roles.value.max())
        self.level[self._place[roles.first]] = roles.value
        is_upper = np.zeros(len(series), bool)
        is_upper[self._place[roles.first[roles.second == 0]]] = True
        self.uppers = tuple(self.series[i] for i in np.flatnonzero(is_upper).tolist())
        self.bottoms = tuple(self.series[i] for i in np.flatnonzero(~is_upper).tolist())

    @property
    def matrix(self) -> sparse.csr_array:  # type: ignore[override]
        raise InputError(
            "this hierarchy changes with time, so it has no one set of sums. "
            "Choose a time first, as in hierarchy.at('2025-01-31')."
        )

    def at(self, time: Any) -> Hierarchy:
        found = self._structure_at(tick_of(time, self._timeline.clock))
        if found is None:
            raise InputError(f"no sum of the hierarchy is valid at {time}.")
        n_uppers = len(found.hierarchy.uppers)
        return found.hierarchy._take(*map(np.argsort, np.split(found.series, [n_uppers])))

    def _structures(self, times: np.ndarray) -> Iterator[tuple[np.ndarray, Structure]]:
        ticks = ticks_of(times)
        for positions in groups_of(self._timeline.epoch(ticks)):
            if structure := self._structure_at(int(ticks[positions[0]])):
                yield positions, structure

    def _structure_at(self, tick: int) -> Structure | None:
        parts, series = self._timeline.at(tick)
        parts = parts._replace(arbitrary_bottoms=self._arbitrary_bottoms)
        return Structure(Hierarchy(parts), self._place[series]) if parts.uppers else None

    def _digests(self, times: np.ndarray) -> np.ndarray:
        return self._timeline.digests[self._timeline.epoch(ticks_of(times))]

    def _history(self, clock: Clock) -> Timeline:
        return self._timeline

    def _sorted(self) -> "DatedHierarchy":
        series = sorted(self.uppers) + sorted(self.bottoms)
        return DatedHierarchy(self._timeline, series, self._arbitrary_bottoms)

    def __eq__(self, other: object) -> bool:
        """Two are equal if they have the same sums of the same series at every time."""
        if not isinstance(other, Hierarchy):
            return NotImplemented
        ours, theirs = self._timeline, other._history(self._timeline.clock)
        return (ours.names, ours.clock) == (theirs.names, theirs.clock) and all(
            map(np.array_equal, ours.terms, theirs.terms)
        )

    __hash__ = Hierarchy.__hash__

    def __repr__(self) -> str:
        changes = counted(self._timeline.starts.size - 1, "change")
        return f"{super().__repr__()[:-1]}; {changes} over time>"
