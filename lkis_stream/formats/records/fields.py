"""Finds the stream, the time and the channels among the fields of a sample."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

from lkis_stream.formats.codecs.refusal import Refusal
from lkis_stream.formats.input_settings import InputSettings
from lkis_stream.formats.long_layouts import layout_of, likeliest
from lkis_stream.formats.paths import Fields, Path, column_name, configured_path, dotted, tag_paths
from lkis_stream.formats.records import changes
from lkis_stream.formats.records.long_form import LongForm, find_long_form
from lkis_stream.names import default_names, listing, loose, matches, quote
from lkis_stream.times import TimeUnit, time_name_rank, unit_in_name


class Route(NamedTuple):
    """Which of a sample's fields go to which channels."""

    columns: tuple[int, ...]
    paths: tuple[Path, ...]
    series: int = 0
    is_bad: bool = False


@dataclass(frozen=True, eq=False)
class Plan:
    """Where samples with one set of fields keep what. None: they do not have it."""

    channels: tuple[Path | None, ...]  # those that are found by their own name
    time: Path | None = None
    time_unit: TimeUnit | None = None
    stream: tuple[Path, ...] = ()
    samples: Path | None = None
    long: LongForm | None = None
    where: tuple[tuple[Path | None, tuple[str, ...]], ...] = ()  # with the values that are let through
    is_telegraf: bool = False
    is_change: bool = False
    deciding: tuple[Path, ...] = ()  # the fields whose values say whose sample it is, and how it is read
    may_split_time: bool = False  # into a database's DATE and TIME

    @cached_property
    def route(self) -> Route:
        """To the channels that are found by their own name."""
        found = {column: path for column, path in enumerate(self.channels) if path}
        return Route(tuple(found), tuple(found.values()))


def _spellings(setting: str) -> tuple[str, ...]:
    """A configured path in dotted form, with and without the step into Kafka Connect's envelope."""
    path = loose(configured_path(setting))
    return path, path.removeprefix("payload.")


class FieldFinder:
    def __init__(self, channels: Sequence[str], settings: InputSettings) -> None:
        self._channels = tuple(channels)
        self._settings = settings
        self._loose_channels = list(map(loose, channels))
        self._channel_paths = {loose(name): path for name, path in settings.channels.items()}
        configured = filter(
            None, [*settings.streams, *settings.names, settings.value, settings.time, *settings.channels.values()]
        )
        self._indexed_lists = {
            spelling[: step.start()]
            for setting in configured
            for spelling in _spellings(setting)
            for step in re.finditer(r"\.\d+(?=\.|$)", spelling)
        }
        self.plan = lru_cache(maxsize=256)(self._plan)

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
        is_change = changes.is_change(paths)
        own = tuple(changes.row_paths(paths)) if is_change else paths
        whole: dict[str, list[Path]] = defaultdict(list)
        for path in sorted(paths, key=dotted):  # the order of fields must not matter
            whole[loose(dotted(path))].append(path)
            if len(path) > 1 and path[0] in (("fields", "tags") if is_telegraf else ("after",) if is_change else ()):
                whole[loose(dotted(path[1:]))].insert(0, path)

        def configured(setting: str | None) -> Path | None:
            return next((whole[name][0] for name in _spellings(setting) if name in whole), None) if setting else None

        layout = layout_of(str(path[-1]) for path in own)
        long = find_long_form(own, layout, settings, configured, is_telegraf)
        by_leaf: dict[str, list[Path]] = defaultdict(list)
        for path in sorted(own, key=dotted):
            if len(path) > 1 and not (is_telegraf and path[0] == "tags") and not (long and path in long.labels):
                by_leaf[loose(str(path[-1]))].append(path)

        # Once a channel is found by its whole name, a nested field named like another (limits.temp) is not a stand-in.
        by_name = set(self._loose_channels).difference(self._channel_paths)
        index = by_leaf if by_name.isdisjoint(whole) else whole
        channels = [
            _only(name, index.get(key, []), is_telegraf, is_change)
            if key in by_name
            else configured(self._channel_paths[key])
            for name, key in zip(self._channels, self._loose_channels, strict=True)
        ]
        stream = tuple(filter(None, map(configured, settings.streams)))
        if len(stream) < len(settings.streams):
            stream = ()
        elif is_change and not stream:
            stream = changes.stream_paths(paths)
        if settings.time:
            time = configured(settings.time)
        else:
            beside = [*channels, *(long.values if long and not is_telegraf else ()), *(own if is_change else ())]
            taken = {*channels, *stream}
            free = [path for path in own if path not in taken]
            time = _find_time(free, beside) or likeliest(free, layout.times)
            time = time or (changes.fallback_time(paths) if is_change else None)
        if channels == [None] and self._channels == default_names(1) and by_name:
            # The history did not name its one channel, so a record with one measurement cannot be mistaken.
            rest = [path for path in own if path not in (time, *stream) and (not is_telegraf or path[0] == "fields")]
            channels = [rest[0] if len(rest) == 1 and not settings.samples else None]
        unit = settings.time_unit or (unit_in_name(str(time[-1])) if time else None)
        where = tuple((configured(path), allowed) for path, allowed in settings.where.items())
        samples = configured(settings.samples)
        naming = [*((*long.identity, long.quality) if long else ()), *([("name",), *tag_paths(paths)] * is_telegraf)]
        deciding = tuple(filter(None, dict.fromkeys([*stream, *(path for path, _ in where), *naming])))
        may_split = bool(is_change and time and not unit and changes.may_be_part(time))
        return Plan(
            tuple(channels), time, unit, stream, samples, long, where, is_telegraf, is_change, deciding, may_split
        )


def _only(channel: str, candidates: list[Path], is_telegraf: bool, is_change: bool) -> Path | None:
    if len(candidates) > 1 and (is_telegraf or is_change):
        candidates = [path for path in candidates if path[0] in ("fields", "after")] or candidates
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


def _find_time(paths: Sequence[Path], values: Sequence[Path | None]) -> Path | None:
    """The best-named field at the top, or else beside the channels."""
    parents = {(), *(path[:-1] for path in values if path)}
    ranks = {path: rank for path in paths if path[:-1] in parents and (rank := _cached_rank(str(path[-1]))) is not None}
    return min(ranks, key=lambda path: (len(path), ranks[path], dotted(path)), default=None)
