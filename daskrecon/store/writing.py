"""Making a store, and bringing its labels and base forecasts up to date.

After any step here, a reader finds a store that opens and has no number under a wrong label.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from daskrecon.hierarchy import Hierarchy
from daskrecon.schema import BASE_VARIABLES, RESULT_VARIABLES
from daskrecon.store import journal
from daskrecon.store.arrays import METADATA, Group, group_node, metadata_objects, to_json
from daskrecon.store.blocks import MARKERS
from daskrecon.store.folder import JOB
from daskrecon.store.grid import Index
from daskrecon.store.lock import Lock
from daskrecon.store.root import REDUCED, Root

_OUR_NAMES = {*RESULT_VARIABLES, *BASE_VARIABLES, *REDUCED, "base", "hierarchy", "model"}


@dataclass(frozen=True)
class Contents:
    """All that a store holds but the results and what is reduced from them."""

    kind: str
    attrs: Mapping[str, Any]
    top: Group
    groups: Sequence[Group]

    def root(self, lock: Lock) -> Root:
        nodes = {path: n for group in (self.top, *self.groups) for path, n in group.nodes().items()}
        attrs = group_node(self.top.dataset, self.attrs)["attributes"]
        return Root(lock.folder, {**Root.blank(lock.folder, self.kind).attrs, **attrs}, nodes)

    def top_objects(self) -> Iterator[tuple[str, bytes]]:
        names = map(str, self.top.dataset.coords) if self.kind == "result" else None
        yield from self.top.chunks(names)
        yield from metadata_objects(self.top.nodes())


def result_template(
    coords: xr.Dataset, extra: tuple[str, ...], actual_dims: tuple[str, ...]
) -> xr.Dataset:
    """Every result variable at its full size, in no memory."""
    variables = {}
    for name, variable in RESULT_VARIABLES.items():
        dims = actual_dims if name == "actual" else variable.dims_with(extra)
        blank = np.array(variable.fill_value, variable.dtype)
        values = np.broadcast_to(blank, [coords.sizes[dim] for dim in dims])
        variables[name] = xr.Variable(dims, values, variable.attrs)
    return coords.assign(variables)


def hierarchy_group(hierarchy: Hierarchy) -> Group:
    """The aggregating matrix in compressed sparse rows."""
    starts = {"long_name": "where each upper's bottoms start in indices, and where the last end"}
    positions = {"long_name": "position of the bottom among the bottoms"}
    variables = {
        "indptr": ("boundary", hierarchy.matrix.indptr.astype(np.int64), starts),
        "indices": ("entry", hierarchy.matrix.indices.astype(np.int64), positions),
    }
    if (hierarchy.matrix.data != 1).any():
        variables["weight"] = "entry", hierarchy.matrix.data, {"long_name": "weight of the bottom"}
    labels = {"series": np.array(hierarchy.series, object), "level": ("series", hierarchy.level)}
    return Group("hierarchy", xr.Dataset(variables, labels), {})


def create(lock: Lock, contents: Contents) -> Root:
    """Make a store in place of any of ours that is there."""
    folder = lock.folder
    _put(lock, Root.blank(folder, contents.kind).file().items())
    folder.delete([journal.JOURNAL])
    for name in set(folder.names()) - {JOB, METADATA}:
        # A user's own file, such as a report, stays.
        if name in _OUR_NAMES or folder.get(f"{name}/{METADATA}") is not None:
            folder.delete_tree(name)
    for prefix in (MARKERS, journal.STAGED):
        folder.delete_tree(prefix)

    # As a group, the job's folder draws no warning from readers that list the store.
    _put(lock, [(f"{JOB}/{METADATA}", to_json(group_node()))])
    _put(lock, contents.top_objects())
    for group in contents.groups:
        _put(lock, group.objects())
    root = contents.root(lock)
    return publish(lock, root if contents.kind == "result" else root.completed({}))


def update(lock: Lock, old: Root, contents: Contents, stale: Sequence[Index], reopen: bool) -> Root:
    """`stale` blocks no longer answer to their inputs. `reopen` says that results will change."""
    change, root = journal.Transaction(lock), contents.root(lock)
    for group in contents.groups:
        change.stage(group.objects(), replacing=group.name)
    change.stage(contents.top_objects())
    if reopen:
        publish(lock, old.reopened())
        for name in REDUCED:
            lock.folder.delete_tree(name)
        old.blocks.clear(stale, lock)  # before their labels move
    else:
        root = root.completed(old.reduced)
    change.stage(root.file().items())
    change.commit()
    return root


def publish(lock: Lock, root: Root) -> Root:
    _put(lock, root.file().items())
    return root


def _put(lock: Lock, objects: Iterable[tuple[str, bytes]]) -> None:
    for batch in journal.batches(objects):
        lock.check()
        lock.folder.put(batch, durable=True)
