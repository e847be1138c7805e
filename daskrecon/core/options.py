"""What every section of a config shares: validation, and messages that name the key."""

from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator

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
