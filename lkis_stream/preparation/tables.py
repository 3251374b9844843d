"""Joins whole histories, for which no model says yet how far apart the rows are."""

from collections.abc import Iterable, Iterator

import numpy as np

from lkis_stream.arrays import Floats, Ints
from lkis_stream.preparation.join import finish, join, new_parts
from lkis_stream.preparation.open_row import HEAD, Joined, Parts, State, initial_cells
from lkis_stream.preparation.rules import Rules

_BLOCK_CELLS = 1 << 20
_ON_BEAT, _LEAST_ON_BEAT, _LEAST_ON_FIRST_BEAT = 0.25, 0.55, 0.4
_FEWEST_STEPS = 3


def join_all(rules: Rules, blocks: Iterable[Parts]) -> Iterator[Joined]:
    """Every row, the last ones too. Slots number the streams from 0."""
    cells = initial_cells(rules)
    state = State(np.empty((0, len(HEAD))), np.empty((0, *cells.shape)), np.empty(0, np.int64))
    for parts in blocks:
        if (lacking := parts.slots.max(initial=-1) + 1 - len(state.heads)) > 0:
            more = max(lacking, len(state.heads) // 2)
            fresh = np.tile(HEAD, (more, 1)), np.tile(cells, (more, 1, 1)), np.zeros(more, np.int64)
            state = State._make(map(np.concatenate, zip(state, fresh, strict=True)))
        yield from join(rules, state, parts, max(_BLOCK_CELLS // cells.shape[1], 1))
    if len((last := finish(rules, state, np.arange(len(state.heads)))).slots):
        yield last


def join_series(rules: Rules, times: Floats, values: Floats) -> Joined:
    """The rows of one stream. Their origins index the input."""
    rows = np.arange(len(times))
    none = Joined(rows[:0], times[:0], values[:0], rows[:0], rows[:0])
    blocks = [none, *join_all(rules, [new_parts(np.zeros_like(rows), times, values, rows)])]
    return Joined(*map(np.concatenate, zip(*blocks, strict=True)))


def channel_steps(streams: Ints, columns: Ints, times: Floats) -> list[Floats]:
    """For each channel that has values, the times between them within each stream."""
    order = np.lexsort((times, streams, columns))
    streams, columns, steps = streams[order], columns[order], np.diff(times[order])
    kept = (np.diff(streams) == 0) & (np.diff(columns) == 0) & (steps > 0)
    return np.split(steps[kept], np.flatnonzero(np.diff(columns[1:][kept])) + 1)


def is_regular(steps: Floats) -> bool:
    """Whether most steps are the usual one or a small multiple of it. Jitter and gaps do no harm."""
    if len(steps) < _FEWEST_STEPS:
        return False
    usual = np.quantile(steps, 0.4, method="lower")
    if np.mean(np.isin(steps - usual, (-1, 0))) > 0.9 or np.mean(np.isin(steps - usual, (0, 1))) > 0.9:
        return True  # whole-second stamps of a period such as 2.5 s
    beats = steps / usual
    on_beat = np.abs(beats - np.clip(np.round(beats), 1, 4)) < _ON_BEAT
    return bool(on_beat.mean() >= _LEAST_ON_BEAT and np.mean(np.abs(beats - 1) < _ON_BEAT) >= _LEAST_ON_FIRST_BEAT)


def scan_period(steps: list[Floats]) -> float | None:
    """The seconds from one scan of the channels to the next. None if the busiest channel keeps no beat."""
    busiest = max(steps, key=len, default=np.empty(0))
    return float(np.quantile(busiest, 0.4, method="lower")) if is_regular(busiest) else None
