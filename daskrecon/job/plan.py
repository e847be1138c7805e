"""The read-only pass over all input, which finds the blocks that are due."""

import math
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from daskrecon.cluster import check_visible, map_tasks
from daskrecon.engine.resolved_settings import ResolvedSettings, resolve_settings
from daskrecon.errors import extent, warn
from daskrecon.inputs.dataset import Inputs
from daskrecon.inputs.summary import InputSummary
from daskrecon.job import compatibility
from daskrecon.job.chunking import chunks_to_check, chunks_to_store
from daskrecon.job.progress import progress
from daskrecon.job.sources import Sources
from daskrecon.job.tasks import Reader, State, check_block
from daskrecon.store.folder import Folder, open_folder
from daskrecon.store.grid import Grid, Index
from daskrecon.store.reading import ResultStore

if TYPE_CHECKING:
    from distributed import Client

CHECKED_HERE_BYTES = 50_000_000  # a smaller base store is checked before a cluster could start
SENT_BYTES = 50_000_000  # of tables beside a base store, which each worker then needs


@dataclass(frozen=True)
class Plan:
    sources: Sources
    inputs: Inputs
    resolved: ResolvedSettings
    grid: Grid
    stored: ResultStore | None
    done: set[Index]
    stale: list[Index]
    first_gap: str  # where one bottom has no forecast though others have, if anywhere

    @property
    def blocks_due(self) -> int:
        return len(self.grid) - len(self.done)

    @property
    def has_work(self) -> bool:
        return bool(self.blocks_due or self.stale or not (self.stored and self.stored.complete))

    def describe(self) -> dict[str, str]:
        sizes, chunks = self.grid.sizes, self.grid.chunks
        rows = math.prod(sizes.values()) - sum(math.prod(self.grid.shape(i)) for i in self.done)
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

    found = InputSummary.of_nothing(len(inputs.hierarchy.series))
    done, stale = set(), []
    checks = _checks(sources, reader, stored.root.folder if stored else None, client)
    with closing(checks), progress("Checking", len(reader.grid), quiet=True) as advance:
        for index, (part, state) in checks:
            found = found.merge(part)
            if state is State.done:
                done.add(index)
            elif state is State.stale:
                stale.append(index)
            advance()
    resolved = resolve_settings(inputs, found, stored.counts if stored else None)

    if stored is None:
        grid = Grid(inputs.sizes, chunks_to_store(inputs, resolved.seconds_each, chunk))
    else:
        grid = reader.grid
        stale += [index for index in stored.root.blocks.grid if index not in grid]
    first_gap = found.input_warnings.forecast_gaps.first
    return Plan(sources, inputs, resolved, grid, stored, done, stale, first_gap)


def _checks(
    sources: Sources, reader: Reader, output: Folder | None, client: Callable[[], "Client"]
) -> Generator[tuple[Index, tuple[InputSummary, State]], None, None]:
    """Tables that are not stored yet are only here, so only a base store is checked by workers."""
    check = partial(check_block, reader, output)
    outside, own = sources.outside, sources.own
    too_large_to_send = own is not None and own.nbytes > SENT_BYTES
    if outside is None or outside.nbytes < CHECKED_HERE_BYTES or too_large_to_send:
        return ((index, check(index)) for index in reader.grid)
    check_base_visible(client(), sources)
    if output:
        check_visible(client(), f"the output {output}", partial(_has_keys, output))
    return map_tasks(client(), check, reader.grid, describe=reader.describe)


def check_base_visible(client: "Client", sources: Sources) -> None:
    if address := sources.config.base_store:
        folder = open_folder(address, sources.config.storage_options)
        check_visible(client, f"the base store {folder}", partial(_has_keys, folder))


def _has_keys(folder: Folder) -> bool:
    return bool(folder.names())
