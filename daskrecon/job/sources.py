"""Gathering a run's base forecasts: tonight's tables, the stored ones, a base store or a model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import xarray as xr

from daskrecon.config.job_config import TABLES, Config
from daskrecon.errors import InputError, without_secrets
from daskrecon.hierarchy import Hierarchy
from daskrecon.inputs.dataset import Inputs
from daskrecon.job.compatibility import cannot_update
from daskrecon.store.folder import open_folder
from daskrecon.store.merging import has_forecasts, merge
from daskrecon.store.reading import ResultStore, open_base_store, whole_base

if TYPE_CHECKING:
    from distributed import Client

    from daskrecon.tables.provenance import Provenance

LOADED_BYTES = 50_000_000  # a smaller base is merged once, not for each block that is read


@dataclass(frozen=True)
class Sources:
    config: Config
    hierarchy: Hierarchy
    outside: xr.Dataset | None  # a base store
    own: xr.Dataset | None  # what the result store is to hold itself
    fits: xr.Dataset | None
    provenance: "Provenance | None" = None  # of this run's tables

    @property
    def name(self) -> str:
        """For messages."""
        paths = self.config.forecasts or self.config.actuals or (self.config.output or "",)
        others = f" and {len(paths) - 1:,} more" if paths[1:] else ""
        return without_secrets(paths[0]) + others

    def inputs(self) -> Inputs:
        if self.provenance:
            self.provenance.check(self.hierarchy.series)
        base, config = whole_base(self.outside, self.own), self.config
        return Inputs(base, self.hierarchy, config.settings, self.name, config.past_errors)


def gather(
    config: Config, hierarchy: Hierarchy, stored: ResultStore | None, client: Callable[[], "Client"]
) -> Sources:
    own, outside, fits = _read_tables(config, stored), None, None
    provenance = None if own is None else own.encoding.get("provenance")
    if stored and stored.base is not None:
        own = _merged(stored, own, config)
    if config.base_store:
        outside = open_base_store(open_folder(config.base_store, config.storage_options), hierarchy)
    elif config.model:
        own, fits = _forecast(config, hierarchy, own, stored, client)
    elif own is None or not has_forecasts(own):
        if stored and (address := stored.root.attrs["base_store"]):
            raise InputError(f"forecasts: this key is required. The last run's were {address}.")
        raise InputError("forecasts: this key is required for a new store. Or give `model`.")
    return Sources(config, hierarchy, outside, own, fits, provenance)


def _read_tables(config: Config, stored: ResultStore | None) -> xr.Dataset | None:
    tables = [config.tables(role) or None for role in TABLES]
    if not any(tables):
        return None
    from daskrecon.tables import read_base

    return read_base(
        *tables,
        options=config,
        hierarchy_source=config.hierarchy,
        storage_options=config.storage_options,
        stored=stored.base if stored else None,
    )


def _merged(stored: ResultStore, new: xr.Dataset | None, config: Config) -> xr.Dataset:
    base = stored.base
    assert base is not None
    if config.model:  # it makes its forecasts anew
        base = base[[name for name in ("actual", "residual") if name in base]]
    try:
        merged = base if new is None else merge(base, new)
    except InputError as error:
        raise cannot_update(stored, [str(error)]) from None
    return merged.compute() if merged.nbytes < LOADED_BYTES else merged


def _forecast(
    config: Config,
    hierarchy: Hierarchy,
    history: xr.Dataset | None,
    stored: ResultStore | None,
    client: Callable[[], "Client"],
) -> tuple[xr.Dataset, xr.Dataset]:
    from daskrecon.job.model.forecasting import forecast_from_model

    assert config.model is not None
    if history is None or "actual" not in history:
        raise InputError("actuals: `model` needs this key, for the counts that it is fitted to.")
    previous = None if stored is None or stored.model is None else stored.model.compute()
    base, fits = forecast_from_model(
        history["actual"].compute(), hierarchy, config.model, client=client, previous=previous
    )
    return (merge(base, history[["residual"]]) if "residual" in history else base), fits
