"""A config's keys as they were given, before any is checked. This module imports nothing slow."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from daskrecon.config.yaml_file import parse_yaml, read_yaml
from daskrecon.errors import InputError
from daskrecon.runtime.environment import ADDRESS_VARIABLE


class ConfigKeys(NamedTuple):
    values: Mapping[str, Any]
    source: str  # for messages
    folder: Path  # relative paths start from here

    @property
    def surely_local(self) -> bool:
        """True if the job will run on this machine. False may also mean not known yet."""
        cluster = self.values.get("cluster")
        if cluster is None:
            return not os.environ.get(ADDRESS_VARIABLE)
        return (cluster.get("kind") if isinstance(cluster, Mapping) else cluster) == "local"


def read_keys(
    given: str | os.PathLike[str] | Mapping[str, Any], overrides: Iterable[str] = ()
) -> ConfigKeys:
    """Read a YAML file or a dict, and apply `KEY=VALUE` overrides."""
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
    return ConfigKeys(keys, f"{source} with --set" if overrides else source, folder)


def read_storage_options(given: Iterable[str]) -> dict[str, Any]:
    """The mapping that `--storage-option KEY=VALUE` flags spell out."""
    options: dict[str, Any] = {}
    for each in given:
        dotted, equals, text = each.partition("=")
        *sections, key = path = dotted.strip().split(".")
        section: Any = options
        for name in sections:
            section = section.setdefault(name, {}) if isinstance(section, dict) else None
        if not (equals and all(path) and isinstance(section, dict)):
            raise InputError("--storage-option: give KEY=VALUE, as in s3.profile=backtests.")
        section[key] = parse_yaml(text, f"--storage-option {dotted}", ("storage_options", *path))
    return options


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
