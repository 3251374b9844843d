"""The fast path: a decoder made for records with exactly the fields of one that was read the general way.

A layout takes a record only if it is sure to give the general result, so it never matters which path a record took.
"""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain, compress
from operator import attrgetter, itemgetter
from typing import Any

import msgspec
import numpy as np

from lkis_stream.arrays import Floats, Ints
from lkis_stream.formats.codecs.envelope import is_envelope, unwrap
from lkis_stream.formats.codecs.payload import frame_length
from lkis_stream.formats.codecs.refusal import Refusal
from lkis_stream.formats.codecs.with_schema import decoder_like
from lkis_stream.formats.records.decoded import Decoded, RawBatch
from lkis_stream.formats.records.fields import Plan
from lkis_stream.formats.records.paths import Fields, Path, tag_paths
from lkis_stream.formats.records.samples import INSTANCE, UNNAMED_STREAM, SampleReader
from lkis_stream.formats.series import source_number
from lkis_stream.times import MAX_SECONDS, TimeUnit, epoch_seconds

MISFIT = (msgspec.DecodeError, ValueError, RecursionError, Refusal)
SCALAR = str | float | bool | None
_MAX_SOURCES, _MAX_SOURCE_CHARACTERS = 1 << 17, 500  # that are remembered
_LINE_NAME = r'[^\x00- ,="\\]++'
_LINE_NUMBER = r"(-?\d++\.?+\d*+(?:[eE][+-]?\d++)?+)[iu]?"
_LINE_OTHER = rf'(?:"[^\x00-\x1f"\\]*+"|{_LINE_NAME})'


@dataclass(frozen=True)
class Layout:
    decode: Callable[[bytes], Any]  # raises one of MISFIT
    reader: SampleReader
    plan: Plan | None  # None for a bare number
    places: dict[Path, Any]  # of each field in what `decode` returns
    getter: Callable[..., Callable[[Any], Any]] = attrgetter  # takes places
    has_text_time: bool = False
    _sources: dict[Any, int] = field(default_factory=dict)

    def read(self, batch: RawBatch, pending: list[int]) -> tuple[Decoded | None, list[int]]:
        """What fits the layout, and the other records."""
        structs, records, misfits = decode_all(self.decode, batch, pending)
        if not structs:
            return None, pending
        streams: list[Any] = self.streams(structs, batch.key_names_of(records))
        times, numbers, series = self.times(structs, batch.stamps[records]), self.values(structs), self.series(structs)
        sound = ~np.isinf(times)
        if None in streams or not sound.all():
            sound &= [stream is not None for stream in streams]
            misfits = sorted(misfits + records[~sound].tolist())
            records, times, numbers, series = records[sound], times[sound], numbers[sound], series[sound]
            streams = list(compress(streams, sound))
        return Decoded(records, streams, times, numbers, series), misfits

    def series(self, structs: Sequence[Any]) -> Ints:
        if self.plan is None or (long := self.plan.long) is None:
            return np.zeros(len(structs), np.int64)
        identity_of = self.getter(*(self.places[path] for path in long.identity))
        with suppress(KeyError):
            return np.fromiter(map(self._sources.__getitem__, map(identity_of, structs)), np.int64, len(structs))
        identities = list(map(identity_of, structs))
        if len(self._sources) > _MAX_SOURCES:
            self._sources.clear()
        for identity in set(identities).difference(self._sources):
            parts = identity if len(long.identity) > 1 else [identity]
            self._sources[identity] = -source_number(*long.source(dict(zip(long.identity, parts, strict=True))))
        series = np.fromiter(map(self._sources.__getitem__, identities), np.int64, len(structs))
        if max(map(len, map(str, identities))) > _MAX_SOURCE_CHARACTERS:
            self._sources.clear()
        return series

    def values(self, structs: Sequence[Any]) -> Floats:
        if self.plan is None:
            return np.array(structs, np.float64)[:, None]
        present = [self.places[path] for path in self.plan.channels if path]
        rows = map(self.getter(*present), structs)
        cells = np.fromiter(chain.from_iterable(rows) if len(present) > 1 else rows, float, len(structs) * len(present))
        if len(present) == len(self.plan.channels):
            return cells.reshape(len(structs), -1)
        values = np.full((len(structs), len(self.plan.channels)), np.nan)
        values[:, [path is not None for path in self.plan.channels]] = cells.reshape(len(structs), -1)
        return values

    def times(self, structs: Sequence[Any], fallback: Floats) -> Floats:
        if self.plan is None or self.plan.time is None:
            return fallback
        stamps = map(self.getter(self.places[self.plan.time]), structs)
        return read_times(stamps, self.has_text_time, self.plan.time_unit, fallback, self.reader)

    def streams(self, structs: Sequence[Any], from_keys: list[str | None]) -> list[str | None]:
        """None where the general path must find the name."""
        if self.plan and self.plan.stream:
            named = map(self.getter(*(self.places[path] for path in self.plan.stream)), structs)
            return self._checked(
                map(str, named) if len(self.plan.stream) == 1 else (",".join(map(str, n)) for n in named)
            )
        if "" not in from_keys:
            return from_keys
        keyless: list[str | None] = [None if self.reader.settings.stream else UNNAMED_STREAM] * len(structs)
        if self.plan and self.plan.is_telegraf and not self.reader.settings.stream:
            keyless = self._checked(self._series_names(structs))
        return [other if name == "" else name for name, other in zip(from_keys, keyless, strict=True)]

    def _series_names(self, structs: Sequence[Any]) -> Iterable[str]:
        tags = tag_paths(self.places)
        template = ",".join(["%s", *(f"{str(path[-1]).replace('%', '%%')}=%s" for path in tags)])
        parts = self.getter(self.places["name",], *(self.places[path] for path in tags))
        return (template % parts(struct) for struct in structs)

    def _checked(self, names: Iterable[str]) -> list[str | None]:
        longest = self.reader.settings.limits.key_length
        return [name if 0 < len(name) <= longest else None for name in names]


def decode_all(
    decode: Callable[[bytes], Any], batch: RawBatch, pending: list[int]
) -> tuple[list[Any], Ints, list[int]]:
    """What `decode` makes of the records that fit it, those records, and the others."""
    structs, misfits, values = [], [], batch.values
    for index in pending:
        try:
            structs.append(decode(values[index]))
        except MISFIT:
            misfits.append(index)
    records = np.array(pending, np.int64)
    return structs, np.setdiff1d(records, misfits, assume_unique=True) if misfits else records, misfits


def read_times(
    stamps: Iterable[Any], is_text: bool, unit: TimeUnit | None, fallback: Floats, reader: SampleReader
) -> Floats:
    """Infinite where the general path must say what is wrong."""

    def from_text(stamp: str, otherwise: float) -> float:
        try:
            return reader.time(stamp, unit, otherwise)
        except Refusal:
            return math.inf

    if is_text:
        return np.fromiter(map(from_text, stamps, fallback.tolist()), float, len(fallback))
    times = epoch_seconds(np.fromiter(stamps, float, len(fallback)), unit)
    return np.where(np.abs(times) < MAX_SECONDS, times, np.inf)


def learn_layout(raw: bytes, document: Any, reader: SampleReader) -> Layout | None:
    """The layout of a record that the general path read as one sample, if it can have one."""
    try:
        layout = None
        if isinstance(document, int | float) and not reader.status_columns:
            layout = Layout(msgspec.json.Decoder(float).decode, reader, None, {})
        elif isinstance(document, dict):
            layout = _object_layout(raw, document, reader)
        elif raw[:1].isalpha() and isinstance(document, list) and document:
            layout = _line_layout(document[0], reader)
        if layout:
            layout.decode(raw)
    except MISFIT:  # also a field's name that msgspec cannot match, such as one with a quote
        return None
    return layout


def _plain_plan(sample: Any, reader: SampleReader) -> tuple[Fields, Plan]:
    """Raises ValueError unless each field has one use and one place."""
    if not isinstance(sample, dict) or is_envelope(sample):
        raise ValueError("not an object")
    fields = reader.finder.flatten(sample)
    plan = reader.finder.plan(tuple(fields))
    series = plan.long.identity if plan.long else ()
    uses = [path for path in (*set(plan.channels), plan.time, *{*plan.stream, *series}) if path]
    has_indexes = any(isinstance(step, int) for path in fields for step in path)
    if not plan.has_channels or plan.samples or has_indexes or len(set(uses)) < len(uses):
        raise ValueError("not a plain sample")
    is_series = plan.long and (None in plan.channels or plan.long.quality or INSTANCE in fields)
    if (
        is_series
        or plan.where
        or reader.status_columns
        or (plan.is_telegraf and not (plan.long and plan.long.is_telegraf))
    ):
        raise ValueError("what its fields hold decides how it is read")
    return fields, plan


def _object_layout(raw: bytes, document: dict[str, Any], reader: SampleReader) -> Layout:
    sample = unwrap(document)
    fields, plan = _plain_plan(sample, reader)
    has_text_time = plan.time is not None and isinstance(fields[plan.time], str)
    kinds: dict[Path | None, Any] = dict.fromkeys(plan.channels, float | bool | None)
    kinds |= {plan.time: str if has_text_time else float} | dict.fromkeys(plan.stream, str | int)
    if plan.long:
        kinds |= dict.fromkeys(plan.long.identity, str if plan.is_telegraf else str | int)
    decode, places = typed_decoder(raw, document, kinds, decoder_like(raw, reader.settings))
    return Layout(decode, reader, plan, places, has_text_time=has_text_time)


def typed_decoder(
    raw: bytes, document: dict[str, Any], kinds: dict[Path | None, Any], parse: Callable[[bytes], Any] | None = None
) -> tuple[Callable[[bytes], Any], dict[Path, str]]:
    """A decoder for records with exactly this document's fields, and the attribute at which each ends up.

    They are JSON, unless there is a function to `parse` them.
    """
    sample = unwrap(document)
    places: dict[Path, str] = {}
    struct = _struct(sample, (), "" if sample is document else "payload.", kinds, places)
    if sample is not document:
        struct = msgspec.defstruct(
            "Envelope", [("schema", msgspec.Raw), ("payload", struct)], forbid_unknown_fields=True
        )
    if parse:
        return lambda raw: msgspec.convert(parse(raw), struct), places
    return _unframed(msgspec.json.Decoder(struct).decode, raw), places


def _struct(
    sample: dict[str, Any], parent: Path, prefix: str, kinds: dict[Path | None, Any], places: dict[Path, str]
) -> type:
    members: list[tuple[str, Any]] = []
    for number, (name, value) in enumerate(sample.items()):
        path, attribute = (*parent, name), f"f{number}"
        kind: Any
        if isinstance(value, dict) and path not in kinds:
            kind = _struct(value, path, f"{prefix}{attribute}.", kinds, places)
        else:
            kind = kinds.get(path, list[SCALAR] if isinstance(value, list) else SCALAR)
            places[path] = prefix + attribute
        members.append((attribute, kind))
    names = {attribute: name for (attribute, _), name in zip(members, sample, strict=True)}
    return msgspec.defstruct("Sample", members, rename=names, forbid_unknown_fields=True, gc=False)


def _unframed(decode: Callable[[bytes], Any], example: bytes) -> Callable[[bytes], Any]:
    length, magic = frame_length(example), example[:1]
    return (lambda raw: decode(raw[length:] if raw[:1] == magic else raw)) if length else decode


def _line_layout(metric: dict[str, Any], reader: SampleReader) -> Layout:
    """One regular expression for lines with these tags and fields, in ASCII and without escapes."""
    _, plan = _plain_plan(metric, reader)
    if not (isinstance(metric.get("tags"), dict) and isinstance(metric.get("fields"), dict) and "timestamp" in metric):
        raise ValueError("from another codec")
    tags = [("tags", name) for name in metric["tags"]]
    wanted = set(plan.channels)
    numbers = dict.fromkeys(("fields", name) for name in metric["fields"] if ("fields", name) in wanted)
    is_plain = all(re.fullmatch(_LINE_NAME, name) for name in (*metric["tags"], *metric["fields"]))
    if not is_plain or not set(plan.stream) <= {("name",), *tags} or plan.time not in (None, ("timestamp",)):
        raise ValueError("not a plain line")
    if not set(plan.channels) <= {None, *numbers}:
        raise ValueError("a channel is not a field")
    pattern = re.compile(
        f"(?=[A-Za-z])({_LINE_NAME})"
        + "".join(f",{re.escape(name)}=({_LINE_NAME})" for _, name in tags)
        + " "
        + ",".join(
            f"{re.escape(name)}={_LINE_NUMBER if ('fields', name) in numbers else _LINE_OTHER}"
            for name in metric["fields"]
        )
        + ("" if metric["timestamp"] is None else r" (\d{1,19})")
        + r"\n?"
    )

    def decode(raw: bytes) -> tuple[Any, ...]:
        if line := pattern.fullmatch(raw.decode("ascii")):
            return line.groups()
        raise ValueError("another layout")

    groups: list[Path] = [("name",), *tags, *numbers, ("timestamp",)]
    plan = replace(plan, time=None) if metric["timestamp"] is None else plan
    return Layout(decode, reader, plan, {path: group for group, path in enumerate(groups)}, itemgetter)
