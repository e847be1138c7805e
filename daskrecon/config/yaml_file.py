"""A config file's YAML, read as its author meant it.

YAML 1.1 takes `no` for false, `010` for 8 and `1e5` for text, and lets a repeated key win in
silence. So PyYAML only parses, and the values are built here.
"""

import codecs
import re
from pathlib import Path
from typing import Any

import yaml

from daskrecon.errors import InputError, suggest, warn
from daskrecon.tables.formats.western import western_word

MAX_BYTES = 1_000_000
MAX_VALUES = 100_000  # once aliases are expanded
MAX_DEPTH = 30

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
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
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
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
