"""Tells a fault that is going on from one of the past, also where a device's clock is behind."""

import math
from collections.abc import Collection
from contextlib import ExitStack, closing

from lkis_stream.kafka.errors import BrokerRefused
from lkis_stream.kafka.interface import Client, Member
from lkis_stream.kafka.provisioning import complete_ranges
from lkis_stream.notify.alarms import Alarm

_SHORTEST_PACED = 2.0  # seconds. A briefer incident's length by the wall clock is mostly the daemon's batching.


def is_fresh(alarm: Alarm, max_age: float) -> bool:
    """A silence is named after a sample long ago, but is raised only by a daemon that has caught up."""
    is_silence = alarm.cause == "silence" and alarm.status == "firing"
    return is_silence or alarm.timestamp is None or alarm.raised_at - alarm.timestamp <= max_age


def kept_pace(firing: Alarm, end: Alarm) -> bool:
    """Whether it took about as long as its samples say. A backlog or a replay goes by much faster."""
    by_samples = (end.timestamp or 0) - (firing.timestamp or 0)
    return by_samples >= _SHORTEST_PACED and 0.5 <= (end.raised_at - firing.raised_at) / by_samples <= 2


class DaemonProgress:
    """Compares the offsets of the daemons' group with the ends of the input. It never joins that group."""

    def __init__(self, client: Client, topic: str, stack: ExitStack) -> None:
        self._client, self._topic, self._stack = client, topic, stack
        self._member: Member | None = None
        self._probes: dict[int, tuple[float, int]] = {}
        self._read_until: dict[int, float] = {}

    def read_until(self, partitions: Collection[int], now: float) -> dict[int, float]:
        """For each partition, a moment whose records the daemons have all scored. Infinite if it cannot be known."""
        if partitions:
            try:
                self._probe(partitions, now)
            except BrokerRefused:
                return dict.fromkeys(partitions, math.inf)
        return {partition: self._read_until.get(partition, -math.inf) for partition in partitions}

    def _probe(self, partitions: Collection[int], now: float) -> None:
        if self._member is None:
            self._member = self._stack.enter_context(closing(self._client.member(self._topic)))
            self._admin = self._stack.enter_context(closing(self._client.admin()))
        count = self._admin.partition_counts([self._topic]).get(self._topic, 0)
        commits = self._member.committed([partition for partition in partitions if 0 <= partition < count])
        scored = {partition: commit[0] for partition, commit in commits.items() if commit}
        self._read_until |= {partition: now for partition in partitions if partition not in scored}
        # A probe stands until it is reached, so a daemon that is always a little behind still gets there.
        if unprobed := scored.keys() - self._probes.keys():
            ranges = complete_ranges(self._topic, self._member.offset_ranges(unprobed))
            self._probes |= {partition: (now, end) for partition, (_, end) in ranges.items()}
        for partition, offset in scored.items():
            if offset >= self._probes[partition][1]:
                self._read_until[partition] = self._probes.pop(partition)[0]
