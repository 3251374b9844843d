"""Takes the input apart by stream, and hands each record to the parts that follow the streams."""

import math
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from lkis_stream.arrays import Bools, Floats
from lkis_stream.catalogue.published import Published
from lkis_stream.control import Accept, Orders, Revert
from lkis_stream.formats.records import Decoder, InputSettings
from lkis_stream.kafka.interface import Batch
from lkis_stream.learning.channels import ChannelWatch
from lkis_stream.learning.history import NUMBER, STAMP, TIME
from lkis_stream.learning.keeper import Keeper
from lkis_stream.learning.kind import Kind, Read
from lkis_stream.learning.recognition import Recognition
from lkis_stream.learning.roster import SEEDED, Roster, Stream
from lkis_stream.learning.shadow import Shadow
from lkis_stream.pipeline.routing import Router
from lkis_stream.service.ingest.intake import select
from lkis_stream.service.settings import LearnSettings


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
        self._settings, self._published, self._orders = settings, published, orders
        self._clock, self._namer = clock, Decoder(("value",), reading)
        self.roster, self.recognition = Roster(published.catalogue, reading), Recognition(settings, reading)
        self.keeper = Keeper(settings, self.roster)
        self.shadow = Shadow(router, published, orders, self.roster, self.keeper, clock)
        self.watch = ChannelWatch(settings, reading, self.keeper)
        self.overflow: dict[int, float] = {}  # by partition, when a stream beyond the limit last sent
        self._obeyed: set[Accept] = set()
        self._samples = 0

    def read(self, batch: Batch) -> None:
        """An order to accept takes effect where it stands among the records."""
        self.shadow.obey_answers()
        for order in [each for each in self._obeyed if isinstance(self._orders.accept_for(each.stream), Revert)]:
            self._obeyed.remove(order)
            if stream := self.roster.streams.get(order.stream):
                self.shadow.revert(stream)
        newest = np.maximum.accumulate(batch.timestamps) / 1000
        start = 0
        for order in sorted(set(self._orders.accepts) - self._obeyed, key=lambda order: order.time):
            if (stop := int(np.searchsorted(newest, order.time))) < len(newest):
                self._read(select(batch, slice(start, stop)))
                start = stop
                if (stream := self.roster.streams.get(order.stream)) and stream.partition == batch.partition:
                    self._obeyed = {order, *(self._obeyed & set(self._orders.accepts))}
                    self.shadow.accept(stream, self._samples)
        self._read(select(batch, slice(start, None)))

    def seed(self, name: str, kind: Kind, times: Floats, values: Floats) -> None:
        """`values` are in the kind's order of channels."""
        stream = self.roster.streams.get(name) or self._follow(name, kind, SEEDED)
        self.keeper.offer(stream.kind, [stream])
        if stream.history and stream.kind is kind:
            nowhere = np.full(len(times), -1), np.full(len(times), np.nan)
            stream.history.add_seed(self._numbered(np.column_stack([times, *nowhere, times, values])))

    def muted(self, name: str, table: Floats) -> Bools:
        return self._orders.muted({0: name}, np.zeros(len(table), np.int64), table[:, TIME], table[:, STAMP])

    def reroute(self) -> None:
        """Call it when the models topic has changed."""
        families, router = self._published.catalogue.families, self.shadow.pipeline.router
        for family in (each for each in families.values() if each.stream is None):
            self.roster.kind(family)
        for name, loaded in router.routes.items():
            if (known := families.get(name)) and (kind := self.roster.kinds.get(known.kind or name)):
                self.watch.add(kind, loaded.model.channels, loaded.model.statuses, is_needed=True)
        for stream in self.roster.streams.values():
            self.shadow.route(stream)
        router.release_unused()

    def forget(self, stream: Stream) -> None:
        self.keeper.drop(stream)
        self.shadow.remove(stream)
        self.roster.remove(stream)

    def _read(self, batch: Batch) -> None:
        by_stream, now = defaultdict(list), self._clock()
        for record, name in enumerate(map(self._namer.stream_of, batch.keys, batch.values)):
            by_stream[name].append(record)
        by_kind, newcomers = defaultdict[Kind, list[int]](list), []
        for name, records in by_stream.items():
            if name is None:
                self.recognition.note_nameless(select(batch, records[-1:]), now)
            elif stream := self._known(name, batch.partition):
                stream.heard, stream.partition = now, batch.partition
                self._look_at_channels(stream, batch, records)
                by_kind[stream.kind] += records
            elif name in self.recognition.newcomers or self._has_room():
                self.recognition.add(name, batch, records, now)
                newcomers.append(name)
            else:
                self.overflow[batch.partition] = now
        for kind, records in by_kind.items():
            self._take(kind, select(batch, sorted(records)))
        for name, family, first_records in self.recognition.settle(newcomers, self.roster.families):
            self._take_first(self._follow(name, self.roster.kind(family), batch.partition), first_records)

    def _look_at_channels(self, stream: Stream, batch: Batch, records: list[int]) -> None:
        """A channel that the stream's model lacks can be learned only from the stream's own rows."""
        if not (channels := self.watch.look(stream, batch, records)) or stream.index is None:
            return
        if not set(self.shadow.pipeline.model_of(stream.index).model.channels).issuperset(channels):
            self.keeper.suspect(stream)

    def _known(self, name: str, partition: int) -> Stream | None:
        if (stream := self.roster.streams.get(name)) and stream.partition != SEEDED:
            return stream
        if not (kind := self.roster.listed_kind(name)) or not self._has_room():
            return None
        stream = self._follow(name, kind, partition)
        if name in self.recognition.newcomers:  # another learner was quicker
            self._take_first(stream, self.recognition.forget(name))
        return stream

    def _has_room(self) -> bool:
        return len(self.roster.streams) + len(self.recognition.newcomers) < self._settings.max_streams

    def _follow(self, name: str, kind: Kind, partition: int) -> Stream:
        if (seeded := self.roster.streams.get(name)) and seeded.kind is not kind:
            self.forget(seeded)
        stream = self.roster.add(name, kind, partition, self._clock())
        self.shadow.route(stream)
        return stream

    def _numbered(self, table: Floats) -> Floats:
        table[:, NUMBER] = np.arange(self._samples, self._samples + len(table))
        self._samples += len(table)
        return table

    def _take_first(self, stream: Stream, records: Batch) -> None:
        self._look_at_channels(stream, records, list(range(len(records.offsets))))
        self._take(stream.kind, records)

    def _take(self, kind: Kind, batch: Batch) -> None:
        for read in kind.read(batch):
            table, indices = self._numbered(read.table), np.full(len(read.table), -1)
            rows_of = self._by_stream(kind, batch.partition, read)
            self.keeper.offer(kind, rows_of)
            for stream, rows in rows_of.items():
                indices[rows] = -1 if stream.index is None else stream.index
                if history := stream.history:
                    if history.is_empty and math.isinf(history.open_since) and self.shadow.is_in_incident(stream):
                        history.open_since = table[0, NUMBER]
                    history.add(table if len(rows) == len(table) else table[rows], read.series[rows[0]] > 0)
            if (scored := indices >= 0).any():
                own = slice(None) if scored.all() else scored
                self.shadow.score(kind, indices[own], table[own], read.series[own])

    def _by_stream(self, kind: Kind, partition: int, read: Read) -> dict[Stream, list[int]]:
        """Streams that share a record are of one kind."""
        rows, found, now = defaultdict(list), {}, self._clock()
        for row, name in enumerate(read.streams):
            rows[name].append(row)
        for name, own in rows.items():
            stream = self._known(name, partition)
            if stream is None and name not in self.recognition.newcomers and self._has_room():
                stream = self._follow(name, kind, partition)
            if stream and stream.kind is kind:
                stream.heard, stream.last_time = now, read.table.item(own[-1], TIME)
                stream.first_time = float(np.fmin(stream.first_time, read.table.item(own[0], TIME)))
                found[stream] = own
        return found
