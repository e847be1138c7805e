"""The compute step: workers reconcile and write each block that is due, and sum its results."""

import logging
from collections.abc import Collection
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from daskrecon.cluster import map_tasks
from daskrecon.core.errors import InputError, JobError
from daskrecon.datasets.summaries import SUMMED_VARIABLES
from daskrecon.engine.activity import active_cells
from daskrecon.engine.block import Block
from daskrecon.engine.checks import summarise_input
from daskrecon.engine.reconciliation import reconcile_block, result_coords
from daskrecon.engine.resolved_settings import ResolvedSettings
from daskrecon.engine.warnings import Negatives, find_negatives
from daskrecon.job.plan import Plan
from daskrecon.job.progress import progress
from daskrecon.job.reader import Reader, only_methods
from daskrecon.job.reduce import Reduction, Sums, sums_key
from daskrecon.store.blocks import Blocks, Index, Marker, Written
from daskrecon.store.lock import Lock
from daskrecon.store.reading import ResultStore
from daskrecon.store.root import Root

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger("daskrecon")


@dataclass(frozen=True)
class Work:
    """What every task needs."""

    reader: Reader
    resolved: ResolvedSettings
    blocks: Blocks
    labels: xr.Dataset
    lock: Lock
    may_change: bool  # the input is a user's base store, which may change during the run
    is_update: bool  # earlier runs may have left results to build on

    @classmethod
    def of(cls, plan: Plan, root: Root, lock: Lock) -> "Work":
        """The tables are stored by now, so workers read them from the store."""
        sources = replace(plan.sources, own=ResultStore(root).base)
        inputs = sources.inputs()
        if inputs.combination and (scores := plan.inputs.scores) is not None:
            inputs.combination.recall(scores)
        return cls(
            reader=Reader.of(inputs, dict(plan.grid.chunks)),
            resolved=plan.resolved,
            blocks=root.blocks,
            labels=result_coords(plan.inputs),
            lock=lock,
            may_change=sources.outside is not None,
            is_update=plan.stored is not None,
        )


class Finished(NamedTuple):
    sums: Sums
    marker: Marker
    computed: bool
    negatives: Negatives  # of a block that was computed


def compute(client: "Client", work: Work, reduction: Reduction) -> tuple[int, Negatives]:
    """Hand the blocks' sums to `reduction` as they arrive. Also counts the blocks computed."""
    done = set(reduction.markers)
    n_due = len(work.reader.grid) - len(done) - len(reduction.empty - done)
    computed, negatives = 0, Negatives()
    if n_due:
        n_kept = sum(bool(marker.run) for marker in reduction.markers.values())
        log.info(f"Computing {n_due:,} of {n_due + n_kept:,} block(s)")
    results = map_tasks(
        client,
        partial(finish_block, work),
        ((index, index not in done) for index in reduction.needed_blocks()),
        describe=lambda item: work.reader.describe(item[0]),
    )
    with closing(results), progress("Reconciling", n_due) as advance:
        for (index, due), finished in results:
            reduction.add(index, finished.sums, finished.marker)
            computed += finished.computed
            negatives += finished.negatives
            if due:
                advance()
    return computed, negatives


def finish_block(work: Work, item: tuple[Index, bool]) -> Finished:
    """Compute and write a block if it is due, and sum its results. It is safe to repeat."""
    index, due = item
    written = None if due else work.blocks.fetch(index, SUMMED_VARIABLES)
    if not (due or written) and work.reader.is_empty(index):
        shape, reconcilers = work.reader.grid.shape(index), work.resolved.settings.reconcilers
        written = Written(Marker.of_empty(shape, reconcilers), {})
    result = _decoded(work, index, written, SUMMED_VARIABLES) if written else None
    if written and result is not None:
        marker, computed = written.marker, False
    else:
        (result, marker), computed = _reconciled(work, index), True
    sums = Sums.of(result, work.reader.grid.region(index)["time"].start)
    sums.save(work.blocks.folder, sums_key(0, index), [marker])
    negatives = find_negatives(result, work.resolved) if computed else Negatives()
    return Finished(sums, marker, computed, negatives)


def _decoded(
    work: Work, index: Index, written: Written, names: Collection[str]
) -> xr.Dataset | None:
    labels = work.labels.isel(work.reader.grid.region(index))
    result = work.blocks.decode(index, written, names, labels)
    if result is not None and "actual" in names and not work.blocks.owns(index, "actual"):
        block = work.reader.read(index)  # another block writes `actual`, and may not have yet
        values = block.activity().actual.reshape(*block.shape, -1)
        lacking = dict.fromkeys(block.labels.keys() - result["actual"].dims, 0)
        order = pd.Index(block.hierarchy.series).get_indexer(result.indexes["series"])
        result["actual"] = xr.Variable((*block.labels, "series"), values[..., order])[lacking]
    return result


def _reconciled(work: Work, index: Index) -> tuple[xr.Dataset, Marker]:
    work.lock.check()
    old = work.blocks.earlier(index) if work.is_update else None
    try:
        block = work.reader.read(index)
        if work.may_change:
            summarise_input(block)
        result = _completed(work, index, block, old) if old else None
        if result is None:
            result = reconcile_block(block, work.resolved)
    except InputError as error:  # an InputError would promise that nothing was changed
        raise JobError(str(error)) from None
    fingerprint, digests = work.reader.fingerprint(block), work.reader.digests(block).tobytes()
    combination, region, weights = (
        work.reader.inputs.combination,
        work.reader.grid.region(index),
        None,
    )
    if combination and combination.is_in(region):
        weights = combination.weights({**region, "model": slice(0, region["model"].stop)})
    return result, work.blocks.write(index, result, fingerprint, digests, work.lock, old, weights)


def _completed(work: Work, index: Index, block: Block, old: Written) -> xr.Dataset | None:
    """A block's earlier results, with the changed reconciliations and the new methods computed.

    Returns None if those results cannot be used, so that the whole block must be computed.
    """
    marker, reader, settings = old.marker, work.reader, work.resolved.settings
    if not (
        marker.reconcilers
        and {*marker.reconcilers} <= {*settings.reconcilers}
        and work.blocks.arrays.keys() <= {*marker.variables}
    ):
        return None
    kept = np.zeros(block.shape, bool)
    if old.digests:
        kept = reader.same_rows(index, block, marker, old.digests)
    elif marker.fingerprint == reader.fingerprint_for(index, marker, block):
        kept[*map(slice, marker.shape)] = True
    result = _decoded(work, index, old, work.blocks.arrays) if kept.any() else None
    if result is None:
        return None
    if added := {*settings.reconcilers} - {*marker.reconcilers}:
        resolved = replace(work.resolved, settings=only_methods(settings, added))
        _redo(result, block, resolved, kept, slice(1, None))
    if not kept.all():
        _redo(result, block, work.resolved, ~kept, slice(None))
    return result


def _redo(
    result: xr.Dataset, block: Block, resolved: ResolvedSettings, rows: np.ndarray, which: slice
) -> None:
    """Compute these rows into `result`, for a slice of the settings' reconcilers."""
    wanted = np.broadcast_to(rows.reshape(-1, 1), block.actual.shape)
    part = reconcile_block(replace(block, given=active_cells(block.given, wanted)), resolved)
    places = result.indexes["reconciler"].get_indexer(part.indexes["reconciler"])
    for name in result.data_vars:
        old, new = result.variables[name], part.variables[name].values
        if "reconciler" in old.dims:
            for place, values in zip(places[which], new[which], strict=True):
                old.values[place, rows] = values[rows]
        else:  # `actual` may lack dimensions, and then does not depend on the forecasts
            at = rows if block.labels.keys() <= {*old.dims} else ...
            old.values[at] = new[at]
