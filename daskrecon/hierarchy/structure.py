"""Which series are the sums of which, at all times or at each."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from daskrecon.core.errors import InputError, counted, listing
from daskrecon.hierarchy import builders
from daskrecon.hierarchy.builders import Parts
from daskrecon.hierarchy.constraints import from_constraints
from daskrecon.hierarchy.dated import timeline_of_edges, timeline_of_keys
from daskrecon.hierarchy.keys import KeyScheme
from daskrecon.hierarchy.timeline import (
    Clock,
    Timeline,
    Validity,
    groups_of,
    tick_of,
    ticks_of,
    validity_in,
)


class Structure(NamedTuple):
    """The series of a hierarchy that are active in some reconciliation, and their sums."""

    hierarchy: "Hierarchy"  # a fixed one
    series: np.ndarray  # the position of each of its series in the whole hierarchy


class Hierarchy:
    """Upper series, each the sum of some bottom series, with or without weights.

    Build one with `from_edges`, `from_matrix`, `from_keys`, `from_constraints` or `temporal`.

    Attributes:
        uppers, bottoms: the names, in order of first mention.
        series: the uppers and then the bottoms.
        level: each series' level, 0 at the top.
        matrix: the sparse aggregating matrix A, uppers × bottoms.

    Edges and keys may have the columns `valid_from` and `valid_to`. The hierarchy then changes
    with time: `series` holds all that are ever active, `level` is each one's latest, and `at`
    gives the sums of one time.
    """

    # Whether it came with the columns valid_from or valid_to, and so states its own history.
    _has_dates = False
    # With periods, series × series: the finest periods of its own series that each is the sum of.
    _finest_terms: sparse.csr_array | None = None
    _varies = False  # whether its series or sums depend on the time
    _level_names: Sequence[str] = ()  # from its key columns or its tags

    def __init__(self, _parts: Parts, _needs_uppers: bool = True) -> None:
        self.uppers: tuple[str, ...] = tuple(_parts.uppers)
        self.bottoms: tuple[str, ...] = tuple(_parts.bottoms)
        self.series: tuple[str, ...] = self.uppers + self.bottoms
        self.level: np.ndarray = np.asarray(_parts.level, dtype=np.int64)
        self.matrix: sparse.csr_array = sparse.csr_array(_parts.matrix, dtype=np.float64)
        self.matrix.sort_indices()
        self._arbitrary_bottoms, self._level_names = _parts.arbitrary_bottoms, _parts.level_names
        if _needs_uppers and not self.uppers:
            raise InputError("the hierarchy has no upper series, so there is nothing to add up.")

    @classmethod
    def from_edges(cls, edges: Iterable[Sequence[Any]]) -> "Hierarchy":
        """From a list of which series is a part of which.

        Args:
            edges: (parent, child) pairs, or a frame with those two columns. An upper is the sum of
                the distinct bottoms below it, and a child may have several parents. With
                (parent, child, weight) triples, or a column `weight`, parent = Σ weight × child.
                The columns `valid_from` and `valid_to` limit an edge to those times, both included.

        Returns:
            A hierarchy whose uppers are the parents, and whose bottoms are the other series.

        >>> shops = Hierarchy.from_edges([("all", "north"), ("all", "c"), ("north", "a")])
        >>> shops.uppers, shops.bottoms
        (('all', 'north'), ('c', 'a'))
        """
        if validity := validity_in(edges):
            return from_dated_edges(builders.edge_rows(edges), validity)
        return cls(builders.from_edges(edges))

    @classmethod
    def from_matrix(
        cls,
        matrix: Any,
        rows: Sequence[Any] | None = None,
        columns: Sequence[Any] | None = None,
        *,
        tags: Mapping[str, Iterable[Any]] | None = None,
    ) -> "Hierarchy":
        """From the matrix that sums the bottoms, such as hierarchicalforecast's `S_df`.

        Args:
            matrix: dense, sparse or a frame, of real weights. It has a column for each bottom and
                a row for each upper, and may have the bottoms' own rows too.
            rows, columns: the names. The default, None, takes those of a frame, whose row names
                are its index, a column `series` or `unique_id`, or a first column of text.
            tags: the series of each level under its name, as hierarchicalforecast's `aggregate`
                returns them. Levels are then numbered from the fewest series to the most. The
                default, None, takes each series' depth as its level.

        Returns:
            A hierarchy in which each upper is its row times the bottoms.

        >>> net = Hierarchy.from_matrix([[1, -1]], ["net"], ["gross", "returns"])
        >>> net.aggregate([10, 3])
        array([ 7., 10.,  3.])
        """
        parts = builders.from_matrix(matrix, rows, columns)
        return cls(parts if tags is None else builders.with_tags(parts, tags))

    @classmethod
    def from_constraints(cls, matrix: Any, columns: Sequence[Any] | None = None) -> "Hierarchy":
        """From identities Γ y = 0 that need not form a tree, as in national accounts.

        Args:
            matrix: Γ, dense, sparse or a frame, with a column for each series. Each row times the
                series is 0, and rows may be redundant.
            columns: the series' names. The default, None, takes those of a frame.

        Returns:
            A hierarchy whose bottoms are free series, and whose uppers follow from them.

        >>> sales = Hierarchy.from_constraints([[1, -1, -1]], ["gross", "net", "returns"])
        >>> sales.uppers, sales.bottoms
        (('gross',), ('net', 'returns'))
        """
        return cls(from_constraints(matrix, columns))

    @classmethod
    def from_keys(
        cls,
        keys: Any,
        levels: Sequence[Sequence[str]],
        qualified: bool = False,
        *,
        total: str | None = None,
        aggregated: Sequence[str] = (),
    ) -> "Hierarchy":
        """From a frame or mapping of key columns, with a row for each bottom.

        Args:
            keys: the key columns. A branch that ends early leaves its last keys empty. The
                columns `valid_from` and `valid_to` limit a row to those times, both included.
            levels: the columns that each level groups by. `[]` is the top.
            qualified: whether names read `state=NY/city=Albany`. The default, False, gives
                `NY/Albany`.
            total: the name of the top series, by default `total`. A row of the keys with this
                name is the top, not a bottom.
            aggregated: key values that mean "summed over", by default none. An empty key,
                `__total` and `<aggregated>` always do.

        Returns:
            A hierarchy with an upper for each combination of keys that occurs on a level.

        >>> Hierarchy.from_keys({"state": ["US", "NY", "TX"]}, [[], ["state"]], total="US").series
        ('US', 'NY', 'TX')
        """
        scheme = KeyScheme(levels, qualified, total, aggregated)
        if validity := validity_in(keys):
            return from_dated_keys(keys, scheme, validity)
        return cls(builders.from_keys(keys, scheme))

    @classmethod
    def temporal(cls, periods: int, spans: Sequence[int] | None = None) -> "Hierarchy":
        """Equal periods under their totals, by position. For real dates, use the key `periods`.

        Args:
            periods: the number of periods in one cycle. They are named `p1`, `p2` and so on.
            spans: how many periods each kind of total holds. Each must divide `periods`. The
                default, None, takes every divisor.

        Returns:
            A hierarchy whose uppers have names such as `p1-p3`.

        >>> Hierarchy.temporal(4).uppers
        ('p1-p4', 'p1-p2', 'p3-p4')
        """
        return cls(builders.temporal(periods, spans))

    def aggregate(self, bottom_values: ArrayLike) -> np.ndarray:
        """Sum values of the bottoms into values of all series.

        Args:
            bottom_values: an array whose last axis runs over `bottoms`.

        Returns:
            The same array with its last axis over `series`. A sum with a NaN in it is NaN.

        >>> Hierarchy.from_edges([("all", "a"), ("all", "b")]).aggregate([[1, 2], [5, 5]])
        array([[ 3.,  1.,  2.],
               [10.,  5.,  5.]])
        """
        values = np.asarray(bottom_values, dtype=np.float64)
        if values.shape[-1:] != (len(self.bottoms),):
            raise InputError(
                f"the last axis must hold the {len(self.bottoms)} bottoms "
                f"({listing(self.bottoms)}), but the shape is {values.shape}."
            )
        return _extended(self.matrix, values)

    def at(self, time: Any) -> "Hierarchy":
        """The hierarchy that holds at one time.

        Args:
            time: a date, a timestamp or a whole number, as in `valid_from` and `valid_to`.

        Returns:
            A fixed hierarchy of the series that are active then. One without dates is itself.

        >>> keys = {"shop": ["a", "b"], "valid_from": [None, "2025-03-04"]}
        >>> shops = Hierarchy.from_keys(keys, [[], ["shop"]])
        >>> shops.at("2025-03-03").bottoms, shops.at("2025-03-04").bottoms
        (('a',), ('a', 'b'))
        """
        return self

    def _structures(self, times: np.ndarray) -> Iterator[tuple[np.ndarray, Structure]]:
        """Yield (positions in `times`, structure) for each structure that holds at any of them."""
        yield np.arange(times.size), Structure(self, np.arange(len(self.series)))

    def _history(self, clock: Clock) -> Timeline:
        return Timeline.constant(self._parts, clock)

    def _coords(self, times: np.ndarray) -> dict[str, Any]:
        """Further coordinates for the results at these times."""
        return {}

    def _digests(self, times: np.ndarray) -> np.ndarray:
        """A hash of the active series, their levels and their sums at each time."""
        return np.full(times.size, self._digest)

    @cached_property
    def _digest(self) -> np.uint64:
        return self._history("integers").digests[0]

    def _differs_at(self, other: "Hierarchy", times: np.ndarray) -> np.ndarray:
        """Whether the two have other sums at each time. Series that are inactive do not count."""
        return self._digests(times) != other._digests(times)

    def _count_members(self, flags: np.ndarray) -> np.ndarray:
        """For each series, how many of its bottoms are flagged, whatever their weights."""
        return _extended(self.matrix if self._is_plain else self.matrix.astype(bool), flags)

    @cached_property
    def _is_plain(self) -> bool:
        """Whether every weight is 1, which spares the sums below a copy of the matrix."""
        return bool((self.matrix.data == 1).all())

    def _sum_variances(self, variances: np.ndarray) -> np.ndarray:
        """The variance of each series, Σ weight² × variance, if the bottoms are independent."""
        return _extended(self.matrix if self._is_plain else self.matrix.power(2), variances)

    def _sum_magnitudes(self, values: np.ndarray) -> np.ndarray:
        """Σ |weight × value| for each series: the size of its terms, which cannot cancel."""
        return _extended(self.matrix if self._is_plain else abs(self.matrix), np.abs(values))

    def __eq__(self, other: object) -> bool:
        """Two are equal if they have the same sums of the same series, in any order."""
        if not isinstance(other, Hierarchy):
            return NotImplemented
        ours, theirs = self._sorted(), other._sorted()
        return (ours.uppers, ours.bottoms) == (theirs.uppers, theirs.bottoms) and not (
            ours.matrix != theirs.matrix
        ).nnz

    def __hash__(self) -> int:
        return hash(frozenset(self.series))

    def __repr__(self) -> str:
        return f"<Hierarchy: uppers {listing(self.uppers)}; bottoms {listing(self.bottoms)}>"

    def _sorted(self) -> "Hierarchy":
        """This hierarchy with its series sorted by name.

        All computing is done in this order, so the order of a file's rows cannot change a result.
        """
        uppers = np.array(sorted(range(len(self.uppers)), key=self.uppers.__getitem__), int)
        bottoms = np.array(sorted(range(len(self.bottoms)), key=self.bottoms.__getitem__), int)
        return self._take(uppers, bottoms)

    def _take(self, uppers: np.ndarray, bottoms: np.ndarray) -> "Hierarchy":
        """A hierarchy with only these uppers and bottoms, in this order."""
        parts = self._parts._replace(
            uppers=[self.uppers[upper] for upper in uppers.tolist()],
            bottoms=[self.bottoms[bottom] for bottom in bottoms.tolist()],
            matrix=self.matrix[uppers][:, bottoms],
            level=self.level[np.concatenate([uppers, bottoms + len(self.uppers)])],
        )
        return Hierarchy(parts, _needs_uppers=False)

    @property
    def _parts(self) -> Parts:
        sums = self.uppers, self.bottoms, self.matrix, self.level
        return Parts(*sums, self._arbitrary_bottoms, self._level_names)


def _extended(matrix: sparse.csr_array, bottom_values: np.ndarray) -> np.ndarray:
    values = np.asarray(bottom_values, dtype=np.float64)
    flat = values.reshape(-1, matrix.shape[1])
    sums = (matrix @ flat.T).T.reshape(*values.shape[:-1], matrix.shape[0])
    return np.concatenate([sums, values], axis=-1)


class DatedHierarchy(Hierarchy):
    """A hierarchy whose series or sums change with time.

    `series` may be in any order, since a store adds new series at the end.

    `uppers` holds those that are an upper at any time, and `level` is each one's latest.
    """

    _has_dates = _varies = True

    def __init__(
        self,
        timeline: Timeline,
        series: Sequence[str],
        arbitrary_bottoms: bool = False,
        level_names: Sequence[str] = (),
    ) -> None:
        self._arbitrary_bottoms, self._level_names = arbitrary_bottoms, level_names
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
        parts = parts._replace(
            arbitrary_bottoms=self._arbitrary_bottoms, level_names=self._level_names
        )
        return Structure(Hierarchy(parts), self._place[series]) if parts.uppers else None

    def _digests(self, times: np.ndarray) -> np.ndarray:
        return self._timeline.digests[self._timeline.epoch(ticks_of(times))]

    def _history(self, clock: Clock) -> Timeline:
        return self._timeline

    def _sorted(self) -> "DatedHierarchy":
        series = sorted(self.uppers) + sorted(self.bottoms)
        return DatedHierarchy(self._timeline, series, self._arbitrary_bottoms, self._level_names)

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


def from_dated_edges(edges: Sequence[Sequence[Any]], validity: Validity) -> Hierarchy:
    if not validity.has_limits:
        return _undated(builders.from_edges(edges))
    return DatedHierarchy(*timeline_of_edges(edges, validity))


def from_dated_keys(keys: Any, scheme: KeyScheme, validity: Validity) -> Hierarchy:
    if not validity.has_limits:
        return _undated(builders.from_keys(keys, scheme))
    return DatedHierarchy(*timeline_of_keys(keys, scheme, validity), level_names=scheme.level_names)


def _undated(parts: Parts) -> Hierarchy:
    hierarchy = Hierarchy(parts)
    hierarchy._has_dates = True
    return hierarchy
