"""What is done to one block: checking it, and making it done. Workers run these."""

import hashlib
import json
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np
import xarray as xr

from daskrecon.engine.reconciliation import reconcile_block
from daskrecon.engine.resolved_settings import ResolvedSettings
from daskrecon.errors import InputError, JobError
from daskrecon.inputs.block import Block
from daskrecon.inputs.dataset import Inputs
from daskrecon.inputs.summary import InputSummary, summarise_input
from daskrecon.job.compatibility import bound_settings
from daskrecon.schema import RESULT_VARIABLES
from daskrecon.store.blocks import Blocks, Marker, read_marker
from daskrecon.store.folder import Folder
from daskrecon.store.grid import Grid, Index
from daskrecon.store.lock import Lock
from daskrecon.summaries import totals
from daskrecon.summaries.pooled import pooled_sums


class State(Enum):
    done = "done"
    new = "new"  # nothing is written
    grown = "grown"  # what is written is still right, but labels or variables were added
    stale = "stale"  # its inputs have changed, or it was left half written


class BlockSums(NamedTuple):
    totals: xr.Dataset
    pooled: xr.Dataset
    computed: bool


@dataclass(frozen=True)
class Reader:
    """The base forecasts, a block at a time."""

    inputs: Inputs
    grid: Grid
    salt: str  # a hash of all else that a block's numbers depend on

    @classmethod
    def of(cls, inputs: Inputs, chunks: dict[str, int]) -> "Reader":
        bound = [bound_settings(inputs.settings, inputs.past_errors), inputs.actual_dims]
        salt = hashlib.sha256(json.dumps(bound, sort_keys=True).encode()).hexdigest()
        return cls(inputs, Grid(inputs.sizes, chunks), salt)

    def read(self, index: Index, shape: tuple[int, ...] | None = None) -> Block:
        """With `shape`, only the part that the block had when it was smaller."""
        region = self.grid.region(index)
        for (dim, part), size in zip(region.items(), shape or (), strict=False):
            region[dim] = slice(part.start, min(part.start + size, part.stop))
        return self.inputs.read(region)

    def fingerprint(self, block: Block) -> str:
        return hashlib.sha256((self.salt + block.fingerprint()).encode()).hexdigest()

    def describe(self, index: Index) -> str:
        spans = []
        for dim, part in self.grid.region(index).items():
            ends = self.inputs.base[dim].values[[part.start, part.stop - 1]]
            ends = np.datetime_as_string(ends, unit="auto") if ends.dtype.kind == "M" else ends
            spans.append(f"{dim} {' to '.join(dict.fromkeys(map(str, ends)))}")
        return f"the block of {', '.join(spans)}"


def check_block(reader: Reader, output: Folder | None, index: Index) -> tuple[InputSummary, State]:
    """Refuse bad values, and compare the block with its marker. Nothing is written."""
    try:
        block = reader.read(index)
    except (RuntimeError, ValueError) as error:  # as Zarr's codecs raise
        raise InputError(
            f"{reader.inputs.source}: {reader.describe(index)} cannot be read: {error}. "
            "If the store is damaged, write it again."
        ) from None
    found = summarise_input(block)
    marker = read_marker(output, index) if output else None
    return found, _state(reader, index, block, marker)


def _state(reader: Reader, index: Index, block: Block, marker: Marker | None) -> State:
    if marker is None:
        return State.new
    if marker.shape == block.shape:
        if marker.fingerprint != reader.fingerprint(block):
            return State.stale
        return State.done if RESULT_VARIABLES.keys() <= {*marker.variables} else State.grown
    if marker.shape and marker.fingerprint == reader.fingerprint(reader.read(index, marker.shape)):
        return State.grown
    return State.stale


@dataclass(frozen=True)
class Work:
    reader: Reader
    resolved: ResolvedSettings
    blocks: Blocks
    labels: xr.Dataset
    lock: Lock
    may_change: bool  # the base store is someone else's, who may write to it at any time


def finish_block(work: Work, item: tuple[Index, bool]) -> BlockSums:
    """Compute and write a block if it is due, and sum its results. It is safe to repeat."""
    index, due = item
    result = None if due else work.blocks.read(index, totals.SUMMED_VARIABLES, work.labels)
    computed = result is None
    if result is None:
        result = _compute(work, index)
    first_time = work.reader.grid.region(index)["time"].start
    return BlockSums(totals.partial_sums(result), pooled_sums(result, first_time), computed)


def _compute(work: Work, index: Index) -> xr.Dataset:
    work.lock.check()
    block = work.reader.read(index)
    try:
        if work.may_change:
            summarise_input(block)
        result = reconcile_block(block, work.resolved)
    except InputError as error:  # too late to say that nothing was changed
        raise JobError(str(error)) from None
    work.blocks.write(index, result, work.reader.fingerprint(block), work.lock)
    return result
