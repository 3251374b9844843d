"""Finds the stream, the time and the channels among the fields of a sample."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from lkis_stream.formats.codecs.refusal import Refusal
from lkis_stream.formats.input_settings import InputSettings
from lkis_stream.names import default_names, listing, loose, matches, quote
from lkis_stream.times import TimeUnit, time_name_rank, unit_in_name

Path = tuple[str | int, ...]
Fields = dict[Path, Any]


@dataclass(frozen=True)
class Plan:
    """Where samples with one set of fields keep what. None: they do not have it."""

    channels: tuple[Path | None, ...]
    time: Path | None
    time_unit: TimeUnit | None
    stream: Path | None
    samples: Path | None
    is_telegraf: bool
    has_channels: bool


def dotted(path: Path) -> str:
    return ".".join(map(str, path))


def column_name(path: Path) -> str:
    """What a field is called in a file, such that a model trained on that file finds it in records again."""
    return dotted(path[1:] if len(path) > 1 and path[0] in ("fields", "tags") else path)


def tag_paths(paths: Iterable[Path]) -> list[Path]:
    """A Telegraf metric's tags. After its name, they name the stream of a record that has no key."""
    return sorted((path for path in paths if path[0] == "tags" and len(path) == 2), key=dotted)


def configured_path(setting: str) -> str:
    """A path from the configuration in dotted form.

    >>> configured_path("$.readings[0]")
    'readings.0'
    """
    return re.sub(r"\[(\d+)\]", r".\1", setting.strip().removeprefix("$."))


def _spellings(setting: str) -> tuple[str, ...]:
    """A configured path in dotted form, with and without the step into Kafka Connect's envelope."""
    path = loose(configured_path(setting))
    return path, path.removeprefix("payload.")


class FieldFinder:
    def __init__(self, channels: Sequence[str], settings: InputSettings) -> None:
        self._channels = tuple(channels)
        self._settings = settings
        self._channel_paths = {loose(name): path for name, path in settings.channels.items()}
        configured = filter(None, [settings.stream, settings.time, *settings.channels.values()])
        self._indexed_lists = {
            spelling[: step.start()]
            for setting in configured
            for spelling in _spellings(setting)
            for step in re.finditer(r"\.\d+(?=\.|$)", spelling)
        }
        self.plan = lru_cache(maxsize=64)(self._plan)

    def flatten(self, sample: dict[str, Any]) -> Fields:
        """Every leaf by its path. A list is a leaf unless a configured path leads into it."""
        fields: Fields = {}
        self._collect(sample.items(), (), 0, fields)
        return fields

    def _collect(self, items: Any, parent: Path, parent_length: int, fields: Fields) -> None:
        limits = self._settings.limits
        for name, value in items:
            path, length = (*parent, name), parent_length + len(str(name))
            if length > limits.key_length:
                detail = f"a field's path is longer than {limits.key_length:,} characters (input.limits.key_length)"
                raise Refusal("key_too_long", detail)
            if type(value) is dict:
                self._collect(value.items(), path, length + 1, fields)
            elif type(value) is list and self._indexed_lists and loose(dotted(path)) in self._indexed_lists:
                self._collect(enumerate(value), path, length + 1, fields)
            elif len(fields) < limits.fields:
                fields[path] = value
            else:
                raise Refusal(
                    "too_many_fields", f"more than {limits.fields:,} fields in a sample (input.limits.fields)"
                )

    def _plan(self, paths: tuple[Path, ...]) -> Plan:
        settings = self._settings
        is_telegraf = ("name",) in paths and any(path[0] == "fields" for path in paths)
        whole: dict[str, list[Path]] = defaultdict(list)
        by_leaf: dict[str, list[Path]] = defaultdict(list)
        for path in sorted(paths, key=dotted):  # the order of fields must not matter
            whole[loose(dotted(path))].append(path)
            if len(path) > 1 and not (is_telegraf and path[0] == "tags"):
                by_leaf[loose(str(path[-1]))].append(path)
            if is_telegraf and len(path) > 1 and path[0] in ("fields", "tags"):
                whole[loose(dotted(path[1:]))].insert(0, path)

        def configured(setting: str | None) -> Path | None:
            return next((whole[name][0] for name in _spellings(setting) if name in whole), None) if setting else None

        # Once a channel is found by its whole name, a nested field named like another (limits.temp) is not a stand-in.
        by_name = [name for name in self._channels if loose(name) not in self._channel_paths]
        index = whole if any(loose(name) in whole for name in by_name) else by_leaf
        channels = [
            configured(self._channel_paths[loose(name)])
            if loose(name) in self._channel_paths
            else _only(name, index.get(loose(name), []), is_telegraf)
            for name in self._channels
        ]
        stream = configured(settings.stream)
        time = configured(settings.time) if settings.time else _find_time(paths, [*channels, stream])
        if channels == [None] and self._channels == default_names(1) and by_name:
            # The history did not name its one channel, so a record with one measurement cannot be mistaken.
            others = [path for path in paths if path not in (time, stream) and (path[0] == "fields" or not is_telegraf)]
            channels = [others[0] if len(others) == 1 and not settings.samples else None]
        unit = settings.time_unit or (unit_in_name(str(time[-1])) if time else None)
        return Plan(tuple(channels), time, unit, stream, configured(settings.samples), is_telegraf, any(channels))


def _only(channel: str, candidates: list[Path], is_telegraf: bool) -> Path | None:
    if len(candidates) > 1 and is_telegraf:
        candidates = [path for path in candidates if path[0] == "fields"] or candidates
    if len(candidates) > 1:
        exact = [path for path in candidates if channel in (dotted(path), column_name(path))]
        exact = exact or [candidates[place] for place in matches(channel, list(map(column_name, candidates)))]
        if len(exact) != 1:
            found = listing([dotted(path) for path in candidates])
            raise Refusal(
                "ambiguous_field", f"{quote(channel)} could be any of {found}; set its path in input.channels"
            )
        candidates = exact
    return candidates[0] if candidates else None


_cached_rank = lru_cache(maxsize=4096)(time_name_rank)


def _find_time(paths: tuple[Path, ...], taken: list[Path | None]) -> Path | None:
    """The best-named field at the top, or else beside the channels."""
    used = set(taken)
    parents = {(), *(path[:-1] for path in taken[:-1] if path)}
    ranked = [
        (len(path), rank, dotted(path), index)
        for index, path in enumerate(paths)
        if path[:-1] in parents and path not in used and (rank := _cached_rank(str(path[-1]))) is not None
    ]
    return paths[min(ranked)[-1]] if ranked else None
