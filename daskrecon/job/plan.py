"""The plan step: a read-only pass over the new input, which finds the blocks that are due."""

import math
from collections.abc import Callable, Generator, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from enum import Enum
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from daskrecon.cluster import check_visible, map_tasks
from daskrecon.core.errors import InputError, JobError, extent, warn
from daskrecon.datasets.schema import RESULT_VARIABLES
from daskrecon.engine.checks import InputSummary, summarise_input
from daskrecon.engine.dataset import Inputs
from daskrecon.engine.resolved_settings import ResolvedSettings, resolve_settings
from daskrecon.hierarchy import Hierarchy
from daskrecon.job import compatibility
from daskrecon.job.ingest import Sources
from daskrecon.job.progress import progress
from daskrecon.job.reader import Reader
from daskrecon.store.base_update import BaseUpdate, plan_update
from daskrecon.store.blocks import (
    NOT_FORECAST,
    Grid,
    Index,
    Ledger,
    Marker,
    marker_keys,
    read_marker,
    read_markers,
)
from daskrecon.store.folder import Folder, open_folder
from daskrecon.store.reading import ResultStore
from daskrecon.store.writing import Clearing

if TYPE_CHECKING:
    from distributed import Client


# ---
# Choosing the size of a store's blocks, by memory and by cost.


BLOCK_BYTES = 64_000_000
# A block should take much longer than a task's overhead. But it should be short enough that a crash
# loses little, and that the work spreads evenly over the workers.
SHORTEST_SECONDS, LONGEST_SECONDS = 0.5, 5.0
BLOCKS_WANTED = 200
FEW_BLOCKS = 8  # fewer are rounded up to a power of two, so that no core waits for the last
FEWEST_TIMES = 32  # so that a block's sums over time are much smaller than its results
ROOM_TO_GROW = 512  # times in a block of a store that starts with fewer
FEWEST_SERIES = 32  # in a chunk of a store whose series change


def chunks_to_check(inputs: Inputs) -> dict[str, int]:
    """The block shape for checking a new store's input, when the cost is not yet known."""
    return _shape(inputs, _rows_in_memory(inputs))


def chunks_to_store(inputs: Inputs, seconds_each: float, chunk: int | str) -> dict[str, int]:
    total = seconds_each * math.prod(inputs.sizes.values())
    seconds = min(max(total / BLOCKS_WANTED, SHORTEST_SECONDS), LONGEST_SECONDS)
    rows = max(min(_rows_in_memory(inputs), int(seconds / seconds_each)), 1)
    if isinstance(chunk, str):
        return _shape(inputs, rows)
    # Chunks are padded to their full size, so an absurd one would only waste memory.
    times = min(chunk, max(inputs.sizes["time"], _rows_in_memory(inputs)))
    return {"time": times, **_extra(inputs.sizes, rows // times)}


def room_for_series(inputs: Inputs, on_hierarchy_change: str) -> dict[str, int]:
    """Wider chunks for a store that expects launches, since each further chunk is another file."""
    if on_hierarchy_change == "refuse" and not inputs.given_hierarchy._varies:
        return {}
    return {"series": max(math.ceil(len(inputs.hierarchy.series) * 1.25), FEWEST_SERIES)}


def _rows_in_memory(inputs: Inputs) -> int:
    return max(BLOCK_BYTES // inputs.bytes_each, 1)


def _shape(inputs: Inputs, rows: int) -> dict[str, int]:
    """A block shape with about `rows` reconciliations.

    It favours few times and many extra labels, since a new day rewrites the blocks of the last
    times.
    """
    n_times, *extra = inputs.sizes.values()
    # With past errors, each block also reads the window before it.
    fewest = inputs.settings.error_window if inputs.past_errors else FEWEST_TIMES
    times = max(rows // math.prod(extra), min(fewest, n_times, rows))
    if times >= n_times:
        times = min(times, max(n_times, ROOM_TO_GROW))
    else:
        blocks = math.ceil(n_times / times)
        if blocks < FEW_BLOCKS:
            blocks = 1 << (blocks - 1).bit_length()
        times = math.ceil(n_times / blocks)
    return {"time": times, **_extra(inputs.sizes, rows // times)}


def _extra(sizes: Mapping[str, int], rows: int) -> dict[str, int]:
    """Share `rows` among the extra dimensions. Short ones, such as horizon, stay whole longest."""
    chunks = {dim: 0 for dim in sizes if dim != "time"}
    for dim in sorted(chunks, key=sizes.__getitem__):
        chunks[dim] = _even(sizes[dim], max(rows, 1))
        rows //= chunks[dim]
    return chunks


def _even(size: int, most: int) -> int:
    """The smallest chunk size that cuts `size` into no more parts than `most` would."""
    return math.ceil(size / math.ceil(size / most))


# ---
# Checking one block's input, and finding how much of its stored results is still right.


class State(Enum):
    done = "done"
    new = "new"  # it has no marker
    grown = "grown"  # what is written is still right, but labels, methods or variables were added
    stale = "stale"  # its inputs have changed


class Checked(NamedTuple):
    found: InputSummary | None  # None if the block is empty
    state: State
    marker: Marker | None  # of a stale block: the part that is still right, if any


def is_done(reader: Reader, index: Index, marker: Marker) -> bool:
    """Whether nothing is left to compute, given that the marker matches the block's input."""
    return (
        marker.shape == reader.grid.shape(index)
        and marker.reconcilers == reader.inputs.settings.reconcilers
        and RESULT_VARIABLES.keys() <= {*marker.variables}
    )


def _state_if_right(reader: Reader, index: Index, marker: Marker | None) -> State:
    if marker is None:
        return State.new
    return State.done if is_done(reader, index, marker) else State.grown


def check_block(reader: Reader, output: Folder | None, item: tuple[Index, int]) -> Checked:
    """Refuse bad values, and compare the block with its marker. Nothing is written.

    The item is the block's index, and how many of its first times are known to be unchanged.
    """
    index, unchanged = item
    marker = read_marker(output, index) if output else None
    try:
        if (marker is None or marker.fingerprint == NOT_FORECAST) and reader.is_empty(index):
            return Checked(None, _state_if_right(reader, index, marker), marker)
        block = reader.read(index)
    except (InputError, JobError):
        raise
    except (RuntimeError, ValueError) as error:  # as Zarr's codecs raise
        raise InputError(
            f"{reader.inputs.source}: {reader.describe(index)} cannot be read: {error}. "
            "If the store is damaged, write it again."
        ) from None
    found = summarise_input(block)
    if marker is None:
        return Checked(found, State.new, None)
    if not marker.shape:
        return Checked(found, State.stale, None)
    if unchanged >= marker.shape[0] or (
        marker.fingerprint == reader.fingerprint_for(index, marker, block)
    ):
        return Checked(found, _state_if_right(reader, index, marker), marker)
    if not (unchanged and marker.reconcilers):
        return Checked(found, State.stale, None)
    part = replace(marker, shape=(unchanged, *marker.shape[1:]))
    return Checked(
        found, State.stale, replace(part, fingerprint=reader.fingerprint_for(index, part))
    )


# ---
# What a run can take over from the last one without reading it again.


# Some warnings say that a thing never occurs in the input. The ledger remembers whether these
# things have occurred in any run, since one occurrence makes such a warning untrue.
_EVER_SEEN = ("zeros", "beside_forecasts")


def stored_ledger(stored: ResultStore) -> Ledger:
    root = stored.root
    if root.attrs["format_version"] > 1:
        return Ledger.read(root.folder, marker_keys(root.folder))
    # Format 1 has no ledger, but a store was complete only while all its markers fitted.
    return Ledger(dict(read_markers(root.folder, root.blocks.grid)) if root.complete else {})


def unchanged_times(
    reader: Reader, ledger: Ledger, update: BaseUpdate, before: Hierarchy
) -> dict[Index, int]:
    """For each block in the ledger, how many of its first times have the inputs that they had.

    `before` is the store's hierarchy. A block that is left out may have changed anywhere.
    """
    grid, inputs = reader.grid, reader.inputs
    # With periods, a change of the hierarchy at one time affects every origin that spans it.
    if update.affects_all or (inputs.settings.periods and inputs.given_hierarchy != before):
        return {}
    step, never = grid.chunks["time"], grid.counts[0] * grid.chunks["time"]
    first_changed = np.full(grid.counts, never)
    for position, first in update.changes:
        at: dict[str, Any] = {"time": slice(first // step, None), **position}
        place = tuple(at.get(dim, slice(None)) for dim in grid.sizes)
        first_changed[place] = np.minimum(first_changed[place], first)
    times = np.flatnonzero(inputs.given_hierarchy._differs_at(before, inputs.base["time"].values))
    blocks, firsts = np.unique(times // step, return_index=True)
    first_changed[blocks] = np.minimum(first_changed[blocks].T, times[firsts]).T
    if inputs.looks_back:  # past errors or actuals may reach back to any earlier time
        first_changed = np.minimum.accumulate(first_changed, axis=0)
    return {
        index: min(max(int(first_changed[index]) - index[0] * step, 0), marker.shape[0])
        for index, marker in ledger.markers.items()
        if index in grid and marker.shape
    }


def remembered(ledger: Ledger, found: InputSummary, inputs: Inputs) -> Ledger:
    """The ledger, with what a later run needs to know of the blocks that it does not read."""
    order = pd.Index(inputs.sorted.series, dtype=object).get_indexer(inputs.hierarchy.series)
    arrays = {k: v[order] for k, v in vars(found).items() if isinstance(v, np.ndarray)}
    seen = {name: bool(getattr(found.input_warnings, name)) for name in _EVER_SEEN}
    return replace(ledger, by_series=arrays, seen=seen)


def recalled(ledger: Ledger, inputs: Inputs) -> InputSummary:
    """Rebuild the summary that `remembered` saved. Series added since then get empty entries."""
    nothing = InputSummary.of_nothing(len(inputs.sorted.series))
    order = pd.Index(inputs.sorted.series, dtype=object).get_indexer(inputs.hierarchy.series)
    arrays = {}
    for name in ledger.by_series.keys() & vars(nothing).keys():
        arrays[name] = np.zeros_like(getattr(nothing, name))
        arrays[name][order[: ledger.by_series[name].size]] = ledger.by_series[name]
    seen: Any = {name: int(ledger.seen.get(name, 0)) for name in _EVER_SEEN}
    return replace(nothing, **arrays, input_warnings=replace(nothing.input_warnings, **seen))


# ---
# The plan itself.


CHECKED_HERE_BYTES = 50_000_000  # a smaller base store is checked before a cluster could start
SENT_BYTES = 50_000_000  # the most that is sent to each worker, of tables beside a base store


@dataclass(frozen=True, kw_only=True)
class Plan:
    sources: Sources
    inputs: Inputs
    resolved: ResolvedSettings
    grid: Grid
    stored: ResultStore | None
    base_update: BaseUpdate | None
    done: dict[Index, Marker]
    empty: list[Index]  # blocks that are due, but have no input and so need no task
    ledger: Ledger  # as it will be once the new input is stored
    clearing: Clearing
    first_gap: str  # where one bottom has no forecast though others have, if anywhere
    n_forecast: int  # reconciliations with forecasts, in the blocks that were checked

    @property
    def blocks_due(self) -> int:
        return len(self.grid) - len(self.done)

    @property
    def has_work(self) -> bool:
        if self.blocks_due or self.clearing.blocks or not (self.stored and self.stored.complete):
            return True
        # New series or levels change the summary even if they change no result.
        before, now = self.stored.hierarchy, self.inputs.given_hierarchy
        return before.series != now.series or bool((before.level != now.level).any())

    def describe(self) -> dict[str, str]:
        sizes, chunks = self.grid.sizes, self.grid.chunks
        spared = sum(math.prod(self.grid.shape(index)) for index in (*self.done, *self.empty))
        rows = min(math.prod(sizes.values()) - spared, self.n_forecast)
        return {
            "series": f"{len(self.inputs.hierarchy.series):,}",
            "reconcilers": ", ".join(self.inputs.settings.reconcilers),
            "size": extent(sizes),
            "block": extent(chunks),
            "blocks": f"{self.blocks_due:,} to compute, {len(self.done):,} done",
            "cost": f"roughly {rows * self.resolved.seconds_each:,.1f} s of one core",
        }


def make_plan(sources: Sources, stored: ResultStore | None, client: Callable[[], "Client"]) -> Plan:
    inputs, chunk = sources.inputs(), sources.config.chunk
    if stored and sources.outside is not None:
        compatibility.check_labels(stored, inputs)
    if stored and chunk not in ("auto", stored.config["chunk"], stored.chunks["time"]):
        warn(f"chunk: the store keeps the {stored.chunks['time']:,} that it was made with.")
    reader = Reader.of(inputs, stored.chunks if stored else chunks_to_check(inputs))
    ledger, update, unchanged = Ledger(), None, {}
    if stored and sources.own is not None:
        old, each = stored.stored_base, sources.sharing.map
        update = plan_update(old, sources.own, stored.chunks, sources.times, each)
        # A base store may have changed anywhere, and a setting bears on every block.
        if sources.outside is None and compatibility.same_settings(stored, inputs):
            ledger = stored_ledger(stored)
            if not update.may_restore_counts:  # which only a look at every block can tell
                unchanged = unchanged_times(reader, ledger, update, stored.hierarchy)

    by_state: dict[State, dict[Index, Marker | None]] = {state: {} for state in State}
    done = {
        index: marker
        for index, marker in ledger.markers.items()
        if unchanged.get(index) == marker.shape[0] and is_done(reader, index, marker)
    }
    found, empty = recalled(ledger if done else Ledger(), inputs), []
    items = [(index, unchanged.get(index, 0)) for index in reader.grid if index not in done]
    checks = _checks(sources, reader, items, stored.root.folder if stored else None, client)
    with closing(checks), progress("Checking", len(items), quiet=True) as advance:
        for (index, _), checked in checks:
            if checked.found:
                found = found.merge(checked.found)
            else:
                empty.append(index)
            by_state[checked.state][index] = checked.marker
            advance()
    # A series that was taken as continuous is judged anew if all of its values have been read.
    earlier = {name: was for name, was in stored.counts.items() if was or done} if stored else None
    resolved = resolve_settings(inputs, found, earlier)
    for message in sources.warnings:
        warn(message)

    done |= _marked(by_state[State.done])
    grid, valid, clearing = reader.grid, done | _marked(by_state[State.grown]), Clearing()
    if stored is None:
        grid = Grid(inputs.sizes, chunks_to_store(inputs, resolved.seconds_each, chunk))
        update = None if sources.own is None else plan_update(None, sources.own, grid.chunks, None)
        if grid != reader.grid:  # a base store is not read again just to find its empty blocks
            again = empty and sources.outside is None
            empty = list(filter(replace(reader, grid=grid).is_empty, grid)) if again else []
    else:
        clearing = _clearing(stored, grid, resolved, valid, by_state)
        for index in clearing.blocks:
            done.pop(index, None)
            valid.pop(index, None)
    return Plan(
        sources=sources,
        inputs=inputs,
        resolved=resolved,
        grid=grid,
        stored=stored,
        base_update=update,
        done=done,
        empty=[index for index in empty if index not in done],
        ledger=remembered(Ledger(valid), found, inputs),
        clearing=clearing,
        first_gap=found.input_warnings.forecast_gaps.first,
        n_forecast=found.workload.rows,
    )


def _marked(markers: dict[Index, Marker | None]) -> dict[Index, Marker]:
    return {index: marker for index, marker in markers.items() if marker}


def _clearing(
    stored: ResultStore,
    grid: Grid,
    resolved: ResolvedSettings,
    valid: dict[Index, Marker],
    by_state: dict[State, dict[Index, Marker | None]],
) -> Clearing:
    """The blocks that would show a wrong number under the new input or the new labels."""
    old = stored.root.blocks
    if any(resolved.counts.get(name, was) != was for name, was in stored.counts.items()):
        # Which series are counts is no part of a fingerprint.
        return Clearing(list(old.grid), forget=True)
    before = stored.settings.reconcilers
    if resolved.settings.reconcilers[: len(before)] != before:
        moving = valid
    elif stored.complete:
        moving = {}
    else:  # the run that was stopped may have written past what these markers cover
        moving = {i: marker for i, marker in valid.items() if marker.shape != old.grid.shape(i)}
    unmarked = [index for index in by_state[State.new] if index in old.grid]
    blocks = [*by_state[State.stale], *moving, *(old.started(unmarked) if unmarked else ())]
    blocks += [index for index in old.grid if index not in grid]
    return Clearing(blocks, _marked(by_state[State.stale]) | moving)


def _checks(
    sources: Sources,
    reader: Reader,
    items: list[tuple[Index, int]],
    output: Folder | None,
    client: Callable[[], "Client"],
) -> Generator[tuple[tuple[Index, int], Checked], None, None]:
    """Check the blocks, in this process or on the workers.

    The workers take tables that they have read themselves, and a large base store.
    """
    check = partial(check_block, reader, output)
    outside, own = sources.outside, sources.own
    too_large_to_send = own is not None and own.nbytes > SENT_BYTES
    is_large = outside is not None and outside.nbytes >= CHECKED_HERE_BYTES
    if not sources.sharing.shelf and (too_large_to_send or not is_large):
        return ((item, check(item)) for item in items)
    check_base_visible(client(), sources)
    if output:
        check_visible(client(), f"the output {output}", partial(_has_keys, output))
    return map_tasks(client(), check, items, describe=lambda item: reader.describe(item[0]))


def check_base_visible(client: "Client", sources: Sources) -> None:
    if address := sources.base_store:
        folder = open_folder(address, sources.config.storage_options)
        check_visible(client, f"the base store {folder}", partial(_has_keys, folder))


def _has_keys(folder: Folder) -> bool:
    return bool(folder.names())
