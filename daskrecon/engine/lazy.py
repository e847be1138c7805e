"""`reconcile` as a Dask graph, with a task for each chunk of the base."""

import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial, reduce
from itertools import pairwise, product
from threading import Lock

import dask
import dask.array as da
import numpy as np
import xarray as xr

from daskrecon.core.errors import warn, warnings_held_back
from daskrecon.datasets.schema import RESULT_VARIABLES, WEIGHT
from daskrecon.datasets.source_layout import SourceLayout
from daskrecon.distributions.families import FAMILIES
from daskrecon.engine.activity import varies
from daskrecon.engine.block import label_text
from daskrecon.engine.checks import InputSummary, summarise_input
from daskrecon.engine.dataset import Inputs, Region
from daskrecon.engine.reconciliation import reconcile_block, result_coords
from daskrecon.engine.resolved_settings import ResolvedSettings, decide, resolve_settings
from daskrecon.engine.warnings import about_result, about_values

ToInputs = Callable[[xr.Dataset], Inputs]


def reconcile_lazily(inputs: Inputs) -> xr.Dataset:
    parts = {dim: _parts(inputs, dim) for dim in inputs.sizes}
    regions = [dict(zip(parts, slices, strict=True)) for slices in product(*parts.values())]
    if (combination := inputs.combination) and combination.learns:
        combination.learn(lambda task, slabs: dask.compute(*map(dask.delayed(task), slabs)))
    names = "hierarchy", "settings", "past_errors", "horizon_is_steps", "scores"
    shared = {name: getattr(inputs, name) for name in names}
    to_inputs = dask.delayed(partial(type(inputs), **shared), traverse=False)
    pieces = [(to_inputs, *_piece(inputs, region)) for region in regions]

    values_decide = any(
        FAMILIES[name].counts is None for name in set(inputs.families.values.flat) - {""}
    )
    # It takes one pass over the whole base to find which are counts, and which structures occur.
    if values_decide or varies(inputs.hierarchy, inputs.settings):
        found = reduce(
            InputSummary.merge, dask.compute(*(dask.delayed(_summarise)(*p) for p in pieces))
        )
    else:
        found = replace(
            InputSummary.of_nothing(len(inputs.sorted.series)), has_forecast=inputs.has_family
        )
    warner = _Warner(inputs, len(pieces))
    resolved, shared_warner = (
        dask.delayed(each, traverse=False) for each in (warner.resolve(found), warner)
    )
    results = [
        dask.delayed(_reconcile)(*piece, resolved, shared_warner, number)
        for number, piece in enumerate(pieces)
    ]

    coords = result_coords(inputs)
    variables = {}
    for name, variable in (
        RESULT_VARIABLES | ({WEIGHT.name: WEIGHT} if combination else {})
    ).items():
        dims = inputs.actual_dims if name == "actual" else variable.dims_with(inputs.extra)
        grid = np.empty([len(parts.get(dim, [None])) for dim in dims], dtype=object)
        for region, result in zip(regions, results, strict=True):
            place = tuple(parts[d].index(region[d]) if d in parts else 0 for d in dims)
            shape = [
                region[d].stop - region[d].start if d in parts else coords.sizes[d] for d in dims
            ]
            grid[place] = da.from_delayed(result[name], shape, variable.dtype)
        variables[name] = xr.Variable(dims, da.block(grid.tolist()), variable.attrs)
    return xr.Dataset(variables, coords.coords, inputs.base.attrs)


def _parts(inputs: Inputs, dim: str) -> list[slice]:
    """The slices of `dim` that become tasks: those of the lazy variable with the fewest chunks."""
    if inputs.combination and dim != "time":  # it draws on all models and horizons
        return [slice(0, inputs.sizes[dim])]
    chunks = [
        v.chunksizes[dim]
        for v in inputs.given_base.data_vars.values()
        if v.chunks and dim in v.dims
    ]
    sizes = min(chunks, key=len, default=(inputs.sizes[dim],))
    return [slice(*ends) for ends in pairwise(np.cumsum([0, *filter(None, sizes)]).tolist())]


def _piece(inputs: Inputs, region: Region) -> tuple[xr.Dataset, Region]:
    """The part of the base that a task reads, and where the task's own region lies within it."""
    time = region["time"]
    first = 0 if inputs.looks_back else time.start
    part = inputs.given_base.isel({**region, "time": slice(first, time.stop)})
    if inputs.looks_back:  # a part may be too short to show the step
        part = part.assign_attrs(replace(SourceLayout.of(part), frequency=inputs.step).attrs)
    return part, {"time": slice(time.start - first, None)}


def _summarise(to_inputs: ToInputs, part: xr.Dataset, region: Region) -> InputSummary:
    return summarise_input(to_inputs(part).read(region, history=False))


def _reconcile(
    to_inputs: ToInputs,
    part: xr.Dataset,
    region: Region,
    resolved: ResolvedSettings,
    warner: "_Warner",
    number: int,
) -> dict[str, np.ndarray]:
    inputs = to_inputs(part)
    block = inputs.read(region)
    found = summarise_input(block)
    decide(inputs, found, resolved.counts)
    result, seen = reconcile_block(block, resolved), found.input_warnings
    negatives = resolved.unexpected_negatives and seen.unexpected_negatives
    of_result = about_result(result, block, replace(resolved, unexpected_negatives=negatives))
    place = f" This was in the chunk from time {label_text(block.labels['time'][0])}."
    warner.say([*about_values(seen), *of_result], place if warner.n_pieces > 1 else "")
    warner.add(number, found)
    if inputs.combination:
        result[WEIGHT.name] = inputs.combination.weights(inputs.whole(region))
    return {str(name): array.values for name, array in result.items()}


class _Warner:
    """Gives each kind of warning once, and judges the whole input when all of it has been read.

    A copy in another process sees only some chunks, so it gives only the chunks' own warnings.
    """

    def __init__(self, inputs: Inputs | None, n_pieces: int) -> None:
        self.inputs, self.n_pieces, self.lock = inputs, n_pieces, Lock()
        self.said: set[str] = set()
        self.seen: set[int] = set()
        self.found: InputSummary | None = None

    def __reduce__(self) -> tuple:
        return _Warner, (None, self.n_pieces)

    def say(self, messages: Iterable[str], place: str = "") -> None:
        for message in messages:
            kind = re.sub(r"[\d,]", "", message)[:40]
            with self.lock:
                is_new = kind not in self.said
                self.said.add(kind)
            if is_new:
                warn(message + place)

    def resolve(self, found: InputSummary) -> ResolvedSettings:
        assert self.inputs is not None
        with warnings_held_back() as messages:
            resolved = resolve_settings(self.inputs, found)
        self.say(messages)
        return resolved

    def add(self, number: int, found: InputSummary) -> None:
        with self.lock:
            if self.inputs is None or number in self.seen:
                return
            self.seen.add(number)
            self.found = found = self.found.merge(found) if self.found else found
            is_last = len(self.seen) == self.n_pieces
        if is_last:
            self.resolve(found)
