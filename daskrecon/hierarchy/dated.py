"""From edges or keys whose rows hold for a time to the timeline of a hierarchy that changes.

In general the rows of each stretch of time are built into a fixed hierarchy. Trees and keys,
which may be large and change daily, are worked out for all times at once from the rows' spans.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from daskrecon.core.errors import DaskreconWarning, InputError
from daskrecon.hierarchy import builders
from daskrecon.hierarchy.builders import Parts, edge_weight
from daskrecon.hierarchy.keys import KeyScheme
from daskrecon.hierarchy.timeline import (
    EARLIEST,
    LATEST,
    Facts,
    Recorder,
    Timeline,
    Validity,
    facts_of,
    ranges,
    tick_text,
)

_DEEPEST_TREE = 100  # a longer chain of edges may be a cycle, which the fixed builder names


def timeline_of_edges(
    edges: Sequence[Sequence[Any]], validity: Validity
) -> tuple[Timeline, list[str]]:
    """The timeline of edges with dates, and the names, uppers first.

    A series that is a parent at any time is an upper, and is inactive while it has no bottom.
    """
    pairs = [builders.edge_names(edge, number) for number, edge in enumerate(edges, start=1)]
    index: dict[str, int] = {}
    parent, child = np.array([[index.setdefault(n, len(index)) for n in pair] for pair in pairs]).T
    names, is_bottom = list(index), np.ones(len(index), bool)
    is_bottom[parent] = False
    weighted = len(edges[0]) == 3
    weight = np.ones(len(edges))
    if weighted:
        weight[:] = [edge_weight(edge[2], *pair) for edge, pair in zip(edges, pairs, strict=True)]
    links = Facts(parent, child, weight, validity.start, validity.stop)

    def build(rows: np.ndarray) -> Parts | None:
        rows = rows[_lead_to_bottoms(parent[rows], child[rows], is_bottom)]
        return builders.from_edges([edges[row] for row in rows.tolist()]) if rows.size else None

    facts = _facts_of_tree(links, is_bottom)
    if facts is None:
        timeline = _stretch_by_stretch(build, validity)[0].with_names(names)
    else:
        timeline = Timeline.of(names, *facts, validity.clock)
    return timeline, [names[i] for i in np.argsort(is_bottom, kind="stable")]


def _lead_to_bottoms(parent: np.ndarray, child: np.ndarray, is_bottom: np.ndarray) -> np.ndarray:
    """Which edges have a bottom at or below their child."""
    reaches = is_bottom.copy()
    while not reaches[above := parent[reaches[child]]].all():
        reaches[above] = True
    return reaches[child]


def _facts_of_tree(links: Facts, is_bottom: np.ndarray) -> tuple[Facts, Facts] | None:
    """The roles and terms, if no series ever has two parents at once and no weight is 0."""
    links = links.take(np.lexsort((links.start, links.second)))
    overlaps = (np.diff(links.second) == 0) & (links.start[1:] < links.stop[:-1])
    if overlaps.any() or not links.value.all():
        return None
    first_link = links.second.searchsorted(np.arange(is_bottom.size + 1))
    paths = [links]
    while (last := paths[-1]).start.size:
        if len(paths) > _DEEPEST_TREE:
            return None
        n_above = np.diff(first_link)[last.first]
        above = links.take(ranges(first_link[last.first], n_above))
        below = last.take(np.repeat(np.arange(n_above.size), n_above))
        start, stop = np.maximum(above.start, below.start), np.minimum(above.stop, below.stop)
        longer = Facts(above.first, below.second, above.value * below.value, start, stop)
        paths.append(longer.take(start < stop))
    ancestry = Facts.joined(paths)
    terms = ancestry.take(is_bottom[ancestry.second])

    # One sum tells both: each ancestor adds 1 to the level, and being active adds more than any.
    def marks(facts: Facts, series: np.ndarray, value: int) -> Facts:
        values = np.full(series.size, value)
        return Facts(series, is_bottom[series].astype(np.int64), values, facts.start, facts.stop)

    active, spans = _DEEPEST_TREE + 1, [marks(terms, terms.first, 0), marks(terms, terms.second, 0)]
    exists = Facts.joined(spans).totals()
    sums = Facts.joined([marks(exists, exists.first, active), marks(ancestry, ancestry.second, 1)])
    roles = sums.totals()
    roles = roles.take(roles.value >= active)
    return (roles._replace(value=roles.value - active), terms) if terms.start.size else None


def timeline_of_keys(
    keys: Any, scheme: KeyScheme, validity: Validity
) -> tuple[Timeline, list[str]]:
    """The same for keys with dates. A bottom is active while any of its rows is valid."""
    with warnings.catch_warnings(action="ignore", category=DaskreconWarning):  # given below
        whole = builders.from_keys(keys, scheme)
    written = list(builders.key_rows(keys, scheme.columns))
    rows = [scheme.cleaned(row) for row in written]
    names = [*whole.uppers, *whole.bottoms]
    index = {name: position for position, name in enumerate(names)}
    filled = np.flatnonzero([any(row) for row in rows])
    bottom = np.array([index[scheme.name(rows[row])] for row in filled.tolist()], np.int64)

    def build(valid: np.ndarray) -> Parts | None:
        chosen = valid[np.isin(valid, filled)].tolist()
        table = {c: [written[row][i] for row in chosen] for i, c in enumerate(scheme.columns)}
        return builders.from_keys(table, scheme) if chosen else None

    if (bottom < len(whole.uppers)).any():  # a row may be a sum at only some times
        return _stretch_by_stretch(build, validity)
    start, stop, clock = validity.take(filled)
    nothing = np.zeros(bottom.size, np.int64)
    spans = Facts(bottom, nothing + 1, nothing, start, stop).totals()
    above = whole.matrix.tocsc()
    column = spans.first - len(whole.uppers)
    n_above = np.diff(above.indptr)[column]
    each = spans.take(np.repeat(np.arange(column.size), n_above))
    upper = above.indices[ranges(above.indptr[column], n_above)].astype(np.int64)
    terms = Facts(upper, each.first, np.ones(upper.size), each.start, each.stop)
    uppers = Facts(upper, each.value, each.value, each.start, each.stop).totals()
    roles = Facts.joined([uppers, spans])
    roles = roles._replace(value=np.asarray(whole.level)[roles.first])
    return Timeline.of(names, roles, terms, clock), names


def _stretch_by_stretch(
    build: Callable[[np.ndarray], Parts | None], validity: Validity
) -> tuple[Timeline, list[str]]:
    """Build a fixed hierarchy for each stretch of time in which no row starts or ends.

    `build` is given the rows that hold then. Returns the timeline and the names, uppers first.
    """
    recorder, index, uppers = Recorder(), dict[str, int](), dict[str, None]()
    for start, stop, parts in _built(build, validity):
        uppers |= dict.fromkeys(parts.uppers)
        series = [index.setdefault(name, len(index)) for name in (*parts.uppers, *parts.bottoms)]
        recorder.add(*facts_of(parts.matrix, parts.level, np.array(series), start, stop))
    return recorder.timeline(list(index), validity.clock), list(uppers | dict.fromkeys(index))


def _built(
    build: Callable[[np.ndarray], Parts | None], validity: Validity
) -> Iterator[tuple[int, int, Parts]]:
    """Call `build` for each stretch. Warnings are given once, and an error names its time."""
    ends = np.unique(np.concatenate([validity.start, validity.stop, [EARLIEST, LATEST]]))
    warned = set()
    for start, stop in pairwise(ends.tolist()):
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                parts = build(np.flatnonzero((validity.start <= start) & (start < validity.stop)))
        except InputError as error:
            word, tick = ("before", stop) if start == EARLIEST else ("from", start)
            raise InputError(f"{word} {tick_text(tick, validity.clock)}: {error}") from None
        for warning in caught:
            if str(warning.message) not in warned:
                warned.add(str(warning.message))
                warnings.warn(warning.message, stacklevel=1)
        if parts is not None and parts.uppers:
            yield start, stop, parts
