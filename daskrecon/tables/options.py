"""The config keys that say how to read tables, and where the hierarchy comes from."""

import os
import re
import zoneinfo
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator, model_serializer, model_validator

from daskrecon.clock.options import PeriodOptions
from daskrecon.core.errors import suggest
from daskrecon.core.options import Options, Whole
from daskrecon.distributions.families import PARAMETERS
from daskrecon.tables.vocabulary import KNOWN_COLUMNS, family_named, fold, unknown_family


def _as_text(given: Any) -> Any:
    if isinstance(given, os.PathLike):
        return os.fspath(given)
    return str(given) if type(given) is int else given  # YAML reads a sheet named 2024 as a number


def _as_names(given: Any) -> Any:
    return () if given is None else (given,) if isinstance(given, str | int) else given


def _lower(given: Any) -> Any:
    return given.strip().lower() if isinstance(given, str) else given


_LEVEL = re.compile(r"q(0?\.\d+|0|1\.0+)")

Name = Annotated[str, BeforeValidator(_as_text), Field(min_length=1)]
Role = Literal["forecasts", "actuals", "residuals", "hierarchy", "calendar"]
Convention = Literal["scipy", "r", "torch", "neuralforecast"]


class TableOptions(PeriodOptions):
    dimensions: Annotated[tuple[Name, ...], BeforeValidator(_as_names)] = ()
    columns: dict[str, Name] = Field(default_factory=dict)  # our name: the table's name
    interval: float | None = None  # the level of an interval whose columns do not name it
    absent_actuals: Literal["missing", "zero"] = "missing"
    family: str | None = None  # of rows that name none
    nbinom_convention: Annotated[Convention | None, BeforeValidator(_lower)] = None
    target: Name | None = None  # of a forecast hub's file
    sheets: dict[Role, Name] = Field(default_factory=dict)
    wide: dict[str, Name] = Field(default_factory=dict)  # the sheet or file that holds each
    frequency: Whole | str | None = None  # the step that horizons are counted in
    date_order: Annotated[Literal["dmy", "mdy", "ymd"] | None, BeforeValidator(_lower)] = None
    timezone: str | None = None  # of times that name none
    decimal: Literal[".", ","] | None = None
    encoding: Name | None = None  # of files that are not Unicode

    @property
    def named_levels(self) -> dict[str, float]:
        """The entries of `columns` such as `q0.1`, each with its quantile level."""
        return {name: float(name[1:]) for name in self.columns if _LEVEL.fullmatch(name)}

    @field_validator("interval")
    @classmethod
    def _check_interval(cls, level: float | None) -> float | None:
        if level is not None and not 0 < level < 1:
            raise ValueError(f"give a level between 0 and 1, such as 0.8 for 80%, not {level:g}.")
        return level

    @field_validator("family")
    @classmethod
    def _check_family(cls, given: str | None) -> str | None:
        if given is None:
            return None
        if (family := family_named(given)) is None:
            raise ValueError(unknown_family(given))
        return family

    @field_validator("frequency")
    @classmethod
    def _check_frequency(cls, given: int | str | None) -> int | str | None:
        if given is None:
            return None
        from daskrecon.clock.steps import normalised

        return normalised(given)

    @field_validator("wide")
    @classmethod
    def _check_wide(cls, titles: dict[str, str]) -> dict[str, str]:
        for name in titles:
            if name not in PARAMETERS:
                raise ValueError(f"{name!r} is no parameter. Give {', '.join(PARAMETERS)}.")
        return titles

    @field_validator("dimensions")
    @classmethod
    def _check_dimensions(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        for name in names:
            if fold(name) in ("time", "series", "family", "origin"):
                raise ValueError(f"{name!r} is not an extra dimension. Remove it.")
        if len({fold(name) for name in names}) < len(names):
            raise ValueError("give each dimension once.")
        return tuple("horizon" if fold(name) == "horizon" else name for name in names)

    @field_validator("timezone")
    @classmethod
    def _check_timezone(cls, name: str | None) -> str | None:
        try:
            return name if name is None else zoneinfo.ZoneInfo(name).key
        except (KeyError, ValueError, OSError):
            nearest = suggest(name, zoneinfo.available_timezones())
            raise ValueError(f"unknown time zone {name!r}.{nearest}") from None

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode(name or "utf-8")
        except LookupError:
            raise ValueError(f"unknown encoding {name!r}. Give one such as cp1252.") from None
        return name

    @model_validator(mode="after")
    def _check_absent_actuals(self) -> "TableOptions":
        if self.absent_actuals == "zero" and self.periods:
            raise ValueError(
                "`absent_actuals: zero` does not go with `periods`. Give the zeros rows."
            )
        return self

    @model_validator(mode="after")
    def _check_columns(self) -> "TableOptions":
        if ("lower" in self.columns) != ("upper" in self.columns):
            raise ValueError("columns: give both `lower` and `upper`.")
        if "lower" in self.columns and (self.named_levels or "sigma" in self.columns):
            raise ValueError("columns: give `lower` and `upper`, or another spread, not both.")
        known = [*KNOWN_COLUMNS, "lower", "upper", *self.named_levels, *self.dimensions]
        for ours, theirs in self.columns.items():
            if ours not in known:
                turned = f" Ours comes first: {{{theirs}: {ours}}}." if theirs in known else ""
                level = " Name a quantile's level as in q0.1." * any(map(str.isdigit, ours))
                raise ValueError(
                    f"columns: {ours!r} is not one of our columns, nor in `dimensions`."
                    f"{turned or level or suggest(ours, known)}"
                )
        return self


class HierarchySource(Options):
    """A table of edges or a matrix (given as a bare path), key columns, constraints, or spans."""

    path: Name | None = None
    keys: Name | None = None
    constraints: Name | None = None
    levels: tuple[tuple[Name, ...], ...] | None = None
    qualified: bool = False
    total: Name | None = None  # the name of the top series
    aggregated: Annotated[tuple[Name, ...], BeforeValidator(_as_names)] = ()
    temporal: Whole | None = None
    spans: tuple[Whole, ...] | None = None

    @model_validator(mode="before")
    @classmethod
    def _expand(cls, given: Any) -> Any:
        if isinstance(given, str | os.PathLike):
            return {"path": given}
        if not isinstance(given, Mapping | cls):
            raise ValueError(
                "give a table's path, {keys: ..., levels: ...}, {constraints: ...} or "
                "{temporal: ...}."
            )
        return given

    @model_validator(mode="after")
    def _check_kind(self) -> "HierarchySource":
        if [self.path, self.keys, self.constraints, self.temporal].count(None) != 3:
            raise ValueError(
                "give just one of a table's path, `keys`, `constraints` and `temporal`."
            )
        if (self.keys is None) != (self.levels is None) or (self.qualified and not self.keys):
            raise ValueError(
                "`keys` and `levels` go together, as in "
                "{keys: items.csv, levels: [[], [state], [state, city]]}."
            )
        if (self.total or self.aggregated) and not self.keys:
            raise ValueError("`total` and `aggregated` name values of key columns, so give `keys`.")
        if self.spans is not None and self.temporal is None:
            raise ValueError("`spans` needs `temporal`, as in {temporal: 12, spans: [3, 12]}.")
        return self

    @model_serializer(mode="wrap")
    def _as_written(self, fields: Any) -> Any:
        return self.path or {key: value for key, value in fields(self).items() if value}

    @property
    def key_columns(self) -> list[str]:
        return list(dict.fromkeys(column for level in self.levels or () for column in level))

    def relative_to(self, folder: str | os.PathLike[str]) -> "HierarchySource":
        key = "path" if self.path else "keys" if self.keys else "constraints"
        given = getattr(self, key)
        if given is None or "://" in given:
            return self
        if "://" in str(folder):
            return self.model_copy(update={key: f"{str(folder).rstrip('/')}/{given}"})
        return self.model_copy(update={key: str(Path(folder) / Path(given).expanduser())})
