"""A run from start to end: check everything, update the store, compute what is due, reduce."""

import logging
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from types import TracebackType
from typing import TYPE_CHECKING, Any

import xarray as xr
import zarr  # noqa: F401  (now, while local workers start; xarray would import it while they idle)

from daskrecon.cluster import check_visible, map_tasks
from daskrecon.config.job_config import TABLES, Config
from daskrecon.core.errors import InputError, JobError, warn, without_secrets
from daskrecon.engine.negatives import Negatives
from daskrecon.engine.reconciliation import flag_advice, result_coords
from daskrecon.job import compatibility
from daskrecon.job.compute import Work, finish_block
from daskrecon.job.ingest import gather, hierarchy_of
from daskrecon.job.kernels import ensure_compiled
from daskrecon.job.plan import Plan, check_base_visible, make_plan, room_for_series
from daskrecon.job.progress import progress
from daskrecon.job.reader import Reader
from daskrecon.job.reduce import Reduction
from daskrecon.runtime.filesystems import cause, is_storage_fault
from daskrecon.store import journal, writing
from daskrecon.store.arrays import Group
from daskrecon.store.blocks import Index, Ledger, Marker
from daskrecon.store.folder import open_folder
from daskrecon.store.hierarchy import hierarchy_group
from daskrecon.store.lock import Lock, hold, holder
from daskrecon.store.reading import ResultStore
from daskrecon.store.root import Root, note_run, read_root, read_status
from daskrecon.store.writing import BaseUpdate

if TYPE_CHECKING:
    from distributed import Client


# ---
# The result store that a run writes to, and the lock on it.


class Output:
    """On entry it locks a store that exists. A new one is not touched until `lock` is called."""

    def __init__(self, config: Config, kind: str) -> None:
        if config.output is None:
            raise InputError("output: say where the store goes, with this key or with --output.")
        self.folder, self.kind = open_folder(config.output, config.storage_options), kind
        source = config.hierarchy
        hierarchy = (source.path or source.keys or source.constraints) if source else None
        paths = [*(path for role in TABLES for path in config.tables(role)), hierarchy]
        self.root = read_root(self.folder, kind)
        for path in filter(None, (*paths, config.base_store)):
            if self.folder.holds(path):
                raise InputError(f"{self.folder}: holds this run's own input. Give another output.")
        base = config.base_store and open_folder(config.base_store, config.storage_options)
        if base and base.holds(self.folder.address):
            raise InputError(f"{self.folder}: lies inside the base store. Give another output.")
        self._stack = ExitStack()
        self._lock: Lock | None = None

    def __enter__(self) -> "Output":
        with self._stack:
            if self.root is not None:
                self.lock()
            self._stack = self._stack.pop_all()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        self._stack.close()
        if error and is_storage_fault(error):
            raise JobError(
                f"{self.folder}: the run stopped, as storage failed: {cause(error)}. Finished work "
                "is kept. Remove the cause, and run the same command to resume."
            ) from error

    def lock(self) -> Lock:
        if self._lock is None:
            was_there = self.root is not None
            self._lock = self._stack.enter_context(hold(self.folder))
            if self.reread() is not None and not was_there:
                raise JobError(f"{self.folder}: another run has just made it. Run this one again.")
        return self._lock

    def reread(self) -> Root | None:
        self.root = read_root(self.folder, self.kind)
        return self.root


# ---
# A run from start to end: check everything, update the store, compute what is due, reduce.


log = logging.getLogger("daskrecon")

Connect = Callable[[], "Client"]  # starts or joins the cluster when it is first needed


def execute(config: Config, client: Connect, overwrite: bool) -> dict[str, Any]:
    """Run the job, and return the store's status."""
    with ExitStack() as stack:
        output = stack.enter_context(Output(config, "result"))
        old = output.root
        if old and old.nodes and not overwrite:
            journal.finish(output.lock())
            old = output.reread()
        else:
            old = None
        plan = _plan(config, old, client)
        labels, first_gap, resolved = result_coords(plan.inputs), plan.first_gap, plan.resolved
        if plan.has_work:
            check_base_visible(client(), plan.sources)
            check_visible(client(), f"the output {output.folder}", output.lock().is_held)
        if plan.blocks_due:
            ensure_compiled(client(), plan.inputs, resolved)

        lock, contents = output.lock(), _contents(plan, labels)
        journal.remove_scratch(lock.folder)
        note_run(lock)
        if old is None:
            root = writing.create(lock, contents)
        else:
            root = writing.update(lock, old, contents, plan.ledger, plan.clearing, plan.has_work)
        computed, ledger = 0, plan.ledger
        if plan.has_work:
            work = _work(plan, root, labels, lock)
            done, n_empty = plan.done, len(plan.empty)
            done = done | dict(work.blocks.write_empty(plan.empty, config.reconcilers, lock))
            del plan, contents  # the tables are stored, and need no memory from here on
            root, ledger, computed = _compute(client(), work, done, ledger, root)
            computed += n_empty
        status = read_status(root)
        status["locked_by"] = None

    kept = status["blocks_total"] - computed
    log.info(f"{root.folder} is complete: {computed:,} block(s) computed, {kept:,} kept")
    # A time and horizon with no forecast at all needs no warning.
    empty = sum(marker.empty for marker in ledger.markers.values()) * len(config.reconcilers)
    flags = status["status"] | {"missing_forecast": status["status"]["missing_forecast"] - empty}
    if advice := flag_advice(flags, len(config.reconcilers), resolved, first_gap):
        warn(advice)
    return status


def preview(config: Config, client: Connect, overwrite: bool) -> dict[str, str]:
    """What a run would do. It takes no lock and writes nothing."""
    output = Output(config, "result")
    old = output.root if output.root and output.root.nodes else None
    action = "create" if old is None else "overwrite" if overwrite else "update"
    lines = {"output": f"{output.folder} ({action})"}
    if old and overwrite:
        lines["drops"] = f"all that it holds, at {old.blocks.grid.sizes['time']:,} time(s)"
    if writer := holder(output.folder):
        lines["locked by"] = str(writer)
    if action == "update" and journal.is_pending(output.folder):
        return lines | {"first": "finish an update that is under way; the plan is known after it"}
    return lines | _plan(config, None if overwrite else old, client).describe()


def _plan(config: Config, old: Root | None, client: Connect) -> Plan:
    hierarchy = hierarchy_of(config)
    stored = ResultStore(old, config.storage_options) if old else None
    if stored:
        compatibility.check_config(stored, config, hierarchy)
    return make_plan(gather(config, hierarchy, stored, client), stored, client)


def _contents(plan: Plan, labels: xr.Dataset) -> writing.Contents:
    sources, inputs, chunks = plan.sources, plan.inputs, plan.grid.chunks
    groups = [hierarchy_group(inputs.given_hierarchy)]
    if sources.fits is not None:
        groups.append(Group("model", sources.fits, {}))
    address = sources.base_store
    attrs = {
        "config": sources.config.public(),
        "counts": plan.resolved.counts,
        "usable_methods": list(plan.resolved.usable_methods),
        "base_store": address and without_secrets(address),
    }
    template = writing.result_template(labels, inputs.extra, inputs.actual_dims)
    chunks = {**chunks, **room_for_series(inputs, sources.config.on_hierarchy_change)}
    top = writing.results_group(template, chunks, plan.stored.root if plan.stored else None)
    return writing.Contents("result", attrs, top, groups, plan.base_update)


def _work(plan: Plan, root: Root, labels: xr.Dataset, lock: Lock) -> Work:
    """What every task needs. The tables are stored by now, so workers read them from the store."""
    sources = replace(plan.sources, own=ResultStore(root).base)
    reader = Reader.of(sources.inputs(), dict(plan.grid.chunks))
    may_change, is_update = sources.outside is not None, plan.stored is not None
    return Work(reader, plan.resolved, root.blocks, labels, lock, may_change, is_update)


def _compute(
    client: "Client", work: Work, done: dict[Index, Marker], ledger: Ledger, root: Root
) -> tuple[Root, Ledger, int]:
    grid, computed, negatives = work.reader.grid, 0, Negatives()
    if len(done) < len(grid):
        log.info(f"Computing {len(grid) - len(done):,} of {len(grid):,} block(s)")
    reduction = Reduction(grid, work.labels, work.lock, done)
    results = map_tasks(
        client,
        partial(finish_block, work),
        ((index, index not in done) for index in reduction.needed_blocks()),
        describe=lambda item: work.reader.describe(item[0]),
    )
    with closing(results), progress("Reconciling", len(grid) - len(done)) as advance:
        for (index, due), finished in results:
            reduction.add(index, finished.sums, finished.marker)
            computed += finished.computed
            negatives += finished.negatives
            if due:
                advance()
    ledger = ledger.with_markers(reduction.markers)
    root = writing.complete(work.lock, root, reduction.finish(), ledger)
    if message := negatives.warning(work.resolved):
        warn(message)
    return root, ledger, computed


# ---
# Building a base store from tables or from a model, with nothing reconciled.


def prepare(config: Config, client: Callable[[], "Client"], overwrite: bool) -> None:
    with Output(config, "base") as output:
        if output.root and output.root.nodes and not overwrite:
            raise InputError(f"{output.folder}: exists. Give --overwrite, or another output.")
        hierarchy = hierarchy_of(config)
        plan = make_plan(gather(config, hierarchy, None, client), None, client)
        fits = plan.sources.fits
        groups = [] if fits is None else [Group("model", fits, {})]
        top = Group("", plan.inputs.base, plan.grid.chunks)
        writing.create(
            output.lock(), writing.Contents("base", {}, top, groups, BaseUpdate.whole(top))
        )
    log.info(f"{output.folder} holds the base forecasts: {plan.describe()['size']}")
