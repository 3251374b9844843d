"""Follows the streams through the daemon's pipeline, to learn of their incidents and drift, and keeps rows of some."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from lkis_stream.arrays import Bools, Floats, Ints
from lkis_stream.catalogue.entries import Family
from lkis_stream.catalogue.published import Published
from lkis_stream.control import Accept, Orders
from lkis_stream.detection.engine.drift import MIN_RUNS, RUN_SAMPLES
from lkis_stream.formats.records import Decoder, InputSettings
from lkis_stream.formats.status_words import Vocabulary
from lkis_stream.kafka.interface import Batch
from lkis_stream.learning.history import NUMBER, OFFSET, STAMP, TIME, VALUES, History
from lkis_stream.learning.recognition import Recognition
from lkis_stream.pipeline.pipeline import Pipeline, Samples, Step
from lkis_stream.pipeline.routing import Router
from lkis_stream.service.ingest.intake import select
from lkis_stream.service.settings import LearnSettings
from lkis_stream.service.streams.lifecycle import POSITION_BITS
from lkis_stream.times import DAY

SEEDED = -1  # in place of the partition of a stream that only a seed has shown
_SAMPLE, _MOST_KEPT = 32, 512  # streams whose rows are kept: the first of each kind, and with the suspect ones
_SUSPECT_INCIDENTS = 3


@dataclass(eq=False)
class Stream:
    name: str
    kind: Family
    partition: int
    heard: float
    index: int | None = None  # in the pipeline, once it has a model
    history: History | None = None
    incidents: int = 0  # under its present model
    is_suspect: bool = False  # its rows are kept because of those, of drift or of a change


@dataclass
class _Reading:
    decoder: Decoder
    vocabulary: Vocabulary = field(default_factory=Vocabulary)


class Fleet:
    def __init__(
        self,
        settings: LearnSettings,
        reading: InputSettings,
        router: Router,
        published: Published,
        orders: Orders,
        clock: Callable[[], float],
    ) -> None:
        self._settings, self._input, self._published, self.orders = settings, reading, published, orders
        self._clock, self._namer = clock, Decoder(("value",), reading)
        self.pipeline, self.recognition = Pipeline(router), Recognition(reading)
        self.streams: dict[str, Stream] = {}
        self.kept: dict[str, Stream] = {}
        self.kinds: dict[str, Family] = {}
        self.unlisted: set[str] = set()  # streams that the models topic does not name yet
        self.overflow = 0  # records of streams beyond the limit
        self._kept_of_kind: Counter[str] = Counter()
        self._readings: dict[str, _Reading] = {}
        self._obeyed: set[Accept] = set()
        self._samples = 0

    def read(self, batch: Batch) -> None:
        """An order to accept takes effect where it stands among the records."""
        newest = np.maximum.accumulate(batch.timestamps) / 1000
        start = 0
        for order in sorted(set(self.orders.accepts) - self._obeyed, key=lambda order: order.time):
            if (stop := int(np.searchsorted(newest, order.time))) < len(newest):
                self._read(select(batch, slice(start, stop)))
                start = stop
                self._accept(order, batch.partition)
        self._read(select(batch, slice(start, None)))

    def seed(self, name: str, kind: Family, times: Floats, values: Floats, words: list[str]) -> None:
        """`values` are in the kind's order of channels."""
        stream = self.streams.get(name) or self._follow(name, kind, SEEDED)
        if stream.history and stream.kind == kind:
            reading, count = self._reading(kind), len(times)
            values = reading.vocabulary.adopt(values, reading.decoder.status_columns, words)
            nowhere = np.full(count, -1), np.full(count, np.nan)
            stream.history.add(np.column_stack([self._numbers(count), *nowhere, times, values]))
            stream.history.table()

    def words(self, kind: Family) -> list[str]:
        return self._reading(kind).vocabulary.words

    def samples(self, kind: Family, indices: Ints, table: Floats, series: Ints | None = None) -> Samples:
        times = table[:, TIME] if kind.timed else np.full(len(table), np.nan)
        arrays = indices, times, table[:, VALUES:], table[:, NUMBER].astype(np.int64) << POSITION_BITS
        return Samples(*arrays, kind.channels, series, frozenset(kind.statuses), self.words(kind))

    def muted(self, name: str, table: Floats) -> Bools:
        return self.orders.muted({0: name}, np.zeros(len(table), np.int64), table[:, TIME], table[:, STAMP])

    def is_drifting(self, stream: Stream) -> bool:
        return stream.index is not None and bool(self.pipeline.drifting(stream.index))

    def reroute(self) -> None:
        """Call it when the models have changed."""
        families = self._published.catalogue.families
        self.kinds |= {name: kind for name, kind in families.items() if kind.stream is None}
        for stream in self.streams.values():
            self._route(stream)
        self.pipeline.router.release_unused()

    def forget(self, stream: Stream) -> None:
        self.drop_rows(stream)
        if stream.index is not None:
            self.pipeline.remove(stream.index)
        del self.streams[stream.name]
        self.unlisted.discard(stream.name)

    def drop_rows(self, stream: Stream) -> None:
        if self.kept.pop(stream.name, None):
            self._kept_of_kind[stream.kind.name] -= not stream.is_suspect
            stream.history, stream.is_suspect, stream.incidents = None, False, 0
            self._share_memory()

    def renew_sample(self) -> None:
        """Hosts come and go. A kept stream gives way once its kind has been sending for a day without it."""
        newest: dict[Family, float] = {}
        for stream in self.streams.values():
            newest[stream.kind] = max(newest.get(stream.kind, 0.0), stream.heard)
        for stream in sorted(self.streams.values(), key=lambda each: each.heard >= newest[each.kind] - DAY):
            if stream.partition == SEEDED:
                continue
            if stream.heard >= newest[stream.kind] - DAY:
                self._keep_if_wanted(stream)
            elif not self._has_own_family(stream):
                self.drop_rows(stream)

    def _read(self, batch: Batch) -> None:
        by_stream, now = defaultdict(list), self._clock()
        for record, name in enumerate(map(self._namer.stream_of, batch.keys, batch.values)):
            by_stream[name].append(record)
        by_stream.pop(None, None)
        by_kind, newcomers = defaultdict[Family, list[int]](list), []
        for name, records in by_stream.items():
            assert name is not None
            if stream := self._known(name, batch.partition):
                stream.heard, stream.partition = now, batch.partition
                if stream.history or stream.index is not None:
                    by_kind[stream.kind] += records
            elif name in self.recognition.newcomers or self._has_room():
                self.recognition.add(name, batch, records, now)
                newcomers.append(name)
            else:
                self.overflow += len(records)
        for kind, records in by_kind.items():
            self._take(kind, select(batch, sorted(records)))
        for name, kind, first_records in self.recognition.settle(newcomers, self.kinds):
            self._follow(name, kind, batch.partition)
            self._take(kind, first_records)

    def _known(self, name: str, partition: int) -> Stream | None:
        if (stream := self.streams.get(name)) and stream.partition != SEEDED:
            return stream
        catalogue = self._published.catalogue
        family = catalogue.families.get(catalogue.members.get(name, ""))
        kind = family and self.kinds.get(family.kind or family.name)
        if not kind or not self._has_room():
            return None
        if name in self.recognition.newcomers:  # another learner was quicker
            first_records, stream = self.recognition.forget(name), self._follow(name, kind, partition)
            self._take(kind, first_records)
            return stream
        return self._follow(name, kind, partition)

    def _has_room(self) -> bool:
        return len(self.streams) + len(self.recognition.newcomers) < self._settings.max_streams

    def _follow(self, name: str, kind: Family, partition: int) -> Stream:
        if (seeded := self.streams.get(name)) and seeded.kind != kind:
            self.forget(seeded)
        stream = self.streams.setdefault(name, Stream(name, kind, partition, self._clock()))
        stream.partition = partition
        self.kinds.setdefault(kind.name, kind)
        if name not in self._published.catalogue.members and partition != SEEDED:
            self.unlisted.add(name)
        self._keep_if_wanted(stream)
        self._route(stream)
        return stream

    def _has_own_family(self, stream: Stream) -> bool:
        return self._published.catalogue.members.get(stream.name, stream.kind.name) != stream.kind.name

    def _keep_if_wanted(self, stream: Stream) -> None:
        sampled = self._kept_of_kind[stream.kind.name]
        if not sampled or (len(self.kept) < _MOST_KEPT and (sampled < _SAMPLE or self._has_own_family(stream))):
            self._keep(stream)

    def _keep(self, stream: Stream, is_suspect: bool = False) -> None:
        if not stream.history:
            stream.history, stream.is_suspect = History(stream.kind, self._settings.max_rows), is_suspect
            self.kept[stream.name] = stream
            self._kept_of_kind[stream.kind.name] += not is_suspect
            self._share_memory()
            if stream.index is not None:
                loaded, slot = self.pipeline.place(stream.index)
                stream.history.open_since = self._samples if loaded.engine.incident_open(slot) else math.inf

    def _share_memory(self) -> None:
        histories = [stream.history for stream in self.kept.values() if stream.history]
        rows = (self._settings.memory << 20) // max(sum(history.row_bytes for history in histories), 1)
        for history in histories:
            history.most_rows = max(min(rows, self._settings.max_rows), 2 * self._settings.min_rows)

    def _route(self, stream: Stream) -> None:
        loaded = self._published.route(stream.name, stream.kind.name)
        if loaded is None or stream.partition == SEEDED:
            return
        if stream.index is None:
            stream.index = self.pipeline.add(stream.name, loaded)
            if stream.history:  # as the daemon does, from where the model's history ends
                table, mark = stream.history.table(), self._published.serving[loaded.family].fitted.get(stream.name)
                table = table[(table[:, OFFSET] >= 0) & ~(table[:, TIME] <= ((mark and mark.time) or -math.inf))]
                self._score(stream.kind, np.full(len(table), stream.index), table)
        elif loaded is not self.pipeline.model_of(stream.index) and not self.pipeline.must_wait_for(
            stream.index, loaded
        ):
            self.pipeline.move(stream.index, loaded)
            stream.incidents = 0

    def _reading(self, kind: Family) -> _Reading:
        if kind.name not in self._readings:
            self._readings[kind.name] = _Reading(Decoder(kind.channels, self._input, kind.statuses))
        return self._readings[kind.name]

    def _numbers(self, count: int) -> Ints:
        self._samples += count
        return np.arange(self._samples - count, self._samples)

    def _take(self, kind: Family, batch: Batch) -> None:
        reading = self._reading(kind)
        for portion in reading.decoder.portions(batch.values):
            part = select(batch, portion)
            decoded = reading.decoder.decode(part.keys, part.values, part.timestamps)
            values = reading.vocabulary.adopt(decoded.values, reading.decoder.status_columns, decoded.words)
            offsets, stamps = (np.asarray(column)[decoded.records] for column in (part.offsets, part.timestamps))
            times = np.where(np.isnan(decoded.times) & (not kind.timed), stamps / 1000, decoded.times)
            table = np.column_stack([self._numbers(len(times)), offsets, stamps / 1000, times, values])
            indices = np.full(len(table), -1)
            for stream, rows in self._by_stream(kind, part.partition, decoded.streams):
                indices[rows] = -1 if stream.index is None else stream.index
                if stream.history:
                    stream.history.add(table[rows], in_parts=decoded.series[rows[0]] > 0)
            scored = indices >= 0
            self._score(kind, indices[scored], table[scored], decoded.series[scored])

    def _by_stream(self, kind: Family, partition: int, names: list[str]) -> Iterator[tuple[Stream, list[int]]]:
        """Streams that share a record are of one kind."""
        rows, now = defaultdict(list), self._clock()
        for row, name in enumerate(names):
            rows[name].append(row)
        for name, own in rows.items():
            stream = self._known(name, partition)
            if stream is None and name not in self.recognition.newcomers and self._has_room():
                stream = self._follow(name, kind, partition)
            if stream and stream.kind == kind:
                stream.heard = now
                yield stream, own

    def _score(self, kind: Family, indices: Ints, table: Floats, series: Ints | None = None) -> None:
        def muted(streams: Ints, times: Floats, origins: Ints) -> Bools:
            stamps = table[np.searchsorted(table[:, NUMBER], origins >> POSITION_BITS), STAMP]
            return self.orders.muted(self.pipeline.names, streams, times, stamps)

        changed = set()
        for step in self.pipeline.score(self.samples(kind, indices, table, series), muted=muted):
            self._note(step)
            changed |= {int(step.samples.streams[change.row]) for change in step.scored.transitions}
        for index in sorted(changed):  # a model may have been waiting for the incident to end
            self._route(self.streams[self.pipeline.names[index]])

    def _note(self, step: Step) -> None:
        for change in step.scored.transitions:
            stream = self.streams[self.pipeline.names[step.samples.streams[change.row]]]
            stream.incidents += change.status == "firing"
            if stream.incidents >= _SUSPECT_INCIDENTS or change.resolution == "new_normal":
                self._suspect(stream)
            if stream.history:
                opened, now = change.opened_position >> POSITION_BITS, step.origins[change.row] >> POSITION_BITS
                stream.history.note(opened, now, change.resolution, change.peak_score)
        for index in step.drift_changes:
            if self.is_drifting(stream := self.streams[self.pipeline.names[index]]):
                self._suspect(stream)
                if (history := stream.history) and history.changed_at is None and math.isinf(history.open_since):
                    numbers = history.table()[-MIN_RUNS * RUN_SAMPLES // 2 :, NUMBER]
                    history.changed_at = numbers[0] if len(numbers) else self._samples

    def _suspect(self, stream: Stream) -> None:
        if not stream.history and stream.index is not None and len(self.kept) < _MOST_KEPT:
            self._keep(stream, is_suspect=True)

    def _accept(self, order: Accept, partition: int) -> None:
        stream = self.streams.get(order.stream)
        if stream is None or stream.partition != partition:
            return
        self._obeyed = {order, *(self._obeyed & set(self.orders.accepts))}
        if stream.index is not None:
            self._suspect(stream)
            ended = self.pipeline.accept(stream.index)
            if stream.history:
                since = ended.opened_position >> POSITION_BITS if ended else self._samples
                stream.history.note(since, self._samples, "new_normal")
            self._route(stream)
