"""Joins values that share a time, or nearly, into rows. Files, topics and training all come through here.

A stream has one open row, which is handed on as soon as it is whole, or else when the stream moves on. Only the
samples' times and order decide, so the rows do not depend on how the input is cut into batches.
"""

import math
from collections.abc import Iterator

import numpy as np

from lkis_stream.arrays import Floats, Ints
from lkis_stream.kernels.jit import inlined, kernel
from lkis_stream.preparation.buckets import bucket_of, close_bucket, into_bucket
from lkis_stream.preparation.open_row import (
    HABIT,
    IS_FAST,
    IS_OPEN,
    LATE,
    LATE_SINCE,
    LATEST,
    LATEST_AT,
    OTHER_SERIES,
    REPEATED,
    RUN,
    RUN_SINCE,
    SERIES,
    TIME,
    VALUE,
    Joined,
    Parts,
    State,
    begin,
    hand_on,
    remember,
    was_set_back,
)
from lkis_stream.preparation.rules import Rules

# A stream's habit. One that sends each row in a single sample is not kept waiting for a value that it left out.
_UNKNOWN, _WHOLE, _IN_PARTS = range(3)

# In periods.
_BEFORE, _AFTER = 0.5, 0.8  # how far from its first value a row reaches
_SAME_MOMENT = 0.25
_OWNED_FOR = 20  # a contested channel waits this long for its series
_FAST_STEP = 0.6
_BURST_STEP, _FAST_SPAN = 0.02, 1.5  # a burst has still shorter steps, and does not keep them up

_BURST_SECONDS = 0.1
_FINEST = 1e-5  # seconds; a shorter period asks for only equal times to be joined
_FAST_ROWS, _SLOW_BUCKETS = 4, 8


def new_parts(slots: Ints, times: Floats, values: Floats, positions: Ints, series: Ints | None = None) -> Parts:
    def ints(array: Ints) -> Ints:
        return np.require(array, np.int64, ["C", "W"])

    times, values = (np.require(array, np.float64, ["C", "W"]) for array in (times, values))
    series = np.zeros(len(slots), np.int64) if series is None else series
    return Parts(ints(slots), times, values, ints(positions), ints(series), np.zeros(len(slots), np.uint8))


def join(rules: Rules, state: State, parts: Parts, size: int) -> Iterator[Joined]:
    """The rows that these samples complete, about `size` at a time. `state` and `parts.fates` are updated."""
    done, width = 0, len(rules.hold)
    if parts.values.shape != (len(parts.slots), width):  # the compiled loops do not check bounds
        raise ValueError(f"expected {width} channels, not values of the shape {parts.values.shape}")
    while done < len(parts.slots):
        most = size if rules.fill else min(size, len(parts.slots) - done + 1)
        out = _room(most + rules.fill + 2, width)
        done, count = _join(rules, state, parts, done, np.empty(width), out, most)
        if count:
            yield Joined(*(array[:count] for array in out))  # type: ignore[arg-type]


def finish(rules: Rules, state: State, slots: Ints) -> Joined:
    """The open rows of streams that have ended, as those of a file do."""
    slots = slots[state.heads[slots, IS_OPEN] > 0]
    out = _room(len(slots), len(rules.hold))
    if len(slots):
        _finish(rules, state, slots, out)
    return out


def _room(rows: int, width: int) -> Joined:
    slots, origins, repeats = np.empty((3, rows), np.int64)
    return Joined(slots, np.empty(rows), np.empty((rows, width)), origins, repeats)


@kernel
def _finish(rules: Rules, state: State, slots: Ints, out: Joined) -> None:
    for count in range(len(slots)):
        _close(rules, state, slots[count], out, count)


@kernel
def _join(
    rules: Rules, state: State, parts: Parts, start: int, values: Floats, out: Joined, most: int
) -> tuple[int, int]:
    """Returns how many of the samples are done, and the number of rows. `values` is room for one sample."""
    count = 0
    for at in range(start, len(parts.slots)):
        if count >= most:
            return at, count
        slot, time = parts.slots[at], parts.times[at]
        head, cells = state.heads[slot], state.cells[slot]
        if not abs(time) < 1e15:
            count = _pass_on(parts, at, out, _close(rules, state, slot, out, count))
            continue
        # Whole seconds cannot tell the rows of a faster stream apart.
        coarse = not rules.has_period or (_FINEST < rules.period < 0.99 and time == math.floor(time))
        given = _take(cells, parts, at, rules.period, coarse, values)
        if not given and parts.fates[at] == OTHER_SERIES:
            continue
        if rules.may_bucket and not rules.bucketed:
            count = _follow_rate(rules, state, slot, time, out, count)
        if rules.bucketed or head[IS_FAST]:
            count = into_bucket(rules, state, parts, at, values, out, count)
        else:
            count = _into_row(rules, state, parts, at, values, given, coarse, out, count)
    return len(parts.slots), count


@inlined
def _close(rules: Rules, state: State, slot: int, out: Joined, count: int) -> int:
    if not state.heads[slot, IS_OPEN]:
        return count
    if rules.bucketed or state.heads[slot, IS_FAST]:
        return close_bucket(rules, state, slot, out, count)
    return hand_on(rules, state, slot, out, count)


@inlined
def _pass_on(parts: Parts, at: int, out: Joined, count: int) -> int:
    for c in range(parts.values.shape[1]):
        out.values[count, c] = parts.values[at, c] if math.isfinite(parts.values[at, c]) else math.nan
    out.slots[count], out.times[count] = parts.slots[at], parts.times[at]
    out.origins[count], out.repeats[count] = parts.positions[at], 0
    return count + 1


@inlined
def _take(cells: Floats, parts: Parts, at: int, period: float, coarse: bool, values: Floats) -> int:
    """Copy the sample's values, less those of channels that another series feeds. Returns how many there are.

    A series may succeed another, as when a label changes. Two that report side by side must not share a channel.
    """
    series, given = abs(parts.series[at]), 0
    for c in range(len(values)):
        values[c] = parts.values[at, c]
        if math.isnan(values[c]):
            continue
        if series and series != abs(cells[SERIES, c]):
            patience = _OWNED_FOR if cells[SERIES, c] < 0 else 0 if coarse else _BEFORE
            if cells[SERIES, c] and abs(parts.times[at] - cells[LATEST_AT, c]) < patience * period:
                cells[SERIES, c], values[c], parts.fates[at] = -abs(cells[SERIES, c]), math.nan, OTHER_SERIES
                continue
            cells[SERIES, c] = series
        given += 1
    return given


@inlined
def _follow_rate(rules: Rules, state: State, slot: int, time: float, out: Joined, count: int) -> int:
    """Begin or cease to put a stream into buckets. It begins soon, since the model misreads each row until then."""
    head, period = state.heads[slot], rules.period
    if head[IS_FAST]:
        is_due = head[RUN] >= _SLOW_BUCKETS and bucket_of(time, period) > head[TIME]
    elif head[RUN] >= _FAST_ROWS and time > head[TIME]:
        span, step = head[TIME] - head[RUN_SINCE], time - head[TIME]
        is_steady = abs(step * head[RUN] - span) < 0.5 * span and step >= min(_BURST_SECONDS, _BURST_STEP * period)
        is_due = step < _FAST_STEP * period and (is_steady or span >= _FAST_SPAN * period)
    else:
        is_due = False
    if is_due:
        count = _close(rules, state, slot, out, count)
        head[IS_FAST], head[RUN], head[RUN_SINCE] = 1 - head[IS_FAST], 0, time
        if head[IS_FAST]:
            head[TIME] = bucket_of(head[TIME], period)
    return count


@inlined
def _into_row(
    rules: Rules, state: State, parts: Parts, at: int, values: Floats, given: int, coarse: bool, out: Joined, count: int
) -> int:
    slot, time, period = parts.slots[at], parts.times[at], rules.period
    head, cells = state.heads[slot], state.cells[slot]
    step, is_whole = (time - head[TIME]) / period, given == len(values)
    if head[HABIT] != _IN_PARTS:
        head[HABIT] = _habit(head, cells, values, given, step, coarse, parts.series[at] > 0)
    if head[HABIT] == _IN_PARTS:
        if step < -_BEFORE and is_whole and head[IS_OPEN]:
            return _pass_on(parts, at, out, count)  # the stream's clock knows what to do with it
        fate = 0 if is_whole else _misfit(head, cells, values, given, time, period, coarse)
        if fate:
            remember(cells, values, time)
            parts.fates[at] = fate
            return count
    head[LATE_SINCE] = math.inf
    if head[IS_OPEN] and not (head[HABIT] == _IN_PARTS and -_BEFORE <= step < _AFTER and _completes(cells, values)):
        count = hand_on(rules, state, slot, out, count)
    if not head[IS_OPEN]:
        if 0 <= step < _FAST_STEP:
            head[RUN] += 1
        else:
            head[RUN], head[RUN_SINCE] = 0, time
        begin(head, cells, time)
    filled = 0
    for c in range(len(values)):
        if not math.isnan(values[c]):
            cells[VALUE, c], cells[LATEST, c], cells[LATEST_AT, c] = values[c], values[c], time
        filled += not math.isnan(cells[VALUE, c])
    state.origins[slot] = parts.positions[at]
    if filled == len(values) or head[HABIT] == _WHOLE or not filled:
        count = hand_on(rules, state, slot, out, count)
    return count


@inlined
def _habit(head: Floats, cells: Floats, values: Floats, given: int, step: float, coarse: bool, is_named: bool) -> float:
    if given == len(values):
        return _WHOLE
    if is_named:
        return _IN_PARTS
    if head[HABIT] == _WHOLE:
        is_rest = given > 0 and abs(step) < _SAME_MOMENT and not coarse and _completes(cells, values)
        return _IN_PARTS if is_rest else _WHOLE
    if not head[IS_OPEN]:
        return _UNKNOWN
    return _IN_PARTS if given and -_BEFORE <= step < _AFTER and _completes(cells, values) else _WHOLE


@inlined
def _completes(cells: Floats, values: Floats) -> bool:
    """Whether the row has values, and none of these."""
    has_values = False
    for c in range(len(values)):
        if not math.isnan(cells[VALUE, c]):
            if not math.isnan(values[c]):
                return False
            has_values = True
    return has_values


@inlined
def _misfit(head: Floats, cells: Floats, values: Floats, given: int, time: float, period: float, coarse: bool) -> int:
    """Why a part is of no use to any row, or 0. Values that the stream has sent before are taken out of it."""
    step = (time - head[TIME]) / period
    if step < -_BEFORE:
        return 0 if was_set_back(head, cells, time, period) else LATE
    for c in range(len(values)):
        if not coarse and not math.isnan(values[c]) and time <= cells[LATEST_AT, c]:
            values[c] = math.nan
            given -= 1
    if not given:
        return REPEATED
    return LATE if not head[IS_OPEN] and step < _SAME_MOMENT and _completes(cells, values) else 0
