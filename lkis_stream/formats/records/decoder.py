"""Decodes a batch of Kafka records into arrays."""

import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from lkis_stream.formats.codecs import graphite, parse_payload
from lkis_stream.formats.codecs.envelope import unwrap
from lkis_stream.formats.codecs.refusal import Refusal
from lkis_stream.formats.input_settings import InputSettings
from lkis_stream.formats.records.decoded import Decoded, RawBatch, Reject, Skipped, merged, spread
from lkis_stream.formats.records.keys import key_name
from lkis_stream.formats.records.layouts import Layout
from lkis_stream.formats.records.samples import Origin, Sample, SampleReader, Skip
from lkis_stream.formats.records.splitters import splitter_like
from lkis_stream.formats.status_words import Vocabulary

_MAX_LAYOUTS = 4
_RECORDS_PER_LESSON = 200  # learning a layout costs about as much as reading 20 records the general way
# A value of 16 bytes or more may become a sample with room for every channel: 64 MiB of numbers at a time.
_BYTES_TIMES_CHANNELS = 1 << 27
_MAY_OUTRANK_ITS_KEY = re.compile(rb'"(?:op|resourceMetrics|dsnames)"')  # Debezium, OTLP and collectd
_IS_BINARY_OR_GRAPHITE = re.compile(rb"[\x00-\x1f]|\s*+" + graphite.LINE.encode())


class Decoder:
    """What a record gives depends on that record alone: not on the clock, the batch or the records before it."""

    def __init__(
        self, channels: Sequence[str], settings: InputSettings | None = None, statuses: Collection[str] = ()
    ) -> None:
        """`statuses` are the channels that hold words."""
        self.channels, self.statuses = tuple(channels), frozenset(statuses)
        self._settings = settings or InputSettings()
        self._reader = SampleReader(channels, self._settings, statuses)
        self.status_columns = sorted(self._reader.status_columns)
        self._layouts: list[Layout] = []
        self._lesson_credit = _MAX_LAYOUTS * _RECORDS_PER_LESSON

    def portions(self, values: Sequence[bytes | None]) -> Iterator[slice]:
        """Cuts a batch such that what `decode` makes of each part is of bounded size."""
        most = _BYTES_TIMES_CHANNELS // len(self.channels)
        if sum(map(len, filter(None, values))) <= most:
            yield slice(None)
            return
        start = size = 0
        for index, value in enumerate(values):
            if (size := size + len(value or b"")) > most or index == len(values) - 1:
                yield slice(start, index + 1)
                start, size = index + 1, 0

    def decode(
        self, keys: Sequence[bytes | None], values: Sequence[bytes | None], timestamps: Sequence[int]
    ) -> Decoded:
        """`timestamps` are the records' own, in milliseconds and negative where absent. No content makes this raise.

        A registry that cannot be reached does: SchemaUnavailable.
        """
        stamps = np.asarray(timestamps, np.float64) / 1000
        stamps[stamps < 0] = np.nan
        names = {key: self._key_name_or_none(key) for key in set(keys)}
        batch = RawBatch(values, [names[key] for key in keys], stamps)
        largest = self._settings.limits.record_bytes
        pending = [index for index, value in enumerate(values) if value is not None and len(value) <= largest]
        oversized = []
        if len(pending) < len(values):
            oversized = [index for index, value in enumerate(values) if value is not None and len(value) > largest]
        tombstones = len(values) - len(pending) - len(oversized)

        parts: list[Decoded] = []
        self._reader.vocabulary = Vocabulary()
        for layout in self._layouts:
            pending = layout.read(batch, pending, parts)
        stack = [*oversized, *reversed(pending)]
        records: list[int] = []
        samples: list[Sample] = []
        rejects: list[Reject] = []
        skipped: list[Skipped] = []
        while stack:
            index, found = stack.pop(), []
            try:
                document = parse_payload(batch.values[index], self._settings)
                if document is not None and unwrap(document) is None:
                    tombstones += 1  # as Kafka Connect's converter writes one
                    continue
                found = self._reader.read(document, self._origin(keys[index], float(stamps[index])))
            except Refusal as refusal:
                rejects.append(Reject(index, refusal.reason, refusal.detail))
                continue
            except Skip as skip:
                skipped.append(Skipped(index, *skip.args))
            records += [index] * len(found)
            samples += _told_apart(found)
            if len(found) <= 1 and (learned := self._learn(batch.values[index], document)):
                stack = [*oversized, *reversed(learned.read(batch, stack[len(oversized) :][::-1], parts))]
        if samples or skipped or not parts:
            parts.append(self._as_arrays(records, samples, skipped))
        words = tuple(self._reader.vocabulary.words)
        return replace(merged(parts), rejects=sorted(rejects), tombstones=tombstones, words=words)

    def stream_of(self, key: bytes | None, value: bytes | None) -> str | None:
        """The stream of a record's first sample, whatever the channels. None if there is none: `decode` says why."""
        try:
            origin = self._origin(key, math.nan)
            if value is None:
                return None
            may_name_it = _IS_BINARY_OR_GRAPHITE.match(value) or _MAY_OUTRANK_ITS_KEY.search(value)
            if origin.stream and not (self._settings.stream or may_name_it):
                return origin.stream
            for item, plan, inherited in self._reader.items(parse_payload(value, self._settings), origin):
                return self._reader.stream(item, plan, inherited.stream)
        except Refusal:
            pass
        return None

    def _origin(self, key: bytes | None, stamp: float) -> Origin:
        try:
            return Origin(key_name(key, self._settings) if key else "", stamp)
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

    def _learn(self, raw: bytes, document: Any) -> Layout | None:
        """Rationed, so that a topic whose records all differ is not slowed by lessons that never pay."""
        self._lesson_credit += 1
        if self._lesson_credit < _RECORDS_PER_LESSON:
            return None
        self._lesson_credit -= _RECORDS_PER_LESSON
        is_new = not any(each.fits(raw) for each in self._layouts)
        if not (is_new and (splitter := splitter_like(raw, document, self._reader))):
            return None
        self._layouts = [*self._layouts[1 - _MAX_LAYOUTS :], Layout(splitter, self._reader)]
        return self._layouts[-1]

    def _as_arrays(self, records: list[int], samples: list[Sample], skipped: list[Skipped]) -> Decoded:
        cells = np.fromiter(chain.from_iterable(sample.values for sample in samples), np.float64)
        return Decoded(
            np.array(records, np.int64),
            [sample.stream for sample in samples],
            np.array([sample.time for sample in samples], np.float64),
            spread([sample.columns for sample in samples], cells, len(self.channels)),
            np.array([sample.series for sample in samples], np.int64),
            skipped=skipped,
        )


def _told_apart(samples: list[Sample]) -> list[Sample]:
    """Equal samples in one record are a steady signal, not a resend. The least step in time tells the clock so."""
    if (
        len(samples) > 1
        and samples[0].series <= 0
        and samples[0] == samples[1] == samples[-1]._replace(values=samples[0].values)
    ):
        return [samples[0], *(sample._replace(time=math.nextafter(sample.time, math.inf)) for sample in samples[1:])]
    return samples
