"""Choosing the size of a store's blocks, by memory and by cost."""

import math
from collections.abc import Mapping

from daskrecon.inputs.dataset import Inputs

BLOCK_BYTES = 64_000_000
# A block should take much longer than a task's overhead. But it should be short enough that a crash
# loses little, and that the work spreads evenly over the workers.
SHORTEST_SECONDS, LONGEST_SECONDS = 0.5, 5.0
BLOCKS_WANTED = 200
FEW_BLOCKS = 8  # fewer are rounded up to a power of two, so that no core waits for the last
FEWEST_TIMES = 32  # so that a block's sums over time are much smaller than its results
ROOM_TO_GROW = 512  # times in a block of a store that starts with fewer
FEWEST_SERIES = 32  # in a chunk of a store whose series change


def chunks_to_check(inputs: Inputs) -> dict[str, int]:
    """The block shape for checking a new store's input, when the cost is not yet known."""
    return _shape(inputs, _rows_in_memory(inputs))


def chunks_to_store(inputs: Inputs, seconds_each: float, chunk: int | str) -> dict[str, int]:
    total = seconds_each * math.prod(inputs.sizes.values())
    seconds = min(max(total / BLOCKS_WANTED, SHORTEST_SECONDS), LONGEST_SECONDS)
    rows = max(min(_rows_in_memory(inputs), int(seconds / seconds_each)), 1)
    if isinstance(chunk, str):
        return _shape(inputs, rows)
    # Chunks are padded to their full size, so an absurd one would only waste memory.
    times = min(chunk, max(inputs.sizes["time"], _rows_in_memory(inputs)))
    return {"time": times, **_extra(inputs.sizes, rows // times)}


def room_for_series(inputs: Inputs, on_hierarchy_change: str) -> dict[str, int]:
    """Wider chunks for a store that expects launches, since each further chunk is another file."""
    if on_hierarchy_change == "refuse" and not inputs.given_hierarchy._varies:
        return {}
    return {"series": max(math.ceil(len(inputs.hierarchy.series) * 1.25), FEWEST_SERIES)}


def _rows_in_memory(inputs: Inputs) -> int:
    return max(BLOCK_BYTES // inputs.bytes_each, 1)


def _shape(inputs: Inputs, rows: int) -> dict[str, int]:
    """A block shape with about `rows` reconciliations.

    It favours few times and many extra labels, since a new day rewrites the blocks of the last
    times.
    """
    n_times, *extra = inputs.sizes.values()
    # With past errors, each block also reads the window before it.
    fewest = inputs.settings.error_window if inputs.past_errors else FEWEST_TIMES
    times = max(rows // math.prod(extra), min(fewest, n_times, rows))
    if times >= n_times:
        times = min(times, max(n_times, ROOM_TO_GROW))
    else:
        blocks = math.ceil(n_times / times)
        if blocks < FEW_BLOCKS:
            blocks = 1 << (blocks - 1).bit_length()
        times = math.ceil(n_times / blocks)
    return {"time": times, **_extra(inputs.sizes, rows // times)}


def _extra(sizes: Mapping[str, int], rows: int) -> dict[str, int]:
    """Share `rows` among the extra dimensions. Short ones, such as horizon, stay whole longest."""
    chunks = {dim: 0 for dim in sizes if dim != "time"}
    for dim in sorted(chunks, key=sizes.__getitem__):
        chunks[dim] = _even(sizes[dim], max(rows, 1))
        rows //= chunks[dim]
    return chunks


def _even(size: int, most: int) -> int:
    """The smallest chunk size that cuts `size` into no more parts than `most` would."""
    return math.ceil(size / math.ceil(size / most))
