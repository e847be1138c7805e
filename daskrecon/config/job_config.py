"""A job's config: the settings, where the files are, and where the job runs."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator, model_validator

from daskrecon.cluster import ClusterConfig
from daskrecon.config.keys import ConfigKeys, read_keys
from daskrecon.core.errors import without_secrets
from daskrecon.core.options import NO_PATHS_BY_PERIOD, PathOptions, Whole, parse
from daskrecon.engine.settings import Settings
from daskrecon.model.options import ModelOptions
from daskrecon.store.folder import absolute
from daskrecon.tables.options import HierarchySource, Name, TableOptions

PAST_ERRORS = "past_errors"
TABLES = ("forecasts", "actuals", "residuals")


def _as_paths(given: Any) -> Any:
    paths = [given] if isinstance(given, str | int | os.PathLike) else given
    if not isinstance(paths, list | tuple):
        raise ValueError("give a path, a glob or a list of them.")
    return paths


Paths = Annotated[tuple[Name, ...], BeforeValidator(_as_paths)]


class Config(Settings, TableOptions):
    forecasts: Paths = ()
    actuals: Paths = ()
    residuals: Paths = ()
    hierarchy: HierarchySource | None = None
    output: Name | None = None
    model: ModelOptions | None = None
    on_hierarchy_change: Literal["refuse", "continue"] = "refuse"
    merge: Literal["forecasts", "reconciliations"] = "forecasts"
    since: Annotated[str, BeforeValidator(str)] | None = None  # the first time that is copied
    chunk: int | Literal["auto"] = "auto"
    season: Whole = Field(default=1, ge=1, le=1_000_000)  # only summaries read it, so it may change
    paths: PathOptions | None = None  # they change no other result, so they may change too
    cluster: ClusterConfig = Field(default_factory=lambda: ClusterConfig.model_validate({}))
    storage_options: dict[str, Any] = Field(default_factory=dict, repr=False)

    @field_validator("chunk", mode="before")
    @classmethod
    def _check_chunk(cls, given: Any) -> Any:
        if given != "auto" and (type(given) is not int or given < 1):
            raise ValueError(f"give auto, or a number of times from 1 up, not {given!r}.")
        return given

    @field_validator("paths", mode="before")
    @classmethod
    def _on_or_off(cls, given: Any) -> Any:
        if not isinstance(given, bool | Mapping | PathOptions | None):
            raise ValueError("give true, or a mapping with draws, windows or keep_origins.")
        return {} if given is True else None if given is False else given

    @model_validator(mode="after")
    def _check_paths(self) -> "Config":
        if self.paths and self.periods:
            raise ValueError(NO_PATHS_BY_PERIOD)
        if self.paths and self.model:
            raise ValueError("paths: `model` forecasts one step only, so there are none to draw.")
        if self.paths and not any(method.name == "projection" for method in self.methods):
            raise ValueError("paths: only projection has them. Add it to `methods`.")
        return self

    @model_validator(mode="after")
    def _check_sources(self) -> "Config":
        if self.hierarchy is None and not self.periods:
            raise ValueError("hierarchy: this key is required.")
        if self.model and self.periods:
            raise ValueError("`model` forecasts one period only. Remove it, or remove `periods`.")
        if self.model and self.forecasts:
            raise ValueError("`model` makes the forecasts. Remove it, or remove `forecasts`.")
        if len(self.forecasts) > 1 and any(map(_is_store, self.forecasts)):
            raise ValueError("forecasts: give one base store, or only tables.")
        if len(self.residuals) > 1 and PAST_ERRORS in self.residuals:
            raise ValueError(f"residuals: give {PAST_ERRORS} or tables, not both.")
        return self

    @property
    def settings(self) -> Settings:
        return Settings.model_construct(**{k: getattr(self, k) for k in Settings.model_fields})

    @property
    def past_errors(self) -> bool:
        return self.residuals == (PAST_ERRORS,)

    @property
    def base_store(self) -> str | None:
        """The forecasts' address, if they are a base store."""
        return self.forecasts[0] if self.forecasts and _is_store(self.forecasts[0]) else None

    def tables(self, role: str) -> list[str]:
        """The tables that hold the forecasts, the actuals or the residuals."""
        elsewhere = {"forecasts": self.base_store, "residuals": self.past_errors}
        return [] if elsewhere.get(role) else list(getattr(self, role))

    def relative_to(self, folder: Path) -> "Config":
        changes: dict[str, Any] = {
            role: tuple(absolute(path, folder) for path in getattr(self, role)) for role in TABLES
        }
        if self.past_errors:
            del changes["residuals"]
        changes["output"] = self.output and absolute(self.output, folder)
        changes["hierarchy"] = self.hierarchy and self.hierarchy.relative_to(folder)
        if isinstance(self.calendar, str):
            changes["calendar"] = absolute(self.calendar, folder)
        changes["cluster"] = self.cluster.relative_to(folder)
        return self.model_copy(update=changes)

    def with_output(self, output: str | os.PathLike[str] | None) -> "Config":
        """Replace the output with a path that is relative to the working directory."""
        return self if output is None else self.model_copy(update={"output": absolute(output)})

    def public(self) -> dict[str, Any]:
        """What a store records: every key but those that can hold a secret."""
        public = self.model_dump(mode="json", exclude={"cluster", "storage_options"})
        for role in TABLES:
            paths = public[role]
            public[role] = paths[0] if len(paths) == 1 else paths or None
        if self.calendar is not None:
            public["calendar"] = self.calendar if isinstance(self.calendar, str) else "a frame"
        return _scrubbed(public) | {"cluster": self.cluster.public()}


def _is_store(path: str) -> bool:
    if without_secrets(path).rstrip("/\\").lower().endswith(".zarr"):
        return True
    return any(os.path.isfile(Path(path, name)) for name in ("zarr.json", ".zgroup"))  # noqa: PTH113


def _scrubbed(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _scrubbed(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_scrubbed(item) for item in value]
    return without_secrets(value) if isinstance(value, str) else value


def load_config(
    given: str | os.PathLike[str] | Mapping[str, Any] | Config, overrides: Iterable[str] = ()
) -> Config:
    return given if isinstance(given, Config) else checked(read_keys(given, overrides))


def checked(keys: ConfigKeys) -> Config:
    """Validate the keys, and make their paths absolute."""
    # A key that is left empty takes its default.
    values = {k: v for k, v in keys.values.items() if v is not None or k not in Config.model_fields}
    return parse(Config, values, keys.source).relative_to(keys.folder)
