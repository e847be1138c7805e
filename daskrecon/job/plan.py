"""The read-only pass over the new input, which finds the blocks that are due."""

import math
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

from daskrecon.cluster import check_visible, map_tasks
from daskrecon.engine.resolved_settings import ResolvedSettings, resolve_settings
from daskrecon.errors import extent, warn
from daskrecon.inputs.dataset import Inputs
from daskrecon.job import changes, compatibility
from daskrecon.job.checking import Checked, State, check_block, is_done
from daskrecon.job.chunking import chunks_to_check, chunks_to_store
from daskrecon.job.progress import progress
from daskrecon.job.reader import Reader
from daskrecon.job.sources import Sources
from daskrecon.store.base_update import BaseUpdate, plan_update
from daskrecon.store.blocks import Marker
from daskrecon.store.folder import Folder, open_folder
from daskrecon.store.grid import Grid, Index
from daskrecon.store.ledger import Ledger
from daskrecon.store.reading import ResultStore
from daskrecon.store.writing import Clearing

if TYPE_CHECKING:
    from distributed import Client

CHECKED_HERE_BYTES = 50_000_000  # a smaller base store is checked before a cluster could start
SENT_BYTES = 50_000_000  # the most that is sent to each worker, of tables beside a base store


@dataclass(frozen=True)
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
        update = plan_update(stored.stored_base, sources.own, stored.chunks, sources.times)
        # A base store may have changed anywhere, and a setting bears on every block.
        if sources.outside is None and compatibility.same_settings(stored, inputs):
            ledger = changes.stored_ledger(stored)
            unchanged = changes.unchanged_times(reader, ledger, update, stored.hierarchy)

    by_state: dict[State, dict[Index, Marker | None]] = {state: {} for state in State}
    done = {
        index: marker
        for index, marker in ledger.markers.items()
        if unchanged.get(index) == marker.shape[0] and is_done(reader, index, marker)
    }
    found, empty = changes.recalled(ledger if done else Ledger(), inputs), []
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
    resolved = resolve_settings(inputs, found, stored.counts if stored else None)
    if sources.warning:
        warn(sources.warning)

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
    ledger = changes.remembered(Ledger(valid), found, inputs)
    first_gap = found.input_warnings.forecast_gaps.first
    empty = [index for index in empty if index not in done]
    work = done, empty, ledger, clearing
    return Plan(
        sources, inputs, resolved, grid, stored, update, *work, first_gap, found.workload.rows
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

    Only a large base store goes to the workers, since they cannot see tables that are not stored
    yet.
    """
    check = partial(check_block, reader, output)
    outside, own = sources.outside, sources.own
    too_large_to_send = own is not None and own.nbytes > SENT_BYTES
    if outside is None or outside.nbytes < CHECKED_HERE_BYTES or too_large_to_send:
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
