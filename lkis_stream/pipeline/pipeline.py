"""The one way from decoded samples to scores: sort them by model, prepare them, step the engine."""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lkis_stream.arrays import Bools, Floats, Ints
from lkis_stream.detection.engine.state import Block, StateStore
from lkis_stream.detection.outcomes import Scored
from lkis_stream.errors import DataError
from lkis_stream.names import find, listing
from lkis_stream.pipeline.routing import LoadedModel, Router

STEP_ROWS = 2048  # samples in one engine step: its arrays stay in the cache

_ROUTE = np.dtype([("model", "i8"), ("slot", "i8"), ("period", "f8")])  # LoadedModel.number; in its engine; or NaN
_BLOCKS = Block("route", _ROUTE), Block("drifting", np.bool_)


class Samples(NamedTuple):
    """Of any mix of streams, in the order of their arrival."""

    streams: Ints  # (n,) indices from Pipeline.add
    times: Floats  # (n,) seconds or NaN
    values: Floats  # (n, channels)
    positions: Ints  # (n,) name the samples in incidents
    channels: tuple[str, ...]

    def take(self, rows: Ints | slice) -> "Samples":
        return Samples(self.streams[rows], self.times[rows], self.values[rows], self.positions[rows], self.channels)


class Step(NamedTuple):
    """What one model made of some of the samples."""

    loaded: LoadedModel
    rows: Ints | slice  # the input row behind each of `samples`
    samples: Samples  # as the engine saw them
    scored: Scored
    drift_changes: list[int]  # streams that have begun or ceased to drift


class Pipeline:
    """Holds streams by index. An index is reused after its stream is removed."""

    def __init__(self, router: Router, blocks: Iterable[Block] = (), step_rows: int = STEP_ROWS) -> None:
        """`blocks` are the caller's own, which `state` then holds for each stream."""
        self.router, self._step_rows = router, step_rows
        self.names: dict[int, str] = {}
        self.state = StateStore([*_BLOCKS, *blocks])
        self._routes, self._drifting = self.state["route"], self.state["drifting"]

    def add(self, name: str, loaded: LoadedModel) -> int:
        index = self.state.add()
        self.names[index] = name
        self._attach(index, loaded)
        return index

    def remove(self, index: int) -> None:
        self.state.require(index)
        self._detach(index)
        del self.names[index]
        self.state.remove(index)

    def place(self, index: int) -> tuple[LoadedModel, int]:
        """The stream's model, and its slot in that model's engine."""
        number, slot, _ = self._routes.item(index)
        return self.router.in_use[number], slot

    def model_of(self, index: int) -> LoadedModel:
        return self.place(index)[0]

    def model_numbers(self, indices: Ints) -> Ints:
        return self._routes["model"][indices]

    def slots(self, indices: Ints) -> Ints:
        return self._routes["slot"][indices]

    def periods(self, indices: Ints) -> Floats:
        return self._routes["period"][indices]

    def drifting(self, indices: Ints | int) -> Bools:
        return self._drifting[indices]

    def snapshot(self, index: int) -> bytes:
        loaded, slot = self.place(index)
        return loaded.engine.snapshot(slot)

    def restore(self, index: int, snapshot: bytes) -> bool:
        """False if the snapshot came from another model, which hands over only what fits."""
        loaded, slot = self.place(index)
        same = loaded.engine.restore(slot, snapshot)
        self._drifting[index] = loaded.engine.drifting(slot)
        return same

    def move(self, index: int, loaded: LoadedModel) -> None:
        """Change a stream's model. Its open incident goes with it, and so does its buffer where that fits."""
        snapshot = self.snapshot(index)
        self._detach(index)
        self._attach(index, loaded)
        self.restore(index, snapshot)

    def score(self, samples: Samples) -> Iterator[Step]:
        """Each stream's samples keep their order. The outcome does not depend on how the input is cut."""
        for loaded, rows in self._by_model(samples.streams):
            ready = self._prepare(loaded, samples.take(rows))
            scored = loaded.engine.step(self.slots(ready.streams), ready.times, ready.values, ready.positions)
            yield Step(loaded, rows, ready, scored, self._note_drift(ready.streams, scored.drift))

    def _prepare(self, loaded: LoadedModel, samples: Samples) -> Samples:
        """Turn decoded samples into the rows that this model takes. A stage before the engine belongs here."""
        channels = loaded.model.channels
        if samples.channels == channels:
            return samples
        return samples._replace(values=samples.values[:, columns_of(channels, samples.channels)], channels=channels)

    def _by_model(self, streams: Ints) -> Iterator[tuple[LoadedModel, Ints | slice]]:
        numbers, size = self.model_numbers(streams), self._step_rows
        if (numbers == numbers[:1]).all():
            for start in range(0, len(streams), size):
                yield self.router.in_use[int(numbers[0])], slice(start, start + size)
            return
        order = np.argsort(numbers, kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
            for start in range(0, len(group), size):
                yield self.router.in_use[int(numbers[group[0]])], group[start : start + size]

    def _note_drift(self, streams: Ints, drift: Bools) -> list[int]:
        differs = self._drifting[streams] != drift
        if not differs.any():
            return []
        touched = np.unique(streams[differs])
        before = self._drifting[touched]
        self._drifting[streams] = drift  # where an index repeats, NumPy keeps the last value
        return touched[self._drifting[touched] != before].tolist()

    def _attach(self, index: int, loaded: LoadedModel) -> None:
        self._routes[index] = loaded.number, loaded.engine.add(), loaded.model.period or np.nan
        loaded.streams += 1

    def _detach(self, index: int) -> None:
        loaded, slot = self.place(index)
        loaded.engine.remove(slot)
        loaded.streams -= 1


@lru_cache(maxsize=1024)
def columns_of(wanted: tuple[str, ...], offered: tuple[str, ...]) -> Ints:
    """Where a model's channels stand among those of the input."""
    columns = [find(name, offered) for name in wanted]
    if absent := [name for name, column in zip(wanted, columns, strict=True) if column is None]:
        raise DataError(f"the model needs {listing(absent)}, but there are {listing(offered)}")
    return np.array(columns, np.int64)
