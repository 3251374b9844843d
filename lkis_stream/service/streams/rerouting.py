"""Moves streams to the model that now answers for them, a slice with each commit."""

from lkis_stream.service.durability.partition import Partition
from lkis_stream.service.durability.weights import affordable
from lkis_stream.service.streams.lifecycle import Lifecycle
from lkis_stream.service.streams.models import ModelLibrary
from lkis_stream.service.streams.table import Streams


class Rerouting:
    def __init__(self, models: ModelLibrary, streams: Streams, lifecycle: Lifecycle) -> None:
        self._models, self._streams, self._lifecycle = models, streams, lifecycle

    def advance(self, partitions: list[Partition], budget: int) -> None:
        """Look at up to `budget` streams of the usual width."""
        for partition in partitions:
            if partition.routed_revision != self._models.revision:
                partition.routed_revision = self._models.revision
                partition.unrouted = list(self._streams.by_partition[partition.number])
            if partition.unrouted and budget > 0:
                held = self._streams.by_partition[partition.number]
                names = [name for name in partition.unrouted[-budget:] if name in held]
                del partition.unrouted[-budget:]
                count, cost = affordable(self._streams, [held[name] for name in names], budget)
                partition.unrouted += names[count:]
                budget -= cost
                self._reroute(partition, names[:count])

    def _reroute(self, partition: Partition, names: list[str]) -> None:
        held, moved = self._streams.by_partition[partition.number], []
        for name in names:
            index = held[name]
            loaded = self._models.route(name, self._streams.family(index))
            if loaded is self._streams.pipeline.model_of(index):
                continue
            if loaded is None:
                self._lifecycle.retire(index, "evicted")
            else:
                self._streams.move(index, loaded)
                moved.append(index)
        self._lifecycle.save(partition.number, moved)
