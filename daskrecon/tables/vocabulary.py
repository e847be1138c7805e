"""The names of columns and families, and what else people call them."""

import re
import unicodedata

# Each column's other names, in tiers. A tier counts only if no earlier name is in the table.
COLUMNS: dict[str, tuple[tuple[str, ...], ...]] = {
    "time": (("ds", "target_end_date", "target_date"), ("date", "timestamp", "datetime")),
    "series": (("unique_id",), ("series_id", "series_name", "item_id", "location")),
    "family": (("distribution",),),
    "origin": (("cutoff",),),
    "horizon": (),
    "mu": (("mean",),),
    "size": (("total_count",),),
    "alpha": (),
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

FAMILY_COLUMNS = {
    "nbinom": ("mu", "size"),
    "poisson": ("mu",),
    "bernoulli": ("mu",),
    "gaussian": ("mu", "sigma"),
    "pmf": ("count", "probability"),
    "samples": ("sample", "value"),
    "quantiles": ("quantile", "value"),
}

_FAMILY_SPELLINGS = {
    **{name: name for name in FAMILY_COLUMNS},
    **dict.fromkeys(("negativebinomial", "negbinomial", "negbinom", "negbin", "nb"), "nbinom"),
    **dict.fromkeys(("normal", "norm", "gauss"), "gaussian"),
    "sample": "samples",
    "draws": "samples",
    "quantile": "quantiles",
}

_GAPS = re.compile(r"[\s_-]+")


def fold(name: str) -> str:
    """The form in which `Unique ID` and `unique_id` are the same."""
    return _GAPS.sub("_", unicodedata.normalize("NFKC", name).strip().casefold())


def spellings(column: str) -> set[str]:
    return {column}.union(*COLUMNS[column])


def family_named(text: str) -> str | None:
    return _FAMILY_SPELLINGS.get(fold(text).replace("_", ""))
