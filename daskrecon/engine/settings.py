"""The settings that decide a result's numbers. A job's config adds where things are."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    SerializeAsAny,
    field_validator,
)

from daskrecon.clock.options import PeriodOptions
from daskrecon.core.options import Options, Whole
from daskrecon.methods import parse_method
from daskrecon.methods.method import Method


def _as_tuple(given: Any) -> Any:
    if hasattr(given, "tolist"):
        given = given.tolist()
    return (given,) if isinstance(given, str | int | float | Mapping) else given


def _distinct(values: tuple[float, ...]) -> tuple[float, ...]:
    if not values or len(set(values)) < len(values):
        raise ValueError("give at least one value, and each value once.")
    return values


_Numbers = (BeforeValidator(_as_tuple), AfterValidator(_distinct), Field(max_length=1000))
Probabilities = Annotated[tuple[Annotated[float, Field(gt=0, lt=1)], ...], *_Numbers]
Betas = Annotated[tuple[Annotated[float, Field(gt=0, le=2)], ...], *_Numbers]
_AnyMethod = Annotated[SerializeAsAny[Method], BeforeValidator(parse_method)]


COMBINED = "combined"  # the combination's label among the models


class CombineOptions(Options):
    weights: Literal["learned", "mean", "median"] = "learned"
    models: tuple[str, ...] | None = None  # the members; by default all

    @field_validator("models", mode="before")
    @classmethod
    def _check_models(cls, given: Any) -> Any:
        given = _as_tuple(given)
        if not isinstance(given, list | tuple):
            return given
        if len(names := dict.fromkeys(map(str, given))) < 2:
            raise ValueError("name two models or more, or leave the key out to combine all.")
        return tuple(names)


class Settings(PeriodOptions):
    methods: tuple[_AnyMethod, ...] = Field(default=("importance",), validate_default=True)  # type: ignore[assignment]
    samples: Whole = Field(default=100_000, ge=2, le=10_000_000)
    seed: Whole = Field(default=0, ge=0, lt=2**63)
    coverages: Probabilities = (0.9,)
    quantiles: Probabilities = (0.05, 0.5, 0.95)
    energy_betas: Betas = (1.0, 2.0)
    energy_samples: Whole = Field(default=2000, ge=2, le=1_000_000)
    error_window: Whole = Field(default=250, ge=20, le=100_000)
    counts: bool | None = None
    joint: bool = False
    nonnegative: bool = False
    absent: Literal["missing", "inactive"] = "missing"
    combine: CombineOptions | None = None

    @field_validator("combine", mode="before")
    @classmethod
    def _name_the_weights(cls, given: Any) -> Any:
        return given if isinstance(given, Mapping | CombineOptions | None) else {"weights": given}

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
