"""What operators have ordered on the control topic: mutes, and changes to accept."""

import fnmatch
import hashlib
import logging
import math
import re
from collections.abc import Mapping
from functools import lru_cache

import msgspec
import numpy as np

from lkis_stream.arrays import Bools, Floats, Ints
from lkis_stream.kafka.compacted import CompactedTopic
from lkis_stream.times import DAY, format_time

logger = logging.getLogger(__name__)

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
        return stream == self.pattern or _glob(self.pattern).match(stream) is not None


class Accept(msgspec.Struct, frozen=True, tag="accept"):
    stream: str
    time: float

    @property
    def key(self) -> bytes:
        return b"accept/" + self.stream.encode()


@lru_cache(maxsize=1024)
def _glob(pattern: str) -> re.Pattern[str]:
    """Only * and ? are special, since names often hold brackets."""
    return re.compile(fnmatch.translate(pattern.replace("[", "[[]")))


class Orders:
    """`mutes` and `accepts` are replaced and never changed, so another thread may read them."""

    def __init__(self, topic: CompactedTopic) -> None:
        self.topic = topic
        self._by_key: dict[bytes, Mute | Accept] = {}
        self.mutes: tuple[Mute, ...] = ()
        self.accepts: tuple[Accept, ...] = ()

    def refresh(self) -> None:
        for entry in self.topic.news():
            if entry is None:
                self._by_key.clear()
            elif entry.value is None:
                self._by_key.pop(entry.key, None)
            else:
                try:
                    self._by_key[entry.key] = msgspec.json.decode(entry.value, type=Mute | Accept)
                except (msgspec.DecodeError, UnicodeDecodeError) as error:
                    logger.warning("topic %r, offset %d is no order: %s", self.topic.name, entry.offset, error)
        self.mutes = tuple(order for order in self._by_key.values() if isinstance(order, Mute))
        self.accepts = tuple(order for order in self._by_key.values() if isinstance(order, Accept))

    def give(self, orders: list[Mute] | list[Accept], now: float) -> None:
        """Publish these, and delete those that are long over."""
        self.refresh()
        ends = {key: order.end if isinstance(order, Mute) else order.time for key, order in self._by_key.items()}
        over = [(key, None) for key, end in ends.items() if end < now - KEPT_SECONDS]
        self.topic.write([*over, *((order.key, msgspec.json.encode(order)) for order in orders)], _BATCH_BYTES)

    def active(self, now: float) -> list[Mute]:
        return [mute for mute in self.mutes if mute.start <= now < mute.end]

    def last_muted(self, stream: str, now: float) -> float:
        """The latest moment up to now at which the stream was muted."""
        ends = (min(mute.end, now) for mute in self.mutes if mute.start < min(mute.end, now) and mute.covers(stream))
        return max(ends, default=-math.inf)

    def muted(self, names: Mapping[int, str], streams: Ints, times: Floats, stamps: Floats) -> Bools:
        """A sample is muted if its own time or its record's timestamp lies in a mute: a device's clock may be off."""
        muted = np.zeros(len(streams), bool)
        if not self.mutes or not len(streams):
            return muted
        both = np.array([times, stamps])
        earliest, latest = np.fmin.reduce(both, axis=None), np.fmax.reduce(both, axis=None)
        for mute in self.mutes:
            if mute.start <= latest and mute.end > earliest:
                during = ((both >= mute.start) & (both < mute.end)).any(axis=0)
                covered = [index for index in np.unique(streams[during]).tolist() if mute.covers(names[index])]
                muted |= during & np.isin(streams, covered)
        return muted
