"""Which settings a store keeps fixed, and the messages for a run that changes them."""

import json
from typing import Any

import pandas as pd

from daskrecon.config.job_config import PAST_ERRORS, Config
from daskrecon.errors import InputError, listing
from daskrecon.hierarchy import Hierarchy
from daskrecon.inputs.dataset import Inputs
from daskrecon.job.hierarchy_change import refused_change
from daskrecon.models.options import ModelOptions
from daskrecon.options import parse
from daskrecon.settings import Settings
from daskrecon.store.merging import check_same_times
from daskrecon.store.reading import ResultStore, result_holding


def bound_settings(settings: Settings, past_errors: bool) -> dict[str, Any]:
    """The settings that change a result's numbers. Defaults are left out, so more can be added."""
    unused = set() if past_errors else {"error_window"}
    bound = settings.model_dump(mode="json", exclude_defaults=True, exclude=unused)
    return bound | {"methods": _by_label(settings)}


def same_settings(stored: ResultStore, inputs: Inputs) -> bool:
    """Whether the settings equal the store's, ignoring the methods.

    A few settings may differ without a refusal, but every block is then checked again.
    """
    before, now = (bound_settings(each.settings, each.past_errors) for each in (stored, inputs))
    return before | {"methods": None} == now | {"methods": None}


def _by_label(settings: Settings) -> dict[str, Any]:
    """The methods' options by label, since the order of the methods changes no result."""
    return {m.label: m.model_dump(mode="json", exclude_defaults=True) for m in settings.methods}


def outside_store(config: Config, stored: ResultStore | None) -> str | None:
    """The base store that the forecasts stay in, if they are not to be copied into the result.

    The base of another result store is copied, so that the new store can take tables later. Only
    a store that an earlier release made from one goes on reading it.
    """
    address = config.base_store
    if address and not (stored and stored.root.attrs["base_store"]):
        return None if result_holding(address, config.storage_options) else address
    return address


def check_config(stored: ResultStore, config: Config, hierarchy: Hierarchy) -> None:
    # Parsing gives its default to every option that is newer than the store.
    model = stored.config["model"] and parse(ModelOptions, stored.config["model"], stored.path)
    address = stored.root.attrs["base_store"]
    if address and config.tables("forecasts") and result_holding(address, config.storage_options):
        address = None  # this run copies it, and merges the tables into the copy
    before = _bound(stored.settings, stored.past_errors, model, address)
    now = _bound(config.settings, config.past_errors, config.model, outside_store(config, stored))
    if _by_label(stored.settings).items() <= _by_label(config.settings).items():
        now["methods"] = before["methods"]  # methods may be added, at any place in the list
    if not (config.forecasts or config.model or stored.config["model"]):  # only actuals tonight
        now["the source of forecasts"] = before["the source of forecasts"]
    del now["absent"]  # it may change, and every block is then computed again
    differences = [
        f"{key} was {_shown(before.get(key))}, and is now {_shown(now.get(key))}"
        for key in now
        if key in before and before[key] != now[key]
    ]
    of_hierarchy = [*filter(None, [refused_change(stored.hierarchy, hierarchy, config)])]
    if differences or of_hierarchy:
        same_source = before["the source of forecasts"] == now["the source of forecasts"]
        remedy = _rerun(stored) if same_source and not of_hierarchy else ""
        raise cannot_update(stored, differences + of_hierarchy, remedy)


def check_labels(stored: ResultStore, inputs: Inputs) -> None:
    """Refuse a base store that lacks a time, label or dimension which the results have."""
    before = stored.dataset
    extra = tuple(stored.chunks)[1:]
    if extra != inputs.extra:
        difference = f"its extra dimensions are {listing(extra) or 'none'}, "
        raise cannot_update(stored, [f"{difference}not {listing(inputs.extra) or 'none'}"])
    try:
        check_same_times(before, inputs.base)
    except InputError as error:
        raise cannot_update(stored, [str(error)]) from None
    for dim in inputs.sizes:
        labels = pd.Index(before[dim].values)
        if len(lost := labels[~labels.isin(inputs.base[dim].values)]):
            difference = f"it has results for {dim} {listing(lost, 3)}, which {inputs.source} lacks"
            raise cannot_update(stored, [difference])


def cannot_update(stored: ResultStore, differences: list[str], remedy: str = "") -> InputError:
    return InputError(
        f"{stored.path}: cannot take this run: {'; '.join(differences)}. Undo the change, give "
        "another output, or give --overwrite to drop all that the store holds and start again."
        f"{remedy}"
    )


def _rerun(stored: ResultStore) -> str:
    """The sentence that tells the user how to copy the history to a store with other settings."""
    if "base" not in stored.root.nodes:
        return ""
    key = "actuals" if stored.root.attrs["base_store"] or stored.config["model"] else "forecasts"
    return (
        f" To keep the history under the new settings, run once with `{key}: {stored.path}/base` "
        "and another output. That store then takes the following nights' tables."
    )


def _bound(
    settings: Settings, past_errors: bool, model: ModelOptions | None, base_store: str | None
) -> dict[str, Any]:
    # `counts` may change: the run then computes all results again, from the stored forecasts.
    free = {"counts"} if past_errors else {"counts", "error_window"}
    bound = settings.model_dump(mode="json", exclude=free)
    options = model.model_dump(mode="json", exclude={"frequency"}) if model else {}
    source = "a model" if model else "a base store" if base_store else "tables"
    return {
        **bound,
        "methods": [m.model_dump(mode="json", exclude_defaults=True) for m in settings.methods],
        **{f"model.{key}": value for key, value in options.items()},
        "residuals": PAST_ERRORS if past_errors else f"not {PAST_ERRORS}",
        "the source of forecasts": source,
    }


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_shown, value))}]"
    if isinstance(value, dict) and "name" in value:  # a method
        given = [
            f"{k}: {item}" for k, item in value.items() if (k, item) != ("label", value["name"])
        ]
        return f"{{{', '.join(given)}}}" if given[1:] else value["name"]
    return value if isinstance(value, str) else "not set" if value is None else json.dumps(value)
