"""The names of columns, and what else people call them."""

import re
import unicodedata
from functools import lru_cache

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

_GAPS = re.compile(r"[\s_-]+")


@lru_cache(maxsize=4096)  # the search for a header folds the same cells for each separator
def fold(name: str) -> str:
    """The form in which `Unique ID` and `unique_id` are the same."""
    return _GAPS.sub("_", unicodedata.normalize("NFKC", name).strip().casefold())


def spellings(column: str) -> set[str]:
    return {column}.union(*COLUMNS.get(column, ()))
