"""Checking one block's input, and finding how much of its stored results is still right."""

from dataclasses import replace
from enum import Enum
from typing import NamedTuple

from daskrecon.errors import InputError, JobError
from daskrecon.inputs.summary import InputSummary, summarise_input
from daskrecon.job.reader import Reader
from daskrecon.schema import RESULT_VARIABLES
from daskrecon.store.blocks import NOT_FORECAST, Marker, read_marker
from daskrecon.store.folder import Folder
from daskrecon.store.grid import Index


class State(Enum):
    done = "done"
    new = "new"  # it has no marker
    grown = "grown"  # what is written is still right, but labels, methods or variables were added
    stale = "stale"  # its inputs have changed


class Checked(NamedTuple):
    found: InputSummary | None  # None if the block is empty
    state: State
    marker: Marker | None  # of a stale block: the part that is still right, if any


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


def check_block(reader: Reader, output: Folder | None, item: tuple[Index, int]) -> Checked:
    """Refuse bad values, and compare the block with its marker. Nothing is written.

    The item is the block's index, and how many of its first times are known to be unchanged.
    """
    index, unchanged = item
    marker = read_marker(output, index) if output else None
    try:
        if (marker is None or marker.fingerprint == NOT_FORECAST) and reader.is_empty(index):
            return Checked(None, _state_if_right(reader, index, marker), marker)
        block = reader.read(index)
    except (InputError, JobError):
        raise
    except (RuntimeError, ValueError) as error:  # as Zarr's codecs raise
        raise InputError(
            f"{reader.inputs.source}: {reader.describe(index)} cannot be read: {error}. "
            "If the store is damaged, write it again."
        ) from None
    found = summarise_input(block)
    if marker is None:
        return Checked(found, State.new, None)
    if not marker.shape:
        return Checked(found, State.stale, None)
    if unchanged >= marker.shape[0] or (
        marker.fingerprint == reader.fingerprint_for(index, marker, block)
    ):
        return Checked(found, _state_if_right(reader, index, marker), marker)
    if not (unchanged and marker.reconcilers):
        return Checked(found, State.stale, None)
    part = replace(marker, shape=(unchanged, *marker.shape[1:]))
    return Checked(
        found, State.stale, replace(part, fingerprint=reader.fingerprint_for(index, part))
    )
