"""Reads and writes the control topic, and answers questions about what it holds."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import chain

import msgspec
import numpy as np

from lkis_stream.arrays import Bools, Floats, Ints
from lkis_stream.control.records import Accept, Answer, ChannelMute, Mute, Order, Revert
from lkis_stream.detection.feedback import MOST_ANSWERS, Feedback
from lkis_stream.errors import ConfigError
from lkis_stream.globs import Globs
from lkis_stream.kafka.compacted import CompactedTopic, Entry
from lkis_stream.names import quote
from lkis_stream.times import DAY

KEPT_SECONDS = 90 * DAY  # after its end, so that a learner which reads old input still leaves a mute out
_BATCH_BYTES = 16_384
_ORDERS: msgspec.json.Decoder[Order] = msgspec.json.Decoder(Order)


def _end_of(order: Order) -> float:
    if isinstance(order, Answer):
        return math.inf
    return order.end if isinstance(order, Mute | ChannelMute) else order.time


class _Mutes:
    """Laid out so that a question about a stream costs the same however many mutes there are for others."""

    def __init__(self, mutes: tuple[Mute, ...]) -> None:
        self.all, self.globs = mutes, Globs([mute.pattern for mute in mutes])
        self.starts, self.ends = np.array([mute.start for mute in mutes]), np.array([mute.end for mute in mutes])


class Orders:
    """What it hands out is replaced and never changed, so another thread may read it."""

    def __init__(self, topic: CompactedTopic, clock: Callable[[], float] | None = None) -> None:
        """With a clock, an order to accept is dated between the two readings that it arrived between."""
        self.topic, self._clock = topic, clock
        self.revision = 0  # rises whenever the orders may have changed; 0 until they have been read
        self._by_key: dict[bytes, Order] = {}
        self._mutes = _Mutes(())
        self._channel_mutes: tuple[tuple[ChannelMute, ...], Globs] = (), Globs(())
        self._accepts: dict[str, Accept | Revert] = {}
        self._answers: dict[str, list[Answer]] = {}  # by stream, in the order of their arrival
        self._read_at = -math.inf
        self.accepts: tuple[Accept, ...] = ()  # a stream has one of these or of those, at most
        self.reverts: tuple[Revert, ...] = ()

    def __len__(self) -> int:
        return len(self._by_key)

    @property
    def mutes(self) -> tuple[Mute, ...]:
        """Of whole streams."""
        return self._mutes.all

    @property
    def answered(self) -> Collection[str]:
        return self._answers.keys()

    def refresh(self) -> None:
        began = self._clock() if self._clock else -math.inf
        news = self.topic.news(self._parse)
        self._read_at = began
        if self.revision and not (news.values or news.is_whole):
            return
        kept = {} if news.is_whole else {key: order for key, order in self._by_key.items() if key not in news.values}
        self._by_key = kept | {key: order for key, order in news.values.items() if order is not None}
        orders, answers = self._by_key.values(), defaultdict(list)
        if (mutes := tuple(order for order in orders if isinstance(order, Mute))) != self.mutes:
            self._mutes = _Mutes(mutes)
        if (of_channels := tuple(order for order in orders if isinstance(order, ChannelMute))) != self._channel_mutes[
            0
        ]:
            self._channel_mutes = of_channels, Globs([mute.pattern for mute in of_channels])
        self._accepts = {order.stream: order for order in orders if isinstance(order, Accept | Revert)}
        self.accepts = tuple(order for order in self._accepts.values() if isinstance(order, Accept))
        self.reverts = tuple(order for order in self._accepts.values() if isinstance(order, Revert))
        for order in orders:
            if isinstance(order, Answer):
                answers[order.stream].append(order)
        self._answers, self.revision = dict(answers), self.revision + 1

    def give(self, orders: Sequence[Order], now: float) -> None:
        """Publish these. Delete those that are long over, one too many for their stream, or replaced by these."""
        self.refresh()
        keys, surplus = {order.key for order in orders}, set()
        for stream, count in Counter(order.stream for order in orders if isinstance(order, Answer)).items():
            earlier = [answer.key for answer in self._answers.get(stream, ()) if answer.key not in keys]
            surplus.update(earlier[: max(len(earlier) + count - MOST_ANSWERS, 0)])
        over = [
            (key, None)
            for key, order in self._by_key.items()
            if _end_of(order) < now - KEPT_SECONDS or order.key in surplus or (key not in keys and order.key in keys)
        ]
        self.topic.write([*over, *((order.key, msgspec.json.encode(order)) for order in orders)], _BATCH_BYTES)

    def undo(self, order: Order, now: float) -> None:
        if isinstance(order, Answer):
            self.refresh()
            keys = [key for key, each in self._by_key.items() if each.key == order.key]
            self.topic.write([(key, None) for key in keys], _BATCH_BYTES)
        elif isinstance(order, Accept):
            given = order.given or order.time
            self.give([Revert(order.stream, now if now != given else now + 1e-3, undoes=given)], now)
        elif isinstance(order, Revert):
            raise ConfigError(f"{order.id} is itself an undo; accept {quote(order.stream)} again instead")
        else:  # what has been muted so far stays so, for the learner
            self.give([msgspec.structs.replace(order, end=min(max(now, order.start), order.end))], now)

    def standing(self, now: float, stream: str | None = None) -> list[Order]:
        """Those that can be undone, the newest first."""
        return [
            order
            for order in reversed(self._by_key.values())
            if not isinstance(order, Revert)
            and (not isinstance(order, Mute | ChannelMute) or order.end > max(now, order.start))
            and (stream is None or order.covers(stream))
        ]

    def find(self, id: str) -> Order | None:
        return next((order for order in reversed(self._by_key.values()) if order.id == id), None)

    def accept_for(self, stream: str) -> Accept | Revert | None:
        return self._accepts.get(stream)

    def muted_channels(self, now: float) -> list[ChannelMute]:
        return [mute for mute in self._channel_mutes[0] if mute.start <= now < mute.end]

    def feedback_for(self, stream: str, now: float) -> tuple[Feedback, ...]:
        """The stream's latest answers, oldest first, and then the mutes of its channels that are in force."""
        mutes, globs = self._channel_mutes
        own = [mutes[place] for place in globs.matching(stream)] if mutes else []
        in_force = [mute for mute in own if mute.start <= now < mute.end]
        orders: list[Answer | ChannelMute] = [*self._answers.get(stream, [])[-MOST_ANSWERS:], *in_force]
        return tuple(order.feedback for order in orders)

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

    def _parse(self, entry: Entry) -> Order:
        order = _ORDERS.decode(entry.value or b"")
        if not isinstance(order, Accept | Revert):
            return order
        if (known := self._accepts.get(order.stream)) and known.given == order.time:  # it is being read again
            return known
        # The timestamp is the broker's, unless the topic is set to keep the sender's.
        time = entry.stamp / 1000 if entry.stamp > 0 else order.time
        if self._clock:
            time = min(max(time, self._read_at), self._clock())
        return msgspec.structs.replace(order, time=time, given=order.time)
