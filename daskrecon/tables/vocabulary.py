"""The names of columns and families, and what else people call them."""

import re
import unicodedata
from functools import lru_cache

from daskrecon.core.errors import suggest
from daskrecon.distributions.families import FAMILIES, PARAMETERS

# Each column's other names, in groups. A group is tried only if the table has no earlier name.
# A family's parameter is listed here only if it has other names.
COLUMNS: dict[str, tuple[tuple[str, ...], ...]] = {
    "time": (("ds", "target_end_date", "target_date"), ("date", "timestamp", "datetime")),
    "series": (("unique_id",), ("series_id", "series_name", "item_id", "location")),
    "family": (("distribution",),),
    "origin": (("cutoff",),),
    "horizon": (),
    "period": (("temporal_id",),),
    "mu": (("mean",),),
    "size": (("total_count",),),
    "sigma": (("sd", "std", "stdev", "stddev", "std_dev", "standard_deviation"),),
    "p": (("prob", "probs"),),
    "logits": (("logit",),),
    "count": (),
    "probability": (),
    "sample": (("draw", "sample_id"),),
    "quantile": (("quantile_level",),),
    "value": (),
    "actual": (("actuals", "y", "observed", "observation"),),
    "residual": (("residuals", "resid"),),
    "parent": (),
    "child": (),
    "weight": (),
    "target": (),
    "output_type": (),
    "output_type_id": (),
}

# Every column that has a meaning of its own, by our name for it.
KNOWN_COLUMNS = [*dict.fromkeys([*COLUMNS, *PARAMETERS])]

_SPELLINGS = {
    spelling.replace("_", ""): name
    for name, family in FAMILIES.items()
    for spelling in (name, *family.other_names)
}
_GAPS = re.compile(r"[\s_-]+")


@lru_cache(maxsize=4096)  # the search for a header folds the same cells for each separator
def fold(name: str) -> str:
    """The form in which `Unique ID` and `unique_id` are the same."""
    return _GAPS.sub("_", unicodedata.normalize("NFKC", name).strip().casefold())


def spellings(column: str) -> set[str]:
    return {column}.union(*COLUMNS.get(column, ()))


def family_named(text: str) -> str | None:
    return _SPELLINGS.get(fold(text).replace("_", ""))


def unknown_family(name: str) -> str:
    return (
        f"unknown family {name!r}.{suggest(name, FAMILIES)} The families are {', '.join(FAMILIES)}."
    )


def needs_only_a_mean(family: str | None) -> bool:
    return family is not None and FAMILIES[family].scalars == ("mu",)


def families_with(parameters: set[str]) -> list[str]:
    """The families that these parameters describe, with none lacking and none left over."""
    return [
        name
        for name, family in FAMILIES.items()
        if parameters <= set(family.scalars)
        and all(parameters.intersection(either) for either in family.columns)
    ]
