"""A job's config: the settings, where the files are, and where the job runs."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator, model_validator

from daskrecon.errors import InputError, without_secrets
from daskrecon.job.cluster import ClusterConfig
from daskrecon.job.yaml_file import parse_yaml, read_yaml
from daskrecon.models.options import ModelOptions
from daskrecon.settings import Settings, parse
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
    hierarchy: HierarchySource
    output: Name | None = None
    model: ModelOptions | None = None
    chunk: int | Literal["auto"] = "auto"
    cluster: ClusterConfig = Field(default_factory=lambda: ClusterConfig.model_validate({}))
    storage_options: dict[str, Any] = Field(default_factory=dict, repr=False)

    @field_validator("chunk", mode="before")
    @classmethod
    def _check_chunk(cls, given: Any) -> Any:
        if given != "auto" and (type(given) is not int or given < 1):
            raise ValueError(f"give auto, or a number of times from 1 up, not {given!r}.")
        return given

    @model_validator(mode="after")
    def _check_sources(self) -> "Config":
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
        changes["hierarchy"] = self.hierarchy.relative_to(folder)
        changes["cluster"] = self.cluster.relative_to(folder)
        return self.model_copy(update=changes)

    def with_output(self, output: str | os.PathLike[str] | None) -> "Config":
        """An output given beside the config is relative to the working directory."""
        return self if output is None else self.model_copy(update={"output": absolute(output)})

    def public(self) -> dict[str, Any]:
        """What a store records: every key but those that can hold a secret."""
        public = self.model_dump(mode="json", exclude={"cluster", "storage_options"})
        for role in TABLES:
            paths = public[role]
            public[role] = paths[0] if len(paths) == 1 else paths or None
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
    """Read a YAML file or a dict, apply `KEY=VALUE` overrides, and make the paths absolute."""
    if isinstance(given, Config):
        return given
    if isinstance(given, Mapping):
        source, folder, keys = "config", Path.cwd(), given
    elif isinstance(given, str | os.PathLike):
        path = Path(given).expanduser()
        source, folder, keys = str(path), path.absolute().parent, read_yaml(path)
    else:
        raise InputError(f"config: give a YAML file's path or a dict, not {type(given).__name__}.")
    if not isinstance(keys, Mapping):
        raise InputError(
            f"{source}: is {'empty' if keys is None else 'not a config'}. A config has lines such "
            "as `forecasts: forecasts.csv` and `hierarchy: hierarchy.csv`."
        )
    overrides = list(overrides)
    for override in overrides:
        keys = _overridden(keys, override)
    # A key that is left empty takes its default.
    keys = {k: v for k, v in keys.items() if v is not None or k not in Config.model_fields}
    config = parse(Config, keys, f"{source} with --set" if overrides else source)
    return config.relative_to(folder)


def _overridden(keys: Mapping[str, Any], override: str) -> Any:
    dotted, equals, text = override.partition("=")
    path = tuple(dotted.strip().split("."))
    if not equals or not all(path):
        raise InputError("--set: give KEY=VALUE, as in --set samples=1000.")
    return _with_value(keys, path, parse_yaml(text, f"--set {dotted}", path), dotted)


def _with_value(section: Any, path: tuple[str, ...], value: Any, dotted: str) -> Any:
    if not path:
        return value
    key, rest = path[0], path[1:]
    if isinstance(section, list) and key.isdecimal() and int(key) < len(section):
        items = list(section)
        items[int(key)] = _with_value(items[int(key)], rest, value, dotted)
        return items
    if section is not None and not isinstance(section, Mapping):
        raise InputError(
            f"--set {dotted}: what comes before {key!r} has no such part. Set it whole, "
            "as in --set 'methods=[{name: gaussian, covariance: ols}]'."
        )
    section = section or {}
    return {**section, key: _with_value(section.get(key), rest, value, dotted)}
