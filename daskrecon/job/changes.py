"""What has changed in a block since the last run, from its input or from the ledger."""

from contextlib import suppress
from dataclasses import replace
from enum import Enum
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from daskrecon.core.errors import InputError, JobError
from daskrecon.datasets.schema import RESULT_VARIABLES
from daskrecon.engine.activity import has_forecast
from daskrecon.engine.checks import InputSummary, summarise_input
from daskrecon.engine.dataset import Inputs
from daskrecon.job.reader import Reader
from daskrecon.store.base_update import BaseUpdate
from daskrecon.store.blocks import (
    NOT_FORECAST,
    Grid,
    Index,
    Ledger,
    Marker,
    marker_keys,
    read_marker,
    read_markers,
)
from daskrecon.store.reading import ResultStore
from daskrecon.store.root import Root

if TYPE_CHECKING:
    pass


# ---
# Checking one block's input, and finding how much of its stored results is still right.


class State(Enum):
    done = "done"
    new = "new"  # it has no marker
    grown = "grown"  # what is written is still right, but labels, methods or variables were added
    stale = "stale"  # its inputs have changed


class Checked(NamedTuple):
    found: InputSummary | None  # None if the block is empty
    state: State
    marker: Marker | None
    forecast: np.ndarray | None = None  # whether each reconciliation has any forecast
    digests: bytes | None = None  # of a stale block's rows as they were, if some are still right


def is_done(reader: Reader, index: Index, marker: Marker) -> bool:
    """Whether nothing is left to compute, given that the marker matches the block's input."""
    return (
        marker.shape == reader.grid.shape(index)
        and marker.reconcilers == reader.inputs.settings.reconcilers
        and RESULT_VARIABLES.keys() <= {*marker.variables}
    )


def _state_if_right(reader: Reader, index: Index, marker: Marker | None) -> State:
    if marker is None:
        return State.new
    return State.done if is_done(reader, index, marker) else State.grown


def check_block(reader: Reader, root: Root | None, item: tuple[Index, bool]) -> Checked:
    """Refuse bad values, and compare the block with its marker. Nothing is written.

    The item is the block's index, and whether all that its marker covers is known to be unchanged.
    """
    index, unchanged = item
    marker = read_marker(root.folder, index) if root else None
    had_input = marker is not None and marker.fingerprint != NOT_FORECAST
    try:
        if not had_input and reader.is_empty(index):
            return Checked(None, _state_if_right(reader, index, marker), marker)
        block = reader.read(index, history=had_input and not unchanged)
    except (InputError, JobError):
        raise
    except (RuntimeError, ValueError) as error:  # as Zarr's codecs raise
        raise InputError(
            f"{reader.inputs.source}: {reader.describe(index)} cannot be read: {error}. "
            "If the store is damaged, write it again."
        ) from None
    found = summarise_input(block)
    forecast = has_forecast(block.given, block.actual.shape).reshape(*block.shape, -1)
    forecast = np.asarray(forecast.any(axis=-1))
    if root is None or marker is None:
        return Checked(found, State.new, None, forecast)
    if not (had_input and marker.shape):
        return Checked(found, State.stale, None, forecast)
    if unchanged or marker.fingerprint == reader.fingerprint_for(index, marker, block):
        return Checked(found, _state_if_right(reader, index, marker), marker, forecast)
    digests = root.blocks.digests(index, marker) or _digests_of_stored(root, index, marker)
    if digests and not (reader.same_rows(index, block, marker, digests) & forecast).any():
        digests = None
    return Checked(found, State.stale, None, forecast, digests)


def _digests_of_stored(root: Root, index: Index, marker: Marker) -> bytes | None:
    """For a block that an earlier release wrote, from the input that the store still holds."""
    if root.attrs["base_store"] or not marker.reconcilers:
        return None
    stored = ResultStore(root)
    with suppress(InputError):  # it may be damaged, and tonight's tables mend it
        reader = Reader.of(stored.inputs(), stored.chunks).for_methods(marker.reconcilers)
        block = reader.read(index, marker.shape)
        if reader.fingerprint(block) == marker.fingerprint:
            return reader.digests(block).tobytes()
    return None


# ---
# What a run can take over from the last one without reading it again.


# Some warnings say that a thing never occurs in the input. The ledger remembers whether these
# things have occurred in any run, since one occurrence makes such a warning untrue.
_EVER_SEEN = ("zeros", "beside_forecasts")


def stored_ledger(stored: ResultStore) -> Ledger:
    root = stored.root
    if root.attrs["format_version"] > 1:
        return Ledger.read(root.folder, marker_keys(root.folder))
    # Format 1 has no ledger, but a store was complete only while all its markers fitted.
    return Ledger(dict(read_markers(root.folder, root.blocks.grid)) if root.complete else {})


def first_changes(
    reader: Reader, update: BaseUpdate | None, stored: ResultStore, differs: np.ndarray
) -> np.ndarray:
    """For each block, the position of the first time whose input may not be what it was.

    `differs` marks the times that have changed in ways that the update does not show.
    """
    grid, inputs = reader.grid, reader.inputs
    # `combine` turns numbered models into text, and the stored sums go by those labels.
    renamed = inputs.combination and stored.dataset["model"].dtype.kind in "iuf"
    if renamed or (update and update.affects_all):
        return np.zeros(grid.counts, int)
    step, never = grid.chunks["time"], grid.counts[0] * grid.chunks["time"]
    first_changed = np.full(grid.counts, never)
    for position, first in update.changes if update else ():
        at: dict[str, Any] = {"time": slice(first // step, None), **position}
        place = tuple(at.get(dim, slice(None)) for dim in grid.sizes)
        first_changed[place] = np.minimum(first_changed[place], first)
    times = np.flatnonzero(differs)
    blocks, firsts = np.unique(times // step, return_index=True)
    first_changed[blocks] = np.minimum(first_changed[blocks].T, times[firsts]).T
    if inputs.combination:  # it draws on all models and horizons
        by_model = np.moveaxis(first_changed, [*grid.sizes].index("model"), -1)
        by_model[..., -1].T[:] = first_changed.reshape(len(first_changed), -1).min(axis=1)
        was, n_models = stored.settings.combine, stored.root.blocks.grid.sizes.get("model", 1)
        if was and (was, n_models) != (inputs.settings.combine, grid.sizes["model"]):
            by_model[..., (n_models - 1) // grid.chunks["model"] :] = 0  # its members have changed
    if inputs.looks_back:  # past errors or actuals may reach back to any earlier time
        first_changed = np.minimum.accumulate(first_changed, axis=0)
    return first_changed


def find_differences(
    inputs: Inputs, stored: ResultStore, ledger: Ledger, digests: np.ndarray | None
) -> np.ndarray:
    if digests is None:
        return inputs.given_hierarchy._differs_at(stored.hierarchy, inputs.base["time"].values)
    before = np.frombuffer(ledger.digests, np.uint64)[: digests.size]
    return np.append(digests[: before.size] != before, np.ones(digests.size - before.size, bool))


def unchanged_blocks(grid: Grid, ledger: Ledger, first_changed: np.ndarray) -> set[Index]:
    """The blocks in the ledger whose markers cover only times with the inputs that they had."""
    step = grid.chunks["time"]
    return {
        index
        for index, marker in ledger.markers.items()
        if index in grid
        and marker.shape
        and first_changed[index] >= index[0] * step + marker.shape[0]
    }


def remembered(ledger: Ledger, found: InputSummary, inputs: Inputs) -> Ledger:
    """The ledger, with what a later run needs to know of the blocks that it does not read."""
    order = pd.Index(inputs.sorted.series, dtype=object).get_indexer(inputs.hierarchy.series)
    arrays = {k: v[order] for k, v in vars(found).items() if isinstance(v, np.ndarray)}
    seen = {name: bool(getattr(found.input_warnings, name)) for name in _EVER_SEEN}
    return replace(ledger, by_series=arrays, seen=seen, scores=inputs.scores)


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
