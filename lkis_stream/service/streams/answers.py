"""Keeps each stream's answers and muted channels as the control topic has them.

They are saved with the stream in the commit that applies them, so a catch-up decides as the first reading did.
"""

import logging

from lkis_stream.control import Orders
from lkis_stream.service.durability.partition import Partition
from lkis_stream.service.durability.weights import affordable
from lkis_stream.service.monitoring.logs import RateLimitedLog
from lkis_stream.service.streams.lifecycle import Lifecycle
from lkis_stream.service.streams.table import Streams


class Answers:
    def __init__(self, orders: Orders, streams: Streams, lifecycle: Lifecycle, log: RateLimitedLog) -> None:
        self._orders, self._streams, self._lifecycle, self._log = orders, streams, lifecycle, log
        # By partition: what its streams were last compared with, and those that have yet to follow.
        self._compared: dict[int, tuple[Partition, object]] = {}
        self._behind: dict[int, list[str]] = {}

    def apply(self, partition: Partition, now: float, most: int) -> list[int]:
        """Up to `most` saves' worth. The caller saves the streams that are returned."""
        if not self._orders.revision:  # not read yet, so the saved answers are the best that is known
            return []
        number, held = partition.number, self._streams.by_partition[partition.number]
        standing = self._orders.revision, self._orders.muted_channels(now)
        compared = self._compared.get(number)
        if compared is None or compared[0] is not partition or compared[1] != standing:
            self._compared[number] = partition, standing
            self._behind[number] = [name for name in self._concerned(held, now) if self._differs(held[name], now)]
        behind = [held[name] for name in self._behind[number] if name in held]
        count = affordable(self._streams, behind, most)[0] if behind else 0
        self._behind[number] = [self._streams.names[index] for index in behind[count:]]
        for index in behind[:count]:
            self._lifecycle.answer(index, now)
            what = self._streams.names[index], len(self._streams.pipeline.feedback.get(index, ()))
            self._log.write("answered", "stream %r now obeys %d answers and channel mutes", *what, level=logging.INFO)
        return behind[:count]

    def _concerned(self, held: dict[str, int], now: float) -> list[str]:
        if self._orders.muted_channels(now):
            return list(held)
        answered = map(self._streams.names.__getitem__, self._streams.pipeline.feedback)
        return sorted(name for name in {*answered, *self._orders.answered} if name in held)

    def _differs(self, index: int, now: float) -> bool:
        obeyed = self._streams.pipeline.feedback.get(index, ())
        return [each.key for each in obeyed] != [each.key for each in self._lifecycle.feedback_for(index, now)]
