"""Opening a result store or a base store. Nothing is read until it is asked for."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from daskrecon.core.errors import InputError, listing
from daskrecon.core.options import parse
from daskrecon.datasets.origins import origin_coordinate
from daskrecon.datasets.regions import RegionArray
from daskrecon.datasets.schema import RESULT_VARIABLES
from daskrecon.datasets.source_layout import has_periods
from daskrecon.datasets.summaries import MEASURES
from daskrecon.engine.settings import Settings
from daskrecon.hierarchy.keys import configured_level_names
from daskrecon.runtime.filesystems import is_http, is_storage_fault, may_pass, storage_error
from daskrecon.store import journal
from daskrecon.store.arrays import METADATA, Array, Position, time_spans
from daskrecon.store.blocks import Index, Ledger, Marker, read_marker
from daskrecon.store.folder import JOB, Folder, open_folder
from daskrecon.store.lazy import RESTORE, DamageError, arrays_in, lazy_dataset
from daskrecon.store.merging import FILLED, merge
from daskrecon.store.root import KIND, PATHS, Root, read_root
from daskrecon.store.stored_base import StoredBase, lost_chunks

if TYPE_CHECKING:
    from daskrecon.engine.dataset import Inputs
    from daskrecon.hierarchy import Hierarchy


StorageOptions = Mapping[str, Any] | None


def open_result(
    path: str | os.PathLike[str], storage_options: StorageOptions = None
) -> ResultStore:
    root = existing_root(journal.as_committed(open_folder(path, storage_options)))
    if not root.nodes:
        raise InputError(
            f"{root.folder}: holds nothing yet, as its first run is starting or was stopped. "
            "Wait for it, or run the job again."
        )
    return ResultStore(root, storage_options)


def existing_root(folder: Folder) -> Root:
    root = read_root(folder)
    if root is None:
        raise InputError(f"{folder}: there is no result store. Check the path, or run the job.")
    return root


class ResultStore:
    """A result store as it was when it was opened."""

    def __init__(self, root: Root, storage_options: StorageOptions = None) -> None:
        self.root, self._storage_options = root, storage_options
        self.path = str(root.folder)
        self.complete = root.complete
        self.config: dict[str, Any] = root.attrs["config"]
        self.past_errors: bool = self.config["residuals"] == "past_errors"
        self.counts: dict[str, bool] = root.attrs["counts"]
        self.chunks = dict(root.blocks.grid.chunks)

    @cached_property
    def dataset(self) -> xr.Dataset:
        """The results. A variable that the store lacks reads as unknown."""
        folder, arrays = self.root.folder, arrays_in(self.root.nodes, "")
        guard = ResultGuard(self.root)
        stored = lazy_dataset(folder, arrays, self.root.attrs, REPAIR.format(folder), guard)
        for name in self.root.lacking:
            dims = RESULT_VARIABLES[name].dims_with(tuple(self.chunks)[1:])
            stored[name] = RESULT_VARIABLES[name].blank(dims, stored.sizes)
        had_origins = "horizon" in stored.dims or {"base/origin", "period_time"} & {
            *self.root.nodes
        }
        if had_origins and "origin" not in stored:  # until its next run, an older store lacks them
            stored = stored.assign_coords(
                origin=_OriginsOfInput(self, stored).variable([*self.chunks])
            )
        return stored

    @property
    def times(self) -> xr.DataArray:
        """From the stored tables if it has them, so that a run can mend the results' labels."""
        if self.base is None or self.root.attrs["base_store"]:
            return self.dataset["time"]
        return self.base["time"]

    @cached_property
    def summary(self) -> xr.Dataset | None:
        return self._group("summary")

    @cached_property
    def pooled(self) -> xr.Dataset | None:
        pooled = self._group("pooled")
        if pooled is None or not set(MEASURES) <= set(pooled.data_vars):
            return None
        return pooled.load()

    @cached_property
    def paths(self) -> xr.Dataset | None:
        """Only the last `kept_origins` of `draw` can be read."""
        return self._group(PATHS) if PATHS in self.root.reduced else None

    @cached_property
    def model(self) -> xr.Dataset | None:
        return self._group("model")

    @cached_property
    def base(self) -> xr.Dataset | None:
        """What came from tables or from a model. A base store stays at its own address."""
        return self.stored_base.dataset if self.stored_base else None

    @cached_property
    def stored_base(self) -> StoredBase | None:
        return StoredBase(self.root.folder) if "base" in self.root.nodes else None

    @cached_property
    def settings(self) -> Settings:
        given = {key: self.config[key] for key in Settings.model_fields if key in self.config}
        return parse(Settings, given, self.path)

    @cached_property
    def hierarchy(self) -> Hierarchy:
        from daskrecon.periods.layout import no_hierarchy
        from daskrecon.store.hierarchy import stored_hierarchy

        if self.config["hierarchy"] is None:
            return no_hierarchy()
        stored = self._group("hierarchy")
        assert stored is not None
        hierarchy = stored_hierarchy(stored)
        hierarchy._level_names = configured_level_names(self.config)
        return hierarchy

    def inputs(self, settings: Settings | None = None) -> Inputs:
        """The base forecasts behind the results, with the store's settings or with these."""

        address, outside = self.root.attrs["base_store"], None
        if address:
            outside = open_base_store(open_folder(address, self._storage_options), self.hierarchy)
        base = whole_base(outside, self.base)
        settings = settings or self.settings
        source, series = address or self.path, self.dataset["series"].values.tolist()
        scores, scored_under = None, {"combine", "counts", "absent"}
        if settings.combine and all(
            getattr(settings, key) == getattr(self.settings, key) for key in scored_under
        ):
            scores = Ledger.read(self.root.folder, set()).scores
        return open_inputs(
            base,
            self.hierarchy,
            settings,
            source,
            series,
            past_errors=self.past_errors,
            scores=scores,
        )

    def _group(self, name: str) -> xr.Dataset | None:
        if name not in self.root.nodes:
            return None
        folder, nodes = self.root.folder, self.root.nodes
        remedy = REPAIR.format(folder) if name in self.root.reduced else RESTORE
        return lazy_dataset(folder, arrays_in(nodes, name), nodes[name]["attributes"], remedy)


class _OriginsOfInput(RegionArray):
    """The origins, from the base forecasts. Those are opened only if an origin is asked for."""

    def __init__(self, store: ResultStore, results: xr.Dataset) -> None:
        self.store, self.labels = store, {dim: results[dim].values for dim in store.chunks}
        self.shape = tuple(labels.size for labels in self.labels.values())
        self.dtype = np.dtype("M8[ns]" if results["time"].dtype.kind == "M" else float)

    @cached_property
    def _origins(self) -> xr.Variable | None:
        base = self.store.inputs().base
        origins = origin_coordinate(base)
        at = {dim: base.indexes[dim].get_indexer(own) for dim, own in self.labels.items()}
        return None if origins is None or min(map(min, at.values())) < 0 else origins.isel(at)

    def read(self, key: Sequence[Any]) -> np.ndarray:
        unknown = np.broadcast_to(np.array(None, self.dtype), self.shape)
        origins = (
            xr.Variable(tuple(self.labels), unknown) if self._origins is None else self._origins
        )
        return origins[tuple(key)].values


def open_inputs(
    base: xr.Dataset,
    hierarchy: Hierarchy,
    settings: Settings,
    source: str,
    stored_series: Sequence[str],
    **rest: Any,
) -> Inputs:
    """The inputs of a job. `stored_series` are those of its results so far."""
    if settings.periods or has_periods(base):
        from daskrecon.periods.inputs import PeriodInputs

        inputs = PeriodInputs(base, hierarchy, settings, source, stored_series, **rest)
        inputs.check_some_sum()
        return inputs
    from daskrecon.engine.dataset import Inputs

    return Inputs(base, hierarchy, settings, source, **rest)


def open_dataset(folder: Folder, group: str = "", chunks: Any = None) -> xr.Dataset:
    """A group of one of our own stores, lazily, as plain xarray opens it."""
    return xr.open_zarr(
        f"{folder.address}/{group}" if group else folder.address,
        chunks=chunks,
        consolidated=True,
        zarr_format=3,
        storage_options=folder.storage_options,
    )


def result_holding(address: str, storage_options: StorageOptions) -> Folder | None:
    """The result store whose group `base` has this address, if it is such a group."""
    if "://" not in address:
        address = os.path.realpath(address)
    parent, _, name = address.replace(os.sep, "/").rstrip("/").rpartition("/")
    if name != "base":
        return None
    folder = open_folder(parent, storage_options)
    try:
        is_ours = folder.get(f"{JOB}/{METADATA}") and folder.get(f"hierarchy/{METADATA}")
    except OSError as error:
        if may_pass(error):
            raise
        return None  # whoever may read the group need not be allowed to read its parent
    return folder if is_ours else None


def base_of_result(folder: Folder) -> xr.Dataset:
    """The group `base` of a result store that this run does not hold."""
    folder = journal.as_committed(folder)
    if not folder.get(f"base/{METADATA}"):
        raise InputError(f"{folder}/base: there is no such base store. Check the path.")
    return StoredBase(folder, unlocked=True).dataset


def open_base_store(folder: Folder, hierarchy: Hierarchy) -> xr.Dataset:
    """A base store that anyone may have written, lazily, with its layout checked."""
    if result := result_holding(folder.address, folder.storage_options):
        return _conformed(base_of_result(result), hierarchy, folder)
    try:
        if not (names := folder.names()):
            raise InputError(f"{folder}: there is no such base store. Check the path.")
        with warnings.catch_warnings():
            # How it was written, and whether it is consolidated, are its owner's business.
            warnings.simplefilter("ignore")
            base = xr.open_zarr(
                folder.address,
                chunks=None,
                # In Zarr 2 an append can leave that metadata behind, without the new days.
                consolidated=False if ".zgroup" in names else None,
                storage_options=folder.storage_options,
            )
    except InputError:
        raise
    except Exception as error:
        if not (isinstance(error, ValueError | KeyError | TypeError) or is_storage_fault(error)):
            raise
        what = f"{folder}: cannot be opened as a base store"
        raise storage_error(error, what, "Write it with xarray's to_zarr.") from None
    if is_http(folder.address) and not base.variables:
        raise InputError(
            f"{folder}: shows no arrays. A server that does not list directories needs the "
            "store's metadata consolidated: write it with to_zarr(consolidated=True)."
        )
    if base.attrs.get(KIND) == "result":
        raise InputError(f"{folder}: is a result store. Its base forecasts are in {folder}/base.")
    if base.attrs.get(KIND) == "base" and not base.variables:
        raise InputError(f"{folder}: is not finished. Run `daskrecon prepare` again.")
    if base.attrs.get(KIND) == "base" and (lost := lost_chunks(folder)):
        raise DamageError(
            f"{folder}: is damaged: it has lost {listing(lost)}. "
            "Run `daskrecon prepare --overwrite` again."
        )
    return _conformed(base.drop_vars(FILLED, errors="ignore"), hierarchy, folder)


def _conformed(base: xr.Dataset, hierarchy: Hierarchy, folder: Folder) -> xr.Dataset:
    from daskrecon.engine.layout import conform
    from daskrecon.periods.layout import flattened

    # The series of periods are checked later, once their steps are known.
    return (
        flattened(base, hierarchy) if has_periods(base) else conform(base, hierarchy, str(folder))
    )


def whole_base(outside: xr.Dataset | None, own: xr.Dataset | None) -> xr.Dataset:
    """A base store, with the actuals and residuals that came from tables laid over it."""
    if outside is None or own is None:
        only = own if outside is None else outside
        assert only is not None
        return only
    try:
        return merge(outside, own)
    except InputError as error:
        raise InputError(f"The tables do not fit the base store: {error}. Correct one.") from None


# ---
# Telling a damaged result chunk from one that is rightly absent.


REPAIR = "Run `daskrecon verify {} --repair`, and then its job again."


class ResultGuard:
    """A block's marker says which of its chunks must exist. It is read only if one does not."""

    def __init__(self, root: Root) -> None:
        self.root, self.blocks = root, root.blocks
        self._markers: dict[Index, Marker | None] = {}

    def unreadable(self, array: Array, position: Position, missing: bool) -> np.ndarray | None:
        folder = self.root.folder
        index = self.blocks.owner(array, position)
        if missing:
            if index in self._markers and not self._needs(index, array, position):
                return None
            # A run may have cleared the block meanwhile, or finished it, so look at both again.
            self._markers[index] = read_marker(folder, index)
            if not self._needs(index, array, position):
                return None
            if (chunk := array.decode(folder.get(array.key(position)))) is not None:
                return chunk
        time = {"time": arrays_in(self.root.nodes, "")["time"]}
        times = lazy_dataset(folder, time, {}, REPAIR.format(folder)).variables["time"]
        raise DamageError(
            f"{folder}: is damaged: it has lost {array.path} at "
            f"{time_spans(times, [array.region(position)['time']])}. {REPAIR.format(folder)}"
        )

    def _needs(self, index: Index, array: Array, position: Position) -> bool:
        marker = self._markers[index]
        return marker is not None and marker.needs(array, position)

    def after_reading(self) -> None:
        pass
