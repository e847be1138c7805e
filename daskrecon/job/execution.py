"""A run from start to end: ingest, plan, compute, reduce. The first two change nothing."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from tempfile import TemporaryDirectory
from types import TracebackType
from typing import TYPE_CHECKING, Any

import zarr  # noqa: F401  (now, while local workers start; xarray would import it while they idle)

from daskrecon.clock.calendar import Calendar
from daskrecon.cluster import check_visible
from daskrecon.config.job_config import TABLES, Config
from daskrecon.core.errors import InputError, JobError, warn, without_secrets
from daskrecon.datasets.schema import WEIGHT
from daskrecon.datasets.source_layout import calendar_of
from daskrecon.engine.dataset import Inputs
from daskrecon.engine.reconciliation import result_coords
from daskrecon.engine.warnings import flag_advice
from daskrecon.job.compatibility import about_old_floor
from daskrecon.job.compute import Work, compute
from daskrecon.job.ingest import ingest
from daskrecon.job.kernels import ensure_compiled
from daskrecon.job.paths import update_paths
from daskrecon.job.plan import Plan, check_base_visible, make_plan, room_for_series
from daskrecon.job.reduce import Reduction
from daskrecon.job.sharing import ROWS, Sharing
from daskrecon.runtime.filesystems import cause, is_storage_fault
from daskrecon.store import journal, writing
from daskrecon.store.arrays import Group
from daskrecon.store.base_update import BaseUpdate
from daskrecon.store.folder import open_folder
from daskrecon.store.hierarchy import hierarchy_group
from daskrecon.store.lock import Lock, hold, holder
from daskrecon.store.reading import ResultStore
from daskrecon.store.root import EXTENDED_FORMAT, Root, note_run, read_root, read_status

if TYPE_CHECKING:
    from distributed import Client


log = logging.getLogger("daskrecon")

Connect = Callable[[], "Client"]  # starts or joins the cluster when it is first needed


def execute(config: Config, client: Connect, overwrite: bool) -> dict[str, Any]:
    """Run the job, and return the store's status."""
    with Output(config, "result") as output, Sharing(client, output.lock) as sharing:
        stored = None if overwrite else output.stored()
        plan = make_plan(ingest(config, stored, client, sharing), stored, client)
        resolved, first_gap, ledger = plan.resolved, plan.first_gap, plan.ledger
        root, computed = _store_input(plan, output, client), 0
        output.folder.delete_tree(ROWS)
        if plan.has_work:
            work = Work.of(plan, root, output.lock())
            reduction = Reduction(plan.grid, work.labels, work.lock, plan.done, plan.empty)
            del plan  # the tables are stored, and need no memory from here on
            computed, negatives = compute(client(), work, reduction)
            ledger = ledger.with_markers(reduction.markers)
            paths = update_paths(client(), work, config.paths, reduction.markers)
            root = writing.complete(work.lock, root, reduction.finish() | paths, ledger)
            if message := negatives.warning(resolved):
                warn(message)
        status = read_status(root)
        status["locked_by"] = None

    kept = status["blocks_total"] - computed
    log.info(f"{root.folder} is complete: {computed:,} block(s) computed, {kept:,} kept")
    # A time and horizon with no forecast at all needs no warning.
    flags = status["status"] | {
        "missing_forecast": status["status"]["missing_forecast"] - status["unfilled"]
    }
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
    stored = ResultStore(old, config.storage_options) if old and not overwrite else None
    with ExitStack() as stack:

        def elsewhere() -> Lock:
            """For the rows of large tables."""
            return stack.enter_context(hold(open_folder(stack.enter_context(TemporaryDirectory()))))

        with Sharing(client, elsewhere) as sharing:
            plan = make_plan(ingest(config, stored, client, sharing), stored, client)
            return lines | plan.describe()


def prepare(config: Config, client: Connect, overwrite: bool) -> None:
    """Build a base store from tables or from a model, with nothing reconciled."""
    config = config.model_copy(update={"combine": None})  # a base store holds only the members
    with Output(config, "base") as output, Sharing(client, output.lock) as sharing:
        if output.root and output.root.nodes and not overwrite:
            raise InputError(f"{output.folder}: exists. Give another output, or --overwrite.")
        plan = make_plan(ingest(config, None, client, sharing), None, client)
        fits = plan.sources.fits
        groups = [] if fits is None else [Group("model", fits, {})]
        update = BaseUpdate.whole("", plan.inputs.base, plan.grid.chunks)
        contents = writing.Contents("base", {}, update.group, groups, update, sharing.map)
        writing.create(output.lock(), contents)
    log.info(f"{output.folder} holds the base forecasts: {plan.describe()['size']}")


def _store_input(plan: Plan, output: "Output", client: Connect) -> Root:
    """Make sure that the workers can do their part, and only then change the store."""
    if plan.has_work:
        check_base_visible(client(), plan.sources)
        check_visible(client(), f"the output {output.folder}", output.lock().is_held)
    if plan.due:
        ensure_compiled(client(), plan.inputs, plan.resolved)
    lock, contents = output.lock(), _contents(plan)
    journal.remove_scratch(lock.folder)
    if plan.stored and (notice := about_old_floor(plan.stored, plan.inputs)):
        warn(notice)
    note_run(lock)
    if plan.stored is None:
        return writing.create(lock, contents)
    old = plan.stored.root
    return writing.update(lock, old, contents, plan.ledger, plan.clearing, plan.has_work)


def _contents(plan: Plan) -> writing.Contents:
    sources, inputs, chunks = plan.sources, plan.inputs, plan.grid.chunks
    groups = [hierarchy_group(inputs.given_hierarchy)]
    if sources.fits is not None:
        groups.append(Group("model", sources.fits, {}))
    address = sources.base_store
    attrs: dict[str, object] = {
        "config": sources.config.public(),
        "counts": plan.resolved.counts,
        "usable_methods": list(plan.resolved.usable_methods),
        "base_store": address and without_secrets(address),
    }
    if _extends_format(sources.config, inputs):
        attrs["format_version"] = EXTENDED_FORMAT
    labels = result_coords(inputs)
    if plan.origins is not None:
        labels = labels.assign_coords(origin=plan.origins)
    template = writing.result_template(labels, inputs.extra, inputs.actual_dims)
    if inputs.combination:
        template[WEIGHT.name] = WEIGHT.blank(WEIGHT.dims_with(inputs.extra), labels.sizes)
    chunks = {**chunks, **room_for_series(inputs, sources.config.on_hierarchy_change)}
    top = writing.results_group(template, chunks, plan.stored.root if plan.stored else None)
    return writing.Contents(
        "result",
        attrs,
        top,
        groups,
        plan.base_update,
        sources.sharing.map,
        due=plan.due,
        checked=plan.checked,
    )


def _extends_format(config: Config, inputs: Inputs) -> bool:
    """Whether an earlier release would drop something, leave it stale, or move its dates."""
    calendar = calendar_of(inputs.base)
    is_civil = calendar == Calendar(calendar.periods, calendar.week_start, calendar.zone)
    return bool(
        config.combine
        or config.paths
        or (config.periods and not is_civil)
        or "quantile_mean" in inputs.base
        or (inputs.families == "nbinom_point").any()
    )


class Output:
    """The store that a run writes to, and the lock on it.

    On entry it locks a store that exists. A new one is not touched until `lock` is called.
    """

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
        self._storage_options = config.storage_options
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
        if isinstance(error, InputError) and self._lock and self.root is None:
            self.folder.remove_if_empty()  # it was locked only for the rows of large tables
        if error and is_storage_fault(error):
            raise JobError(
                f"{self.folder}: the run stopped, as storage failed: {cause(error)}. Finished work "
                "is kept. Remove the cause, and run the same command to resume."
            ) from error

    def lock(self) -> Lock:
        if self._lock is None:
            was_there = self.root is not None
            self._lock = self._stack.enter_context(hold(self.folder))
            if self._reread() is not None and not was_there:
                raise JobError(f"{self.folder}: another run has just made it. Run this one again.")
        return self._lock

    def stored(self) -> ResultStore | None:
        """What the store holds, once an update that an earlier run committed is carried out."""
        if not (self.root and self.root.nodes):
            return None
        journal.finish(self.lock())
        root = self._reread()
        return ResultStore(root, self._storage_options) if root else None

    def _reread(self) -> Root | None:
        self.root = read_root(self.folder, self.kind)
        return self.root
