"""The events in a stream's life that the input cannot reproduce. Each is stored in the commit that publishes it."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from lkis_stream.arrays import Ints
from lkis_stream.control import Orders
from lkis_stream.detection.feedback import Feedback
from lkis_stream.detection.outcomes import Transition
from lkis_stream.formats.events import AlarmEvent, ChannelBlame, RecordAddress, Resolution, Status, incident_id
from lkis_stream.pipeline.routing import LoadedModel
from lkis_stream.service.durability.outbox import Outbox
from lkis_stream.service.durability.state_topic import fitting_feedback
from lkis_stream.service.recent import keeping
from lkis_stream.service.streams import anomalies, new_normal, progress, silence
from lkis_stream.service.streams.silence import Silence
from lkis_stream.service.streams.table import Streams

# A sample's position is its record's offset, followed by its place in the record.
POSITION_BITS = 20

_SILENT = "The stream has stopped sending usable samples."
_SENDING_AGAIN = "The stream is sending again."
_FORGOTTEN = "The stream's state was lost, so it is not known whether the fault is over."


class Lifecycle:
    def __init__(self, streams: Streams, outbox: Outbox, orders: Orders) -> None:
        self._streams, self._outbox, self._orders = streams, outbox, orders

    def admit(self, partition: int, name: str, loaded: LoadedModel, offset: int, now: float) -> int:
        """A catch-up feeds only streams that have a record, so it cannot revive one that was refused or evicted."""
        index = self._streams.add(partition, name, loaded)
        progress.begin(self._streams, index, offset, now)
        new_normal.begin(self._streams, index, self._orders.accept_for(name), now)
        self.answer(index, now)
        self._outbox.store(partition, [name], [self._streams.encode_new(index)])
        return index

    def save(self, partition: int, indices: Iterable[int]) -> None:
        chosen = list(indices)
        if chosen:
            names = self._streams.names
            self._outbox.store(partition, [names[index] for index in chosen], self._streams.encode(chosen))

    def rewind(self, partition: int, offset: int) -> None:
        """The input has lost its tail, and other records will get the offsets from this one on."""
        ahead = progress.rewind(self._streams, np.array(self._streams.of(partition), np.int64), offset).tolist()
        for index, record in zip(ahead, self._streams.encode(ahead) if ahead else [], strict=True):
            # Deleted first, as a restore otherwise prefers the record that has read further.
            self._outbox.store(partition, [self._streams.names[index]] * 2, [None, record])

    def retire(self, index: int, resolution: Resolution) -> None:
        """Resolve the stream's incidents and forget it."""
        loaded, slot = self._streams.pipeline.place(index)
        if transition := loaded.engine.close_incident(slot):
            self.announce(index, transition, None, resolution)
        elif opening := anomalies.opening(self._streams, index):  # the engine's snapshot was unreadable
            self._publish(index, "anomaly", "resolved", *opening, resolution=resolution, summary=_FORGOTTEN)
        self.end_silence(index, resolution)
        self._outbox.store(self._streams.partition(index), [self._streams.names[index]], [None])
        self._streams.remove(index)

    def mute(self, index: int) -> None:
        """Resolve the stream's incidents. The caller saves the stream."""
        loaded, slot = self._streams.pipeline.place(index)
        if transition := loaded.engine.close_incident(slot, "muted"):
            self.announce(index, transition, None, "muted")
        if silence.state(self._streams, index):
            self.end_silence(index, "muted")
            silence.note_muted(self._streams, index)

    def accept(self, index: int, now: float) -> bool:
        """False under a frozen model. The caller saves the stream."""
        if not self._streams.pipeline.model_of(index).model.adaptation:
            return False
        if transition := self._streams.pipeline.accept(index):
            self.announce(index, transition, None, "new_normal")
        new_normal.note(self._streams, index, now)
        return True

    def feedback_for(self, index: int, now: float) -> tuple[Feedback, ...]:
        return fitting_feedback(self._orders.feedback_for(self._streams.names[index], now), self._outbox.state_bytes)

    def answer(self, index: int, now: float) -> None:
        """Have the stream obey its standing answers. The caller saves it."""
        if transition := self._streams.pipeline.answer(index, self.feedback_for(index, now)):
            self.announce(index, transition, None, transition.resolution)

    def announce(self, index: int, change: Transition, offset: int | None, resolution: Resolution | None) -> None:
        """Publish the engine's transition. The caller saves the stream."""
        anomalies.note(self._streams, index, change)
        if resolution == "new_normal":
            new_normal.note(self._streams, index, float(progress.last_seen(self._streams, index)))
        self._publish(
            index,
            change.cause,
            change.status,
            change.opened_position,
            change.started_at,
            offset=offset,
            timestamp=change.timestamp,
            resolution=resolution,
            summary=change.summary,
            score=float(change.score),
            peak_score=float(change.peak_score),
            phi=float(change.phi),
            channels=tuple(
                ChannelBlame(blame.name, float(blame.observed), float(blame.expected), float(blame.share), blame.kind)
                for blame in change.channels
            ),
            trace=keeping.trace(self._streams, index, [blame.name for blame in change.channels]),
        )

    def open_silence(self, index: int) -> None:
        """Publish a silence that is due. The caller saves the stream."""
        silence.mark(self._streams, index, Silence.OPEN)
        self._publish_silence(index, "firing")

    def end_silence(
        self, index: int, resolution: Resolution, offset: int | None = None, timestamp: float | None = None
    ) -> None:
        """Call it before `progress` notes the sample at `offset`, if one ended the silence."""
        if silence.state(self._streams, index) == Silence.DUE:
            self.open_silence(index)
        if silence.state(self._streams, index) == Silence.OPEN:
            silence.mark(self._streams, index, Silence.NONE)
            self._publish_silence(index, "resolved", resolution=resolution, offset=offset, timestamp=timestamp)

    def _publish_silence(self, index: int, status: Status, **fields: Any) -> None:
        # Named after the last sample, not after the clock, so that every daemon gives it the same id and times.
        offset, timestamp = progress.last_sample(self._streams, index)
        summary = _SENDING_AGAIN if fields.get("resolution") == "recovered" else _SILENT
        position = silence_position(offset, silence.times_muted(self._streams, index))
        self._publish(index, "silence", status, position, timestamp, summary=summary, **fields)

    def _publish(
        self,
        index: int,
        cause: str,
        status: Status,
        opened_position: int,
        started_at: float,
        *,
        offset: int | None = None,
        timestamp: float | None = None,
        **fields: Any,
    ) -> None:
        """`offset` and `timestamp` default to those of the stream's last sample."""
        name, partition = self._streams.names[index], self._streams.partition(index)
        last_offset, last_time = progress.last_sample(self._streams, index)
        self._outbox.alarm(
            AlarmEvent(
                id=incident_id(name, partition, opened_position, cause),
                status=status,
                cause=cause,
                stream=name,
                started_at=float(started_at),
                timestamp=float(last_time if timestamp is None else timestamp),
                model=self._streams.pipeline.model_of(index).model.id,
                source=RecordAddress(partition, last_offset if offset is None else offset),
                **fields,
            )
        )


def silence_position(last_offset: int, times_muted: int) -> int:
    return last_offset << POSITION_BITS | times_muted


def sample_positions(offsets: Ints) -> Ints:
    """Positions of samples whose record offsets ascend."""
    place = np.arange(len(offsets)) - np.searchsorted(offsets, offsets)
    return (offsets << POSITION_BITS) | np.minimum(place, 2**POSITION_BITS - 1)
