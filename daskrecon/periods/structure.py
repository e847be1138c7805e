"""The sums across series and across periods, as one hierarchy that changes with the origin."""

import copy
import hashlib
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from daskrecon.errors import InputError
from daskrecon.hierarchy import Hierarchy
from daskrecon.hierarchy.builders import Parts
from daskrecon.hierarchy.structure import Structure
from daskrecon.hierarchy.timeline import groups_of
from daskrecon.periods.layout import joined_names
from daskrecon.periods.schedule import Schedule


class Epoch(NamedTuple):
    """The user's hierarchy over some finest periods. Series go by name."""

    periods: np.ndarray  # their positions among those that were asked about
    summing: sparse.csr_array  # series × series, with entries in the bottoms' columns
    is_bottom: np.ndarray
    level: np.ndarray


class PeriodHierarchy(Hierarchy):
    """Every series of `across` at every step of a schedule.

    At one origin its summing matrix is T ⊗ S, where T sums finest periods into steps and S sums
    bottoms into series. If `across` is dated, each finest period takes the S of its own start.
    `level` is the level in `across`.
    """

    _varies = True

    def __init__(self, across: Hierarchy, schedule: Schedule) -> None:
        self.across, self.schedule = across, schedule
        given = across.series
        self._by_name = np.array(sorted(range(len(given)), key=given.__getitem__))
        self.names = tuple(given[index] for index in self._by_name)
        self._joined = joined_names(self.names, schedule.steps)
        bottoms = pd.Index(self.names).isin(across.bottoms)
        self._is_bottom = schedule.is_finest[:, None] & bottoms
        cells = np.arange(self._joined.size).reshape(self._joined.shape)
        self._arrange(cells[:, np.argsort(self._by_name)].ravel())

    def _arrange(self, cells: np.ndarray) -> None:
        """Put the series in this order. A cell is a flat index into step × name."""
        self.cells, is_bottom = cells, self._is_bottom.ravel()[cells]
        names = self._joined.ravel()[cells]
        self.series = tuple(names)
        self.uppers, self.bottoms = tuple(names[~is_bottom]), tuple(names[is_bottom])
        self.level = self.across.level[self._by_name][cells % len(self.names)]
        self.place = np.argsort(cells)  # of each cell in `series`

    def _arranged(self, cells: np.ndarray) -> "PeriodHierarchy":
        other = copy.copy(self)
        other._arrange(cells)
        return other

    def _sorted(self) -> "PeriodHierarchy":
        return self._arranged(np.argsort(self._is_bottom.ravel(), kind="stable"))

    def after(self, stored: Sequence[str]) -> "PeriodHierarchy":
        """With a store's series first and in its order, since it adds new ones at the end."""
        first = pd.Index(self._joined.ravel(), dtype=object).get_indexer(pd.Index(stored))
        first = first[first >= 0]
        return self._arranged(np.concatenate([first, self.cells[~np.isin(self.cells, first)]]))

    @property
    def matrix(self) -> sparse.csr_array:  # type: ignore[override]
        raise InputError("with `periods` the sums depend on the origin, so there is no one matrix.")

    def epochs(self, times: np.ndarray) -> Iterator[Epoch]:
        """The forms that the user's hierarchy takes at these times."""
        n_series, place = len(self.names), np.argsort(self._by_name)
        for periods, (fixed, series) in self.across._structures(times):
            rows, columns = place[series], place[series[len(fixed.uppers) :]]
            own = sparse.vstack([fixed.matrix, sparse.eye_array(columns.size)], format="coo")
            entries = own.data, (rows[own.row], columns[own.col])
            is_bottom, level = np.zeros(n_series, bool), np.zeros(n_series, np.int64)
            is_bottom[columns], level[rows] = True, fixed.level
            yield Epoch(periods, sparse.csr_array(entries, (n_series,) * 2), is_bottom, level)

    def _structures(self, times: np.ndarray) -> Iterator[tuple[np.ndarray, Structure]]:
        rows = self.schedule.rows(times)
        for positions in groups_of(self._digests(times)):
            if structure := self._structure(int(rows[positions[0]])):
                yield positions, structure

    def _structure(self, row: int) -> Structure | None:
        schedule, n_series = self.schedule, len(self.names)
        horizons, in_time = schedule.sums(row)
        in_time, horizons = in_time[:, horizons >= 1], horizons[horizons >= 1]
        finest = np.flatnonzero(schedule.is_finest & schedule.is_active[row])
        own_period = in_time[finest].indices  # the one column of each finest step
        in_time, horizons = in_time[:, own_period], horizons[own_period]

        summing = sparse.csr_array((self._joined.size, finest.size * n_series))
        is_bottom, level = np.zeros(self._joined.shape, bool), np.zeros(n_series, np.int64)
        for epoch in self.epochs(schedule.starts(row, horizons)):
            chosen = sparse.diags_array(np.isin(np.arange(finest.size), epoch.periods) * 1.0)
            summing += sparse.kron(in_time @ chosen, epoch.summing, format="csr")
            is_bottom[finest[epoch.periods]] = epoch.is_bottom
            level = np.maximum(level, epoch.level)
        summing.eliminate_zeros()
        bottoms = np.flatnonzero(is_bottom)
        if not bottoms.size:
            return None
        uppers = np.flatnonzero((np.diff(summing.indptr) > 0) & ~is_bottom.ravel())
        matrix = summing[uppers][:, np.flatnonzero(is_bottom[finest])]

        # Methods need levels that go down the sums, so a finer period's follow a coarser one's.
        cells = np.concatenate([uppers, bottoms])
        depth = len(schedule.calendar.periods) - 1 - self._step_keys[:, 0]
        levels = (depth[:, None] * (level.max() + 1) + level).ravel()[cells]
        names = self._joined.ravel()
        parts = Parts(names[uppers].tolist(), names[bottoms].tolist(), matrix, levels)
        return Structure(Hierarchy(parts, _needs_uppers=False), self.place[cells])

    def _digests(self, times: np.ndarray) -> np.ndarray:
        return np.array([self._digest_of(row) for row in self.schedule.rows(times)], np.uint64)

    def _digest_of(self, row: int) -> int:
        schedule = self.schedule
        active = np.flatnonzero(schedule.is_active[row])
        ends = np.maximum(schedule.first[row, active], 1), schedule.stop[row, active]
        digest = hashlib.blake2b(self._step_keys[active].tobytes(), digest_size=8)
        digest.update(np.concatenate(ends).tobytes())
        horizons = ends[0][schedule.is_finest[active]]
        digest.update(self.across._digests(schedule.starts(row, horizons)).tobytes())
        return int.from_bytes(digest.digest(), "little")

    @cached_property
    def _step_keys(self) -> np.ndarray:
        periods = self.schedule.calendar.periods
        return np.array([(periods.index(p), horizon) for p, horizon in self.schedule.steps])

    def __eq__(self, other: object) -> bool:
        return self is other

    __hash__ = Hierarchy.__hash__
