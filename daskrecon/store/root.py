"""A store's root file: what the store is, and the metadata of all that it holds.

Readers see only what this one file lists, so writing it publishes a change at once.
"""

import json
import math
import sys
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from typing import Any

from daskrecon import __version__
from daskrecon.core.errors import InputError
from daskrecon.core.flags import Status
from daskrecon.datasets.schema import FORMAT_VERSION, RESULT_VARIABLES, WEIGHT
from daskrecon.runtime.filesystems import storage_error
from daskrecon.store.arrays import METADATA, Array, Node, consolidated, group_node, to_json
from daskrecon.store.blocks import (
    Blocks,
    Grid,
    Index,
    Ledger,
    Marker,
    marker_key,
    marker_keys,
    read_markers,
)
from daskrecon.store.folder import JOB, Folder
from daskrecon.store.lock import Lock, holder
from daskrecon.store.merging import FORECAST_VARIABLES

KIND = "daskrecon_store"  # the attribute that says "result" or "base"
EXTENDED_FORMAT = 3  # format 2, with something that a release which knows only that would misread
REDUCED = ("summary", "pooled")  # the groups that are there only while the store is complete
GROUPS = ("base", "hierarchy", "model", *REDUCED)
# Like the reduced groups, but only where the config asks for it. Else a user may have the name.
PATHS, PATHS_LEDGER = "paths", f"{JOB}/paths"

_LIBRARIES = ("distributed", "numba", "numpy", "pandas", "scipy", "xarray", "zarr")


@dataclass(frozen=True)
class Root:
    folder: Folder
    attrs: Mapping[str, Any]
    nodes: Mapping[str, Node]  # by path

    @classmethod
    def blank(cls, folder: Folder, kind: str) -> "Root":
        """The root of a store that is being made or emptied. It marks the folder as daskrecon's."""
        python = ".".join(map(str, sys.version_info[:3]))
        versions = {"daskrecon": __version__, "python": python, **_versions()}
        attrs = {KIND: kind, "format_version": FORMAT_VERSION, "versions": versions}
        return cls(folder, attrs | {"complete": False}, {})

    @property
    def complete(self) -> bool:
        return self.attrs["complete"]

    @property
    def lacking(self) -> list[str]:
        """The result variables that were added to daskrecon after this store's last run."""
        return [name for name in RESULT_VARIABLES if name not in self.nodes]

    @property
    def blocks(self) -> Blocks:
        held = [name for name in RESULT_VARIABLES if name in self.nodes]
        arrays = {name: Array.of(name, self.nodes[name]) for name in held}
        dims, shape, chunks = (
            getattr(arrays["status"], a)[1:] for a in ("dims", "shape", "chunks")
        )
        grid = Grid(dict(zip(dims, shape, strict=True)), dict(zip(dims, chunks, strict=True)))
        weights = self.nodes.get(WEIGHT.name)
        return Blocks(
            self.folder, grid, arrays, Array.of(WEIGHT.name, weights) if weights else None
        )

    @property
    def reduced(self) -> dict[str, Node]:
        groups = (*REDUCED, *_paths_if_ours(self.attrs))
        return {path: node for path, node in self.nodes.items() if path.split("/")[0] in groups}

    def reopened(self) -> "Root":
        """This root marked incomplete and with no summary, to write before results change."""
        nodes = {path: self.nodes[path] for path in self.nodes.keys() - self.reduced.keys()}
        return Root(self.folder, {**self.attrs, "complete": False}, nodes)

    def completed(self, reduced: Mapping[str, Node]) -> "Root":
        return Root(self.folder, {**self.attrs, "complete": True}, {**self.nodes, **reduced})

    def file(self) -> dict[str, bytes]:
        nodes = dict(sorted(self.nodes.items()))
        if nodes:
            nodes |= _users_groups(self.folder, {*nodes, *GROUPS, JOB, *_paths_if_ours(self.attrs)})
        return {METADATA: to_json(consolidated(group_node(attrs=self.attrs), nodes))}


def _paths_if_ours(attrs: Mapping[str, Any]) -> list[str]:
    return [PATHS] if attrs.get("config", {}).get("paths") else []


def _users_groups(folder: Folder, ours: set[str]) -> dict[str, Node]:
    """The metadata of users' own groups, which xarray finds only if the root lists them."""
    nodes: dict[str, Node] = {}
    paths = sorted(set(folder.names()) - ours - {METADATA})
    while paths:
        contents = folder.get_many(f"{path}/{METADATA}" for path in paths).values()
        found = zip(paths, contents, strict=True)
        paths = []
        for path, content in found:
            try:
                node = json.loads(content or b"", parse_constant=str)
                is_group = node["node_type"] == "group"
            except (ValueError, KeyError, TypeError):  # some other file or folder
                continue
            if is_group or "/" in path:
                nodes[path] = node
            if is_group:
                paths += [
                    f"{path}/{name}" for name in sorted(folder.names(path)) if name != METADATA
                ]
    return nodes


@cache
def _versions() -> dict[str, str]:
    return {name: metadata.version(name) for name in _LIBRARIES}


def read_root(folder: Folder, kind: str = "result") -> Root | None:
    """Read a store's root. None if the folder is empty. Anything but our own store is refused."""
    try:
        names = set(folder.names())
        content = folder.get(METADATA)
    except NotADirectoryError:
        raise InputError(f"{folder}: is or lies in a file, but a store is a folder.") from None
    except OSError as error:
        raise storage_error(error, f"{folder}: cannot be read") from None
    if content is None and names <= {JOB}:
        return None
    try:
        found = json.loads(content or b"")
        attrs, version = found["attributes"], found["attributes"]["format_version"]
        ours = attrs[KIND] == kind
        if ours and version > EXTENDED_FORMAT:
            raise _too_new(folder, version)
        nodes = found["consolidated_metadata"]["metadata"]
        # xarray copies the attributes into whatever a user saves from a result.
        if ours and (kind == "base" or not nodes or {"status", "hierarchy"} <= set(nodes)):
            groups = {path for path, node in nodes.items() if "shape" not in node}
            groups -= {*GROUPS, *_paths_if_ours(attrs)}
            own = {path: node for path, node in nodes.items() if path.split("/")[0] not in groups}
            return Root(folder, attrs, own)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError):
        pass
    damage = f", or its {METADATA} is damaged" if JOB in names else ""
    remedy = "Give another path, or remove it yourself."
    if kind == "result" and {JOB, "hierarchy"} <= names:
        remedy = f"Writing to its root with xarray's to_zarr does that. {_recovery(folder)}"
    raise InputError(
        f"{folder}: is not a daskrecon {kind} store{damage}, so it is left as it is. {remedy}"
    )


def _recovery(folder: Folder) -> str:
    held = folder.names("base")
    if any(name in held for name in FORECAST_VARIABLES):
        return (
            "Its base forecasts and actuals are still there: "
            f"give `forecasts: {folder}/base` and another output."
        )
    tables = f" What came from tables is still in {folder}/base." if held else ""
    return f"Run the job on its base store again, with another output.{tables}"


def _too_new(folder: Folder, version: int) -> InputError:
    return InputError(
        f"{folder}: has format_version {version}, and this daskrecon knows none past "
        f"{EXTENDED_FORMAT}. Upgrade daskrecon."
    )


# ---
# How far a store has come, from its markers alone.


LAST_RUN = f"{JOB}/last_run.json"


_FLOOR = "floor_keeps_means"  # in the note of a run; earlier releases left it out


def note_run(lock: Lock) -> None:
    started = datetime.now(UTC).isoformat(timespec="seconds")
    lock.folder.put({LAST_RUN: to_json({"run": lock.run, "started": started, _FLOOR: True})})


def last_run_had_old_floor(folder: Folder) -> bool:
    note = folder.get(LAST_RUN) or b""
    return b"started" in note and _FLOOR.encode() not in note


def all_markers(root: Root) -> dict[Index, Marker]:
    """Every block's marker. They come from the ledger where it is up to date, to save requests."""
    blocks, marked = root.blocks, marker_keys(root.folder)
    listed = Ledger.read(root.folder, marked).markers
    markers = {i: m for i, m in listed.items() if i in blocks.grid and blocks.is_current(i, m)}
    others = (i for i in blocks.grid if i not in markers and marker_key(i) in marked)
    return markers | dict(read_markers(root.folder, others))


def read_status(root: Root) -> dict[str, Any]:
    try:
        last = json.loads(root.folder.get(LAST_RUN) or b"")
    except ValueError:
        last = {}
    flags = Counter(dict.fromkeys(Status.__members__, 0))
    done = computed = total = unfilled = 0
    sizes: dict[str, int] = {}
    if root.nodes:
        blocks = root.blocks
        markers, sizes = all_markers(root), dict(blocks.grid.sizes)
        empty = blocks.empty(markers)
        total = len(blocks.grid) - len(empty)
        unfilled = sum(math.prod(blocks.grid.shape(index)) for index in empty)
        unfilled *= blocks.arrays["status"].shape[0]
        flags["missing_forecast"] = unfilled
        for index, marker in markers.items():
            # A block that has grown keeps its earlier results until it is computed again.
            flags.update(marker.status)
            unfilled += marker.empty * len(marker.reconcilers)
            if blocks.is_current(index, marker):
                done += 1
                computed += marker.run == last.get("run")
        flags["pending"] += math.prod(blocks.arrays["status"].shape) - flags.total()
    writer = holder(root.folder)
    return {
        "complete": root.complete,
        "blocks_done": done,
        "blocks_total": total,
        "blocks_computed_last_run": computed,
        "status": dict(flags),
        "unfilled": unfilled,  # of those flagged missing_forecast: no series has a forecast there
        "sizes": sizes,
        "last_run_started": last.get("started"),
        "locked_by": writer and str(writer),
    }
