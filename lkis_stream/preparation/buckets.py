"""Makes one row of all the values in a span of time, for streams that are irregular, fast, or sent on change."""

import math

from lkis_stream.arrays import Floats
from lkis_stream.kernels.jit import inlined
from lkis_stream.preparation.open_row import (
    BEFORE,
    COUNT,
    HIGH,
    IS_OPEN,
    LATE,
    LATE_SINCE,
    LATEST,
    LATEST_AT,
    LOW,
    RUN,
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
from lkis_stream.preparation.rules import BAD, LAST, RAREST, UNSEEN, Rules


@inlined
def bucket_of(time: float, period: float) -> float:
    """The start of the bucket. The small step keeps rounding from putting a start itself into the bucket before."""
    return math.floor(time / period + 1e-4) * period


@inlined
def into_bucket(rules: Rules, state: State, parts: Parts, at: int, values: Floats, out: Joined, count: int) -> int:
    slot, time, period = parts.slots[at], parts.times[at], rules.period
    head, cells = state.heads[slot], state.cells[slot]
    start = bucket_of(time, period)
    ahead = (start - head[TIME]) / period
    if ahead < -0.5 and not was_set_back(head, cells, time, period):
        remember(cells, values, time)
        parts.fates[at] = LATE
        return count
    head[LATE_SINCE] = math.inf
    if head[IS_OPEN] and abs(ahead) > 0.5:
        count = close_bucket(rules, state, slot, out, count)
        if ahead < rules.fill + 1.5:
            count = _fill(rules, state, slot, round(ahead) - 1, out, count)
    if not head[IS_OPEN]:
        begin(head, cells, start)
        for c in range(len(values)):
            cells[COUNT, c], cells[BEFORE, c] = 0, cells[LATEST, c]
    for c in range(len(values)):
        if not math.isnan(values[c]) and not (time == cells[LATEST_AT, c] and values[c] == cells[LATEST, c]):
            _add(cells, c, values[c], rules.summary[c] == RAREST)
    remember(cells, values, time)
    state.origins[slot] = parts.positions[at]
    return count


@inlined
def _add(cells: Floats, c: int, value: float, is_status: bool) -> None:
    if not math.isfinite(value):
        if not cells[COUNT, c]:
            cells[VALUE, c] = BAD
        return
    if not cells[COUNT, c]:
        cells[VALUE, c], cells[LOW, c], cells[HIGH, c] = 0, value, value
    cells[VALUE, c] += value
    cells[COUNT, c] += 1
    cells[LOW, c] = min(cells[LOW, c], value)
    # Of the words never seen, only the latest is kept by name.
    cells[HIGH, c] = value if is_status and value >= UNSEEN else max(cells[HIGH, c], value)


@inlined
def close_bucket(rules: Rules, state: State, slot: int, out: Joined, count: int) -> int:
    head, cells, most = state.heads[slot], state.cells[slot], 0.0
    for c in range(cells.shape[1]):
        most = max(most, cells[COUNT, c])
        if not cells[COUNT, c]:
            continue
        low, high = cells[LOW, c], cells[HIGH, c]
        mean = min(max(cells[VALUE, c] / cells[COUNT, c], low), high)  # so that a constant stays one to the last bit
        if rules.summary[c] == LAST:
            cells[VALUE, c] = cells[LATEST, c]
        elif rules.summary[c] == RAREST:
            cells[VALUE, c] = high
        elif max(high - mean, mean - low) <= rules.reach[c]:
            cells[VALUE, c] = mean
        else:
            usual = cells[BEFORE, c] if math.isfinite(cells[BEFORE, c]) else mean
            cells[VALUE, c] = high if high - usual > usual - low else low
    head[RUN] = head[RUN] + 1 if most <= 1 else 0
    return hand_on(rules, state, slot, out, count)


@inlined
def _fill(rules: Rules, state: State, slot: int, empty: int, out: Joined, count: int) -> int:
    """Rows for the empty buckets after the one just closed, for as long as any value is held."""
    head, cells = state.heads[slot], state.cells[slot]
    for repeat in range(1, empty + 1):
        begin(head, cells, bucket_of(head[TIME] + 1.5 * rules.period, rules.period))
        hand_on(rules, state, slot, out, count)
        has_value = False
        for c in range(cells.shape[1]):
            has_value |= not math.isnan(out.values[count, c])
        if not has_value:
            break
        out.repeats[count] = repeat
        count += 1
    return count
