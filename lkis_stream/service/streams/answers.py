"""Keeps each stream's answers and muted channels as the control topic has them.

They are saved with the stream in the commit that applies them, so a catch-up decides as the first reading did.
"""

import logging
from collections import Counter, deque
from itertools import chain

from lkis_stream.control import ChannelMute, Orders
from lkis_stream.service.durability.partition import Partition
from lkis_stream.service.durability.weights import affordable
from lkis_stream.service.monitoring.logs import RateLimitedLog
from lkis_stream.service.streams.lifecycle import Lifecycle
from lkis_stream.service.streams.table import Streams

_MOST_COMPARED = 10_000  # streams in one call, so that a mute for a whole fleet does not hold scoring up


class Answers:
    def __init__(self, orders: Orders, streams: Streams, lifecycle: Lifecycle, log: RateLimitedLog) -> None:
        self._orders, self._streams, self._lifecycle, self._log = orders, streams, lifecycle, log
        # By partition: the orders that its streams are being brought up to, and the streams that have yet to follow.
        self._goals: dict[int, tuple[Partition, int, list[ChannelMute]]] = {}
        self._waiting: dict[int, deque[str]] = {}

    def apply(self, partition: Partition, now: float, most: int) -> list[int]:
        """Up to `most` saves' worth. The caller saves the streams that are returned."""
        if not self._orders.revision:  # not read yet, so the saved answers are the best that is known
            return []
        number, held = partition.number, self._streams.by_partition[partition.number]
        revision, mutes, goal = self._orders.revision, self._orders.muted_channels(now), self._goals.get(number)
        if goal is None or goal[0] is not partition or goal[1:] != (revision, mutes):
            self._goals[number], self._waiting[number] = (partition, revision, mutes), self._concerned(held, mutes)
        waiting, names, behind = self._waiting[number], self._streams.names, list[int]()
        for _ in range(min(len(waiting), _MOST_COMPARED)):
            if (name := waiting.popleft()) in held and self._differs(held[name], now):
                behind.append(held[name])
                if len(behind) >= most:
                    break
        count = affordable(self._streams, behind, most)[0] if behind else 0
        waiting.extendleft(names[index] for index in behind[count:])
        for index in behind[:count]:
            self._lifecycle.answer(index, now)
            verdicts = Counter(each.verdict for each in self._streams.pipeline.feedback.get(index, ()))
            obeyed = ", ".join(f"{times} {verdict}" for verdict, times in verdicts.items()) or "none"
            self._log.write("answered", "stream %r now has these answers: %s", names[index], obeyed, level=logging.INFO)
        return behind[:count]

    def _concerned(self, held: dict[str, int], mutes: list[ChannelMute]) -> deque[str]:
        """Those that an order names come first."""
        named = [*self._orders.answered, *(mute.pattern for mute in mutes)]
        obeying = map(self._streams.names.__getitem__, self._streams.pipeline.feedback)
        matching = held if any({"*", "?"} & set(mute.pattern) for mute in mutes) else ()
        return deque(name for name in dict.fromkeys(chain(named, obeying, matching)) if name in held)

    def _differs(self, index: int, now: float) -> bool:
        obeyed = self._streams.pipeline.feedback.get(index, ())
        return [each.key for each in obeyed] != [each.key for each in self._lifecycle.feedback_for(index, now)]
