"""Sets each sample against the Koopman model, and forecasts what follows it.

What enters a buffer depends on the forecast before it, so this is a part of one compiled loop over a whole batch.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lkis_stream.arrays import Floats, Singles
from lkis_stream.detection.engine.buffer import push
from lkis_stream.detection.engine.compiled import (
    BLAME,
    EXPECTED,
    FILLED,
    LARGEST,
    LAST,
    STILL,
    UNSURE,
    Buffers,
    CompiledModel,
)
from lkis_stream.detection.engine.distances import (
    BLOCK_ROWS,
    DEVIATION,
    PULL,
    SLACK,
    USUAL,
    mahalanobis,
    nearest,
    squeeze,
)
from lkis_stream.detection.engine.forward import forward
from lkis_stream.detection.outcomes import Flag
from lkis_stream.detection.profile import ERROR, FAST, FAST_SIZE, LEVEL, MEASURES, NOVELTY, PHI, STUCK
from lkis_stream.kernels.jit import inlined
from lkis_stream.kernels.tiles import aligned_zeros, multiply

_BLAME_RATE = 0.1
_FAR_OFF_LEVEL = 3.0**2
_MOST_STUCK = 1.5
_RESTARTED, _MISSING = int(Flag.RESTARTED), int(Flag.MISSING)

# Rows of `Scratch.channels`, in scaled units. The last two hold only after a sample of a warm stream.
ROW, CENTRE, SCALE, PLAIN_ERROR, USUAL_VALUE = range(5)


class Measured(NamedTuple):
    """One row per sample; NaN where a stream is not warm."""

    signals: Floats  # (n, MEASURES); NaN too where filled-in values would distort one
    phi: Floats  # (n,)
    expected: Floats  # (n, r) in input units
    ahead: Floats  # (n, horizon·m): the forecast in input units, or scaled if a network has yet to turn it into rows


class Scratch(NamedTuple):
    """What is known of the latest sample."""

    g: Singles
    head: Singles
    next_row: Singles
    layers: Singles
    ahead: Singles
    channels: Floats
    errors: Floats
    offsets: Floats


def new_measured(count: int, channels: int, ahead: int) -> Measured:
    shapes = (count, len(MEASURES)), count, (count, channels)
    return Measured(*(np.full(shape, np.nan) for shape in shapes), np.empty((count, ahead)))  # type: ignore[call-arg]


def new_scratch(compiled: CompiledModel, forecast_matrix: Singles) -> Scratch:
    channels = compiled.forward.channels
    singles = aligned_zeros(5 * compiled.forward.room).reshape(5, -1)
    ahead = aligned_zeros(forecast_matrix.shape[-1] // compiled.forward.observables)
    rows, blocks = np.zeros((5, channels)), np.zeros((2, BLOCK_ROWS, channels))
    return Scratch(singles[0], singles[1], singles[2], singles[3:].ravel(), ahead, rows, blocks[0], blocks[1])


@inlined
def take_sample(
    compiled: CompiledModel,
    buffers: Buffers,
    slot: int,
    values: Floats,
    gap: int,
    flags: NDArray[np.uint8],
    forecast_matrix: Singles,
    out: Measured,
    scratch: Scratch,
    sample: int,
) -> bool:
    """Bridge the gap and take in the sample, scaled by the scratch's centre and scale. True if the stream is warm."""
    model, row = compiled.forward, scratch.channels[ROW]
    window, memory = buffers.windows[slot], buffers.memory[slot]
    if flags[sample] & _RESTARTED:
        buffers.seen[slot] = 0
    for rows_to_bridge in range(gap, -1, -1):
        for c in range(model.channels):
            row[c], value = math.nan, values[sample, compiled.columns[c]]
            if not rows_to_bridge and math.isfinite(value):
                scaled = (value - scratch.channels[CENTRE, c]) / scratch.channels[SCALE, c]
                row[c] = min(max(scaled, -LARGEST), LARGEST)
            elif not rows_to_bridge:
                flags[sample] |= _MISSING
        seen = buffers.seen[slot]
        if seen >= compiled.delay and not rows_to_bridge:
            _compare(compiled, memory, scratch)
            _weigh_row(compiled, memory, scratch, out, sample)
        push(compiled, seen, window, memory, row, scratch.errors[DEVIATION])
        buffers.seen[slot] = seen + 1
        if seen + 1 >= compiled.delay:
            forward(model, window, scratch.g, scratch.head, scratch.next_row, scratch.layers)
            for c in range(model.channels):
                memory[EXPECTED, c] = scratch.next_row[c]
    if buffers.seen[slot] <= compiled.delay:
        no_forecast(out, sample)
        return False
    _weigh_window(compiled, window, memory, scratch, out, sample)
    _forecast(compiled, forecast_matrix, scratch, out.ahead[sample], out.expected.shape[1])
    return True


@inlined
def no_forecast(out: Measured, sample: int) -> None:
    for index in range(out.ahead.shape[1]):
        out.ahead[sample, index] = math.nan


@inlined
def _forecast(compiled: CompiledModel, matrix: Singles, scratch: Scratch, ahead: Floats, width: int) -> None:
    model, centre, scale = compiled.forward, scratch.channels[CENTRE], scratch.channels[SCALE]
    outputs = len(ahead) if width == model.channels else len(ahead) // width * model.channels
    multiply(scratch.g, 0, model.observables, matrix, 0, scratch.ahead, 0, outputs)
    if len(model.reconstruct.shapes):
        for index in range(len(ahead)):
            ahead[index] = scratch.ahead[index]
        return
    for step in range(outputs // model.channels):
        for c in range(model.channels):
            at, to = np.uintp(step * model.channels + c), np.uintp(step * width + compiled.columns[c])
            ahead[to] = scratch.ahead[at] * scale[c] + centre[c]


@inlined
def _compare(compiled: CompiledModel, memory: Singles, scratch: Scratch) -> None:
    """Set the new row against its forecast and against the usual level."""
    channels, errors, offsets = compiled.forward.channels, scratch.errors, scratch.offsets
    added_variance = errors[PULL]  # from filled-in rows that the forecast rests on
    for c in range(channels):
        added_variance[c] = float(memory[UNSURE, c]) ** 2 if memory[FILLED, c] > 1 else 0
    for c in range(channels):
        if memory[UNSURE, c] > 0:
            for other in range(channels):
                added_variance[other] += (compiled.sensitivity[c, other] * memory[UNSURE, c]) ** 2
    for c in range(channels):
        value, expected, slack = scratch.channels[ROW, c], float(memory[EXPECTED, c]), compiled.slack[c]
        if math.isnan(value):
            errors[DEVIATION, c], offsets[DEVIATION, c] = 0, expected - compiled.level[c]
            errors[SLACK, c] = offsets[SLACK, c] = math.inf
            scratch.channels[PLAIN_ERROR, c] = math.nan
            continue
        error = abs(value - expected)
        size = math.sqrt(compiled.forecast_error[0, c] ** 2 + added_variance[c])
        extreme, target = compiled.error_squeeze[c, 0], compiled.error_squeeze[c, 1]
        errors[DEVIATION, c] = math.copysign(squeeze(error / size, extreme, target), value - expected)
        errors[SLACK, c] = squeeze(slack / size, extreme, target) if slack else 0
        offsets[DEVIATION, c], offsets[SLACK, c] = value - compiled.level[c], slack
        scratch.channels[PLAIN_ERROR, c] = math.copysign(error / size * compiled.forecast_error[0, c], value - expected)
        if compiled.direction[c] * offsets[DEVIATION, c] < 0:
            offsets[SLACK, c] = math.inf
        if compiled.direction[c] * (value - expected) < 0:
            errors[SLACK, c], scratch.channels[PLAIN_ERROR, c] = math.inf, 0
            if error > USUAL * compiled.forecast_error[0, c]:
                memory[UNSURE, c] = max(memory[UNSURE, c], error)  # so that the way back is no news either


@inlined
def _weigh_row(compiled: CompiledModel, memory: Singles, scratch: Scratch, out: Measured, sample: int) -> None:
    """The measures that come from the new row, and each channel's part in them."""
    error = mahalanobis(compiled.error_precision, scratch.errors)
    level = mahalanobis(compiled.level_precision, scratch.offsets)
    known, stuck = 0, 0.0
    for c in range(compiled.forward.channels):
        value, usual = scratch.channels[ROW, c], float(memory[EXPECTED, c])
        out.expected[sample, compiled.columns[c]] = usual * scratch.channels[SCALE, c] + scratch.channels[CENTRE, c]
        if not math.isnan(value):
            known += 1
            # How much of each distance would go if this channel alone were put right.
            part = scratch.errors[PULL, c] ** 2 / compiled.error_precision[c, c]
            off_level = scratch.offsets[PULL, c] / compiled.level_precision[c, c]
            if off_level * scratch.offsets[PULL, c] > max(part, _FAR_OFF_LEVEL):
                part, usual = off_level * scratch.offsets[PULL, c], value - off_level
            memory[STILL, c] = memory[STILL, c] + 1 if np.float32(value) == memory[LAST, c] else 0
            if compiled.longest_still[c]:
                still = min(memory[STILL, c] / compiled.longest_still[c], _MOST_STUCK)
                stuck = max(stuck, still)
                part += 100 * still**4
            memory[BLAME, c] += _BLAME_RATE * (min(part + 1e-9, 1e30) - memory[BLAME, c])
        scratch.channels[USUAL_VALUE, c] = usual
    if known:
        out.signals[sample, ERROR] = math.sqrt(error / known)
        out.signals[sample, LEVEL] = math.sqrt(level / known)
        out.signals[sample, STUCK] = stuck


@inlined
def _weigh_window(
    compiled: CompiledModel, window: Singles, memory: Singles, scratch: Scratch, out: Measured, sample: int
) -> None:
    """φ, and the measures that come from the whole window."""
    channels, head = compiled.forward.channels, scratch.head
    at = compiled.forward.lead_size
    real, imaginary, sure = float(head[at]), float(head[at + 1]), True
    for c in range(channels):
        kept_out = scratch.channels[ROW, c] - window[(compiled.delay - 1) * channels + c]
        if not math.isnan(kept_out):
            real += compiled.newest_phi[c, 0] * kept_out
            imaginary += compiled.newest_phi[c, 1] * kept_out
        sure &= memory[UNSURE, c] <= 1.5 * compiled.forecast_error[0, c]
    out.phi[sample] = math.sqrt(real * real + imaginary * imaginary)
    if sure:
        energy = 0.0
        for index in range(at + 2, at + 2 + FAST_SIZE):
            energy += float(head[index]) ** 2
        out.signals[sample, PHI] = out.phi[sample]
        out.signals[sample, FAST] = math.sqrt(energy / FAST_SIZE)
        out.signals[sample, NOVELTY] = nearest(compiled.states, head, at + 2 + FAST_SIZE, scratch.next_row)
