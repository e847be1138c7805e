"""The group `paths`: finding the forecast runs that are due, and drawing them on the workers.

A ledger holds each run's survey, and the fingerprint of what its chunks hold. An entry is removed
before its chunks change, so whatever a kill interrupts is due again.
"""

import logging
import math
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from daskrecon.cluster import map_tasks
from daskrecon.core.errors import InputError, JobError, counted, warn
from daskrecon.core.options import PathOptions
from daskrecon.datasets.schema import PATH_COORDINATES, PATH_VARIABLES, with_long_names
from daskrecon.engine.dataset import Inputs
from daskrecon.engine.resolved_settings import ResolvedSettings
from daskrecon.job.compatibility import bound_settings
from daskrecon.job.progress import progress
from daskrecon.methods.projection import Projection
from daskrecon.paths.drawing import RunPaths, score_windows, window_sums
from daskrecon.paths.origins import Origins, Row, Run, Survey, digest
from daskrecon.store import journal
from daskrecon.store.arrays import METADATA, Array, Group, Node, metadata_objects, pack, unpack
from daskrecon.store.blocks import Grid, Index, Marker, block_name
from daskrecon.store.lazy import lazy_dataset
from daskrecon.store.lock import Lock
from daskrecon.store.reading import ResultStore
from daskrecon.store.root import PATHS, PATHS_LEDGER

if TYPE_CHECKING:
    from distributed import Client

    from daskrecon.job.compute import Work

log = logging.getLogger("daskrecon")

_SUMS = f"{PATHS_LEDGER}-sums"  # of runs that are split by draws, until they are scored
_CHUNK_CELLS = 2**19
_SPLIT_CELLS = 2**26  # horizons × series × draws of a run that is worth splitting
_LARGEST_SINGLE = 2**24  # float32 holds every count up to this
_SECONDS_BETWEEN_SAVES = 5


def check_paths(inputs: Inputs, options: PathOptions | None, stored: ResultStore | None) -> None:
    if options is None:
        return
    origins = Origins(inputs, {})
    n_horizons = origins.horizons.size
    if max(options.windows, default=0) > n_horizons:
        raise InputError(
            f"paths.windows: a window of {max(options.windows)} is longer than the "
            f"{counted(n_horizons, 'horizon')} that an origin has. Shorten it."
        )
    if taken := {*origins.dims} & {PATHS, *PATH_VARIABLES, *PATH_COORDINATES}:
        raise InputError(f"paths: they need the name of the dimension {min(taken)!r}. Rename it.")
    folder = stored.root.folder if stored and not stored.config.get("paths") else None
    if folder and PATHS in folder.names() and folder.get(PATHS_LEDGER) is None:
        raise InputError(f"paths: {folder}/{PATHS} is not ours, and is in their way. Move it.")


def describe_paths(inputs: Inputs, resolved: ResolvedSettings, options: PathOptions) -> str:
    """Their size on disk, judged by the latest run that has forecasts."""
    origins = Origins(inputs, resolved.counts)
    runs = (run for at in range(origins.labels.size)[::-1] for run in origins.runs([at]))
    run, rows = next((run, rows) for run in runs if (rows := origins.rows([run])[run]))
    sigma, settings = np.nan_to_num(origins.moments(rows)[1]), origins.inputs.settings
    each = 7.5  # bytes a number, after compression
    if origins.survey([run])[run].largest < _LARGEST_SINGLE:
        each = float(np.minimum(0.25 + 0.21 * np.log2(1 + 4 * sigma), 3.5).mean())
    n_origins, draws = run[0] + 1, origins.samples(options.draws).size
    kept = n_origins if options.keep_origins == "all" else min(options.keep_origins, n_origins)
    windows = len(options.windows) * (3 + len(settings.quantiles)) * min(8, 3 + each)
    size = kept * origins.horizons.size * draws * each + n_origins * windows
    size *= math.prod(origins.shape) * origins.n_series * len(_methods(origins))
    return f"{draws:,} kept for {counted(kept, 'origin')}; about {size / 1e6:,.1f} MB on disk"


def _methods(origins: Origins) -> list[Projection]:
    return [method for method in origins.inputs.settings.methods if isinstance(method, Projection)]


class Due(NamedTuple):
    run: Run
    place: Index  # in the group, which has only the origins with forecasts
    products: np.ndarray
    draws: bool = False  # whether its draws are to be written
    windows: bool = False


@dataclass(frozen=True)
class Writer:
    """What every task needs. A block holds the windows of a few origins under one set of labels."""

    origins: Origins
    windows: tuple[int, ...]
    arrays: Mapping[str, Array]
    lock: Lock
    is_split: bool  # whether each run's draws are shared among several tasks

    @property
    def draws(self) -> range:
        return range(self.arrays["draw"].shape[-1])

    def position(self, place: Index) -> dict[str, int]:
        return dict(zip(("origin", *self.origins.dims), place, strict=True))

    def _block(self, place: Index) -> dict[str, int]:
        return self.position(place) | {"origin": place[0] // self.origins.together}

    def keys(self, place: Index, part: str) -> set[str]:
        """The chunks that hold a run's `draws` or its `windows`."""
        if part == "draws":
            return {
                *map(self.arrays["draw"].key, self.arrays["draw"].positions(self.position(place)))
            }
        return {
            array.key(self._block(place)) for name, array in self.arrays.items() if name != "draw"
        }

    def fingerprints(
        self, surveys: Mapping[Run, Survey], n_kept: int
    ) -> Iterator[tuple[Due, dict[str, str]]]:
        """Each run of the group, with a fingerprint of each part that it is to have there."""
        origins, draw, stored = self.origins, self.arrays["draw"], sorted({r[0] for r in surveys})
        settings = bound_settings(origins.inputs.settings, origins.inputs.past_errors)
        settings["methods"] = [m.model_dump(exclude_defaults=True) for m in _methods(origins)]
        salt, runs = (
            digest(settings, self.draws, origins.room, origins.horizons),
            origins.runs(stored),
        )
        for at, (run, products) in enumerate(
            zip(runs, origins.learned(surveys, runs), strict=True)
        ):
            due, survey, parts = (
                Due(run, (at % len(stored), *run[1:]), products),
                surveys.get(run),
                {},
            )
            paths = digest(salt, survey and survey.inputs, products)
            if due.place[0] >= len(stored) - n_kept:
                parts["draws"] = digest(paths, draw.chunks, draw.dtype.str)
            if self.windows:
                actuals = survey and [survey.actuals[window - 1] for window in self.windows]
                parts["windows"] = digest(paths, origins.together, self.windows, actuals)
            yield due, parts

    def _sums(self, due: Due, method: int) -> Array:
        draw, size = self.arrays["draw"], len(self.windows)
        path, dims = f"{_SUMS}/{block_name(due.place)}.{method}", ("window", "series", "sample")
        chunks = size, max(_CHUNK_CELLS // 16 // draw.chunks[-1], 1), draw.chunks[-1]
        return replace(draw, path=path, dims=dims, shape=(size, *draw.shape[-2:]), chunks=chunks)

    def _put_tile(self, array: Array, at: Mapping[str, int], part: slice, tile: np.ndarray) -> None:
        at, lead = {**at, "sample": part.start // array.chunks[-1]}, [None] * (len(array.dims) - 3)
        chunks = (
            (array.key(each), array.encode(tile[*lead, :, array.region(each)["series"]]))
            for each in array.positions(at)
        )
        journal.put(self.lock, chunks)

    def _draw(
        self, due: Due, rows: Mapping[int, Row], method: int, draws: range
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Write the draws that are due, and yield each tile's sums over the windows."""
        origins, array = self.origins, self.arrays["draw"]
        size = origins.horizons.size if due.draws else max(self.windows)
        paths = RunPaths(origins, rows, _methods(origins)[method], due.products, size)
        for part, tile in paths.tiles(draws, array.dtype):
            sums = window_sums(tile, rows, self.windows)
            if array.dtype == np.float32 and any(
                np.fmax.reduce(each, axis=None, initial=0) >= _LARGEST_SINGLE
                for each in (tile, sums)
            ):
                raise JobError(f"{origins.name(due.run)}: a path has a count too large to store.")
            if due.draws:
                self._put_tile(
                    array, {"reconciler": method, **self.position(due.place)}, part, tile
                )
            yield part, sums

    def draw_share(self, item: tuple[Due, range]) -> None:
        """The first step for a run that is split: some of its draws."""
        due, draws = item
        rows = self.origins.rows([due.run])[due.run]
        for method in range(len(_methods(self.origins))):
            for part, sums in self._draw(due, rows, method, draws):
                if due.windows:
                    self._put_tile(self._sums(due, method), {}, part, sums)

    def _sums_by_series(
        self, due: Due, rows: Mapping[int, Row], method: int
    ) -> Iterator[tuple[slice, np.ndarray]]:
        if not self.is_split:
            tiles = [sums for _, sums in self._draw(due, rows, method, self.draws)]
            yield slice(None), np.concatenate(tiles, axis=2)
            return
        array, folder = self._sums(due, method), self.lock.folder
        sums = lazy_dataset(folder, {"sums": array}, {}, "Run the job again.")["sums"]
        for first in range(0, array.shape[1] if due.windows else 0, array.chunks[1]):
            series = slice(first, first + array.chunks[1])
            yield series, sums.variable[:, series].values

    def finish_block(self, block: Sequence[Due]) -> None:
        """Score the runs that are due, and put them in the block's chunks beside the others."""
        origins, arrays = self.origins, {n: a for n, a in self.arrays.items() if n != "draw"}
        at = self._block(block[0].place)
        old = self.lock.folder.get_many(array.key(at) for array in arrays.values())
        chunks = {name: array.decode(old[array.key(at)]) for name, array in arrays.items()}
        if any(chunk is None for chunk in chunks.values()):
            block = [due._replace(windows=True) for due in block]
        new = {
            n: arrays[n].blank(arrays[n].chunks) if c is None else c.copy()
            for n, c in chunks.items()
        }
        block = [due for due in block if due.draws or due.windows]
        for due, rows in zip(block, origins.rows([due.run for due in block]).values(), strict=True):
            own: Any = due.place[0] % origins.together, *[0] * len(origins.dims)
            actual = np.full((origins.horizons.size, origins.room), np.nan)
            for horizon, row in rows.items():
                actual[horizon, row.series] = row.actual
            actual = window_sums(actual, rows, self.windows)
            for method in range(len(_methods(origins))):
                for series, sums in self._sums_by_series(due, rows, method):
                    if due.windows:
                        series = slice(*series.indices(origins.n_series))
                        scores = score_windows(
                            sums, actual[:, series].copy(), origins.inputs.settings
                        )
                        for name, values in scores.items():
                            new[name][method, *own, :, series] = values
                        new["window_actual"][own] = actual
        if any(due.windows for due in block):
            journal.put(self.lock, ((a.key(at), a.encode(new[name])) for name, a in arrays.items()))


class PathsLedger(NamedTuple):
    # By a run's name: a fingerprint of the blocks that it lies in, and its survey if it has one.
    surveys: dict[str, tuple[str, Survey | None]]
    written: dict[str, str]  # the fingerprints of the draws and the windows at each place

    @classmethod
    def read(cls, lock: Lock) -> "PathsLedger":
        unpacked = unpack(lock.folder.get(PATHS_LEDGER))
        if unpacked is None:
            return cls({}, {})
        (surveys, written), parts = unpacked
        for name, (stamp, fields) in surveys.items():
            surveys[name] = stamp, fields and Survey._make([*fields, np.frombuffer(parts[name])])
        return cls(surveys, written)

    def save(self, lock: Lock) -> None:
        surveys = {name: (stamp, s and s[:-1]) for name, (stamp, s) in self.surveys.items()}
        parts = {name: s.products.tobytes() for name, (_, s) in self.surveys.items() if s}
        journal.put(lock, [(PATHS_LEDGER, pack([surveys, self.written], parts))], durable=True)


def update_paths(
    client: "Client", work: "Work", options: PathOptions | None, markers: Mapping[Index, Marker]
) -> dict[str, Node]:
    """Bring the group up to date once the blocks have these markers, and return its metadata."""
    lock, folder, grid = work.lock, work.lock.folder, work.reader.grid
    if options is None:
        if folder.get(PATHS_LEDGER) is not None:
            warn(f"the config has no `paths` now, so the group {PATHS} is removed.")
            lock.check()
            folder.delete([f"{PATHS}/{METADATA}"], durable=True)
            for prefix in (PATHS, _SUMS):
                folder.delete_tree(prefix)
            folder.delete([PATHS_LEDGER])
        return {}
    origins, old = Origins(work.reader.inputs, work.resolved.counts), PathsLedger.read(lock)
    ledger = PathsLedger(_surveys(client, origins, old, grid, markers), {})
    surveys = {run: s for run in origins.runs() if (s := ledger.surveys[origins.name(run)][1])}
    group = _group(origins, options, surveys)
    arrays = {name: array for name, array in group.arrays.items() if name in PATH_VARIABLES}
    is_split = math.prod(arrays["draw"].shape[-3:]) > _SPLIT_CELLS
    writer, present = (
        Writer(origins, options.windows, arrays, lock, is_split),
        {*folder.keys(PATHS)},
    )
    blocks, wanted = defaultdict[Index, list[Due]](list), set[str]()
    pending: dict[Index, dict[str, str]] = {}
    for due, fingerprints in writer.fingerprints(surveys, group.dataset.attrs["kept_origins"]):
        for part, fingerprint in fingerprints.items():
            name, keys = f"{part}/{block_name(due.place)}", writer.keys(due.place, part)
            wanted |= keys
            if old.written.get(name) == fingerprint and keys <= present:
                ledger.written[name] = fingerprint
            else:
                pending.setdefault(due.place, {})[name] = fingerprint
                due = due._replace(draws=True) if part == "draws" else due._replace(windows=True)
        blocks[due.place[0] // origins.together, *due.place[1:]].append(due)

    # Readers find no group until it is whole again.
    lock.check()
    folder.delete([key for key in present if key.endswith(METADATA)], durable=True)
    ledger.save(lock)
    folder.delete(present - wanted)
    todo = [block for block in blocks.values() if any(due.place in pending for due in block)]
    saved = time.monotonic()
    for block in _finished(client, writer, todo):
        for due in block:
            ledger.written.update(pending.get(due.place, {}))
        if time.monotonic() > saved + _SECONDS_BETWEEN_SAVES:
            ledger.save(lock)
            saved = time.monotonic()
    ledger.save(lock)
    journal.put(lock, group.chunks(map(str, group.dataset.coords)), durable=True)
    journal.put(lock, metadata_objects(group.nodes()), durable=True)
    log.info(f"Paths: {counted(len(pending), 'forecast run')} drawn")
    return group.nodes()


def _surveys(
    client: "Client",
    origins: Origins,
    old: PathsLedger,
    grid: Grid,
    markers: Mapping[Index, Marker],
) -> dict[str, tuple[str, Survey | None]]:
    """Only the runs in blocks whose input has changed are read again."""
    shared = digest(origins.horizons, sorted(origins.counts.items()))
    found, due = {}, []
    for run in origins.runs():
        cells = [
            [cell[dim] // grid.chunks[dim] for dim in grid.sizes]
            for cell in origins.cells(run).values()
        ]
        blocks = [getattr(markers.get(tuple(index)), "fingerprint", "") for index in cells]
        name, stamp = origins.name(run), digest(shared, origins.positions[run], blocks)
        was, survey = old.surveys.get(name, ("", None))
        found[name] = stamp, survey
        due += [run] * (was != stamp)
    results = map_tasks(
        client, origins.survey, origins.stretches(due), describe=lambda runs: origins.name(runs[0])
    )
    with closing(results):
        for runs, surveys in results:
            for run in runs:
                found[origins.name(run)] = found[origins.name(run)][0], surveys.get(run)
    return found


def _finished(client: "Client", writer: Writer, blocks: list[list[Due]]) -> Iterator[list[Due]]:
    """Large runs go a few at a time, so that their sums do not pile up."""
    threads, tile = max(sum(client.nthreads().values()), 1), writer.origins.tile
    step = threads if writer.is_split else max(len(blocks), 1)

    def describe(item: Sequence[Any]) -> str:
        return f"the paths of {writer.origins.name(item[0].run)}"

    with progress("Drawing paths", len(blocks), quiet=not blocks) as advance:
        for wave in (blocks[first : first + step] for first in range(0, len(blocks), step)):
            if writer.is_split:
                runs = [due for block in wave for due in block if due.draws or due.windows]
                size = tile * math.ceil(len(writer.draws) / tile / math.ceil(threads / len(runs)))
                shares = [
                    (d, writer.draws[at : at + size]) for d in runs for at in writer.draws[::size]
                ]
                list(map_tasks(client, writer.draw_share, shares, describe=describe))
            results = map_tasks(client, writer.finish_block, wave, describe=describe)
            with closing(results):
                for block, _ in results:
                    yield block
                    advance()
            writer.lock.folder.delete_tree(_SUMS)


def _group(origins: Origins, options: PathOptions, surveys: Mapping[Run, Survey]) -> Group:
    """The group's labels, and its variables in no memory."""
    settings, labels = origins.inputs.settings, [method.label for method in _methods(origins)]
    stored = sorted({run[0] for run in surveys})
    coords = {"reconciler": np.array(labels, object), **origins.coords(stored, surveys)}
    coords |= {"sample": origins.samples(options.draws), "window": np.array(options.windows, int)}
    coords |= {
        "quantile_level": np.array(settings.quantiles),
        "coverage": np.array(settings.coverages),
    }
    coords["level"] = "series", origins.inputs.hierarchy.level
    kept = len(stored) if options.keep_origins == "all" else min(options.keep_origins, len(stored))
    dataset = xr.Dataset(coords=coords, attrs={"kept_origins": kept})
    largest = max(survey.largest for survey in surveys.values()) * origins.horizons.size
    for name, variable in PATH_VARIABLES.items():
        dims = variable.dims_with(origins.dims)
        blank = np.float32("nan") if name == "draw" and largest < _LARGEST_SINGLE else np.nan
        values = np.broadcast_to(blank, [dataset.sizes[dim] for dim in dims])
        dataset[name] = xr.Variable(dims, values, variable.attrs)
    if not options.windows:
        dataset = dataset.drop_dims(["window", "quantile_level", "coverage"])
    group = Group(PATHS, with_long_names(dataset, PATH_COORDINATES), {})
    one = dict.fromkeys(origins.dims, 1)
    tile = min(origins.tile, dataset.sizes["sample"])
    series = min(max(_CHUNK_CELLS // (tile * origins.horizons.size), 1), origins.n_series)
    for name in map(str, dataset.data_vars):
        chunks = {"origin": origins.together, "series": origins.room}
        if name == "draw":
            chunks = {"reconciler": 1, "origin": 1, "series": series, "sample": tile}
        array = group.arrays[name]
        extents = tuple(
            (chunks | one).get(*pair) for pair in zip(array.dims, array.shape, strict=True)
        )
        group.arrays[name] = replace(array, chunks=extents)
    return group
