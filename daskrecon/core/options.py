"""What every section of a config shares: validation, and messages that name the key."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from daskrecon.core.errors import InputError, suggest

Model = TypeVar("Model", bound="Options")

FROM_RESIDUALS = ("shrink", "sample", "diagonal")  # the covariances that are estimated


class Options(BaseModel):
    """A section of the config: frozen, and an unknown key is an error with a suggestion."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, Mapping) else ():
            if key not in cls.model_fields:
                known = f" The keys are {', '.join(cls.model_fields)}."
                hint = our_way(key) or suggest(key, cls.model_fields) or known
                raise ValueError(f"unknown key {key!r}.{hint}")
        return given


def parse(model: type[Model], given: Mapping[str, Any], source: str) -> Model:
    """Validate `given`, and turn the first fault into one message that names its key."""
    try:
        return model.model_validate(given)
    except ValidationError as error:
        fault = error.errors()[0]
        key = ".".join(str(part) for part in fault["loc"])
        message = fault["msg"].removeprefix("Value error, ")
        if fault["type"] == "missing":
            message = "this key is required."
        elif fault["type"] != "value_error":
            # Only plain values are echoed: a mapping may hold a secret.
            shown = fault["input"] if isinstance(fault["input"], str | int | float) else None
            message += "." if shown is None else f", not {shown!r}.{our_way(shown)}"
        raise InputError(f"{source}: {f'{key}: ' if key else ''}{message}") from None


def _not_boolean(given: Any) -> Any:
    if isinstance(given, bool):
        raise ValueError(f"give a whole number, not {str(given).lower()}.")
    return given


Whole = Annotated[int, BeforeValidator(_not_boolean)]

NO_PATHS_BY_PERIOD = (
    "paths: forecasts by `periods` have none, as their longer periods are already the sums over "
    "horizons. For paths, give the finest period's forecasts alone, and leave `periods` out."
)


class PathOptions(Options):
    draws: Whole = Field(default=1000, ge=1, le=10_000_000)
    windows: tuple[Annotated[Whole, Field(ge=1)], ...] = ()
    keep_origins: int | Literal["all"] = 1

    @field_validator("windows", mode="before")
    @classmethod
    def _one_or_many(cls, given: Any) -> Any:
        return (given,) if isinstance(given, int) else () if given is None else given

    @field_validator("windows")
    @classmethod
    def _check_windows(cls, windows: tuple[int, ...]) -> tuple[int, ...]:
        if len(set(windows)) < len(windows):
            raise ValueError("give each number of horizons once.")
        return windows

    @field_validator("keep_origins", mode="before")
    @classmethod
    def _check_kept(cls, given: Any) -> Any:
        if given != "all" and (type(given) is not int or given < 0):
            raise ValueError(f"give all, or a number of origins from 0 up, not {given!r}.")
        return given


# ---
# What hierarchicalforecast, bayesRecon and FoReco call our methods and keys.


_MINT = "the method `{{name: gaussian, covariance: {}}}`"
_OUR_WAYS = {
    "mint_shrink shr": _MINT.format("shrink, scale: residuals"),
    "mint_cov sam": _MINT.format("sample, scale: residuals"),
    "wls_var wls": _MINT.format("diagonal, scale: residuals"),
    "wls_struct str struc": _MINT.format("structural"),
    "ols": _MINT.format("ols"),
    "mint mintrace mintracesparse optimalcombination csrec csmvn htsrec reconc_gaussian": (
        "the method `gaussian`, whose option `covariance` sets the weights"
    ),
    "cssmp": "the method `projection`",
    "terec ctrec temporal": "the key `periods`, with the method `gaussian` or `projection`",
    "bottomup bottomupsparse csbu": "the method `bottom_up`",
    "proportion_averages": "the method `{name: proportions, shares: history}`",
    "average_proportions": "the method `{name: proportions, shares: mean_share}`",
    "middleout middleoutsparse csmo middle_level": "the method `{name: proportions, level: 1}`",
    "topdown topdownsparse cstd forecast_proportions": (
        "the method `proportions`, with `shares: forecast` or `history`. Our `top_down` is "
        "bayesRecon's reconc_TDcond"
    ),
    "reconc_buis buis reconc_mixcond mixcond": "the method `importance`",
    "reconc_mcmc": "the method `mcmc`",
    "reconc_tdcond tdcond": "the method `top_down`",
    "reconc_t": "the method `student_t`",
    "level": "`quantiles: [0.1, 0.5, 0.9]` for an 80% interval, and `coverages: [0.8]` to score it",
    "reconcilers": "`methods`",
    "comb": "the option `covariance` of the method `gaussian`",
    "intervals_method normality bootstrap permbu": (
        "the method `gaussian` for normality, or `projection` for the bootstrap and PERMBU"
    ),
    "num_samples": "`samples`, or the option `draws` of the methods `projection` and `mcmc`",
    "s_df agg_mat": "`hierarchy`, or `Hierarchy.from_matrix`",
    "tags": "`Hierarchy.from_matrix(S_df, tags=tags)`",
    "cons_mat": "`hierarchy: {constraints: ...}`, or `Hierarchy.from_constraints`",
    "y_hat_df base_forecasts": "`forecasts`, as `read_forecasts` takes them",
    "y_df res": "`actuals` and `residuals`, as `read_forecasts` takes them",
    "id_col time_col target_col": "`columns: {series: ..., time: ..., actual: ...}` when reading",
    "distr in_type": "`family`, when reading the forecasts",
    "nn": "`nonnegative: true`",
    "immutable": "the option `keep` of the methods `gaussian` and `projection`",
}


def our_way(theirs: object) -> str:
    """A sentence for another package's name, or "". It may be a call, or a column's name."""
    words = re.findall(r"[a-z]+(?:_[a-z]+)*", str(theirs).lower().replace("_method-", " "))
    for names, ours in _OUR_WAYS.items():
        if set(names.split()).intersection(words):
            return f" That is another package's name. Here, use {ours}."
    return ""
