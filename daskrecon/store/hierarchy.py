"""The group `hierarchy`: a matrix if it is fixed, and else what holds from when until when."""

import numpy as np
import xarray as xr
from scipy import sparse

from daskrecon.hierarchy import Hierarchy
from daskrecon.hierarchy.builders import Parts
from daskrecon.hierarchy.structure import DatedHierarchy
from daskrecon.hierarchy.timeline import Facts, Timeline
from daskrecon.store import journal
from daskrecon.store.arrays import METADATA, Group
from daskrecon.store.folder import Folder
from daskrecon.store.lazy import lazy_dataset, parse_group

_SPAN = {
    "start": "first time at which it holds; for dates, in nanoseconds since 1970",
    "stop": "first later time at which it does not hold; the largest integer if there is none",
}
# For each dimension, the variables that hold the columns of its facts.
_DATED = {
    "role": {
        "series": "position of an active series",
        "is_bottom": "1 if it is a bottom, and 0 if it is an upper",
        "level": "its level",
        **_SPAN,
    },
    "term": {
        "upper": "position of the upper among the series",
        "bottom": "position of the bottom among the series",
        "weight": "weight of the bottom",
        **_SPAN,
    },
}


def hierarchy_group(hierarchy: Hierarchy) -> Group:
    labels = {"series": np.array(hierarchy.series, object), "level": ("series", hierarchy.level)}
    stored = _dated(hierarchy) if isinstance(hierarchy, DatedHierarchy) else _fixed(hierarchy)
    if hierarchy._arbitrary_bottoms:
        stored.attrs["arbitrary_bottoms"] = True
    return Group("hierarchy", stored.assign_coords(labels), {})


def _fixed(hierarchy: Hierarchy) -> xr.Dataset:
    """The aggregating matrix in compressed sparse rows."""
    starts = {"long_name": "where each upper's bottoms start in indices, and where the last end"}
    positions = {"long_name": "position of the bottom among the bottoms"}
    variables = {
        "indptr": ("boundary", hierarchy.matrix.indptr.astype(np.int64), starts),
        "indices": ("entry", hierarchy.matrix.indices.astype(np.int64), positions),
    }
    if (hierarchy.matrix.data != 1).any():
        variables["weight"] = "entry", hierarchy.matrix.data, {"long_name": "weight of the bottom"}
    return xr.Dataset(variables)


def _dated(hierarchy: DatedHierarchy) -> xr.Dataset:
    place, (roles, terms) = hierarchy._place, hierarchy._timeline.facts
    roles = roles._replace(first=place[roles.first])
    terms = terms._replace(first=place[terms.first], second=place[terms.second])
    variables = {
        f"{dim}_{name}": (dim, values, {"long_name": meaning})
        for (dim, meanings), facts in zip(_DATED.items(), (roles, terms), strict=True)
        for (name, meaning), values in zip(meanings.items(), facts, strict=True)
    }
    return xr.Dataset(variables, attrs={"clock": hierarchy._timeline.clock})


def hierarchy_of_result(folder: Folder) -> Hierarchy:
    """Read the hierarchy of another result store. Its root is not read, as it may be damaged."""
    folder = journal.as_committed(folder)
    arrays, attrs = parse_group(folder, "hierarchy", folder.get(f"hierarchy/{METADATA}"))
    return stored_hierarchy(lazy_dataset(folder, arrays, attrs))


def stored_hierarchy(group: xr.Dataset) -> Hierarchy:
    series, arbitrary = group["series"].values.tolist(), group.attrs.get("arbitrary_bottoms", False)
    if "indptr" not in group:
        roles, terms = (
            Facts(*(group[f"{dim}_{name}"].values for name in names))
            for dim, names in _DATED.items()
        )
        timeline = Timeline.of(series, roles, terms, group.attrs["clock"])
        return DatedHierarchy(timeline, series, arbitrary)
    indptr, indices = group["indptr"].values, group["indices"].values
    weight = group["weight"].values if "weight" in group else np.ones(indices.size)
    n_uppers = indptr.size - 1
    matrix = sparse.csr_array((weight, indices, indptr), (n_uppers, len(series) - n_uppers))
    level = group["level"].values
    return Hierarchy(Parts(series[:n_uppers], series[n_uppers:], matrix, level, arbitrary))
