"""A config's keys as they were given, before any is checked. This module imports nothing slow."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from daskrecon.core.errors import InputError, suggest, warn
from daskrecon.core.western import marked_encoding, western_word
from daskrecon.runtime import ADDRESS_VARIABLE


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


# ---
# A config file's YAML, read as its author meant it.
#
# YAML 1.1 takes `no` for false, `010` for 8 and `1e5` for text, and lets a repeated key win in
# silence. So PyYAML only parses, and the values are built here.


MAX_BYTES = 1_000_000
MAX_VALUES = 100_000  # once aliases are expanded
MAX_DEPTH = 30

_INTEGER = re.compile(r"[-+]?(0|[1-9][0-9]{0,30}|[1-9][0-9]{0,2}(_[0-9]{3}){1,9})")
_FLOAT = re.compile(r"[-+]?(([0-9]+\.[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|[0-9]+e[-+]?[0-9]+)")
_WORDS = {"true": True, "false": False, "null": None, "~": None, "": None}
# Other libraries get these sections as they are, and would take the text "no" for true.
_PASSED_ON = (("storage_options",), ("cluster", "options"))
_SWITCHES = {"yes": True, "on": True, "no": False, "off": False}
_UNDECODED = "\ufffd"


def read_yaml(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        beside = [other.name for other in path.parent.glob("*.y*ml")]
        nearest = suggest(path.name, beside) or " Check the path."
        raise InputError(f"{path}: there is no such file.{nearest}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}. Name a YAML file.") from None
    if len(content) > MAX_BYTES:
        raise InputError(
            f"{path}: is larger than the limit of {MAX_BYTES / 1e6:g} MB for a config. "
            "Name the YAML config here, and tables inside it."
        )
    text = _decode(content)
    if _UNDECODED in text and b"\0" not in content and western_word(content):
        return _parse_western(content.decode("cp1252"), str(path))
    return parse_yaml(text, str(path))


def _parse_western(text: str, source: str) -> Any:
    values = parse_yaml(text, source)
    if not repr(values).isascii():  # accents in comments do not matter
        warn(
            f"{source} is not UTF-8, so it is read as Western European (cp1252). If that is not "
            "its code page, save it as UTF-8."
        )
    return values


def parse_yaml(text: str, source: str, keys: tuple[str, ...] = ()) -> Any:
    """Parse the value of the nested key `keys`. Messages never quote it, as it may be a secret."""
    text = _plain_spaces(text)
    try:
        node = yaml.compose(text, yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        raise InputError(f"{source}, {_syntax_fault(error)}") from None
    except yaml.YAMLError:
        raise InputError(f"{source}: is not text. Name a YAML config.") from None
    except RecursionError:
        raise InputError(
            f"{source}: is nested over {MAX_DEPTH} deep, which is the limit."
        ) from None
    return None if node is None else _Builder(source).build(node, keys, depth=0)


def _decode(content: bytes) -> str:
    encoding = marked_encoding(content) or "utf-8"
    if encoding == "utf-8" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    # Bytes that are not Unicode do no harm in a comment. In a value they are refused later.
    return content.decode(encoding, "replace").lstrip("\ufeff").rstrip("\0\x1a")


def _plain_spaces(text: str) -> str:
    """Replace tabs and no-break spaces wherever they can only have been meant as spaces."""
    text = re.sub(r"\r\n?", "\n", text)
    text = re.sub(r"(?m)^[ \xa0]+", lambda found: " " * len(found[0]), text)
    text = re.sub(r"(?<=[:,-])[ \t\xa0]+", _without_tabs, text)
    return re.sub(r"(?m)(?<![ \t\xa0])[ \t\xa0]+(?=#|$)", _without_tabs, text)


def _without_tabs(found: re.Match[str]) -> str:
    return " " * len(found[0])


def _syntax_fault(error: yaml.MarkedYAMLError) -> str:
    mark = error.problem_mark or error.context_mark
    line, problem = f"line {mark.line + 1 if mark else 1}", str(error.problem)
    if "'\\t'" in problem:
        return f"{line}: has a tab, which YAML does not allow. Indent with spaces."
    if "double-quoted" in str(error.context) and "escape" in problem:
        return f"{line}: a backslash in double quotes starts an escape. Use single quotes, or /."
    if "alias" in f"{error.context} {problem}":
        return f"{line}: a value that starts with * is an alias. Put a glob in quotes."
    if "single document" in str(error.context):
        return f"{line}: starts a second document. Remove the line of dashes."
    if error.context_mark and mark and error.context_mark.line < mark.line:
        line = f"lines {error.context_mark.line + 1} to {mark.line + 1}"
    return f"{line}: is not valid YAML ({problem}). Check the indentation, brackets and quotes."


class _Builder:
    def __init__(self, source: str) -> None:
        self.source = source
        self.values = 0

    def build(self, node: yaml.Node, keys: tuple[str, ...], depth: int) -> Any:
        self.values += 1
        if self.values > MAX_VALUES or depth > MAX_DEPTH:
            raise self._fault(
                node,
                f"expands to over {MAX_VALUES:,} values or {MAX_DEPTH} levels, which is the "
                "limit. Remove the aliases that repeat each other.",
            )
        if node.tag.rpartition(":")[2] not in ("str", "seq", "map"):
            raise self._fault(node, "has a YAML tag (!). Remove it, or put the value in quotes.")
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, keys, depth)
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, keys, depth + 1) for item in node.value]
        return self._scalar(node, keys)

    def _mapping(self, node: yaml.Node, keys: tuple[str, ...], depth: int) -> dict[str, Any]:
        inherited: dict[str, Any] = {}
        own: dict[str, Any] = {}
        lines: dict[str, int] = {}
        for key_node, value in node.value:
            key = self._text(key_node)
            if key in lines:
                raise self._fault(
                    key_node, f"repeats the key {key!r} of line {lines[key]}. Keep one of them."
                )
            lines[key] = key_node.start_mark.line + 1
            if key != "<<":
                own[key] = self.build(value, (*keys, key), depth + 1)
                continue
            merged = self.build(value, keys, depth + 1)
            for other in merged if isinstance(merged, list) else [merged]:
                if not isinstance(other, dict):
                    raise self._fault(key_node, "<< merges only mappings. Give it one.")
                inherited = other | inherited
        return inherited | own

    def _scalar(self, node: Any, keys: tuple[str, ...]) -> Any:
        text = self._text(node)
        word = text.lower()
        if node.style:
            return text
        if word in _WORDS:
            return _WORDS[word]
        if word in _SWITCHES and any(keys[: len(start)] == start for start in _PASSED_ON):
            return _SWITCHES[word]
        if _INTEGER.fullmatch(word):
            return int(word)
        return float(word) if len(word) < 100 and _FLOAT.fullmatch(word) else text

    def _text(self, node: yaml.Node) -> str:
        if not isinstance(node, yaml.ScalarNode):
            raise self._fault(node, "has a list or a mapping as a key. Put the value in quotes.")
        if _UNDECODED in node.value:
            raise self._fault(node, "has a character that is not UTF-8. Save the file as UTF-8.")
        return node.value

    def _fault(self, node: yaml.Node, message: str) -> InputError:
        return InputError(f"{self.source}, line {node.start_mark.line + 1}: {message}")
