"""The plan step: a read-only pass over the new input, which finds the blocks that are due."""

import math
from collections.abc import Callable, Generator, Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from daskrecon.cluster import check_visible, map_tasks
from daskrecon.core.errors import extent, warn
from daskrecon.datasets.origins import origin_coordinate
from daskrecon.datasets.regions import FILLED
from daskrecon.engine.dataset import Inputs
from daskrecon.engine.resolved_settings import ResolvedSettings, resolve_settings
from daskrecon.job import compatibility
from daskrecon.job.changes import (
    Checked,
    State,
    check_block,
    find_differences,
    first_changes,
    is_done,
    recalled,
    remembered,
    stored_ledger,
    unchanged_blocks,
)
from daskrecon.job.ingest import Sources
from daskrecon.job.paths import check_paths, describe_paths
from daskrecon.job.progress import progress
from daskrecon.job.reader import Reader
from daskrecon.store.base_update import BaseUpdate, plan_update
from daskrecon.store.blocks import (
    NOT_FORECAST,
    Grid,
    Index,
    Ledger,
    Marker,
    marker_key,
    marker_keys,
)
from daskrecon.store.folder import Folder, open_folder
from daskrecon.store.lazy import arrays_in
from daskrecon.store.reading import ResultStore
from daskrecon.store.root import Root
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
MOSTLY_EMPTY = 0.25  # of time × horizon is filled, at most
FEWEST_SERIES = 32  # in a chunk of a store whose series change


def chunks_to_check(inputs: Inputs, filled: np.ndarray | None) -> dict[str, int]:
    """The block shape for checking a new store's input, when the cost is not yet known."""
    return _shape(inputs, _rows_in_memory(inputs), filled)


def chunks_to_store(
    inputs: Inputs, seconds_each: float, chunk: int | str, filled: np.ndarray | None = None
) -> dict[str, int]:
    total = seconds_each * math.prod(inputs.sizes.values())
    seconds = min(max(total / BLOCKS_WANTED, SHORTEST_SECONDS), LONGEST_SECONDS)
    if chunk == "auto" and inputs.past_errors and inputs.sizes.get("horizon", 1) > 1:
        seconds = LONGEST_SECONDS  # a night opens a block for each few rows, and reads its window
    rows = max(min(_rows_in_memory(inputs), int(seconds / seconds_each)), 1)
    if isinstance(chunk, str):
        return _shape(inputs, rows, filled)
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


def _shape(inputs: Inputs, rows: int, filled: np.ndarray | None) -> dict[str, int]:
    """A block shape with about `rows` reconciliations.

    It favours few times and many extra labels, since a new day rewrites the blocks of the last
    times.
    """
    n_times, *extra = inputs.sizes.values()
    # With past errors, each block also reads the window before it.
    fewest = inputs.settings.error_window if inputs.past_errors else FEWEST_TIMES
    is_sparse = filled is not None and filled.mean() < MOSTLY_EMPTY
    if "horizon" in inputs.sizes and (is_sparse or inputs.past_errors):
        # An origin fills a diagonal, and the fewest blocks that cover one are square.
        fewest = min(fewest, max(math.isqrt(rows), rows // inputs.sizes["horizon"]))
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
    empty: set[Index]  # blocks with no input, which need no task, chunk or marker
    checked: list[Index]  # the others that were read, as their input may be new
    origins: xr.Variable | None
    ledger: Ledger  # as it will be once the new input is stored
    clearing: Clearing
    first_gap: str  # where one bottom has no forecast though others have, if anywhere
    n_forecast: int  # reconciliations with forecasts, in the blocks that were checked

    @cached_property
    def due(self) -> list[Index]:
        return [index for index in self.grid if index not in self.done and index not in self.empty]

    @property
    def has_work(self) -> bool:
        if self.due or self.clearing.blocks or not (self.stored and self.stored.complete):
            return True
        if self.grid != self.stored.root.blocks.grid:  # it has grown by empty blocks
            return True
        if self.stored.config.get("paths") != self.sources.config.public()["paths"]:
            return True
        # New series or levels change the summary even if they change no result.
        before, now = self.stored.hierarchy, self.inputs.given_hierarchy
        return before.series != now.series or bool((before.level != now.level).any())

    def describe(self) -> dict[str, str]:
        sizes, chunks, paths = self.grid.sizes, self.grid.chunks, self.sources.config.paths
        rows = min(sum(math.prod(self.grid.shape(index)) for index in self.due), self.n_forecast)
        return {
            "series": f"{len(self.inputs.hierarchy.series):,}",
            "reconcilers": ", ".join(self.inputs.settings.reconcilers),
            "size": extent(sizes),
            "block": extent(chunks),
            "blocks": f"{len(self.due):,} to compute, {len(self.done):,} done",
            "cost": f"roughly {rows * self.resolved.seconds_each:,.1f} s of one core",
            **({"paths": describe_paths(self.inputs, self.resolved, paths)} if paths else {}),
        }


def make_plan(sources: Sources, stored: ResultStore | None, client: Callable[[], "Client"]) -> Plan:
    inputs, chunk = sources.inputs(), sources.config.chunk
    if stored and sources.outside is not None:
        compatibility.check_labels(stored, inputs)
    if stored and chunk not in ("auto", stored.config["chunk"], stored.chunks["time"]):
        warn(f"chunk: the store keeps the {stored.chunks['time']:,} that it was made with.")
    filled, forecast = _filled(sources, inputs), np.zeros(tuple(inputs.sizes.values()), bool)
    reader = Reader.of(inputs, stored.chunks if stored else chunks_to_check(inputs, filled))
    reader = replace(reader, filled=filled)
    origins = origin_coordinate(inputs.base, forecast)  # it is read once `forecast` is filled in

    ledger, update, unchanged = Ledger(), None, set()
    if stored and sources.own is not None:
        update = plan_update(
            stored.stored_base, sources.own, stored.chunks, sources.times, sources.sharing.map
        )
    digests = inputs.time_digests(forecasts=sources.outside is not None)
    # Without digests a base store may have changed anywhere, and a setting bears on every block.
    shows_changes = digests is not None or sources.outside is None
    if stored and shows_changes and compatibility.same_settings(stored, inputs):
        ledger = stored_ledger(stored)
        if not (update and update.may_restore_counts):  # which only a look at every block can tell
            differs = find_differences(inputs, stored, ledger, digests)
            first_changed = first_changes(reader, update, stored, differs)
            unchanged = unchanged_blocks(reader.grid, ledger, first_changed)
            if inputs.combination and ledger.scores is not None:
                inputs.combination.recall(ledger.scores[: first_changed.min()])
    if inputs.combination and inputs.combination.learns:
        inputs.combination.learn(partial(_scored, sources, stored, client))
    done = {i: m for i, m in ledger.markers.items() if i in unchanged and is_done(reader, i, m)}
    # For new origins, as after an upgrade, each block is read once more but none is computed.
    unread = done if stored and _has_these_origins(stored, origins) else {}

    found, checked, empty = recalled(ledger if done else Ledger(), inputs), {}, set()
    items = [(index, index in unchanged) for index in reader.grid if index not in unread]
    checks = _checks(sources, reader, items, stored.root if stored else None, client)
    with closing(checks), progress("Checking", len(items), quiet=True) as advance:
        for (index, _), each in checks:
            if each.found:
                found = found.merge(each.found)
                forecast[*reader.grid.region(index).values()] = each.forecast
            else:
                empty.add(index)
            checked[index] = each._replace(found=None, forecast=None)
            advance()
    # A series that was taken as continuous is judged anew if all of its values have been read.
    earlier = {name: was for name, was in stored.counts.items() if was or done} if stored else None
    check_paths(inputs, sources.config.paths, stored)
    resolved = resolve_settings(inputs, found, earlier)
    for message in sources.warnings:
        warn(message)

    done |= _markers(checked, State.done)
    grid, clearing = reader.grid, Clearing()
    valid = done | {i: m for i, m in _markers(checked, State.grown).items() if i not in empty}
    if stored is None:
        grid = Grid(inputs.sizes, chunks_to_store(inputs, resolved.seconds_each, chunk, forecast))
        if sources.own is not None:
            update = plan_update(None, sources.own, grid.chunks, None)
        reader = replace(reader, grid=grid, filled=forecast)
        empty = {i for i in grid if not reader.may_have_forecasts(i) and reader.is_empty(i)}
    else:
        clearing = _clearing(stored, grid, resolved, valid, checked, empty)
        for index in clearing.blocks:
            done.pop(index, None)
            valid.pop(index, None)
        empty |= {i for i in clearing.gone if i in grid}
    return Plan(
        sources=sources,
        inputs=inputs,
        resolved=resolved,
        grid=grid,
        stored=stored,
        base_update=update,
        done=done,
        empty=empty - done.keys(),
        checked=[index for index in (checked if stored else grid) if index not in empty],
        origins=origins,
        ledger=remembered(
            Ledger(valid, digests=b"" if digests is None else digests.tobytes()), found, inputs
        ),
        clearing=clearing,
        first_gap=found.input_warnings.forecast_gaps.first,
        n_forecast=found.workload.rows,
    )


def _filled(sources: Sources, inputs: Inputs) -> np.ndarray | None:
    """Where the tables may have forecasts, if they say."""
    if sources.outside is not None or sources.own is None or FILLED not in sources.own.coords:
        return None
    filled = sources.own.variables[FILLED]
    if inputs.combination:
        of_any = filled.reduce(np.any, "model", keepdims=True)
        filled = xr.Variable.concat([filled, of_any], "model")
    return filled.values if [*filled.sizes.items()] == [*inputs.sizes.items()] else None


def _has_these_origins(stored: ResultStore, origins: xr.Variable | None) -> bool:
    before = arrays_in(stored.root.nodes, "").get("origin")
    return origins is None or (before is not None and before.attrs == origins.attrs)


def _markers(checked: Mapping[Index, Checked], state: State) -> dict[Index, Marker]:
    return {i: each.marker for i, each in checked.items() if each.marker and each.state is state}


def _clearing(
    stored: ResultStore,
    grid: Grid,
    resolved: ResolvedSettings,
    valid: Mapping[Index, Marker],
    checked: Mapping[Index, Checked],
    empty: set[Index],
) -> Clearing:
    """The blocks that would show a wrong number under the new input or the new labels."""
    old = stored.root.blocks
    never_written = old.empty({*valid, *(i for i, each in checked.items() if each.marker)})
    written = [index for index in old.grid if index not in never_written]
    gone = {i for i in written if i not in grid or (i in empty and i not in valid)}
    # Earlier releases gave empty blocks a marker, which stays until the block has to move.
    marked_empty = {index for index, m in valid.items() if m.fingerprint == NOT_FORECAST}
    if any(resolved.counts.get(name, was) != was for name, was in stored.counts.items()):
        # Which series are counts is no part of a fingerprint.
        return Clearing(written, gone=gone | marked_empty, forget=True)
    before = stored.settings.reconcilers
    if resolved.settings.reconcilers[: len(before)] != before:
        moving = [*valid]
    elif stored.complete:
        moving = []
    else:  # the run that was stopped may have written past what these markers cover
        moving = [index for index, marker in valid.items() if marker.shape != old.grid.shape(index)]
    stale = {index: each.digests for index, each in checked.items() if each.state is State.stale}
    unmarked = [i for i in written if i in checked and checked[i].state is State.new]
    blocks = {*stale, *moving, *gone, *(old.started(unmarked) if unmarked else ())}
    still_right = {i: digests for i, digests in stale.items() if digests} | dict.fromkeys(moving)
    return Clearing(sorted(blocks), still_right, gone | (marked_empty & blocks))


def _checks(
    sources: Sources,
    reader: Reader,
    items: list[tuple[Index, bool]],
    root: Root | None,
    client: Callable[[], "Client"],
) -> Generator[tuple[tuple[Index, bool], Checked], None, None]:
    """Check the blocks, in this process or on the workers.

    The workers take tables that they have read themselves, and a large base store.
    """
    marked, others = marker_keys(root.folder) if root and reader.filled is not None else (), []
    for item in items:  # most may be empty, and those are worth no task and no request
        index = item[0]
        if (
            reader.may_have_forecasts(index)
            or marker_key(index) in marked
            or not reader.is_empty(index)
        ):
            others.append(item)
        else:
            yield item, Checked(None, State.new, None)
    check = partial(check_block, reader, root)
    outside, own = sources.outside, sources.own
    too_large_to_send = own is not None and own.nbytes > SENT_BYTES
    is_large = outside is not None and outside.nbytes >= CHECKED_HERE_BYTES
    if not sources.sharing.shelf and (too_large_to_send or not is_large):
        yield from ((item, check(item)) for item in others)
        return
    _check_input_visible(client(), sources, root)
    yield from map_tasks(client(), check, others, describe=lambda item: reader.describe(item[0]))


def _scored(
    sources: Sources,
    stored: ResultStore | None,
    client: Callable[[], "Client"],
    task: Callable[[slice], np.ndarray],
    slabs: list[slice],
) -> Iterable[np.ndarray]:
    """Score a combination's members on the workers, unless there is little, or it is all here."""
    is_here = not (stored or sources.sharing.shelf)
    if len(slabs) == 1 or (is_here and sources.own is not None and sources.own.nbytes > SENT_BYTES):
        return map(task, slabs)
    _check_input_visible(client(), sources, stored.root if stored else None)
    found = map_tasks(client(), task, slabs, describe=lambda _: "scoring the models to combine")
    return [scores for _, scores in sorted(found, key=lambda pair: pair[0].start)]


def _check_input_visible(client: "Client", sources: Sources, root: Root | None) -> None:
    check_base_visible(client, sources)
    if root:
        check_visible(client, f"the output {root.folder}", partial(_has_keys, root.folder))


def check_base_visible(client: "Client", sources: Sources) -> None:
    if address := sources.base_store:
        folder = open_folder(address, sources.config.storage_options)
        check_visible(client, f"the base store {folder}", partial(_has_keys, folder))


def _has_keys(folder: Folder) -> bool:
    return bool(folder.names())
