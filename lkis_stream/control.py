"""What operators have ordered on the control topic: mutes, and changes to accept."""

import hashlib
import math
from collections.abc import Callable, Mapping
from itertools import chain

import msgspec
import numpy as np

from lkis_stream.arrays import Bools, Floats, Ints
from lkis_stream.globs import Globs, matches
from lkis_stream.kafka.compacted import CompactedTopic, Entry
from lkis_stream.times import DAY, format_time

KEPT_SECONDS = 90 * DAY  # after its end, so that a learner which reads old input still leaves a mute out
_BATCH_BYTES = 16_384


class Mute(msgspec.Struct, frozen=True, tag="mute"):
    pattern: str
    start: float
    end: float
    reason: str = ""

    def __str__(self) -> str:
        reason = f": {self.reason}" if self.reason else ""
        start, end = format_time(round(self.start)), format_time(round(self.end))
        return f"{self.id} mutes {self.pattern!r} from {start} to {end} UTC{reason}"

    @property
    def id(self) -> str:
        return hashlib.sha256(msgspec.json.encode((self.pattern, self.start))).hexdigest()[:8]

    @property
    def key(self) -> bytes:
        return b"mute/" + self.id.encode()

    def covers(self, stream: str) -> bool:
        """A stream's own name always does, whatever characters it holds."""
        return matches(self.pattern, stream)


class Accept(msgspec.Struct, frozen=True, tag="accept", omit_defaults=True):
    """Once it has been read, `time` is when it arrived, as well as that can be told."""

    stream: str
    time: float
    given: float = 0.0  # the time as its sender wrote it. That clock may be off, so this only tells orders apart.

    @property
    def key(self) -> bytes:
        return b"accept/" + self.stream.encode()


_ORDERS: msgspec.json.Decoder[Mute | Accept] = msgspec.json.Decoder(Mute | Accept)


class _Mutes:
    """Laid out so that a question about a stream costs the same however many mutes there are for others."""

    def __init__(self, mutes: tuple[Mute, ...]) -> None:
        self.all, self.globs = mutes, Globs([mute.pattern for mute in mutes])
        self.starts, self.ends = np.array([mute.start for mute in mutes]), np.array([mute.end for mute in mutes])


class Orders:
    """`mutes` and `accepts` are replaced and never changed, so another thread may read them."""

    def __init__(self, topic: CompactedTopic, clock: Callable[[], float] | None = None) -> None:
        """With a clock, an order to accept is dated between the two readings that it arrived between."""
        self.topic, self._clock = topic, clock
        self._by_key: dict[bytes, Mute | Accept] = {}
        self._mutes = _Mutes(())
        self._accepts: dict[str, Accept] = {}
        self._read_at = -math.inf
        self.accepts: tuple[Accept, ...] = ()  # the latest for each stream

    @property
    def mutes(self) -> tuple[Mute, ...]:
        return self._mutes.all

    def refresh(self) -> None:
        began = self._clock() if self._clock else -math.inf
        news = self.topic.news(self._parse)
        self._read_at = began
        if not (news.values or news.is_whole):
            return
        kept = {} if news.is_whole else {key: order for key, order in self._by_key.items() if key not in news.values}
        self._by_key = kept | {key: order for key, order in news.values.items() if order is not None}
        if (mutes := tuple(order for order in self._by_key.values() if isinstance(order, Mute))) != self.mutes:
            self._mutes = _Mutes(mutes)
        self._accepts = {order.stream: order for order in self._by_key.values() if isinstance(order, Accept)}
        self.accepts = tuple(self._accepts.values())

    def give(self, orders: list[Mute] | list[Accept], now: float) -> None:
        """Publish these. Delete those that are long over, and those that these replace under another tool's key."""
        self.refresh()
        keys = {order.key for order in orders}
        over = [
            (key, None)
            for key, order in self._by_key.items()
            if (order.end if isinstance(order, Mute) else order.time) < now - KEPT_SECONDS
            or (key not in keys and order.key in keys)
        ]
        self.topic.write([*over, *((order.key, msgspec.json.encode(order)) for order in orders)], _BATCH_BYTES)

    def accept_for(self, stream: str) -> Accept | None:
        return self._accepts.get(stream)

    def active(self, now: float, most: int | None = None) -> list[Mute]:
        """Those in force, or the `most` of them that end last."""
        mutes = self._mutes
        places = np.flatnonzero((mutes.starts <= now) & (now < mutes.ends))
        return [mutes.all[place] for place in places[np.argsort(-mutes.ends[places], kind="stable")[:most]].tolist()]

    def covering(self, stream: str) -> list[Mute]:
        """Whatever their times."""
        mutes = self._mutes
        return [mutes.all[place] for place in mutes.globs.matching(stream)]

    def last_muted(self, stream: str, now: float) -> float:
        """The latest moment up to now at which the stream was muted."""
        ends = (min(mute.end, now) for mute in self.covering(stream) if mute.start < min(mute.end, now))
        return max(ends, default=-math.inf)

    def muted(self, names: Mapping[int, str], streams: Ints, times: Floats, stamps: Floats) -> Bools:
        """A sample is muted if its own time or its record's timestamp lies in a mute: a device's clock may be off."""
        mutes, muted = self._mutes, np.zeros(len(streams), bool)
        if not mutes.all or not len(streams):
            return muted
        both = np.array([times, stamps])
        timely = (mutes.starts <= np.fmax.reduce(both, axis=None)) & (mutes.ends > np.fmin.reduce(both, axis=None))
        if not timely.any():
            return muted
        present = np.flatnonzero(np.bincount(streams))
        found = list(map(mutes.globs.matching, map(names.__getitem__, present.tolist())))
        if not any(found):
            return muted
        # Each sample is paired with each timely mute of its own stream.
        places, owners = np.fromiter(chain.from_iterable(found), np.int64), np.repeat(present, list(map(len, found)))
        places, owners = places[timely[places]], owners[timely[places]]
        firsts = np.searchsorted(owners, streams)
        counts = np.searchsorted(owners, streams, side="right") - firsts
        for rank in range(counts.max()):
            rows = np.flatnonzero(counts > rank)
            own = places[firsts[rows] + rank]
            muted[rows] |= ((both[:, rows] >= mutes.starts[own]) & (both[:, rows] < mutes.ends[own])).any(axis=0)
        return muted

    def _parse(self, entry: Entry) -> Mute | Accept:
        order = _ORDERS.decode(entry.value or b"")
        if isinstance(order, Mute):
            return order
        if (known := self._accepts.get(order.stream)) and known.given == order.time:  # it is being read again
            return known
        # The timestamp is the broker's, unless the topic is set to keep the sender's.
        time = entry.stamp / 1000 if entry.stamp > 0 else order.time
        if self._clock:
            time = min(max(time, self._read_at), self._clock())
        return Accept(order.stream, time, given=order.time)
