"""A block split by structure, so that each part is a block with one fixed hierarchy.

Checks, methods and scores see only such parts. A part holds just its active series, in order of
name, so neither its numbers nor its random streams depend on series that exist at other times.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from daskrecon.hierarchy import Hierarchy
from daskrecon.hierarchy.structure import Structure
from daskrecon.hierarchy.timeline import groups_of
from daskrecon.inputs.activity import (
    has_forecast,
    only_bottoms,
    present_bottoms,
    structures_of_rows,
    varies,
)
from daskrecon.inputs.block import Block

# The digest of the sums that the dates give, and the packed mask of the bottoms that are present.
StructureKey = tuple[int, bytes]

_SAMPLED = 12


class Part(NamedTuple):
    rows: np.ndarray  # positions in the whole block
    series: np.ndarray
    block: Block
    key: StructureKey


def parts_of(block: Block, forecast_only: bool = False) -> Iterator[Part]:
    """Split a block into parts that each have one fixed hierarchy.

    Rows with no active upper are left out. With `forecast_only`, so are rows with no forecast.
    """
    forecast, times = has_forecast(block.given, block.actual.shape), block.labels["time"]
    wanted = np.logical_or(forecast.any(axis=1), not forecast_only)
    if wanted.all() and not varies(block.hierarchy, block.settings):
        yield Part(np.arange(block.n_rows), np.arange(forecast.shape[1]), block, (0, b""))
        return
    digests = np.repeat(block.hierarchy._digests(times), block.n_rows // times.size)
    for dated_rows, dated in structures_of_rows(block.hierarchy, times, block.n_rows):
        rows = dated_rows[wanted[dated_rows]]
        for own, present in _by_presence(block, forecast, rows, dated):
            if structure := only_bottoms(dated, present):
                key = int(digests[own[0]]), b"" if present.all() else np.packbits(present).tobytes()
                part = block.select(own, structure.series, structure.hierarchy)
                yield Part(own, structure.series, part, key)


def _by_presence(
    block: Block, forecast: np.ndarray, rows: np.ndarray, dated: Structure
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Groups of the rows, each with a mask of the bottoms that `absent` leaves active."""
    bottoms = dated.series[len(dated.hierarchy.uppers) :]
    if not rows.size:
        return
    if block.settings.absent == "missing":
        yield rows, np.ones(bottoms.size, bool)
        return
    present = present_bottoms(forecast[np.ix_(rows, bottoms)])
    seen: dict[bytes, int] = {}
    codes = [seen.setdefault(mask.tobytes(), len(seen)) for mask in np.packbits(present, axis=1)]
    for group in groups_of(np.array(codes)):
        yield rows[group], present[group[0]]


@dataclass(frozen=True)
class Structures:
    """The structures that occur in rows with forecasts, each with the first time that has it."""

    first_time: Mapping[StructureKey, Any] = field(default_factory=dict)

    def merge(self, other: "Structures") -> "Structures":
        ours, theirs = self.first_time, other.first_time
        shared = {key: min(ours[key], theirs[key]) for key in ours.keys() & theirs.keys()}
        return Structures({**ours, **theirs, **shared})

    def sample(self) -> "Structures":
        """A few structures, spread from first to last. Advice need not check them all."""
        items = sorted(self.first_time.items(), key=lambda item: (item[1], item[0]))
        chosen = np.linspace(0, len(items) - 1, min(len(items), _SAMPLED)).round().astype(int)
        return Structures(dict(items[index] for index in chosen))

    def each(self, hierarchy: Hierarchy) -> Iterator[tuple[Any, Structure]]:
        """Yield the structures in order of time."""
        for time, (_, mask) in sorted((time, key) for key, time in self.first_time.items()):
            for _, dated in hierarchy._structures(np.array([time])):
                bits = np.unpackbits(np.frombuffer(mask, np.uint8))[: len(dated.hierarchy.bottoms)]
                if structure := (only_bottoms(dated, bits.astype(bool)) if mask else dated):
                    yield time, structure
