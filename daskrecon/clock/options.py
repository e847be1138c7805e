"""The config keys that name calendar periods. Both the readers and the settings take them."""

import os
import re
from typing import Annotated, Any, Literal, get_args

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from daskrecon.core.errors import suggest
from daskrecon.core.options import Options

PERIODS = ("hour", "day", "week", "month", "quarter", "half", "year")
Weekday = Literal["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]
WEEKDAYS: tuple[str, ...] = get_args(Weekday)
MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)

_SPELLINGS = {
    **{f"{period}{ending}": period for period in PERIODS for ending in ("", "s", "ly")},
    **dict.fromkeys(("halfyear", "halfyearly", "semiannual", "semester"), "half"),
    "daily": "day",
    "annual": "year",
}


def period_named(text: str) -> str | None:
    """Which period a word means. A running number may follow, as in hierarchicalforecast's ids."""
    return _SPELLINGS.get(_squeezed(re.sub(r"-\d+$", "", text)))


def _squeezed(text: str) -> str:
    return re.sub(r"[\s_-]", "", text.casefold())


def _as_weekday(given: Any) -> Any:
    if not isinstance(given, str) or len(given) < 3:
        return given
    return next((day for day in WEEKDAYS if day.startswith(given.lower())), given)


def _as_month(given: Any) -> str:
    for number, month in enumerate(MONTHS, start=1):
        if str(given).lower() in (month, month[:3], str(number), f"{number:02}"):
            return month
    raise ValueError(f"give a month, such as april, not {given!r}.{suggest(str(given), MONTHS)}")


def _as_table(given: Any) -> Any:
    if given is None or hasattr(given, "columns") or (isinstance(given, str) and given):
        return given
    if isinstance(given, os.PathLike):
        return os.fspath(given)
    raise ValueError("give the path of a table, with a row for each finest period.")


class PeriodOptions(Options):
    # No setting of a store: what the table says is stored with the forecasts, and may grow.
    calendar: Annotated[Any, BeforeValidator(_as_table)] = Field(default=None, exclude=True)
    periods: tuple[str, ...] = ()
    week_start: Annotated[Weekday, BeforeValidator(_as_weekday)] = "monday"
    year_start: Annotated[str, BeforeValidator(_as_month)] = "january"

    @property
    def time_name(self) -> str:
        """What the dimension `time` holds, for a message."""
        return "origin" if self.periods else "time"

    def period_named(self, text: str) -> str | None:
        """Which period a word means, those of the `calendar` too."""
        own = (period for period in self.periods if _squeezed(period) == _squeezed(text))
        return next(own, None) or period_named(text)

    def period_in(self, titles: tuple[str, ...]) -> str | None:
        """The one period that the names of a table, such as its file's, speak of."""
        words = [word for title in titles for word in re.findall(r"[^\W\d_]+", title)]
        own = [
            p
            for p in self.periods
            if p not in PERIODS and _squeezed(p) in _squeezed("/".join(titles))
        ]
        for found in (map(self.period_named, titles), own, map(period_named, words)):
            if named := set(found) - {None}:
                return named.pop() if len(named) == 1 else None
        return None

    @field_validator("periods", mode="before")
    @classmethod
    def _as_list(cls, given: Any) -> Any:
        return () if given is None else (given,) if isinstance(given, str) else given

    @field_validator("periods")
    @classmethod
    def _check_periods(cls, given: tuple[str, ...], info: ValidationInfo) -> tuple[str, ...]:
        has_table = info.data.get("calendar") is not None
        own = [name for name in given if period_named(name) is None]
        if own and not has_table:
            raise ValueError(
                f"unknown period {own[0]!r}.{suggest(own[0], PERIODS)} "
                f"The periods are {', '.join(PERIODS)}, and the columns of a `calendar`."
            )
        named = dict.fromkeys(period_named(name) or name for name in given)
        periods = tuple(named if own else sorted(named, key=PERIODS.index))
        if len(periods) == 1 or len(periods) < len(given):
            raise ValueError("give at least two, and each once, as in [month, quarter, year].")
        if periods[:1] == ("week",) and periods[1] != "year" and not has_table:
            raise ValueError(
                f"a {periods[1]} is not a whole number of weeks. If yours are, as in a 4-4-5 "
                f"year, give `calendar`: a table with a row for each week, and the columns `time` "
                f"and `{periods[1]}`. Otherwise add forecasts by day, since both are sums of days: "
                f"[day, {', '.join(periods)}]."
            )
        return periods

    @model_validator(mode="after")
    def _check_calendar(self) -> "PeriodOptions":
        if self.calendar is not None:
            if not self.periods:
                raise ValueError(
                    "`calendar` needs `periods`, which lists those of its columns to use."
                )
        elif self.week_start != "monday" and "week" not in self.periods:
            raise ValueError("`week_start` needs `week` among the `periods`.")
        elif self.year_start != "january" and not {"quarter", "half", "year"} & {*self.periods}:
            raise ValueError("`year_start` needs `quarter`, `half` or `year` among the `periods`.")
        return self
