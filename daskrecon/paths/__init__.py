"""Sample paths: joint draws of all series at all horizons of one origin."""

import os
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from daskrecon.api import checked_inputs
from daskrecon.clock.zones import find_origins
from daskrecon.core.errors import InputError, warn
from daskrecon.core.limits import MAX_RETURNED_CELLS
from daskrecon.core.options import NO_PATHS_BY_PERIOD, PathOptions, parse
from daskrecon.engine.checks import summarise_input
from daskrecon.engine.layout import with_plain_labels
from daskrecon.engine.resolved_settings import decide, resolve_settings
from daskrecon.engine.settings import Settings
from daskrecon.hierarchy import Hierarchy
from daskrecon.methods.projection import Projection
from daskrecon.paths.drawing import RunPaths
from daskrecon.paths.origins import Origins, Run, Survey
from daskrecon.store.reading import ResultStore, open_result

Method = str | Mapping[str, Any]


class _Default(int):
    """A number that the caller did not give, so that a store's own setting comes before it."""


def sample_paths(
    source: xr.Dataset | str | os.PathLike[str],
    hierarchy: Hierarchy | None = None,
    *,
    origin: Any = "latest",
    method: Method = "projection",
    draws: int = _Default(1000),
    **settings: Any,
) -> xr.DataArray:
    """Draw paths over all horizons of an origin, whose sums over horizons have the right spread.

    At each horizon a path adds up, and has the distribution that `projection` gives there. How
    errors persist is implied by the growth of the base forecasts' σ, and learned from the earlier
    origins whose actuals were known. With `joint=True` the given trajectories are reconciled.

    Args:
        source: base forecasts as for `reconcile`, or a result store, as its path or as `run`
            returned it. A store brings its hierarchy, settings and history, and gives the paths
            that it holds or would hold.
        hierarchy: which series are the sums of which. Leave it out with a store.
        origin: a time, a list of times, `"latest"` (the default) or `"all"`.
        method: `projection`, a mapping with its options as in a config, or a label of the store.
        draws: the paths for each origin. The default is the store's `paths.draws`, or else 1,000.
        **settings: as for `reconcile`, such as `seed`, `nonnegative` and `past_errors`.

    Returns:
        The draws over (origin, ..., horizon, series, sample), with the coordinate `time`. They are
        NaN where there is no forecast, or a reconciliation failed.

    Raises:
        InputError: the input or a setting is bad, or these forecasts can have no paths.

    >>> import daskrecon as dr, pandas as pd
    >>> days = pd.DataFrame({"origin": 0, "time": [1, 2, 3], "sigma": [1.0, 2**0.5, 3**0.5]})
    >>> rows = days.merge(pd.DataFrame({"series": ["a", "b"], "mu": [10.0, 20.0]}), how="cross")
    >>> shops = dr.Hierarchy.from_edges([("all", "a"), ("all", "b")])
    >>> paths = dr.sample_paths(dr.read_forecasts(rows), shops, draws=100_000)
    >>> total = paths.sel(series="a").sum("horizon")  # of a random walk, so its σ is √14
    >>> round(float(total.mean())), round(float(total.std()), 1)
    (30, 3.7)
    """
    if isinstance(source, xr.Dataset) and "reconciler" not in source.coords:
        past_errors = settings.pop("past_errors", False)
        settings |= {"methods": [method]}
        inputs = checked_inputs("sample_paths", source, hierarchy, past_errors, settings)
        found = summarise_input(inputs.read({}, history=False))
        paths = Paths(Origins(inputs, resolve_settings(inputs, found).counts))
    else:
        store = _store(source, hierarchy)
        paths = Paths.of_store(store, method, settings)
        if isinstance(draws, _Default) and store.config.get("paths"):
            draws = store.config["paths"]["draws"]
    options = parse(PathOptions, {"draws": draws}, "sample_paths")
    return with_plain_labels(paths.of_origins(paths.find(origin, "origin"), options.draws))


def _store(source: Any, hierarchy: Hierarchy | None) -> ResultStore:
    encoding = source.encoding if isinstance(source, xr.Dataset) else {"source": source}
    if not isinstance(encoding.get("source"), str | os.PathLike):
        raise InputError(
            "sample_paths: give the base forecasts and their hierarchy, or a result store. "
            "What `reconcile` returns has too little to draw from."
        )
    if hierarchy is not None:
        raise InputError("sample_paths: a result store has its own hierarchy. Leave this one out.")
    return open_result(encoding["source"], encoding.get("storage_options"))


class Paths:
    """The paths of one method, drawn in this process."""

    def __init__(self, origins: Origins) -> None:
        (method,) = origins.inputs.settings.methods or [None]
        if not isinstance(method, Projection):
            raise InputError("only projection has paths. Other methods draw each horizon apart.")
        self.origins, self.method = origins, method

    @classmethod
    def of_store(
        cls, store: ResultStore, method: Method, changes: Mapping[str, Any] = {}
    ) -> "Paths":
        if store.settings.periods:
            raise InputError(NO_PATHS_BY_PERIOD)
        own = [m for m in store.settings.methods if m.label == method]
        own = own or [m for m in store.settings.methods if m.name == method]
        given = store.settings.model_dump(mode="json")
        given["methods"] = [own[0].model_dump(mode="json") if own else method]
        changes = {k: v for k, v in changes.items() if (k, v) != ("past_errors", store.past_errors)}
        inputs = store.inputs(parse(Settings, given | changes, "sample_paths"))
        counts = store.counts
        if changes or not own:  # the job has not checked these
            counts = decide(inputs, summarise_input(inputs.read({}, history=False)), counts).counts
        return cls(Origins(inputs, counts))

    @cached_property
    def surveys(self) -> dict[Run, Survey]:
        found = map(self.origins.survey, self.origins.stretches(self.origins.runs()))
        return {run: survey for some in found for run, survey in some.items()}

    def find(self, wanted: Any, option: str) -> list[int]:
        """The positions of the origins that a user asked for."""
        forecast = np.unique([run[0] for run in self.surveys])
        labels = self.origins.coords(forecast.tolist(), self.surveys)["origin"]
        return forecast[find_origins(wanted, xr.DataArray(labels), option)].tolist()

    def each(self, runs: Sequence[Run], draws: int) -> Iterator[tuple[Run, np.ndarray]]:
        """Horizon × series × draw for those of these runs that have forecasts."""
        origins, runs = self.origins, [run for run in runs if run in self.surveys]
        size, learned = origins.horizons.size, origins.learned(self.surveys, runs)
        numbers = range(origins.samples(draws).size)
        for stretch in origins.stretches(runs):
            for run, rows in origins.rows(stretch).items():
                paths = RunPaths(origins, rows, self.method, next(learned), size)
                values = np.empty((size, origins.n_series, len(numbers)))
                for part, tile in paths.tiles(numbers, values.dtype):
                    values[..., part] = tile
                yield run, values

    def of_origins(self, chosen: Sequence[int], draws: int) -> xr.DataArray:
        origins = self.origins
        coords = origins.coords(chosen, self.surveys) | {"sample": origins.samples(draws)}
        dims = ("origin", *origins.dims, "horizon", "series", "sample")
        shape = [coords[dim].size for dim in dims]
        if (cells := np.prod(shape, dtype=object)) > MAX_RETURNED_CELLS:
            raise InputError(
                f"that would be {cells:,} numbers, past the limit of {MAX_RETURNED_CELLS:,}. Ask "
                "for fewer origins or draws, or give a job the key `paths` and read them in parts."
            )
        values, failed = np.full(shape, np.nan), []
        for run, paths in self.each(origins.runs(chosen), draws):
            values[(chosen.index(run[0]), *run[1:])] = paths
            if np.isnan(paths[self.surveys[run].horizons]).all(axis=(1, 2)).any():
                failed.append(run)
        if failed:
            warn(
                f"the paths are NaN at some horizon of {len(failed):,} forecast run(s), as at "
                f"{origins.name(failed[0])}: a bottom has no forecast, or they are incompatible."
            )
        return xr.DataArray(values, coords, dims, "draw")
