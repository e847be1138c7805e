"""What a run can take over from the last one without reading it again."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from daskrecon.hierarchy import Hierarchy
from daskrecon.inputs.dataset import Inputs
from daskrecon.inputs.summary import InputSummary
from daskrecon.job.reader import Reader
from daskrecon.store.base_update import BaseUpdate
from daskrecon.store.blocks import marker_keys, read_markers
from daskrecon.store.grid import Index
from daskrecon.store.ledger import Ledger
from daskrecon.store.reading import ResultStore

# Some warnings say that a thing never occurs in the input. The ledger remembers whether these
# things have occurred in any run, since one occurrence makes such a warning untrue.
_EVER_SEEN = ("zeros", "beside_forecasts")


def stored_ledger(stored: ResultStore) -> Ledger:
    root = stored.root
    if root.attrs["format_version"] > 1:
        return Ledger.read(root.folder, marker_keys(root.folder))
    # Format 1 has no ledger, but a store was complete only while all its markers fitted.
    return Ledger(dict(read_markers(root.folder, root.blocks.grid)) if root.complete else {})


def unchanged_times(
    reader: Reader, ledger: Ledger, update: BaseUpdate, before: Hierarchy
) -> dict[Index, int]:
    """For each block in the ledger, how many of its first times have the inputs that they had.

    `before` is the store's hierarchy. A block that is left out may have changed anywhere.
    """
    grid, inputs = reader.grid, reader.inputs
    # With periods, a change of the hierarchy at one time affects every origin that spans it.
    if update.affects_all or (inputs.settings.periods and inputs.given_hierarchy != before):
        return {}
    step, never = grid.chunks["time"], grid.counts[0] * grid.chunks["time"]
    first_changed = np.full(grid.counts, never)
    for position, first in update.changes:
        at: dict[str, Any] = {"time": slice(first // step, None), **position}
        place = tuple(at.get(dim, slice(None)) for dim in grid.sizes)
        first_changed[place] = np.minimum(first_changed[place], first)
    times = np.flatnonzero(inputs.given_hierarchy._differs_at(before, inputs.base["time"].values))
    blocks, firsts = np.unique(times // step, return_index=True)
    first_changed[blocks] = np.minimum(first_changed[blocks].T, times[firsts]).T
    if inputs.looks_back:  # past errors or actuals may reach back to any earlier time
        first_changed = np.minimum.accumulate(first_changed, axis=0)
    return {
        index: min(max(int(first_changed[index]) - index[0] * step, 0), marker.shape[0])
        for index, marker in ledger.markers.items()
        if index in grid and marker.shape
    }


def remembered(ledger: Ledger, found: InputSummary, inputs: Inputs) -> Ledger:
    """The ledger, with what a later run needs to know of the blocks that it does not read."""
    order = pd.Index(inputs.sorted.series, dtype=object).get_indexer(inputs.hierarchy.series)
    arrays = {k: v[order] for k, v in vars(found).items() if isinstance(v, np.ndarray)}
    seen = {name: bool(getattr(found.input_warnings, name)) for name in _EVER_SEEN}
    return replace(ledger, by_series=arrays, seen=seen)


def recalled(ledger: Ledger, inputs: Inputs) -> InputSummary:
    """Rebuild the summary that `remembered` saved. Series added since then get empty entries."""
    nothing = InputSummary.of_nothing(len(inputs.sorted.series))
    order = pd.Index(inputs.sorted.series, dtype=object).get_indexer(inputs.hierarchy.series)
    arrays = {}
    for name in ledger.by_series.keys() & vars(nothing).keys():
        arrays[name] = np.zeros_like(getattr(nothing, name))
        arrays[name][order[: ledger.by_series[name].size]] = ledger.by_series[name]
    seen: Any = {name: int(ledger.seen.get(name, 0)) for name in _EVER_SEEN}
    return replace(nothing, **arrays, input_warnings=replace(nothing.input_warnings, **seen))
