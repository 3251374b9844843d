"""Carries out what operators order on the control topic. Each effect is stored in the commit that publishes it."""

import logging
from collections.abc import Mapping

import numpy as np

from lkis_stream.control import Accept, Orders, Revert
from lkis_stream.kafka.errors import BrokerError
from lkis_stream.service.durability.partition import Partition
from lkis_stream.service.durability.weights import affordable
from lkis_stream.service.monitoring.logs import RateLimitedLog
from lkis_stream.service.streams import anomalies, new_normal, silence
from lkis_stream.service.streams.answers import Answers
from lkis_stream.service.streams.lifecycle import Lifecycle
from lkis_stream.service.streams.table import Streams
from lkis_stream.service.topics import Topics

_LOOK_SECONDS, _RETRY_SECONDS = 0.5, 30.0


class Operator:
    def __init__(
        self, orders: Orders, topics: Topics, streams: Streams, lifecycle: Lifecycle, log: RateLimitedLog
    ) -> None:
        self._orders, self._topics, self._streams, self._lifecycle, self._log = orders, topics, streams, lifecycle, log
        self._answers = Answers(orders, streams, lifecycle, log)
        self._listen_at = self._obey_at = 0.0

    def listen(self, now: float) -> None:
        """Scoring does not wait for a control topic that cannot be read."""
        known = self._orders.mutes
        # The orders of a topic that was deleted go with it, so it is looked at once more.
        has_orders = len(self._orders) or self._streams.pipeline.feedback
        if now < self._listen_at or self._topics.problem or not (self._topics.has_control or has_orders):
            return
        self._listen_at = now + _LOOK_SECONDS
        try:
            self._orders.refresh()
        except BrokerError as error:
            self._listen_at = now + _RETRY_SECONDS
            self._log.outcome("control_unavailable", "%s; the orders that were read still hold", error)
        for mute in set(self._orders.mutes).difference(known) if self._orders.mutes is not known else ():
            if mute.end > now - _RETRY_SECONDS:
                self._log.write("mute", "%s", mute, level=logging.INFO)

    def obey(self, partitions: list[Partition], lag: Mapping[int, int], now: float, most: int) -> None:
        """A partition that lags obeys an order once it has read what came before it."""
        if now < self._obey_at:
            return
        self._obey_at = now + _LOOK_SECONDS
        for partition in partitions:
            read_until = partition.last_read.newest / 1000 if partition.last_read else 0.0
            read_until = read_until if lag.get(partition.number) else np.inf
            changed = {*self._answers.apply(partition, now, most), *self._mute(partition, read_until, now, most)}
            changed.update(self._accept(partition, read_until, now))
            self._lifecycle.save(partition.number, sorted(changed))

    def _accept(self, partition: Partition, read_until: float, now: float) -> list[int]:
        held, changed = self._streams.by_partition[partition.number], []
        orders: list[Accept | Revert] = [*self._orders.accepts, *self._orders.reverts]
        for order in orders:
            index = held.get(order.stream)
            if index is None or order.time > read_until or not new_normal.is_new(self._streams, index, order, now):
                continue
            if isinstance(order, Revert):
                if new_normal.has_obeyed(self._streams, index, order.undoes):
                    self._streams.pipeline.revert(index)
                self._log.write("reverted", "stream %r has its former normal", order.stream, level=logging.INFO)
            elif self._lifecycle.accept(index, now):
                self._log.write("accepted", "stream %r has a new normal, as ordered", order.stream, level=logging.INFO)
            else:
                self._log.write("accepted", "stream %r has a frozen model, which has no other normal", order.stream)
            new_normal.note_order(self._streams, index, order)
            changed.append(index)
        return changed

    def _mute(self, partition: Partition, read_until: float, now: float, most: int) -> list[int]:
        """A muted sample ends an anomaly by itself, but a stream under maintenance may send none."""
        if not self._orders.mutes:
            return []
        streams, orders, until = self._streams, self._orders, min(now, read_until)
        own = streams.among(streams.indices(), partition.number)
        firing = own[anomalies.are_open(streams, own) | (silence.state(streams, own) > 0)]
        times = np.full(len(firing), now)
        muted = [
            index
            for index in firing[orders.muted(streams.names, firing, times, times)].tolist()
            if any(mute.start <= until and now < mute.end for mute in orders.covering(streams.names[index]))
        ]
        del muted[affordable(streams, muted, most)[0] :]
        for index in muted:
            self._lifecycle.mute(index)
        return muted
