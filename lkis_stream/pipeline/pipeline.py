"""The one way from decoded samples to scores: sort them by model, join them into rows, step the engine."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np

from lkis_stream.arrays import Bools, Floats, Ints
from lkis_stream.detection.engine.state import Block, StateStore
from lkis_stream.detection.feedback import Feedback
from lkis_stream.detection.outcomes import Flag, Scored, Transition
from lkis_stream.detection.simulated_operator import SimulatedOperator
from lkis_stream.errors import DataError
from lkis_stream.names import find, listing
from lkis_stream.numerals import to_number
from lkis_stream.pipeline.routing import LoadedModel, Router
from lkis_stream.pipeline.status_incidents import in_words
from lkis_stream.preparation.join import new_parts
from lkis_stream.preparation.open_row import LATE, REPEATED, Joined

STEP_ROWS = 2048  # samples in one engine step: its arrays stay in the cache
FLAG_OF_FATE = {REPEATED: Flag.REPEATED, LATE: Flag.LATE}

# LoadedModel.number; the slots in its engine and its preparer; its period or NaN.
_ROUTE = np.dtype([("model", "i8"), ("slot", "i8"), ("row_slot", "i8"), ("period", "f8")])
_BLOCKS = Block("route", _ROUTE), Block("drifting", np.bool_)
_REPEAT_SHIFT = 12  # the rows that fill empty buckets differ from their origin in these bits of their position


class Samples(NamedTuple):
    """Of any mix of streams, in the order of their arrival."""

    streams: Ints  # (n,) indices from Pipeline.add
    times: Floats  # (n,) seconds or NaN
    values: Floats  # (n, channels) NaN where a sample lacks the channel
    positions: Ints  # (n,) name the samples in incidents
    channels: tuple[str, ...]
    series: Ints | None = None  # (n,) as in `preparation.open_row.Parts`
    statuses: frozenset[str] = frozenset()  # the channels whose values are places in `words`
    words: Sequence[str] = ()

    def take(self, rows: Ints | slice) -> "Samples":
        arrays = self.streams[rows], self.times[rows], self.values[rows], self.positions[rows]
        return Samples(*arrays, self.channels, None if self.series is None else self.series[rows], *self[-2:])


class Step(NamedTuple):
    """What one model made of some of the samples."""

    loaded: LoadedModel
    origins: Ints  # for each of `samples`, the position of the last one that went into it, perhaps in an earlier call
    samples: Samples  # the rows, as the engine saw them
    scored: Scored
    drift_changes: list[int]  # streams that have begun or ceased to drift


Muted = Callable[[Ints, Floats, Ints], Bools]  # of rows, by their streams, times and origins
Labelled = Callable[[Ints, Ints], Bools]  # whether rows are of faults, by their streams and origins


class Pipeline:
    """Holds streams by index. An index is reused after its stream is removed."""

    def __init__(
        self, router: Router, blocks: Iterable[Block] = (), step_rows: int = STEP_ROWS, labelled: Labelled | None = None
    ) -> None:
        """`blocks` are the caller's own, which `state` then holds for each stream.

        With `labelled`, a simulated operator gives the answers, and nothing is muted.
        """
        self._labelled, self._operator = labelled, cache(SimulatedOperator)
        self.router, self._step_rows = router, step_rows
        self.names: dict[int, str] = {}
        self.feedback: dict[int, tuple[Feedback, ...]] = {}  # of the streams that have any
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
        self.feedback.pop(index, None)
        self.state.remove(index)

    def place(self, index: int) -> tuple[LoadedModel, int]:
        """The stream's model, and its slot in that model's engine."""
        number, slot, _, _ = self._routes.item(index)
        return self.router.in_use[number], slot

    def model_of(self, index: int) -> LoadedModel:
        return self.place(index)[0]

    def model_numbers(self, indices: Ints) -> Ints:
        return self._routes["model"][indices]

    def slots(self, indices: Ints) -> Ints:
        return self._routes["slot"][indices]

    def row_slots(self, indices: Ints | int) -> Ints:
        """Their slots in their models' preparers."""
        return self._routes["row_slot"][indices]

    def periods(self, indices: Ints) -> Floats:
        return self._routes["period"][indices]

    def drifting(self, indices: Ints | int) -> Bools:
        return self._drifting[indices]

    def snapshot(self, index: int) -> bytes:
        loaded, slot = self.place(index)
        return loaded.preparer.snapshot(self._routes["row_slot"][index]) + loaded.engine.snapshot(slot)

    def restore(self, index: int, snapshot: bytes) -> bool:
        """False if the snapshot came from another model, which hands over only what fits."""
        loaded, slot = self.place(index)
        same = loaded.engine.restore(slot, loaded.preparer.restore(self._routes["row_slot"][index], snapshot))
        self._drifting[index] = loaded.engine.drifting(slot)
        return same

    def move(self, index: int, loaded: LoadedModel) -> None:
        """Change a stream's model. Its open incident goes with it, and so does what its channels have learned."""
        snapshot = self.snapshot(index)
        self._detach(index)
        self._attach(index, loaded)
        loaded.engine.answer(self.place(index)[1], self.feedback.get(index, ()))
        self.restore(index, snapshot)

    def accept(self, index: int) -> Transition | None:
        """Take what the stream does now as its new normal."""
        loaded, slot = self.place(index)
        return loaded.engine.accept(slot)

    def revert(self, index: int) -> None:
        """Undo `accept`."""
        loaded, slot = self.place(index)
        loaded.engine.revert(slot)

    def answer(self, index: int, feedback: Sequence[Feedback]) -> Transition | None:
        """Have the stream obey these answers and no others, under any model. Its open incident may end."""
        known = {each.key: each for each in self.feedback.get(index, ())}
        if list(known) == [each.key for each in feedback]:
            return None
        (loaded, slot), obeyed, ended = self.place(index), [], None
        for each in feedback:
            answer, change = (known[each.key], None) if each.key in known else loaded.engine.receive(slot, each)
            obeyed.append(answer)
            ended = ended or change
        self.feedback[index] = tuple(obeyed)
        if not obeyed:
            del self.feedback[index]
        return loaded.engine.answer(slot, obeyed) or ended

    def score(self, samples: Samples, fates: np.ndarray | None = None, muted: Muted | None = None) -> Iterator[Step]:
        """Each stream's samples keep their order. The outcome does not depend on how the input is cut.

        `fates` is filled with what joining made of each sample, as `preparation.open_row` numbers it.
        """
        for loaded, rows in self._by_model(samples.streams):
            own, preparer = samples.take(rows), loaded.preparer
            decoded = _own_channels(loaded, own)
            slots, numbers = self._routes["row_slot"][own.streams], preparer.as_numbers(decoded, own.words)
            parts = new_parts(slots, own.times, numbers, own.positions, own.series)
            for joined in preparer.rows(parts, self._step_rows):
                yield self._step(loaded, joined, own.words, muted)
            preparer.keep_new_words(slots, decoded, numbers, own.words)
            if fates is not None:
                fates[rows] = parts.fates

    def finish(self) -> Iterator[Step]:
        """Score the rows that are still open, when no more samples will come."""
        for loaded in self.router.in_use.values():
            if loaded.streams and len((joined := loaded.preparer.last_rows()).slots):
                yield self._step(loaded, joined, ())

    def _step(self, loaded: LoadedModel, joined: Joined, words: Sequence[str], muted: Muted | None = None) -> Step:
        preparer, channels = loaded.preparer, loaded.model.channels
        streams, positions = preparer.streams[joined.slots], joined.origins ^ (joined.repeats << _REPEAT_SHIFT)
        arrays = self.slots(streams), joined.times, joined.values, positions
        if self._labelled:
            scored = self._operator(loaded.engine).step(*arrays, self._labelled(streams, joined.origins))
        else:
            scored = loaded.engine.step(*arrays, muted(streams, joined.times, joined.origins) if muted else None)
        for at, change in enumerate(scored.transitions if preparer.statuses else ()):
            word = partial(preparer.word, joined.slots[change.row], words=words)
            scored.transitions[at] = in_words(
                change, joined.values[change.row], channels, list(preparer.statuses), word
            )
        rows = Samples(streams, joined.times, joined.values, positions, channels)
        return Step(loaded, joined.origins, rows, scored, self._note_drift(streams, scored.drift))

    def _by_model(self, streams: Ints) -> Iterator[tuple[LoadedModel, Ints | slice]]:
        numbers = self.model_numbers(streams)
        if not len(streams):
            return
        if (numbers == numbers[0]).all():
            yield self.router.in_use[int(numbers[0])], slice(None)
            return
        order = np.argsort(numbers, kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
            yield self.router.in_use[int(numbers[group[0]])], group

    def _note_drift(self, streams: Ints, drift: Bools) -> list[int]:
        differs = self._drifting[streams] != drift
        if not differs.any():
            return []
        touched = np.unique(streams[differs])
        before = self._drifting[touched]
        self._drifting[streams] = drift  # where an index repeats, NumPy keeps the last value
        return touched[self._drifting[touched] != before].tolist()

    def _attach(self, index: int, loaded: LoadedModel) -> None:
        self._routes[index] = (
            loaded.number,
            loaded.engine.add(),
            loaded.preparer.add(index),
            loaded.model.period or np.nan,
        )
        loaded.streams += 1

    def _detach(self, index: int) -> None:
        loaded, slot = self.place(index)
        loaded.engine.remove(slot)
        loaded.preparer.remove(self._routes["row_slot"][index])
        loaded.streams -= 1


def _own_channels(loaded: LoadedModel, samples: Samples) -> Floats:
    """The values of the model's channels. What is a status to another model may be a number to this one."""
    channels = loaded.model.channels
    if samples.channels == channels and not samples.statuses:
        return samples.values
    columns = columns_of(channels, samples.channels)
    values = samples.values[:, columns]
    for own, column in enumerate(columns.tolist()):
        if samples.channels[column] in samples.statuses and own not in loaded.preparer.statuses:
            given = np.isfinite(values[:, own])
            numbers = np.array([to_number(word) for word in samples.words], float)
            values[given, own] = numbers[values[given, own].astype(np.int64)]
    return values


@lru_cache(maxsize=1024)
def columns_of(wanted: tuple[str, ...], offered: tuple[str, ...]) -> Ints:
    """Where a model's channels stand among those of the input."""
    places = {name: column for column, name in enumerate(offered)}
    columns = [places[name] if name in places else find(name, offered) for name in wanted]
    if absent := [name for name, column in zip(wanted, columns, strict=True) if column is None]:
        raise DataError(f"the model needs {listing(absent)}, but there are {listing(offered)}")
    return np.array(columns, np.int64)
