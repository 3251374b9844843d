"""Decodes a batch of Kafka records into arrays."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from lkis_stream.arrays import Floats, Ints
from lkis_stream.formats.codecs import parse_payload
from lkis_stream.formats.codecs.envelope import unwrap
from lkis_stream.formats.codecs.refusal import Reason, Refusal
from lkis_stream.formats.input_settings import InputSettings
from lkis_stream.formats.records.keys import key_name
from lkis_stream.formats.records.layouts import MISFIT, Layout, learn_layout
from lkis_stream.formats.records.samples import Origin, Sample, SampleReader

_MAX_LAYOUTS = 4
_RECORDS_PER_LESSON = 200  # learning a layout costs about as much as reading 20 records the general way


class Reject(NamedTuple):
    record: int  # index into the batch
    reason: Reason
    detail: str


@dataclass(frozen=True)
class Decoded:
    """One row for each sample, in the order of the records. A record gives samples, a reject or a tombstone."""

    records: Ints  # (n,) index into the batch; repeats where a record holds several samples
    streams: list[str]
    times: Floats  # (n,) seconds; NaN if neither the payload nor the record has a time
    values: Floats  # (n, r) NaN where missing
    rejects: list[Reject] = field(default_factory=list)
    tombstones: int = 0


@dataclass(frozen=True)
class _Batch:
    keys: Sequence[bytes | None]
    values: Sequence[Any]
    key_names: list[str | None]  # empty for a record without a key, None for a key that is refused
    stamps: Floats


class Decoder:
    """What a record gives depends on that record alone: not on the clock, the batch or the records before it."""

    def __init__(self, channels: Sequence[str], settings: InputSettings | None = None) -> None:
        self.channels = tuple(channels)
        self._settings = settings or InputSettings()
        self._reader = SampleReader(channels, self._settings)
        self._layouts: list[Layout] = []
        self._lesson_credit = _MAX_LAYOUTS * _RECORDS_PER_LESSON

    def decode(
        self, keys: Sequence[bytes | None], values: Sequence[bytes | None], timestamps: Sequence[int]
    ) -> Decoded:
        """`timestamps` are the records' own, in milliseconds and negative where absent. No content makes this raise."""
        stamps = np.asarray(timestamps, np.float64) / 1000
        stamps[stamps < 0] = np.nan
        names = {key: self._key_name_or_none(key) for key in set(keys)}
        batch = _Batch(keys, values, [names[key] for key in keys], stamps)
        largest = self._settings.limits.record_bytes
        pending = [index for index, value in enumerate(values) if value is not None and len(value) <= largest]
        oversized = []
        if len(pending) < len(values):
            oversized = [index for index, value in enumerate(values) if value is not None and len(value) > largest]
        tombstones = len(values) - len(pending) - len(oversized)

        parts: list[Decoded] = []
        for layout in self._layouts:
            pending = self._read_typed(layout, batch, pending, parts)
        stack = [*oversized, *reversed(pending)]
        records: list[int] = []
        samples: list[Sample] = []
        rejects: list[Reject] = []
        while stack:
            index = stack.pop()
            try:
                document = parse_payload(batch.values[index], self._settings)
                if document is not None and unwrap(document) is None:
                    tombstones += 1  # as Kafka Connect's converter writes one
                    continue
                found = self._reader.read(document, self._origin(keys[index], float(stamps[index])))
            except Refusal as refusal:
                rejects.append(Reject(index, refusal.reason, refusal.detail))
                continue
            records += [index] * len(found)
            samples += _told_apart(found)
            if len(found) == 1 and (learned := self._learn(batch.values[index], document)):
                stack = [*oversized, *reversed(self._read_typed(learned, batch, stack[len(oversized) :][::-1], parts))]
        if samples or not parts:
            parts.append(self._as_arrays(records, samples))
        return _merged(parts, sorted(rejects), tombstones)

    def stream_of(self, key: bytes | None, value: bytes | None) -> str | None:
        """The stream of a record's first sample, whatever the channels. None if `decode` would give no sample."""
        try:
            origin = self._origin(key, math.nan)
            if value is None or (origin.stream and not self._settings.stream):
                return None if value is None else origin.stream
            for item, plan, inherited in self._reader.items(parse_payload(value, self._settings), origin):
                return self._reader.stream(item, plan, inherited.stream)
        except Refusal:
            pass
        return None

    def _origin(self, key: bytes | None, stamp: float) -> Origin:
        try:
            return Origin(key_name(key, self._settings.limits) if key else "", stamp)
        except Refusal:
            if self._settings.stream:
                return Origin("", stamp)  # the payload names the stream, so the key does not matter
            raise

    def _key_name_or_none(self, key: bytes | None) -> str | None:
        if key and len(key) <= self._settings.limits.key_length and key.isascii():
            name = key.decode()
            if name.isprintable() and name[0] not in '{"':
                return name
        try:
            return self._origin(key, math.nan).stream
        except Refusal:
            return None

    def _read_typed(self, layout: Layout, batch: _Batch, pending: list[int], parts: list[Decoded]) -> list[int]:
        """Add to `parts` what fits the layout, and return the other records."""
        structs, misfits, decode, values = [], [], layout.decode, batch.values
        for index in pending:
            try:
                structs.append(decode(values[index]))
            except MISFIT:
                misfits.append(index)
        if not structs:
            return pending
        records = np.array(pending, np.int64)
        if misfits:
            records = np.setdiff1d(records, misfits, assume_unique=True)
        names = batch.key_names if len(records) == len(values) else [batch.key_names[i] for i in records.tolist()]
        streams: list[Any] = layout.streams(structs, names)
        times, numbers = layout.times(structs, batch.stamps[records]), layout.values(structs)
        sound = ~np.isinf(times)
        if None in streams or not sound.all():
            sound &= [stream is not None for stream in streams]
            misfits = sorted(misfits + records[~sound].tolist())
            records, times, numbers = records[sound], times[sound], numbers[sound]
            streams = list(compress(streams, sound))
        parts.append(Decoded(records, streams, times, numbers))
        return misfits

    def _learn(self, raw: bytes, document: Any) -> Layout | None:
        """Rationed, so that a topic whose records all differ is not slowed by lessons that never pay."""
        self._lesson_credit += 1
        if self._lesson_credit < _RECORDS_PER_LESSON:
            return None
        self._lesson_credit -= _RECORDS_PER_LESSON
        layout = learn_layout(raw, document, self._reader)
        if layout:
            self._layouts = [*self._layouts[1 - _MAX_LAYOUTS :], layout]
        return layout

    def _as_arrays(self, records: list[int], samples: list[Sample]) -> Decoded:
        return Decoded(
            np.array(records, np.int64),
            [sample.stream for sample in samples],
            np.array([sample.time for sample in samples], np.float64),
            np.array([sample.values for sample in samples], np.float64).reshape(len(samples), len(self.channels)),
        )


def _told_apart(samples: list[Sample]) -> list[Sample]:
    """Equal samples in one record are a steady signal, not a resend. The least step in time tells the clock so."""
    if len(samples) > 1 and samples[0] == samples[1] == samples[-1]._replace(values=samples[0].values):
        return [samples[0], *(sample._replace(time=math.nextafter(sample.time, math.inf)) for sample in samples[1:])]
    return samples


def _merged(parts: list[Decoded], rejects: list[Reject], tombstones: int) -> Decoded:
    if len(parts) == 1:
        return Decoded(parts[0].records, parts[0].streams, parts[0].times, parts[0].values, rejects, tombstones)
    records = np.concatenate([part.records for part in parts])
    order = np.argsort(records, kind="stable")
    streams = [stream for part in parts for stream in part.streams]
    return Decoded(
        records[order],
        [streams[row] for row in order.tolist()],
        np.concatenate([part.times for part in parts])[order],
        np.concatenate([part.values for part in parts])[order],
        rejects,
        tombstones,
    )
