"""How far a store has come, from its markers alone."""

import json
import math
from collections import Counter
from datetime import UTC, datetime
from typing import Any

from daskrecon.flags import Status
from daskrecon.store.arrays import to_json
from daskrecon.store.blocks import Marker, marker_key, marker_keys, read_markers
from daskrecon.store.folder import JOB
from daskrecon.store.grid import Index
from daskrecon.store.ledger import Ledger
from daskrecon.store.lock import Lock, holder
from daskrecon.store.root import Root

LAST_RUN = f"{JOB}/last_run.json"


def note_run(lock: Lock) -> None:
    started = datetime.now(UTC).isoformat(timespec="seconds")
    lock.folder.put({LAST_RUN: to_json({"run": lock.run, "started": started})})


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
    done = computed = total = 0
    sizes: dict[str, int] = {}
    if root.nodes:
        blocks = root.blocks
        total, sizes = len(blocks.grid), dict(blocks.grid.sizes)
        for index, marker in all_markers(root).items():
            # A block that has grown keeps its earlier results until it is computed again.
            flags.update(marker.status)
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
        "sizes": sizes,
        "last_run_started": last.get("started"),
        "locked_by": writer and str(writer),
    }
