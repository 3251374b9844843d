"""Reads YAML configuration and checks it against a pydantic model. No message repeats a value: it may be a secret."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args

import yaml
from pydantic import BaseModel, ValidationError

from lkis_stream.errors import ConfigError
from lkis_stream.formats.encodings import LENIENT, detect_encoding
from lkis_stream.names import quote, suggestion, tidy

MAX_BYTES = 1 << 20
MAX_ENTRIES = 100_000  # counted with aliases expanded
Settings = TypeVar("Settings", bound=BaseModel)

_NULLS = ("", "~", "null", "Null", "NULL")
_FENCE = re.compile(r"^```\w*[ \t]*$", re.MULTILINE)
_WIDE_SPACE = re.compile("^[ \u00a0]+|(?<=:)\u00a0", re.MULTILINE)


def read_yaml(path: str | Path) -> dict[str, Any]:
    """The file's mapping. Keys with no value are left out, so that their defaults apply.

    Every scalar stays text, for the model to convert. YAML's own guesses would turn the topic `007` into 7, the
    channel `NO` into False and the time `12:30` into 750.
    """
    try:
        with open(path, "rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"cannot read the config file {path}: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise ConfigError(f"{path} is larger than {MAX_BYTES >> 20} MiB, which no config file is")
    text = re.sub(r"\r\n?", "\n", raw.decode(detect_encoding(raw)[0], LENIENT))
    # What copying from a web page or a chat leaves behind.
    text = _WIDE_SPACE.sub(lambda spaces: " " * len(spaces[0]), _FENCE.sub("", text))
    try:
        root = yaml.compose(text, yaml.SafeLoader)
        content = None if root is None else _Builder(str(path)).build(root)
    except yaml.MarkedYAMLError as error:
        raise ConfigError(_describe_syntax(str(path), text, error)) from None
    except yaml.YAMLError:
        raise ConfigError(f"{path} is not YAML: it holds control characters") from None
    except RecursionError:
        raise ConfigError(f"{path} is nested too deeply, or an alias refers to itself") from None
    if not isinstance(content, dict | None):
        raise ConfigError(f"{path} must hold lines of the form 'key: value', with a space after the colon")
    return content or {}


def _describe_syntax(path: str, text: str, error: yaml.MarkedYAMLError) -> str:
    mark = error.problem_mark or error.context_mark
    if mark is None:
        return f"{path} is not valid YAML"
    problem = re.sub(r"""[, ]*(but found |but got )?(['"]).*\2""", "", error.problem or "")
    if text[mark.index : mark.index + 1] == "\t":
        problem = "YAML does not allow a tab here; use spaces"
    elif "escape" in problem:
        problem = "a backslash between double quotes starts an escape; use single quotes"
    elif error.context and error.context_mark:
        problem = f"check the indentation, quotes and brackets from line {error.context_mark.line + 1} on"
    return f"{path}, line {mark.line + 1}, column {mark.column + 1}: not valid YAML: {problem}"


class _Builder:
    def __init__(self, path: str) -> None:
        self._path = path
        self._entries = 0

    def build(self, node: yaml.Node) -> Any:
        self._entries += 1
        if self._entries > MAX_ENTRIES:
            raise ConfigError(f"{self._path} has more than {MAX_ENTRIES:,} entries once its aliases are expanded")
        if node.tag.startswith("!"):
            raise self._error(node, "a value that starts with ! needs quotes")
        if isinstance(node, yaml.ScalarNode):
            return None if node.style is None and node.value in _NULLS else node.value
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item) for item in node.value]
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key_node, value_node in node.value:
            if not isinstance(key_node, yaml.ScalarNode):
                raise self._error(key_node, "a key must be plain text; a value that starts with { needs quotes")
            key, value = tidy(key_node.value), self.build(value_node)
            if key == "<<" and isinstance(value, dict):
                merged |= value
            elif key in own:
                raise self._error(key_node, f"the key {quote(key)} stands twice")
            else:
                own[key] = value
        return {key: value for key, value in (merged | own).items() if value is not None}

    def _error(self, node: yaml.Node, problem: str) -> ConfigError:
        return ConfigError(f"{self._path}, line {node.start_mark.line + 1}: {problem}")


def validate(model: type[Settings], content: Mapping[str, Any], source: str) -> Settings:
    """Check `content`, naming every fault at once. `source` says where it came from."""
    try:
        return model.model_validate(content)
    except ValidationError as error:
        problems = [_describe(model, problem) for problem in error.errors()[:10]]
        raise ConfigError(f"{source}: " + "\n  ".join(dict.fromkeys(problems))) from None


def _describe(model: type[BaseModel], problem: Any) -> str:
    key = ".".join(str(part) for part in problem["loc"])
    if problem["type"] == "extra_forbidden":
        key = re.sub(r"[:=].*", "...", key)  # with no space after the colon, the value is part of the key
        known = _keys(model)
        section, _, leaf = key.rpartition(".")
        siblings = {name.rpartition(".")[2]: name for name in known if name.rpartition(".")[0] == section}
        misplaced = [name for name in known if name.rpartition(".")[2] == leaf]
        hint = suggestion(key, misplaced, cutoff=0) or suggestion(leaf, siblings) or suggestion(key, known, cutoff=0.4)
        return f"unknown key {quote(key)}{hint}"
    if problem["type"] == "missing":
        return f"{key} is required"
    reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "should")
    if problem["type"] in ("model_type", "dict_type"):
        reason = "should hold indented lines of the form 'key: value'"
    return f"{key}: {reason}" if key else reason


def _keys(model: type[BaseModel]) -> list[str]:
    keys = []
    for name, field in model.model_fields.items():
        keys.append(field.alias or name)
        for kind in (field.annotation, *get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                keys += [f"{field.alias or name}.{key}" for key in _keys(kind)]
    return keys
