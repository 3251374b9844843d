"""The fast path: a typed msgspec decoder for records with exactly the fields of one that was read the general way.

A layout takes a record only if it is sure to give the general result, so it never matters which path a record took.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np

from lkis_stream.formats.records.fields import Path, Plan
from lkis_stream.formats.records.payloads import frame_length, is_envelope, unwrap
from lkis_stream.formats.records.refusal import Refusal
from lkis_stream.formats.records.samples import SampleReader
from lkis_stream.formats.times import MAX_SECONDS, epoch_seconds
from lkis_stream.koopman.arrays import Floats

MISFIT = (msgspec.DecodeError, ValueError, RecursionError)
_SCALAR = str | float | bool | None


@dataclass(frozen=True)
class Layout:
    decode: Callable[[bytes], Any]  # raises one of MISFIT
    reader: SampleReader
    plan: Plan | None  # None for a bare number
    attributes: dict[Path, str]
    has_text_time: bool = False

    def values(self, structs: Sequence[Any]) -> Floats:
        if self.plan is None:
            return np.array(structs, np.float64)[:, None]
        present = [self.attributes[path] for path in self.plan.channels if path]
        rows = map(attrgetter(*present), structs)
        cells = np.fromiter(chain.from_iterable(rows) if len(present) > 1 else rows, float, len(structs) * len(present))
        if len(present) == len(self.plan.channels):
            return cells.reshape(len(structs), -1)
        values = np.full((len(structs), len(self.plan.channels)), np.nan)
        values[:, [path is not None for path in self.plan.channels]] = cells.reshape(len(structs), -1)
        return values

    def times(self, structs: Sequence[Any], fallback: Floats) -> Floats:
        """Infinite where the general path must say what is wrong."""
        if self.plan is None or self.plan.time is None:
            return fallback
        stamps = map(attrgetter(self.attributes[self.plan.time]), structs)
        if self.has_text_time:
            return np.fromiter(map(self._text_time, stamps, fallback.tolist()), float, len(structs))
        times = epoch_seconds(np.fromiter(stamps, float, len(structs)), self.plan.time_unit)
        return np.where(np.abs(times) < MAX_SECONDS, times, np.inf)

    def _text_time(self, stamp: str, fallback: float) -> float:
        try:
            return self.reader.time(stamp, self.plan.time_unit if self.plan else None, fallback)
        except Refusal:
            return math.inf

    def streams(self, structs: Sequence[Any], from_keys: list[str | None], unnamed: str) -> list[str | None]:
        """None where the general path must find the name."""
        if self.plan and self.plan.stream:
            longest = self.reader.settings.limits.key_length
            names = map(str, map(attrgetter(self.attributes[self.plan.stream]), structs))
            return [name if 0 < len(name) <= longest else None for name in names]
        if "" not in from_keys:
            return from_keys
        keyless = None if self.reader.settings.stream or (self.plan and self.plan.is_telegraf) else unnamed
        return [keyless if name == "" else name for name in from_keys]


def learn_layout(raw: bytes, document: Any, reader: SampleReader) -> Layout | None:
    """The layout of a record that the general path read as one sample, if it can have one."""
    sample = unwrap(document)
    if isinstance(document, int | float) and not frame_length(raw):
        layout = Layout(msgspec.json.Decoder(float).decode, reader, None, {})
    elif isinstance(sample, dict) and not is_envelope(sample):
        fields = reader.finder.flatten(sample)
        plan = reader.finder.plan(tuple(fields))
        if not plan.has_channels or plan.samples or any(isinstance(step, int) for path in fields for step in path):
            return None
        has_text_time = plan.time is not None and isinstance(fields[plan.time], str)
        kinds: dict[Path | None, Any] = dict.fromkeys(plan.channels, float | bool | None)
        kinds |= {plan.time: str if has_text_time else float, plan.stream: str | int}
        if (plan.stream and plan.stream in (plan.time, *plan.channels)) or (plan.time and plan.time in plan.channels):
            return None
        attributes: dict[Path, str] = {}
        try:
            struct = _struct(sample, (), "" if sample is document else "payload.", kinds, attributes)
            if sample is not document:
                parts = [("schema", msgspec.Raw), ("payload", struct)]
                struct = msgspec.defstruct("Envelope", parts, forbid_unknown_fields=True)
        except ValueError:  # a field's name that msgspec cannot match, such as one with a quote
            return None
        layout = Layout(_unframed(msgspec.json.Decoder(struct).decode, raw), reader, plan, attributes, has_text_time)
    else:
        return None
    try:
        layout.decode(raw)
    except MISFIT:
        return None
    return layout


def _struct(
    sample: dict[str, Any],
    parent: Path,
    prefix: str,
    kinds: dict[Path | None, Any],
    attributes: dict[Path, str],
) -> type:
    members: list[tuple[str, Any]] = []
    for number, (name, value) in enumerate(sample.items()):
        path, attribute = (*parent, name), f"f{number}"
        kind: Any
        if isinstance(value, dict):
            kind = _struct(value, path, f"{prefix}{attribute}.", kinds, attributes)
        else:
            kind = kinds.get(path, list[_SCALAR] if isinstance(value, list) else _SCALAR)
            attributes[path] = prefix + attribute
        members.append((attribute, kind))
    names = {attribute: name for (attribute, _), name in zip(members, sample, strict=True)}
    return msgspec.defstruct("Sample", members, rename=names, forbid_unknown_fields=True, gc=False)


def _unframed(decode: Callable[[bytes], Any], example: bytes) -> Callable[[bytes], Any]:
    length, magic = frame_length(example), example[:1]
    return (lambda raw: decode(raw[length:] if raw[:1] == magic else raw)) if length else decode
