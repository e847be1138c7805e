"""Reading every chunk of a result store, and marking what is damaged to be redone."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import xarray as xr

from daskrecon.core.errors import JobError
from daskrecon.datasets.schema import RESULT_VARIABLES, WEIGHT
from daskrecon.job.progress import progress
from daskrecon.store import journal, writing
from daskrecon.store.arrays import time_spans
from daskrecon.store.blocks import LEDGER, Index
from daskrecon.store.folder import Folder
from daskrecon.store.lazy import RESTORE, DamageError, arrays_in, lazy_dataset
from daskrecon.store.lock import Lock, hold, holder
from daskrecon.store.reading import existing_root
from daskrecon.store.root import PATHS, REDUCED, Root, all_markers
from daskrecon.store.stored_base import Chunk, StoredBase, inventory_file


@dataclass
class Damage:
    blocks: list[Index] = field(default_factory=list)  # of results
    derived: bool = False  # labels, metadata or the summary, which a run writes again
    paths: list[str] = field(default_factory=list)  # keys; a run draws again what is missing
    base: list[Chunk] = field(default_factory=list)
    beyond_repair: bool = False
    lines: list[str] = field(default_factory=list)  # what is damaged, for the user


def verify(folder: Folder, repair: bool = False, drop_lost: bool = False) -> tuple[bool, list[str]]:
    """Return whether the store was sound, and what to tell the user."""
    root = existing_root(journal.as_committed(folder))
    if not (repair or drop_lost):
        damage = find_damage(root)
        if damage.lines and (writer := holder(folder)):
            raise JobError(f"{folder}: is being written ({writer}). Verify it after that run.")
        return _told(root, damage, repair, drop_lost)
    with hold(folder) as lock:
        journal.finish(lock)
        root = existing_root(folder)
        damage = find_damage(root)
        if damage.blocks or damage.derived:
            _mark_to_redo(lock, root, damage.blocks)
            folder.delete(damage.paths)
        if drop_lost and damage.base:
            _drop(lock, existing_root(folder), damage.base)
    return _told(root, damage, True, drop_lost)


def find_damage(root: Root) -> Damage:
    damage, folder = Damage(), root.folder
    if not root.nodes:
        return damage
    for group in ("", *REDUCED, PATHS, "hierarchy", "model"):
        if keys := list(_unreadable(root, group)):
            damage.paths += keys if group == PATHS else []
            more = f" and {len(keys) - 1:,} more" if keys[1:] else ""
            damage.lines.append(f"{keys[0]}{more}")
            # With a base store or with periods, a run needs the labels that the results have.
            needs_labels = root.attrs["base_store"] or root.attrs["config"].get("periods")
            lost_labels = not group and not all(key.endswith("zarr.json") for key in keys)
            if group in ("hierarchy", "model") or (needs_labels and lost_labels):
                damage.beyond_repair = True
            else:
                damage.derived = True
    damage.blocks = list(_damaged_blocks(root))
    if damage.blocks:
        spans = [root.blocks.grid.region(index)["time"] for index in damage.blocks]
        damage.lines.append(f"results at {time_spans(_times(root), spans)}")
    if "base" in root.nodes:
        try:
            base = StoredBase(folder)
        except DamageError:
            damage.lines.append("the labels or the metadata of the group base")
            damage.beyond_repair = True
        else:
            damage.base = base.damaged(lambda *_: True)
            damage.lines += base.describe(damage.base)
    return damage


def _unreadable(root: Root, group: str) -> Iterator[str]:
    """The keys of a group that are lost or corrupt, apart from the chunks of the results."""
    for name, array in arrays_in(root.nodes, group).items():
        if not root.folder.get(key := f"{array.path}/zarr.json"):
            yield key
        if group or name not in (*RESULT_VARIABLES, WEIGHT.name, "origin"):
            first = 0
            if array.path == f"{PATHS}/draw":
                first = array.counts["origin"] - root.nodes[PATHS]["attributes"]["kept_origins"]
            keys = (array.key(at) for at in array.positions() if at.get("origin", 0) >= first)
            yield from (key for key in keys if array.decode(root.folder.get(key)) is None)


def _damaged_blocks(root: Root) -> Iterator[Index]:
    """A block with no marker is only pending, unless the store says that it is complete."""
    blocks, origin = root.blocks, arrays_in(root.nodes, "").get("origin")
    empty = blocks.empty(all_markers(root))
    with progress("Verifying", len(blocks.grid) - len(empty), quiet=True) as advance:
        for index in (index for index in blocks.grid if index not in empty):
            written, position = blocks.fetch(index), blocks.grid.position(index)
            if written is None or not written.marker.shape:
                if root.complete:
                    yield index
            else:
                arrays = {array.key(at): array for array, at in blocks.chunks(index)}
                chunks = [(arrays[key], content) for key, content in written.contents.items()]
                if origin and written.marker.needs(origin, position):
                    chunks.append((origin, root.folder.get(origin.key(position))))
                if any(array.decode(content) is None for array, content in chunks):
                    yield index
            advance()


def _times(root: Root) -> xr.Variable:
    """The store's times, or their positions if the labels are damaged too."""
    time = arrays_in(root.nodes, "")["time"]
    try:
        return lazy_dataset(root.folder, {"time": time}, {}).variables["time"]
    except DamageError:
        return xr.Variable("time", [f"position {i}" for i in range(time.shape[0])])


def _mark_to_redo(lock: Lock, root: Root, blocks: list[Index]) -> None:
    writing.publish(lock, root.reopened())
    root.blocks.clear(blocks, lock)


def _drop(lock: Lock, root: Root, chunks: list[Chunk]) -> None:
    """Store the damaged chunks as empty. Without the ledger, the next run checks every block."""
    base, change = StoredBase(root.folder), journal.Transaction(lock)
    empty = {a.key(position): a.encode(a.blank(a.chunks)) for a, position in chunks}
    change.stage(empty.items())
    if base.inventory is not None:
        kept = {key: holding for key, holding in base.inventory.items() if key not in empty}
        change.stage(inventory_file(kept).items())
    change.stage(root.reopened().file().items())
    change.removed.append(LEDGER)
    change.commit()


def _told(root: Root, damage: Damage, repaired: bool, dropped: bool) -> tuple[bool, list[str]]:
    if not damage.lines:
        unfinished = "" if root.complete else " It is not complete: run its job again."
        return True, [f"{root.folder} is sound.{unfinished}"]
    lines = [f"damaged: {line}" for line in damage.lines]
    if damage.blocks or damage.derived:
        lines.append(
            "The damaged results are marked to be redone. Run the job again."
            if repaired
            else f"To redo the results, run `daskrecon verify {root.folder} --repair`, and then "
            "the job."
        )
    if damage.base and dropped:
        lines.append("The lost input is dropped. The next run redoes those times without it.")
    elif damage.base:
        lines.append(f"The store has lost input. {StoredBase(root.folder).remedy}")
    if damage.beyond_repair:
        lines.append(f"A run cannot make up for lost labels, hierarchy or fits. {RESTORE}")
    return False, lines
