"""Every stream that this daemon holds, as rows of one array. A stream is a name within an input partition."""

from collections import defaultdict

import numpy as np

from lkis_stream.arrays import Ints
from lkis_stream.service.durability.state_topic import NO_INCIDENT, Progress, Silence, encode_stream
from lkis_stream.service.streams.models import ModelLibrary, Served

VACANT = -1

_ROW = np.dtype(
    [
        *zip(Progress._fields, ("i8", "i8", "f8", "f8", "i8", "f8", "u1"), strict=True),
        ("warned", "u1"),  # bits of the warnings given
        ("unscored", "i4"),  # samples in a row that got no score
        ("partition", "i4"),
        ("model", "i4"),  # Served.number
        ("slot", "i8"),  # in that model's engine
        ("period", "f8"),  # that model's sample period, or NaN
    ],
    align=True,
)
_VACANT_ROW = np.array((*Progress(0, 0, np.nan, np.nan), 0, 0, VACANT, VACANT, VACANT, np.nan), _ROW)
_PROGRESS = list(Progress._fields)


class Streams:
    """Keeps rows, engine slots and gauges in step. A stream's index is reused after it is removed."""

    def __init__(self, models: ModelLibrary) -> None:
        self._models = models
        self._free: list[int] = []
        self.rows = np.empty(0, _ROW)
        self.names: list[str] = []
        self.by_partition: defaultdict[int, dict[str, int]] = defaultdict(dict)

    def __len__(self) -> int:
        return len(self.rows) - len(self._free)

    def of(self, partition: int) -> list[int]:
        return list(self.by_partition[partition].values())

    def served(self, index: int) -> Served:
        return self._models.in_use[self.rows["model"].item(index)]

    def slot(self, index: int) -> int:
        return self.rows["slot"].item(index)

    def add(self, partition: int, name: str, served: Served, progress: Progress) -> int:
        if not self._free:
            self._grow()
        index, slot = self._free.pop(), served.engine.add()
        served.streams += 1
        self.rows[index] = (*progress, 0, 0, partition, served.number, slot, served.model.period or np.nan)
        self.names[index] = name
        self.by_partition[partition][name] = index
        served.gauges.add(
            slot,
            name,
            alarm=progress.opened_position != NO_INCIDENT,
            silent=progress.silence == Silence.OPEN,
            last_seen=progress.last_seen,
        )
        return index

    def remove(self, index: int) -> None:
        served, slot = self.served(index), self.slot(index)
        served.engine.remove(slot)
        served.gauges.remove(slot)
        served.streams -= 1
        del self.by_partition[self.rows["partition"].item(index)][self.names[index]]
        self.rows[index], self.names[index] = _VACANT_ROW, ""
        self._free.append(index)

    def remove_partition(self, partition: int) -> None:
        for index in self.of(partition):
            self.remove(index)
        del self.by_partition[partition]

    def move(self, index: int, new: Served) -> None:
        """Change a stream's model. Its open incident goes with it, and so does its buffer where that fits."""
        old, old_slot, slot = self.served(index), self.slot(index), new.engine.add()
        new.engine.restore(slot, old.engine.snapshot(old_slot))
        old.engine.remove(old_slot)
        old.gauges.move(old_slot, new.gauges, slot)
        old.streams, new.streams = old.streams - 1, new.streams + 1
        row = self.rows[index]
        row["model"], row["slot"], row["period"] = new.number, slot, new.model.period or np.nan
        row["warned"] = row["unscored"] = 0

    def encode(self, indices: list[int] | Ints) -> list[bytes]:
        """The values of these streams' state records."""
        rows, models = self.rows[indices], self._models.in_use
        return [
            encode_stream(progress, models[number].engine.snapshot(slot))
            for progress, number, slot in zip(
                rows[_PROGRESS].tolist(), rows["model"].tolist(), rows["slot"].tolist(), strict=True
            )
        ]

    def _grow(self) -> None:
        size, extra = len(self.rows), len(self.rows) // 2 + 16
        self.rows = np.concatenate([self.rows, np.full(extra, _VACANT_ROW)])
        self.names += [""] * extra
        self._free = list(range(size + extra - 1, size - 1, -1))
