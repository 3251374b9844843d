"""Puts scored rows into their streams' rings.

A ring forgets its oldest row, unless that belongs to the open incident. Then it thins the incident out, so that it
spans all of it, however long it lasts.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lkis_stream.arrays import Bools, Floats, Ints, Record
from lkis_stream.detection.outcomes import LEFT_OUT, Flag, Transition
from lkis_stream.formats.events import Trace
from lkis_stream.kernels.jit import kernel
from lkis_stream.pipeline.pipeline import Step
from lkis_stream.pipeline.routing import LoadedModel
from lkis_stream.service.recent.layout import CELL, CELLS, LATEST, LATEST_BLOCK, MISSES, NEAR_MISS, RING, ROW, ROWS
from lkis_stream.service.recent.rows import Rows
from lkis_stream.service.streams.table import Streams

NEAR_SCORE = 0.6  # from which a row outside an incident is a near miss
MISS_APART = 12  # rows, within which two belong to the same one
_MISS_FADES = 1 / 5000  # of a score with each row, in choosing which to forget
_UNTHINNED = 12  # the newest rows, which show how an incident ended
_LEFT_OUT, _MUTED = int(LEFT_OUT), int(Flag.MUTED)


class _Kept(NamedTuple):
    rings: np.ndarray  # these two by the stream's index
    rows: np.ndarray
    cells: np.ndarray  # and these by its slot in the model's preparer
    latest: np.ndarray
    misses: np.ndarray


class _New(NamedTuple):
    indices: Ints
    slots: Ints
    flags: np.ndarray
    times: Floats
    score: Floats
    phi: Floats
    alarm: Bools
    leading: Ints
    values: Floats
    lower: Floats
    upper: Floats
    forecast: Floats
    is_rate: Bools


def keep(streams: Streams, step: Step) -> Iterator[Transition]:
    """Yields each transition at the moment when its row is the newest of its stream's ring."""
    kept, new, done = _kept(streams, step.loaded), _new(streams, step), 0
    for transition in step.scored.transitions:
        _keep(kept, new, done, done := transition.row + 1)
        if transition.status == "firing":  # it may take over from another incident, with no calm row between
            kept.rings["in_incident"][new.indices[transition.row]] = 1
        yield transition
    _keep(kept, new, done, len(new.indices))


def trace(streams: Streams, index: int, channels: Sequence[str]) -> Trace:
    """What the ring holds of these channels."""
    loaded, slot = streams.pipeline.model_of(index), int(streams.pipeline.row_slots(index))
    kept, names = _kept(streams, loaded), loaded.model.channels
    return Rows.of_ring(kept.rows[index], kept.cells[slot], names, kept.latest["is_rate"][slot]).trace(channels)


def load_kernel() -> None:
    """Load or compile it now, so that no batch has to wait for that."""
    shapes = zip((RING.dtype, ROW, CELL, LATEST, NEAR_MISS), (1, 2, 3, 2, 2), strict=True)
    kept = _Kept(*(np.zeros((0,) * dimensions, dtype) for dtype, dimensions in shapes))
    ints, flags, floats, bools, rows = *(np.zeros(0, kind) for kind in (int, np.uint8, float, bool)), np.zeros((0, 0))
    _keep(kept, _New(ints, ints, flags, floats, floats, floats, bools, ints, rows, rows, rows, rows[None], bools), 0, 0)


def _kept(streams: Streams, loaded: LoadedModel) -> _Kept:
    return _Kept(streams[RING], streams[ROWS], *map(loaded.preparer.block, (CELLS, LATEST_BLOCK, MISSES)))


def _new(streams: Streams, step: Step) -> _New:
    samples, scored, model = step.samples, step.scored, step.loaded.model
    channels = [samples.values, *scored.normal_range, scored.forecast]
    if rates := scored.rates:  # for each second, as an alarm's sentence gives them
        band = [rates.of_rows(end, model.is_rate) for end in scored.normal_range]
        channels = [rates.values, *band, rates.of_forecast(scored.forecast, model.is_rate)]
        channels = [each / np.where(model.is_rate, model.period or 1, 1) for each in channels]
    leading = np.full(len(scored.score), -1) if scored.leading is None else scored.leading
    rows = samples.streams, streams.pipeline.row_slots(samples.streams), scored.flags, samples.times
    columns = *rows, scored.score, scored.phi, scored.alarm, leading, *channels, model.is_rate
    return _New(*(np.require(column, requirements=["C", "W"]) for column in columns))  # so that it compiles only once


@kernel
def _keep(kept: _Kept, new: _New, start: int, stop: int) -> None:
    for at in range(start, stop):
        if new.flags[at] & _LEFT_OUT:
            continue
        index, slot = new.indices[at], new.slots[at]
        ring, rows, cells, latest = kept.rings[index], kept.rows[index], kept.cells[slot], kept.latest[slot]
        place = _make_room(ring, rows)
        ring.count += 1
        ring.in_incident = min(ring.in_incident + 1, len(rows)) if new.alarm[at] else 0
        row = rows[place]
        row.number, row.time, row.alarm = ring.count, new.times[at], new.alarm[at]
        row.score, row.phi = new.score[at], _short(new.phi[at])
        is_newest = at + 1 == stop or new.indices[at + 1] != index or new.flags[at + 1] & _LEFT_OUT
        for c in range(len(latest)):
            if latest[c].is_rate != new.is_rate[c]:  # another model reads the channel in another way
                latest[c].is_rate = new.is_rate[c]
                for other in range(len(rows)):
                    cells[other, c].value = math.nan
            cell, value = cells[place, c], new.values[at, c]
            cell.value = value
            cell.lower, cell.upper = _short(new.lower[at, c] - value), _short(new.upper[at, c] - value)
            for ahead in range(len(latest[c].forecast) if is_newest else 0):
                expected = new.forecast[at, ahead, c] if ahead < new.forecast.shape[1] else math.nan
                latest[c].forecast[ahead] = _short(expected - value)
        if new.alarm[at] or new.score[at] >= NEAR_SCORE:
            follows_incident = ring.aftermath and ring.count - ring.aftermath <= MISS_APART
            if new.alarm[at] or follows_incident:
                ring.aftermath = ring.count
            if not follows_incident:
                _note_miss(kept.misses[slot], ring.count, new, at)


@kernel
def _short(value: float) -> int:
    return np.float32(value).view(np.uint32) + 0x8000 >> 16  # type: ignore[return-value]


@kernel
def _make_room(ring: Record, rows: np.ndarray) -> int:
    """Free a place, and make it the newest."""
    order, dropped = ring.order, 0
    if ring.in_incident >= len(order):
        # Of the two neighbours that lie closest to the rest, the one with the lower score. So the peak stays.
        narrowest = math.inf
        for at in range(1, len(order) - _UNTHINNED):
            span = rows[order[at + 2]].number - rows[order[at - 1]].number
            if span < narrowest:
                narrowest, dropped = span, at if rows[order[at + 1]].score > rows[order[at]].score else at + 1
    place = order[dropped]
    for at in range(dropped, len(order) - 1):
        order[at] = order[at + 1]
    order[-1] = place
    return place


@kernel
def _note_miss(misses: np.ndarray, number: int, new: _New, at: int) -> None:
    chosen, lowest = 0, math.inf
    for place in range(len(misses)):
        age = number - misses[place].last
        worth = misses[place].score - _MISS_FADES * age if misses[place].last else -1e30
        worth = -math.inf if misses[place].last and age <= MISS_APART else worth
        if worth < lowest:
            chosen, lowest = place, worth
    miss, goes_on, channel = misses[chosen], lowest == -math.inf, new.leading[at]
    if new.alarm[at]:
        if goes_on:  # it was the beginning of this incident
            miss.first = miss.last = 0
    elif channel >= 0:
        miss.first, miss.last = miss.first if goes_on else number, number
        if not goes_on or new.score[at] > miss.score:
            miss.time, miss.score, miss.muted = new.times[at], new.score[at], new.flags[at] & _MUTED != 0
            miss.channel, miss.value = channel, new.values[at, channel]
            miss.lower, miss.upper = new.lower[at, channel], new.upper[at, channel]
