"""The config keys that name calendar periods. Both the readers and the settings take them."""

import re
from typing import Annotated, Any, Literal, get_args

from pydantic import BeforeValidator, field_validator, model_validator

from daskrecon.core.errors import suggest
from daskrecon.core.options import Options

PERIODS = ("hour", "day", "week", "month", "quarter", "half", "year")
Weekday = Literal["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]
WEEKDAYS: tuple[str, ...] = get_args(Weekday)

_SPELLINGS = {
    **{f"{period}{ending}": period for period in PERIODS for ending in ("", "s", "ly")},
    **dict.fromkeys(("halfyear", "halfyearly", "semiannual", "semester"), "half"),
    "daily": "day",
    "annual": "year",
}


def period_named(text: str) -> str | None:
    """Which period a word means. A running number may follow, as in hierarchicalforecast's ids."""
    return _SPELLINGS.get(re.sub(r"[\s_-]|(?<=-)\d+$", "", text.casefold()))


def _as_weekday(given: Any) -> Any:
    if not isinstance(given, str) or len(given) < 3:
        return given
    return next((day for day in WEEKDAYS if day.startswith(given.lower())), given)


class PeriodOptions(Options):
    periods: tuple[str, ...] = ()
    week_start: Annotated[Weekday, BeforeValidator(_as_weekday)] = "monday"

    @field_validator("periods", mode="before")
    @classmethod
    def _as_list(cls, given: Any) -> Any:
        return () if given is None else (given,) if isinstance(given, str) else given

    @field_validator("periods")
    @classmethod
    def _check_periods(cls, given: tuple[str, ...]) -> tuple[str, ...]:
        if unknown := [name for name in given if period_named(name) is None]:
            raise ValueError(
                f"unknown period {unknown[0]!r}.{suggest(unknown[0], PERIODS)} "
                f"The periods are {', '.join(PERIODS)}."
            )
        periods = tuple(period for period in PERIODS if period in map(period_named, given))
        if len(periods) == 1 or len(periods) < len(given):
            raise ValueError("give at least two, and each once, as in [month, quarter, year].")
        if periods[:1] == ("week",) and periods[1] != "year":
            raise ValueError(
                f"a {periods[1]} is not a whole number of weeks. Add forecasts by day, since both "
                f"are sums of days: [day, {', '.join(periods)}]."
            )
        return periods

    @model_validator(mode="after")
    def _check_week_start(self) -> "PeriodOptions":
        if self.week_start != "monday" and "week" not in self.periods:
            raise ValueError("`week_start` needs `week` among the `periods`.")
        return self
