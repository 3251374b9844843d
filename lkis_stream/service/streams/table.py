"""Every stream that this daemon holds. A stream is a name within an input partition."""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from lkis_stream.arrays import Ints
from lkis_stream.detection.engine.state import Block, StateStore
from lkis_stream.errors import StateError
from lkis_stream.pipeline.pipeline import Pipeline
from lkis_stream.pipeline.routing import LoadedModel, Router
from lkis_stream.service.durability.state_topic import encode_streams, load_stream, saved_feedback, with_feedback

_PARTITION = Block("partition", np.int32)
# Saved, since a new stream is scored by the kind of its first record before the learner has listed it.
_FAMILY = Block("family", "S16", initial=np.array(b""))


class Streams:
    """The pipeline's streams, with the blocks that the daemon's own parts keep for them.

    Adding a stream may move every block in memory. Keep no view of one across that, and in another thread hold `lock`.
    """

    def __init__(
        self, router: Router, saved: Sequence[Block], transient: Sequence[Block], per_model: Sequence[Block]
    ) -> None:
        self.pipeline = Pipeline(router, [_PARTITION, *transient, *per_model])
        self.names = self.pipeline.names
        self.by_partition: defaultdict[int, dict[str, int]] = defaultdict(dict)
        self.lock = threading.Lock()
        self._saved, self._per_model = StateStore([*saved, _FAMILY]), per_model
        self._arrays = {
            block: store[block.name] for store in (self.pipeline.state, self._saved) for block in store.blocks
        }

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, block: Block) -> np.ndarray:
        """A row for each index. Only the module that declares a block asks for it."""
        return self._arrays[block]

    def indices(self) -> Ints:
        return np.flatnonzero(self._saved.in_use)

    def of(self, partition: int) -> list[int]:
        return list(self.by_partition[partition].values())

    def partition(self, index: int) -> int:
        return self[_PARTITION].item(index)

    def among(self, indices: Ints, partition: int) -> Ints:
        """Those of the indices that a stream of this partition has now."""
        return indices[self._saved.in_use[indices] & (self[_PARTITION][indices] == partition)]

    def add(self, partition: int, name: str, loaded: LoadedModel) -> int:
        index = self._allocate(partition, name, loaded)
        self[_FAMILY][index] = loaded.family
        self.enlist(index)
        return index

    def decode(
        self, partition: int, name: str, route: Callable[[str], LoadedModel], record: bytes
    ) -> tuple[int, bytes]:
        """A stream from its state record, and the snapshot for its engine. The caller enlists or removes it.

        `route` gives its model, by the family that it was saved with.
        """
        with self.lock:
            index = self._saved.add()
            try:
                snapshot = load_stream(self._saved, index, record)
            except StateError:
                self.pipeline.remove(self.pipeline.add(name, route("")))  # the stores must stay alike
                self._saved.remove(index)
                raise
            self[_PARTITION][self.pipeline.add(name, route(self.family(index)))] = partition
        self.pipeline.answer(index, saved_feedback(record))
        return index, snapshot

    def family(self, index: int) -> str:
        return self[_FAMILY].item(index).decode(errors="replace")

    def encode(self, indices: list[int]) -> list[bytes]:
        """The values of these streams' state records."""
        return self._encode(indices, map(self.pipeline.snapshot, indices))

    def encode_new(self, index: int) -> bytes:
        """For a stream that has had no sample, whose engine has nothing to save."""
        return self._encode([index], [b""])[0]

    def enlist(self, index: int) -> None:
        """Make it the stream that its name stands for, in place of any other."""
        held, name = self.by_partition[self.partition(index)], self.names[index]
        if name in held:
            self.remove(held[name])
        held[name] = index

    def remove(self, index: int) -> None:
        held, name = self.by_partition[self.partition(index)], self.names[index]
        if held.get(name) == index:
            del held[name]
        with self.lock:
            self.pipeline.remove(index)
            self._saved.remove(index)

    def remove_partition(self, partition: int) -> None:
        for index in self.of(partition):
            self.remove(index)
        del self.by_partition[partition]

    def move(self, index: int, loaded: LoadedModel) -> None:
        with self.lock:
            self.pipeline.move(index, loaded)
            self[_FAMILY][index] = loaded.family
            for block in self._per_model:
                self[block][index] = block.initial

    def _encode(self, indices: list[int], snapshots: Iterable[bytes]) -> list[bytes]:
        records, feedback = encode_streams(self._saved, indices, snapshots), self.pipeline.feedback
        if not feedback:
            return records
        return [with_feedback(record, feedback.get(index, ())) for index, record in zip(indices, records, strict=True)]

    def _allocate(self, partition: int, name: str, loaded: LoadedModel) -> int:
        with self.lock:
            index, twin = self.pipeline.add(name, loaded), self._saved.add()
        assert index == twin, "stores that are added to and removed from alike give the same slots"
        self[_PARTITION][index] = partition
        return index
