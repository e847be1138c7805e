"""Making a store, and bringing its labels and base forecasts up to date.

After any step here, a reader finds a store that opens and has no number under a wrong label.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import xarray as xr

from daskrecon.core.flags import Status
from daskrecon.datasets.schema import BASE_VARIABLES, RESULT_VARIABLES, WEIGHT
from daskrecon.store import journal
from daskrecon.store.arrays import (
    METADATA,
    Group,
    Node,
    group_node,
    metadata_objects,
    to_json,
)
from daskrecon.store.base_update import BaseUpdate, Map
from daskrecon.store.blocks import (
    DIGESTS,
    MARKERS,
    SET_ASIDE,
    SUMS,
    Index,
    Ledger,
)
from daskrecon.store.folder import JOB
from daskrecon.store.journal import Objects
from daskrecon.store.lazy import arrays_in
from daskrecon.store.lock import Lock
from daskrecon.store.root import GROUPS, REDUCED, Root
from daskrecon.store.stored_base import (
    INVENTORY,
)

_OUR_NAMES = {WEIGHT.name, *RESULT_VARIABLES, *BASE_VARIABLES, *GROUPS}


@dataclass(frozen=True)
class Contents:
    """Everything in a store except the results and their summaries."""

    kind: str
    attrs: Mapping[str, Any]
    top: Group
    groups: Sequence[Group]
    base: BaseUpdate | None = None  # of the group `base`, or of the top of a base store
    each: Map = map  # what writes its chunks
    due: Sequence[Index] = ()  # the blocks that are to be computed
    checked: Sequence[Index] = ()  # those with input that may be new, whose origins are written

    def root(self, lock: Lock) -> Root:
        groups = (self.top, *self.groups, *([self.base.group] if self.base else []))
        nodes = {path: node for group in groups for path, node in group.nodes().items()}
        attrs = group_node(self.top.dataset, self.attrs)["attributes"]
        return Root(lock.folder, {**Root.blank(lock.folder, self.kind).attrs, **attrs}, nodes)

    def top_objects(self) -> Iterator[tuple[str, bytes]]:
        if self.kind == "result":
            yield from self.top.chunks(str(c) for c in self.top.dataset.coords if c != "origin")
            if array := self.top.arrays.get("origin"):
                for index in self.checked:
                    position = dict(zip(array.dims, index, strict=True))
                    values = self.top.dataset.variables["origin"][array.region(position)].values
                    yield array.key(position), array.encode(values)
            yield from metadata_objects(self.top.nodes())


@dataclass(frozen=True)
class Clearing:
    """The blocks to clear before the store changes."""

    blocks: Sequence[Index] = ()
    # Some are still right in part, and are set aside for their next task, with their rows' digests.
    still_right: Mapping[Index, bytes | None] = field(default_factory=dict)
    gone: Collection[Index] = ()  # some are now empty, or lie past the store's end
    forget: bool = False  # what earlier runs set aside is wrong too


def result_template(
    coords: xr.Dataset, extra: tuple[str, ...], actual_dims: tuple[str, ...]
) -> xr.Dataset:
    """Every result variable at its full size, in no memory."""
    variables = {}
    for name, variable in RESULT_VARIABLES.items():
        dims = actual_dims if name == "actual" else variable.dims_with(extra)
        variables[name] = variable.blank(dims, coords.sizes)
    return coords.assign(variables)


def results_group(template: xr.Dataset, chunks: Mapping[str, int], old: Root | None) -> Group:
    """The result arrays. All have the same chunk sizes, which an existing store keeps."""
    stored = arrays_in(old.nodes, "") if old else {}
    if mean := stored.get("forecast_mean"):
        chunks = dict(zip(mean.dims, mean.chunks, strict=True))
    group = Group("", template, chunks, stored)
    if "horizon" in template.dims:
        group.arrays["status"] = replace(
            group.arrays["status"], absent=Status.missing_forecast.value
        )
    return group


def create(lock: Lock, contents: Contents) -> Root:
    """Make a store in place of any of ours that is there."""
    folder = lock.folder
    _put(lock, Root.blank(folder, contents.kind).file().items())
    folder.delete([journal.JOURNAL, INVENTORY])
    for name in set(folder.names()) - {JOB, METADATA}:
        # A user's own file, such as a report, stays.
        if name in _OUR_NAMES or folder.get(f"{name}/{METADATA}") is not None:
            folder.delete_tree(name)
    for prefix in (MARKERS, DIGESTS, SET_ASIDE, SUMS, journal.STAGED):
        folder.delete_tree(prefix)

    # As a group, the job's folder draws no warning from readers that list the store.
    _put(lock, [(f"{JOB}/{METADATA}", to_json(group_node()))])
    _put(lock, contents.top_objects())
    if contents.base:
        contents.base.write_chunks(lock, "", contents.each)
        _put(lock, contents.base.objects())
    for group in contents.groups:
        _put(lock, group.objects())
    root = contents.root(lock)
    _put(lock, _pending(root, contents.due, ()))
    return publish(lock, root if contents.kind == "result" else root.completed({}))


def update(
    lock: Lock, old: Root, contents: Contents, ledger: Ledger, clearing: Clearing, reopen: bool
) -> Root:
    """Store the new input in one transaction. `reopen` says that results will change.

    A store of an earlier format becomes one of today's in the same transaction.
    """
    change, root = journal.Transaction(lock), contents.root(lock)
    if contents.base:
        change.changed += contents.base.write_chunks(lock, f"{journal.STAGED}/", contents.each)
        change.stage(contents.base.objects())
        change.removed += contents.base.removed
    for group in contents.groups:
        change.stage(group.objects(), replacing=group.name)
    change.stage(_pending(root, contents.due, old.blocks.status_keys() if contents.due else ()))
    change.stage(contents.top_objects())
    change.stage(ledger.file().items())
    if reopen:
        publish(lock, old.reopened())
        for name in (*REDUCED, *([SET_ASIDE] if clearing.forget else [])):
            lock.folder.delete_tree(name)
        blocks = old.blocks
        for index, digests in clearing.still_right.items():
            blocks.set_aside(index, digests, lock)
        blocks.clear(clearing.blocks, lock)  # before their labels move
        origin = arrays_in(old.nodes, "").get("origin")
        for index in clearing.gone:
            change.removed += blocks.pending(index)
            change.removed += [origin.key(blocks.grid.position(index))] if origin else []
    else:
        root = root.completed(old.reduced)
    change.stage(root.file().items())
    change.commit()
    return root


def _pending(root: Root, due: Sequence[Index], present: Collection[str]) -> Objects:
    """The chunks that these blocks still lack to read as pending."""
    if due and (blocks := root.blocks).arrays["status"].absent:
        for index in due:
            yield from (item for item in blocks.pending(index).items() if item[0] not in present)


def complete(lock: Lock, root: Root, reduced: Mapping[str, Node], ledger: Ledger) -> Root:
    """The last step of a run that had work to do."""
    _put(lock, ledger.file().items())
    lock.folder.delete_tree(SET_ASIDE)
    return publish(lock, root.completed(reduced))


def publish(lock: Lock, root: Root) -> Root:
    _put(lock, root.file().items())
    return root


def _put(lock: Lock, objects: Objects) -> None:
    journal.put(lock, objects, durable=True)
