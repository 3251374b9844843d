"""Finds out which channels a topic's records hold, for when there is no model to say."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import repeat
from typing import Any

from lkis_stream.errors import DataError
from lkis_stream.formats.codecs import parse_payload
from lkis_stream.formats.codecs.envelope import looks_like_decimal
from lkis_stream.formats.codecs.refusal import Refusal
from lkis_stream.formats.input_settings import InputSettings
from lkis_stream.formats.paths import Fields, Path, column_name, dotted
from lkis_stream.formats.records import changes
from lkis_stream.formats.records.fields import Plan
from lkis_stream.formats.records.keys import key_name
from lkis_stream.formats.records.long_form import LongForm
from lkis_stream.formats.records.samples import DECIMAL_ADVICE, UNNAMED_STREAM, Origin, SampleReader
from lkis_stream.formats.series import MAX_SERIES, NO_SPAN, Selectors, Series, Span, name_channels
from lkis_stream.formats.status_words import is_word, make_a_status
from lkis_stream.names import default_names, listing, loose, quote
from lkis_stream.numerals import to_number
from lkis_stream.preparation.rules import MAX_WORDS
from lkis_stream.times import time_name_rank

_COUNTER_ENDINGS = ("_total", "_count", "_sum", "_bucket")  # of Prometheus's metrics


class Survey:
    def __init__(self, settings: InputSettings) -> None:
        self.has_times = False
        self.refusal: Refusal | None = None  # of the first record that could not be read
        self._settings = settings
        self._reader = SampleReader(list(settings.channels), settings)
        self._names = {loose(name): name for name in settings.channels}
        self._beside_values: dict[str, str] = {}  # the numbers in records that have a name and a value
        self._settled: set[tuple[Path, bool]] = set()
        self._spans: dict[tuple[str, Series], Span] = {}
        self._words: dict[str, set[str]] = defaultdict(set)  # by field or metric
        self._numeric: set[str] = set()
        self._declared: set[tuple[Series, bool]] = set()  # whether it is a counter
        self._has_bare_arrays = False
        self._count = 0

    def add(self, values: Iterable[bytes | None], keys: Iterable[bytes | None] | None = None) -> None:
        for value, key in zip(values, repeat(None) if keys is None else keys, strict=False):
            self._count += 1
            try:
                document = None if value is None else parse_payload(value, self._settings)
                named = key_name(key, self._settings) if key else ""
                for item, plan, origin in self._reader.items(document, Origin(named, math.nan)):
                    self.has_times |= not math.isnan(origin.time)
                    if plan and self._reader.is_wanted(item, plan, origin):
                        self._add_fields(item, plan, origin)
                    elif isinstance(item, list):
                        self._has_bare_arrays = True
                    elif not plan and _is_measurement(item):
                        self._names.setdefault(*default_names(1) * 2)
            except Refusal as refusal:
                self.refusal = self.refusal or refusal.with_traceback(None)
            if len(self._spans) > MAX_SERIES:
                raise DataError(f"the records hold over {MAX_SERIES:,} series; choose with --columns or input.where")
            if max(len(self._names), len(self._beside_values), len(self._words)) > self._settings.limits.fields:
                raise DataError(f"the records have over {self._settings.limits.fields:,} fields; choose with --columns")

    @property
    def has_series(self) -> bool:
        """Whether records name their own channels, so that each may hold only some."""
        return bool(self._spans)

    def channels(self) -> list[str]:
        named = self._named()
        if all(name == series.plain for (_, series), name in named.items()):  # so the records are read as flat ones
            found = [*(self._names | {loose(name): name for name in named.values()} | self._beside_values).values()]
        else:
            found = [*self._names.values(), *named.values()]
        channels = list(dict.fromkeys(found))
        if self._has_bare_arrays and not channels:
            raise DataError(
                "the records are bare arrays. Name the channels with --columns: one name if an array is a run of "
                "samples, or one for each of its numbers if it is a single sample"
            )
        if len(channels) > self._settings.limits.fields:
            raise DataError(f"the records have over {self._settings.limits.fields:,} channels; choose with --columns")
        return channels

    def statuses(self, channels: Sequence[str]) -> list[str]:
        """Those of the channels that hold a few words and no numbers."""
        worded = {loose(name) for name in self._words if self._is_status(name)}
        worded |= {loose(series.plain) for _, series in self._spans if loose(series.metric) in worded}
        return [name for name in channels if loose(name.partition("{")[0]) in worded]

    def counters(self, channels: Sequence[str]) -> dict[str, bool]:
        """Whether a channel is a cumulative counter, for those of which the records say so or say the opposite."""
        selectors, said = Selectors(channels), defaultdict(set)
        for series, is_counter in self._declared:
            for column in selectors.columns(series.metric, series.labels):
                said[column].add(is_counter)
        return {channels[column]: True in said[column] for column in sorted(said) if len(said[column]) == 1}

    def warnings(self) -> list[str]:
        decimals = [name for name, words in self._words.items() if any(map(looks_like_decimal, words))]
        lines = [f"{quote(name)} is left out: it holds text {DECIMAL_ADVICE}" for name in decimals[:5]]
        channels = set(self.channels() if self._beside_values else ())
        if beside := [name for name in self._beside_values.values() if name not in channels]:
            lines.append(f"each record's name picks a channel for its value, so these are left out: {listing(beside)}")
        return lines

    def _is_status(self, name: str) -> bool:
        words = self._words.get(name, ())
        return name not in self._numeric and make_a_status(words) and not any(map(looks_like_decimal, words))

    def _named(self) -> dict[tuple[str, Series], str]:
        usable = self._numeric | {name for name in self._words if self._is_status(name)}
        usable |= {name for name, words in self._words.items() if all(_is_measurement(word) for word in words)}
        spans = {key: span for key, span in self._spans.items() if key[1].metric in usable}
        # Beside other measurements, `name` and `state` are more likely a batch's name and a remark.
        named = name_channels(spans, may_be_renamed=bool(self._beside_values))
        return {
            key: name
            for key, name in named.items()
            if not (self._beside_values and name == key[1].plain and self._is_status(key[1].metric))
        }

    def _add_fields(self, fields: Fields, plan: Plan, origin: Origin) -> None:
        self.has_times |= plan.time is not None
        long = plan.long if plan.long and plan.long.source(fields)[0] else None
        if long:
            self._add_series(fields, plan, long, origin)
        if long and (plan.is_telegraf or origin.point):
            return
        of_series = (*long.identity, *long.values, long.quality) if long else ()
        taken = {plan.time, *plan.stream, *plan.channels, *of_series}
        for path, value in fields.items():
            if (path, bool(long)) in self._settled or path in taken or not _may_be_measured(path, fields, plan):
                continue
            name = dotted(path[1:]) if plan.is_change else column_name(path)
            self._note_word(name, value)
            if not _is_measurement(value):
                continue
            if not (isinstance(value, str) and is_word(value)):  # ON may yet be followed by IDLE
                self._settled.add((path, bool(long)))
            if (
                plan.time is None
                and len(path) > 1
                and len(leaf := str(path[-1])) > 1
                and time_name_rank(leaf) is not None
            ):
                self.has_times = True  # the decoder looks beside the channels too
            else:
                (self._beside_values if long else self._names).setdefault(loose(name), name)

    def _add_series(self, fields: Fields, plan: Plan, long: LongForm, origin: Origin) -> None:
        name, labels = long.source(fields)
        stream = self._reader.stream(fields, plan, origin.stream or (UNNAMED_STREAM if self._settings.stream else ""))
        stamp = self._reader.stamp(fields, plan)
        time = self._reader.time(stamp[0] if isinstance(stamp, list) and stamp else stamp, plan.time_unit, origin.time)
        for path in long.values:
            if path in plan.channels or path in plan.stream or path == plan.time:
                continue
            series = long.series(name, labels, path, origin.point)
            if origin.point and origin.point.is_counter is not None:
                self._declared.add((series, origin.point.is_counter))
            elif ("labels", "__name__") in fields and name.endswith(_COUNTER_ENDINGS):
                self._declared.add((series, True))
            if series.metric not in self._numeric:
                self._note_word(series.metric, fields[path])
            if not long.is_telegraf or series.metric in self._numeric or _is_measurement(fields[path]):
                span = self._spans.get((stream, series), NO_SPAN)
                self._spans[stream, series] = span.widened(self._count if math.isnan(time) else time)

    def _note_word(self, name: str, value: Any) -> None:
        if isinstance(value, str) and is_word(value):
            if len(self._words[name]) <= MAX_WORDS:
                self._words[name].add(value[:100])
        elif _is_measurement(value):
            self._numeric.add(name)


def _may_be_measured(path: Path, fields: Fields, plan: Plan) -> bool:
    if plan.is_change:
        return path[0] == "after" and not (
            changes.is_stamp(path) or (plan.may_split_time and changes.may_be_part(path))
        )
    if ("specversion",) in fields and ("source",) in fields:  # a CloudEvent, whose other fields describe the event
        return path[0] == "data"
    return path[0] == "fields" or not plan.is_telegraf


def _is_measurement(value: object) -> bool:
    number = to_number(value[0] if isinstance(value, list) and value else value)
    return number is not None and not math.isnan(number)
