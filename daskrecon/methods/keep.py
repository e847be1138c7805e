"""The option `keep`: the series that come out of a reconciliation as they went in."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from daskrecon.core.errors import InputError, listing, suggest
from daskrecon.hierarchy import Hierarchy
from daskrecon.linalg.sparse import redundant_rows
from daskrecon.methods.batch import MethodContext

_USAGE = "give a list of series, or a level as in {level: 0}."


def _parse(given: Any) -> Any:
    """Names are sorted, so that their order in a config is no change to a store."""
    if given is None:
        return None
    if isinstance(given, Mapping):
        if set(given) != {"level"} or type(given["level"]) is not int or given["level"] < 0:
            raise ValueError(_USAGE)
        return dict(given)
    names = given.tolist() if hasattr(given, "tolist") else given
    names = names if isinstance(names, list | tuple | set) else [names]
    if not all(isinstance(name, str) or type(name) is int for name in names):
        raise ValueError(_USAGE)
    return tuple(sorted({str(name) for name in names})) or None


Keep = Annotated[tuple[str, ...] | dict[str, int] | None, BeforeValidator(_parse)]


def kept_mask(keep: Keep, hierarchy: Hierarchy) -> np.ndarray:
    """Whether each series is kept. Names that the hierarchy lacks are passed over."""
    if isinstance(keep, Mapping):
        return hierarchy.level == keep["level"]
    if keep is None:
        return np.zeros(len(hierarchy.series), bool)
    names = set(keep)
    return np.array([name in names for name in hierarchy.series])


def check_keep(keep: Keep, context: MethodContext, label: str) -> None:
    """Refuse series that do not exist, have no forecast, or are tied to each other by the sums."""
    if keep is None:
        return
    hierarchy = context.nesting.hierarchy
    kept = kept_mask(keep, hierarchy)
    if isinstance(keep, Mapping):
        if not kept.any():
            raise InputError(
                f"{label} keeps level {keep['level']}, but the hierarchy's levels are "
                f"{', '.join(map(str, sorted(set(hierarchy.level.tolist()))))}."
            )
    elif unknown := sorted(set(keep) - {*hierarchy.series, *context.all_series}):
        raise InputError(
            f"{label} keeps {listing(unknown)}, which the hierarchy lacks."
            f"{suggest(unknown[0], hierarchy.series)}"
        )
    if bare := (kept & (context.families == "").all(axis=0)).nonzero()[0].tolist():
        raise InputError(
            f"{label} keeps {listing(map(context.name, bare))}, which has no forecast to keep. "
            "Add its forecasts, or keep other series."
        )
    if tied := _tied(hierarchy, kept):
        raise InputError(
            f"{label} cannot keep {tied!r} as well as the other kept series, since the sums "
            "already fix it from them. Keep fewer series."
        )


def _tied(hierarchy: Hierarchy, kept: np.ndarray) -> str | None:
    """A kept upper that the other kept series determine, if there is one."""
    n_uppers = len(hierarchy.uppers)
    uppers = np.flatnonzero(kept[:n_uppers])
    if not uppers.size:
        return None
    free_parts = hierarchy.matrix[uppers][:, np.flatnonzero(~kept[n_uppers:])]
    gram = free_parts @ free_parts.T
    size = gram.diagonal()
    tied = uppers[redundant_rows(gram, np.where(size > 0, size, 1.0))]
    return hierarchy.uppers[tied[0]] if tied.size else None
