"""The settings that decide a result's numbers. A job's config adds where things are."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from daskrecon.errors import InputError, suggest

MethodName = Literal["bottom_up", "importance", "exact", "top_down", "gaussian"]
CovarianceName = Literal[
    "independent", "shrink", "sample", "diagonal", "given", "ols", "structural"
]
Model = TypeVar("Model", bound="Options")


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


class Method(Options):
    name: MethodName
    label: str = Field(min_length=1)
    covariance: CovarianceName | None = None  # shrink with residuals, else independent
    scale: Literal["forecast", "residuals"] = "forecast"

    @model_validator(mode="before")
    @classmethod
    def _expand(cls, given: Any) -> Any:
        given = {"name": given} if isinstance(given, str) else given
        if not isinstance(given, Mapping) or "name" not in given:
            return given
        name, known = given["name"], get_args(MethodName)
        if name not in known:
            raise ValueError(
                f"unknown method {name!r}.{suggest(name, known)} "
                f"The methods are {', '.join(known)}."
            )
        return {"label": name, **given}

    @model_validator(mode="after")
    def _check_options(self) -> "Method":
        if self.name in ("bottom_up", "exact") and (
            self.covariance not in (None, "independent") or self.scale != "forecast"
        ):
            raise ValueError(
                f"{self.name} takes the forecasts as independent, and has no covariance or scale. "
                "Remove the option, or use importance, top_down or gaussian."
            )
        if self.name == "importance" and self.covariance in ("ols", "structural"):
            raise ValueError(
                f"covariance {self.covariance} is a projection, and gives importance no density "
                "to weight by. Use it with gaussian or top_down."
            )
        return self

    @property
    def uses_residuals(self) -> bool:
        """Whether its covariance comes from residuals, if there are any."""
        takes_covariance = self.name not in ("bottom_up", "exact")
        return takes_covariance and self.covariance in (None, "shrink", "sample", "diagonal")


def _as_tuple(given: Any) -> Any:
    if hasattr(given, "tolist"):
        given = given.tolist()
    return (given,) if isinstance(given, str | int | float | Mapping) else given


def _distinct(values: tuple[float, ...]) -> tuple[float, ...]:
    if not values or len(set(values)) < len(values):
        raise ValueError("give at least one value, and each value once.")
    return values


def _not_boolean(given: Any) -> Any:
    if isinstance(given, bool):
        raise ValueError(f"give a whole number, not {str(given).lower()}.")
    return given


Whole = Annotated[int, BeforeValidator(_not_boolean)]
_Numbers = (BeforeValidator(_as_tuple), AfterValidator(_distinct), Field(max_length=1000))
Probabilities = Annotated[tuple[Annotated[float, Field(gt=0, lt=1)], ...], *_Numbers]
Betas = Annotated[tuple[Annotated[float, Field(gt=0, le=2)], ...], *_Numbers]


class Settings(Options):
    methods: tuple[Method, ...] = Field(default=("importance",), validate_default=True)  # type: ignore[assignment]
    samples: Whole = Field(default=100_000, ge=2, le=10_000_000)
    seed: Whole = Field(default=0, ge=0, lt=2**63)
    coverages: Probabilities = (0.9,)
    quantiles: Probabilities = (0.05, 0.5, 0.95)
    energy_betas: Betas = (1.0, 2.0)
    energy_samples: Whole = Field(default=2000, ge=2, le=1_000_000)
    error_window: Whole = Field(default=250, ge=20, le=100_000)
    counts: bool | None = None
    joint: bool = False

    @field_validator("methods", mode="before")
    @classmethod
    def _drop_base(cls, given: Any) -> Any:
        given = _as_tuple(given)
        if not isinstance(given, list | tuple):
            return given
        return [method for method in given if method not in ("base", {"name": "base"})]

    @field_validator("methods")
    @classmethod
    def _check_labels(cls, methods: tuple[Method, ...]) -> tuple[Method, ...]:
        taken = {"base"}
        for method in methods:
            if method.label in taken:
                raise ValueError(
                    f"the label {method.label!r} is taken. Give each variant its own, "
                    f"as in {{name: {method.name}, label: other}}."
                )
            taken.add(method.label)
        return methods

    @property
    def reconcilers(self) -> tuple[str, ...]:
        return ("base", *(method.label for method in self.methods))
