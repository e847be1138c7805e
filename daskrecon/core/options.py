"""What every section of a config shares: validation, and messages that name the key."""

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
                raise ValueError(f"unknown key {key!r}.{suggest(key, cls.model_fields) or known}")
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
            message += "." if shown is None else f", not {shown!r}."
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
