"""The config key `model`."""

from datetime import date
from typing import Literal

from pydantic import Field, field_validator, model_validator

from daskrecon.core.options import Options, Whole

FEWEST_OBSERVATIONS = 20  # a series with fewer is not fitted, and has no forecast

Shape = Literal["diagonal", "full"]


class ModelOptions(Options):
    name: Literal["score_driven"]
    scaling: Literal["per_series", "shared"] = "per_series"
    persistence: Shape = "diagonal"  # the matrix D
    response: Shape = "full"  # the matrix E
    first_origin: Whole | None = Field(default=None, ge=FEWEST_OBSERVATIONS)
    refit_every: Whole | None = Field(default=None, ge=1)
    window: Whole | None = Field(default=None, ge=FEWEST_OBSERVATIONS)
    frequency: str | Whole | None = None  # a pandas offset, or the step of integer times

    @model_validator(mode="before")
    @classmethod
    def _expand(cls, given: object) -> object:
        return {"name": given} if isinstance(given, str) else given

    @field_validator("first_origin", mode="before")
    @classmethod
    def _refuse_date(cls, given: object) -> object:
        if isinstance(given, date) or (isinstance(given, str) and not given.isdigit()):
            raise ValueError(f"give the number of observations in the first fit, not {given}.")
        return given

    @model_validator(mode="after")
    def _check_backtest(self) -> "ModelOptions":
        for key in ("refit_every", "window"):
            if self.first_origin is None and getattr(self, key) is not None:
                raise ValueError(
                    f"{key} needs first_origin, the number of observations in the first fit. "
                    f"Add it, or remove {key} for in-sample forecasts."
                )
        return self
