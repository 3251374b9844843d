"""Turns records into samples of known streams, and dead-letters the rest."""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import repeat

import numpy as np

from lkis_stream.arrays import Ints
from lkis_stream.formats.codecs.refusal import SKIP_REASONS
from lkis_stream.formats.records import REASONS, Decoded, Decoder
from lkis_stream.kafka.interface import Batch
from lkis_stream.kafka.schema_headers import with_schema_ids
from lkis_stream.pipeline.pipeline import Samples
from lkis_stream.pipeline.routing import LoadedModel
from lkis_stream.service.config import ServeConfig
from lkis_stream.service.durability.outbox import Outbox
from lkis_stream.service.ingest.input_warnings import InputWarnings
from lkis_stream.service.monitoring.logs import RateLimitedLog
from lkis_stream.service.monitoring.metrics import Metrics
from lkis_stream.service.streams import progress
from lkis_stream.service.streams.lifecycle import Lifecycle, sample_positions
from lkis_stream.service.streams.models import ModelLibrary
from lkis_stream.service.streams.table import Streams

Channels = tuple[str, ...]

_UNKNOWN = -1  # in place of a stream's index
_LEARNING = "learning"  # in place of a reason to dead-letter: the record is the learner's


def select(batch: Batch, records: slice | Sequence[int]) -> Batch:
    columns: tuple[Sequence, ...] = (batch.offsets, batch.keys, batch.values, batch.timestamps)
    offsets, keys, values, timestamps = (
        column[records] if isinstance(records, slice) else [column[record] for record in records] for column in columns
    )
    return Batch(batch.partition, offsets, keys, values, timestamps, batch.headers_at)


class Intake:
    def __init__(
        self,
        config: ServeConfig,
        models: ModelLibrary,
        streams: Streams,
        lifecycle: Lifecycle,
        outbox: Outbox,
        warnings: InputWarnings,
        metrics: Metrics,
        log: RateLimitedLog,
    ) -> None:
        self._settings, self._limit = config.input, config.streams.limit
        self._models, self._streams, self._lifecycle, self._outbox = models, streams, lifecycle, outbox
        self._warnings, self._metrics, self._log = warnings, metrics, log
        self._decoders: dict[Channels, Decoder] = {}
        self._recognised: dict[str, LoadedModel | None] = {}  # new streams of the batch at hand
        self._revision = (0, 0)  # of the models that they were made for
        for reason in (*REASONS, *SKIP_REASONS, "no_model", "stream_limit", "tombstone", "other_series", _LEARNING):
            metrics.rejects.labels(reason)  # a series born at 1 would show no increase

    def take(self, batch: Batch, live: bool, now: float) -> Iterator[tuple[Samples, Ints]]:
        """Samples whose models have the same channels, with the offsets of their records, which ascend.

        In a catch-up (not `live`) the records have been judged before: nothing is admitted or dead-lettered.
        """
        self._recognised.clear()
        for decoder, part in self._portions(with_schema_ids(batch) if self._settings.schema_registry else batch):
            channels, decoded = decoder.channels, decoder.decode(part.keys, part.values, part.timestamps)
            indices = self._look_up(part.partition, decoded.streams)
            refused: dict[int, tuple[str, str]] = {}
            if live and (indices == _UNKNOWN).any():
                self._admit(part, decoded, indices, refused, now)
            if len(self._models.channel_sets) > 1:
                self._refuse_misfits(channels, decoded, indices, refused)
            if live:
                self._warnings.keyed(part.keys, decoded)
                self._skip(part, decoded, channels, refused)
                self._reject(batch, part, decoded, refused)
            offsets = np.asarray(part.offsets, np.int64)[decoded.records]
            fresh = indices != _UNKNOWN
            fresh[fresh] = offsets[fresh] >= progress.next_offset(self._streams, indices[fresh])
            if fresh.any():
                rows = slice(None) if fresh.all() else fresh
                times, values, offsets = decoded.times[rows], decoded.values[rows], offsets[rows]
                arrays = indices[rows], times, values, sample_positions(offsets)
                yield Samples(*arrays, channels, decoded.series[rows], decoder.statuses, decoded.words), offsets

    def _decoder(self, channels: Channels) -> Decoder:
        if self._revision != (revision := (self._models.revision, len(self._models.in_use))):
            self._revision = revision
            self._decoders = {
                own: decoder
                for own, decoder in self._decoders.items()
                if own in self._models.channel_sets and decoder.statuses == self._models.statuses(own)
            }
        if channels not in self._decoders:
            self._decoders[channels] = Decoder(channels, self._settings, self._models.statuses(channels))
        return self._decoders[channels]

    def _portions(self, batch: Batch) -> Iterator[tuple[Decoder, Batch]]:
        for channels, part in self._by_channels(batch):
            decoder = self._decoder(channels)
            for records in decoder.portions(part.values):
                yield decoder, select(part, records)

    def _by_channels(self, batch: Batch) -> list[tuple[Channels, Batch]]:
        """A record can only be decoded once its stream, and so its model, is known."""
        usual = self._models.any().model.channels
        if len(self._models.channel_sets) == 1:
            return [(usual, batch)]
        names = list(map(self._decoder(usual).stream_of, batch.keys, batch.values))
        firsts = dict(zip(names[::-1], range(len(names))[::-1], strict=True))
        loaded = {name: self._model_of(batch, record, name) for name, record in firsts.items() if name is not None}
        groups = defaultdict(list)
        for record, name in enumerate(names):
            own = None if name is None else loaded[name]
            groups[own.model.channels if own else usual].append(record)
        return [(channels, select(batch, records)) for channels, records in groups.items()]

    def _model_of(self, batch: Batch, record: int, name: str) -> LoadedModel | None:
        if (index := self._streams.by_partition[batch.partition].get(name)) is not None:
            return self._streams.pipeline.model_of(index)
        if name not in self._recognised:
            loaded, published = self._models.route(name), self._models.published
            if published and not loaded:
                loaded = published.recognise(name, batch.keys[record], batch.values[record])
            self._recognised[name] = loaded
        return self._recognised[name]

    def _no_model(self, stream: str | None) -> tuple[str, str]:
        if self._models.published:
            return _LEARNING, ""
        return "no_model", f"the model folder has no file for stream {stream!r} and no fallback"

    def _was_fitted(self, loaded: LoadedModel, name: str, batch: Batch, record: int) -> bool:
        """A stream starts where the history of its kind's first model ends."""
        mark = self._models.published.start_of(loaded.family, name) if self._models.published else None
        return mark is not None and mark.covers(batch.offsets[record], batch.timestamps[record] / 1000)

    def _look_up(self, partition: int, names: list[str]) -> Ints:
        return np.fromiter(
            map(self._streams.by_partition[partition].get, names, repeat(_UNKNOWN)), np.int64, len(names)
        )

    def _admit(
        self, batch: Batch, decoded: Decoded, indices: Ints, refused: dict[int, tuple[str, str]], now: float
    ) -> None:
        held, over_limit = self._streams.by_partition[batch.partition], 0
        unknown = np.flatnonzero(indices == _UNKNOWN)
        for row, record in zip(unknown.tolist(), decoded.records[unknown].tolist(), strict=True):
            name = decoded.streams[row]
            if name in held:
                indices[row] = held[name]
            elif (loaded := self._model_of(batch, record, name)) is None:
                refused[record] = self._no_model(name)
            elif self._was_fitted(loaded, name, batch, record):
                refused.setdefault(record, (_LEARNING, ""))
            elif len(self._streams) >= self._limit:
                refused[record] = "stream_limit", f"stream {name!r} would exceed streams.limit ({self._limit})"
                over_limit += 1
            else:
                indices[row] = self._lifecycle.admit(batch.partition, name, loaded, int(batch.offsets[record]), now)
                self._warnings.admitted(batch.partition, name, keyed=bool(batch.keys[record]))
        if over_limit:
            message = "streams.limit (%d) is reached: %d samples of new streams were dead-lettered"
            self._log.outcome("stream_limit", message, self._limit, over_limit, count=over_limit)

    def _refuse_misfits(
        self, channels: Channels, decoded: Decoded, indices: Ints, refused: dict[int, tuple[str, str]]
    ) -> None:
        """A record with samples of several streams was read with the channels of the first."""
        known = np.flatnonzero(indices != _UNKNOWN)
        numbers = self._streams.pipeline.model_numbers(indices[known])
        others = [n for n in np.unique(numbers).tolist() if self._models.in_use[n].model.channels != channels]
        for row in known[np.isin(numbers, others)].tolist():
            indices[row] = _UNKNOWN
            detail = f"stream {decoded.streams[row]!r} shares a record with a stream whose model has other channels"
            refused[int(decoded.records[row])] = "no_model", detail

    def _skip(self, batch: Batch, decoded: Decoded, channels: Channels, refused: dict[int, tuple[str, str]]) -> None:
        """A stream without a model was read with a stranger's channels, so its records are dead-lettered as such."""
        skipped = decoded.skipped
        streams = {each.stream: each.record for each in skipped if each.reason == "other_channels"}
        if homeless := {name for name, record in streams.items() if self._model_of(batch, record, name) is None}:
            refused |= {each.record: self._no_model(each.stream) for each in skipped if each.stream in homeless}
            skipped = [each for each in skipped if each.stream not in homeless]
        for reason, count in Counter(each.reason for each in skipped).items():
            self._metrics.rejects.labels(reason).inc(count)
        if not streams.keys() <= self._streams.by_partition[batch.partition].keys():
            self._warnings.skipped(batch.partition, skipped, channels)

    def _reject(self, whole: Batch, batch: Batch, decoded: Decoded, refused: dict[int, tuple[str, str]]) -> None:
        """`batch` is what was decoded. `whole` has its records as they came."""
        for record, reason, detail in decoded.rejects:
            name = None
            if reason == "no_channels":  # perhaps only because it was read with a stranger's channels
                name = self._decoder(self._models.any().model.channels).stream_of(
                    batch.keys[record], batch.values[record]
                )
            homeless = name is not None and self._model_of(batch, record, name) is None
            refused[record] = self._no_model(name) if homeless else (reason, detail)
        wrong = sorted(record for record, (reason, _) in refused.items() if reason != _LEARNING)
        if len(wrong) < len(refused):
            self._metrics.rejects.labels(_LEARNING).inc(len(refused) - len(wrong))
        for record in wrong:
            self._outbox.reject(whole, bisect_left(whole.offsets, batch.offsets[record]), *refused[record])
        if decoded.tombstones:
            self._metrics.rejects.labels("tombstone").inc(decoded.tombstones)
