"""Compiling once and on all cores, before each worker would do all of it for itself."""

import hashlib
import os
import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, suppress
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from daskrecon.api import reconcile
from daskrecon.cluster import ClusterConfig, connect, map_tasks, remote
from daskrecon.core.errors import InputError
from daskrecon.core.options import parse
from daskrecon.engine.block import Block
from daskrecon.engine.dataset import Inputs
from daskrecon.engine.resolved_settings import ResolvedSettings
from daskrecon.engine.settings import Settings
from daskrecon.engine.warmup import BASE, one_reconciliation, warm_up, warm_up_all_paths
from daskrecon.hierarchy import Hierarchy
from daskrecon.job.progress import counting
from daskrecon.methods import METHODS
from daskrecon.paths import sample_paths
from daskrecon.paths.drawing import place_draws, score_windows
from daskrecon.runtime import kernel_cache

if TYPE_CHECKING:
    from distributed import Client

_EVERYTHING, _MODEL, _PATHS = "everything", "the model", "combine and paths"
_LONGEST_WARM_UP = 3.0  # seconds; if a reconciliation takes longer, made-up ones stand in for it


def ensure_compiled(client: "Client", inputs: Inputs, resolved: ResolvedSettings) -> None:
    """Compile the kernels that one of this job's reconciliations calls, a method to a worker.

    Marker files record which kernels are cached, so that a run can skip the slow check of loading
    them. If a marker is wrong, or another reconciliation calls more, its task compiles the rest.
    """
    # With no folder, what one worker compiles could not reach the others.
    if kernel_cache.writable_folder() is None or _exists(_marker(_EVERYTHING)):
        return
    families = "+".join(sorted(set(inputs.families.values.flat) - {""}))
    names = (BASE, *(method.name for method in resolved.settings.methods))
    markers = {name: _marker(f"{name}-{families}") for name in names}
    if due := [name for name, marker in markers.items() if not _exists(marker)]:
        block = one_reconciliation(inputs) if resolved.seconds_each < _LONGEST_WARM_UP else None
        work = partial(_compile_for, block, resolved.counts) if block else _compile_all_of
        _compile(client, work, due)
        _write(markers.values())


def compile_everything() -> None:
    from dask.system import CPU_COUNT

    if kernel_cache.writable_folder() is None:
        raise InputError(
            "there is no writable folder to keep compiled kernels in. Set NUMBA_CACHE_DIR to one."
        )
    names = [BASE, *METHODS, _MODEL, _PATHS]
    workers = min(CPU_COUNT, len(names) // 2)
    with connect(ClusterConfig.model_validate({"kind": "local", "workers": workers})) as client:
        _compile(client, _compile_all_of, names)
    _write([_marker(_EVERYTHING)])


def _compile(client: "Client", work: Callable[[str], None], names: Sequence[str]) -> None:
    before = kernel_cache.count_saved()
    # These two take longest, and most others build on their kernels.
    names = sorted(names, key=lambda name: name not in (BASE, "exact"))
    with (
        counting("Compiling kernels, once", lambda: kernel_cache.count_saved() - before),
        closing(map_tasks(client, work, names, describe="compiling {}".format)) as finished,
    ):
        list(finished)


def _compile_for(block: Block, counts: dict[str, bool], name: str) -> None:
    with suppress(Exception):  # the block's own task meets the same error, and says where it lies
        warm_up(block, counts, name)


def _compile_all_of(name: str) -> None:
    if name == _MODEL:
        from daskrecon.model import recursion

        recursion.compile_kernels()
    elif name == _PATHS:
        _draw_combined_paths()
    else:
        warm_up_all_paths(name)


def _draw_combined_paths() -> None:
    hierarchy = Hierarchy.from_edges([("top", "a"), ("top", "b")])
    mean = xr.DataArray([[[4.0, 2, 2], [5, 2, 3]]] * 2, dims=("time", "model", "series"))
    labels = {"time": [1, 2], "model": ["x", "y"], "series": list(hierarchy.series)}
    for family in ("poisson", "gaussian"):
        base = xr.Dataset({"mu": mean, "sigma": mean / 8}, {**labels, "family": family})
        base["actual"] = mean.isel(model=0, drop=True)
        reconcile(base, hierarchy, methods=["projection"], combine="learned")
        draws = sample_paths(base, hierarchy, draws=8).values[0, 0]
    score_windows(draws, draws[..., 0], parse(Settings, {}, ""))
    place_draws(draws[0], np.arange(3), draws[0].astype(np.float32))  # as a store holds counts


def _marker(name: str) -> str:
    installation = repr((sys.executable, remote.versions(), kernel_cache.processor()))
    return f"ready-{name}-{hashlib.sha256(installation.encode()).hexdigest()[:16]}"


def _exists(marker: str) -> bool:
    # Unlike Path.exists, this is false for a folder that we may not enter.
    return any(os.access(folder / marker, os.F_OK) for folder in kernel_cache.folders())


def _write(markers: Iterable[str]) -> None:
    if folder := kernel_cache.writable_folder():
        for marker in markers:
            with suppress(OSError):
                (folder / marker).touch()
