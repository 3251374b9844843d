"""The events in a stream's life that the input cannot reproduce. Each is stored in the commit that publishes it."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from lkis_stream.arrays import Ints
from lkis_stream.detection.outcomes import Transition
from lkis_stream.formats.events import AlarmEvent, ChannelBlame, RecordAddress, Resolution, Status, incident_id
from lkis_stream.service.durability.outbox import Outbox
from lkis_stream.service.durability.state_topic import NO_INCIDENT, Progress, Silence, encode_stream
from lkis_stream.service.streams.models import Served
from lkis_stream.service.streams.table import Streams

# A sample's position is its record's offset, followed by its place in the record.
POSITION_BITS = 20


class Lifecycle:
    def __init__(self, streams: Streams, outbox: Outbox) -> None:
        self._streams, self._outbox = streams, outbox

    def admit(self, partition: int, name: str, served: Served, offset: int, now: float) -> int:
        """A catch-up feeds only streams that have a record, so it cannot revive one that was refused or evicted."""
        progress = Progress(offset, 0, math.nan, now)
        self._outbox.store(partition, [name], [encode_stream(progress, b"")])
        return self._streams.add(partition, name, served, progress)

    def save(self, partition: int, indices: Iterable[int] | Ints) -> None:
        chosen = list(indices)
        if chosen:
            names = self._streams.names
            self._outbox.store(partition, [names[index] for index in chosen], self._streams.encode(chosen))

    def retire(self, index: int, resolution: Resolution) -> None:
        """Resolve the stream's incidents and forget it."""
        row = self._streams.rows[index]
        if transition := self._streams.served(index).engine.close_incident(self._streams.slot(index)):
            self.announce(index, transition, int(row["next_offset"]) - 1, resolution)
        elif row["opened_position"] != NO_INCIDENT:  # the engine's snapshot was unreadable
            opened, started_at = int(row["opened_position"]), float(row["started_at"])
            self._publish(index, "anomaly", "resolved", opened, started_at, resolution=resolution)
        self.end_silence(index, resolution)
        self._outbox.store(int(row["partition"]), [self._streams.names[index]], [None])
        self._streams.remove(index)

    def announce(self, index: int, change: Transition, offset: int, resolution: Resolution = "recovered") -> None:
        """Publish the engine's transition. The caller saves the stream."""
        row, firing = self._streams.rows[index], change.status == "firing"
        row["opened_position"] = change.opened_position if firing else NO_INCIDENT
        row["started_at"] = change.started_at
        self._publish(
            index,
            change.cause,
            change.status,
            change.opened_position,
            change.started_at,
            offset=offset,
            timestamp=change.timestamp,
            resolution=None if firing else resolution,
            score=float(change.score),
            peak_score=float(change.peak_score),
            phi=float(change.phi),
            channels=tuple(
                ChannelBlame(blame.name, float(blame.observed), float(blame.expected), float(blame.share))
                for blame in change.channels
            ),
        )

    def open_silence(self, index: int) -> None:
        """Publish a silence that is due. The caller saves the stream."""
        self._streams.rows["silence"][index] = Silence.OPEN
        self._streams.served(index).gauges.set_silent(self._streams.slot(index))
        self._publish_silence(index, "firing")

    def end_silence(
        self, index: int, resolution: Resolution, offset: int | None = None, timestamp: float | None = None
    ) -> None:
        """Call it before the stream takes the sample at `offset`, if one ended the silence."""
        silence = self._streams.rows["silence"]
        if silence[index] == Silence.DUE:
            self.open_silence(index)
        if silence[index] == Silence.OPEN:
            silence[index] = Silence.NONE
            self._publish_silence(index, "resolved", resolution=resolution, offset=offset, timestamp=timestamp)

    def _publish_silence(self, index: int, status: Status, **fields: Any) -> None:
        # Named after the last sample, not after the clock, so that every daemon gives it the same id and times.
        row = self._streams.rows[index]
        position = (int(row["next_offset"]) - 1) << POSITION_BITS
        self._publish(index, "silence", status, position, float(row["last_time"]), **fields)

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
        row, name = self._streams.rows[index], self._streams.names[index]
        partition = int(row["partition"])
        self._outbox.alarm(
            AlarmEvent(
                id=incident_id(name, partition, opened_position, cause),
                status=status,
                cause=cause,
                stream=name,
                started_at=float(started_at),
                timestamp=float(row["last_time"] if timestamp is None else timestamp),
                model=self._streams.served(index).model.id,
                source=RecordAddress(partition, int(row["next_offset"]) - 1 if offset is None else offset),
                **fields,
            )
        )


def sample_positions(offsets: Ints) -> Ints:
    """Positions of samples whose record offsets ascend."""
    place = np.arange(len(offsets)) - np.searchsorted(offsets, offsets)
    return (offsets << POSITION_BITS) | np.minimum(place, 2**POSITION_BITS - 1)
