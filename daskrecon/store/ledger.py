"""One object that says which blocks are up to date, so that a night need not look at each.

An entry is a promise that the block's marker fits the base forecasts that the store holds. The
ledger changes in the same transaction as they do. It only saves work: without it, a run reads
every block and compares its fingerprint.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from daskrecon.store.blocks import MARKERS, Marker, marker_key
from daskrecon.store.folder import Folder
from daskrecon.store.grid import Index
from daskrecon.store.packing import pack, unpack

LEDGER = f"{MARKERS}/ledger"


@dataclass(frozen=True)
class Ledger:
    markers: Mapping[Index, Marker] = field(default_factory=dict)  # without their lists of chunks
    # What the checks of earlier runs saw, by series in the store's order, and over all series.
    by_series: Mapping[str, np.ndarray] = field(default_factory=dict)
    seen: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def read(cls, folder: Folder, marked: set[str]) -> "Ledger":
        """Read the ledger, leaving out the blocks whose markers are gone.

        `marked` holds the keys of the markers that exist. So deleting a marker makes its block due.
        """
        if (found := unpack(folder.get(LEDGER))) is None:
            return cls()
        header, parts = found
        kinds = [tuple(map(tuple, kind)) for kind in header["kinds"]]
        markers = {
            tuple(index): Marker(fingerprint, tuple(shape), run, status, *kinds[kind], *rest)
            for index, fingerprint, shape, run, status, kind, *rest in header["blocks"]
            if marker_key(index) in marked
        }
        arrays = {
            name: np.frombuffer(parts[name], dtype) for name, dtype in header["types"].items()
        }
        return cls(markers, arrays, header["seen"])

    def with_markers(self, markers: Mapping[Index, Marker]) -> "Ledger":
        return replace(self, markers={**self.markers, **markers})

    def file(self) -> dict[str, bytes]:
        kinds: dict[tuple, int] = {}  # nearly all blocks have the same variables and reconcilers
        blocks = []
        for index, m in sorted(self.markers.items()):
            kind = kinds.setdefault((m.variables, m.reconcilers), len(kinds))
            blocks.append((index, m.fingerprint, m.shape, m.run, m.status, kind, m.series, m.empty))
        types = {name: values.dtype.str for name, values in self.by_series.items()}
        header = {"kinds": list(kinds), "blocks": blocks, "types": types, "seen": self.seen}
        return {LEDGER: pack(header, {k: values.tobytes() for k, values in self.by_series.items()})}
