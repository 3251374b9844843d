"""The daemon's configuration: flags over the environment over the file over the environment's defaults."""

import difflib
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Self, get_args

from pydantic import BaseModel, ConfigDict, field_validator, model_validator

from lkis_stream.errors import ConfigError
from lkis_stream.formats.config_file import read_yaml, validate
from lkis_stream.formats.records import InputSettings
from lkis_stream.kafka.settings import KafkaSettings
from lkis_stream.service.notify_settings import NotifySettings
from lkis_stream.service.settings import ConsoleSettings, LearnSettings, LoopSettings, MetricsSettings

_PREFIX = "LKIS_"
_OPTIONAL_TOPICS = ("models", "control")  # whose default names an older configuration may use for something else
_SECTIONS_WITH_PATHS = ("kafka", "tls", "sasl", "input", "schema_registry", "learn", "console", "notify")
_TOPIC_NAME = re.compile(r"(?!\.\.?$)[A-Za-z0-9._-]{1,249}")


class TopicSettings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    input: str = "measurements"
    alarms: str = "lkis.alarms"
    scores: str = "lkis.scores"
    dead_letters: str = "lkis.dead-letters"
    state: str = "lkis.state"
    models: str = "lkis.models"
    control: str = "lkis.control"

    @field_validator("*")
    @classmethod
    def _legal_name(cls, name: str) -> str:
        if not _TOPIC_NAME.fullmatch(name):
            raise ValueError("should be one topic name, of at most 249 letters, digits, '.', '_' and '-'")
        return name

    @model_validator(mode="after")
    def _all_different(self) -> Self:
        roles: dict[str, str] = {}
        for role, name in self:
            if role in _OPTIONAL_TOPICS and role not in self.model_fields_set:
                continue
            if roles.setdefault(name, role) != role:
                raise ValueError(f"{roles[name]} and {role} must be different topics")
        return self


class ServeConfig(LoopSettings):
    """One file serves every command."""

    model: Path | None = None
    kafka: KafkaSettings = KafkaSettings()
    topics: TopicSettings = TopicSettings()
    input: InputSettings = InputSettings()
    metrics: MetricsSettings = MetricsSettings()
    learn: LearnSettings = LearnSettings()
    console: ConsoleSettings = ConsoleSettings()
    notify: NotifySettings = NotifySettings()

    @property
    def uses_learner(self) -> bool:
        """Whether models come from the models topic."""
        return self.learn.enabled or "models" in self.topics.model_fields_set

    @property
    def needs_control(self) -> bool:
        """Otherwise the control topic is obeyed only if it is there and may be read."""
        return self.uses_learner or "control" in self.topics.model_fields_set


def load_config(path: Path | None = None, overrides: Mapping[str, Any] | None = None) -> ServeConfig:
    """`overrides` maps dotted keys such as "topics.input" to the values of flags. None means not given."""
    content, source = _gather(path, overrides or {})
    config = validate(ServeConfig, content, source)
    if config.model is None and not config.uses_learner:
        raise ConfigError(
            "no model is given: pass --model, set LKIS_MODEL, or put 'model:' in the config file. "
            "To learn models instead, pass --learn; to take them from a learner that runs apart, set topics.models"
        )
    return config


def load_client_config(path: Path | None = None, overrides: Mapping[str, Any] | None = None) -> ServeConfig:
    """For the commands that need no model."""
    return validate(ServeConfig, *_gather(path, overrides or {}))


def config_keys(section: type[BaseModel] = ServeConfig) -> Iterator[str]:
    """Every key that takes a value, dotted."""
    for name, field in section.model_fields.items():
        kinds = [kind for kind in (field.annotation, *get_args(field.annotation)) if isinstance(kind, type)]
        nested = [f"{name}.{key}" for kind in kinds if issubclass(kind, BaseModel) for key in config_keys(kind)]
        yield from nested or [name]


def _gather(path: Path | None, overrides: Mapping[str, Any]) -> tuple[dict[str, Any], str]:
    """The merged settings, and where they came from."""
    content = _anchor_paths(read_yaml(path), Path(path).parent) if path else {}
    sources = [str(path)] if path else []
    for variable, keys in _variables():
        if keys[0] != "default":
            _put(content, keys, os.environ[variable])
        elif not _has(content, keys[1:]):
            _put(content, keys[1:], os.environ[variable])
        sources.append(variable)
    flags = {key: value for key, value in overrides.items() if value is not None}
    for key, value in flags.items():
        _put(content, key.split("."), value)
    return content, " + ".join([*sources, *(["command line"] if flags else [])])


def _variables() -> Iterator[tuple[str, list[str]]]:
    names = {key.replace(".", "_"): _PREFIX + key.replace(".", "__").upper() for key in config_keys()}
    for variable, value in sorted(os.environ.items()):
        if not variable.startswith(_PREFIX) or not value:
            continue
        key = variable.removeprefix(_PREFIX).lower()
        if "__" in key or key == "model":
            yield variable, key.split("__")
        # Other LKIS_ names are not ours to refuse: Kubernetes sets LKIS_STREAM_PORT=tcp://... and the like.
        elif not value.startswith("tcp://") and (nearest := difflib.get_close_matches(key, names, n=1, cutoff=0.9)):
            raise ConfigError(f"unknown environment variable {variable}; did you mean {names[nearest[0]]}?")


def _has(content: Any, keys: list[str]) -> bool:
    return not keys or (isinstance(content, dict) and keys[0] in content and _has(content[keys[0]], keys[1:]))


def _put(content: dict[str, Any], keys: list[str], value: Any) -> None:
    *sections, key = keys
    for section in sections:
        if section == "schema_registry" and isinstance(content.get(section), str):
            content[section] = {"url": content[section]}
        if not isinstance(content.get(section), dict):
            content[section] = {}
        content = content[section]
    # A secret from a higher layer replaces the lower layer's, whether that was a value or a file.
    if "password" in key:
        content.pop(key.removesuffix("_file") if key.endswith("_file") else f"{key}_file", None)
    content[key] = value


def _anchor_paths(content: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A relative path is looked for beside the config file first, then in the working directory."""
    anchored = dict(content)
    for key, value in content.items():
        if isinstance(value, dict) and key in _SECTIONS_WITH_PATHS:
            anchored[key] = _anchor_paths(value, folder)
        elif key == "history" and isinstance(value, str | list):
            anchored[key] = [_anchored(str(each), folder) for each in ([value] if isinstance(value, str) else value)]
        elif isinstance(value, str) and (key == "model" or key.endswith("_file")):
            anchored[key] = _anchored(value, folder)
    return anchored


def _anchored(path: str, folder: Path) -> Path | str:
    named = os.path.expanduser(path)
    return folder / named if os.path.exists(folder / named) else named
