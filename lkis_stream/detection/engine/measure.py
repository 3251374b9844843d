"""Measures how unusual each sample is, and forecasts what follows it.

What enters a buffer depends on the forecast before it, so this is one compiled loop over a whole batch.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lkis_stream.arrays import Floats, Ints, Singles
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
from lkis_stream.detection.engine.forward import forward
from lkis_stream.detection.outcomes import LEFT_OUT, Flag
from lkis_stream.detection.profile import FAST_SIZE
from lkis_stream.detection.signals.distances import BLOCK_ROWS, DEVIATION, PULL, SLACK, mahalanobis, nearest, squeeze
from lkis_stream.kernels.jit import inlined, kernel
from lkis_stream.kernels.tiles import aligned_zeros, multiply

# A model file names signals by their index, so new ones go at the end.
SIGNALS = ("error", "level", "novelty", "fast modes", "stuck", "phi")
ERROR, LEVEL, NOVELTY, FAST, STUCK, PHI = range(len(SIGNALS))

_BLAME_RATE = 0.1
_FAR_OFF_LEVEL = 3.0**2
_MOST_STUCK = 1.5
_LEFT_OUT, _RESTARTED, _MISSING = int(LEFT_OUT), int(Flag.RESTARTED), int(Flag.MISSING)


class Measured(NamedTuple):
    """One row per sample; NaN where a stream is not warm."""

    signals: Floats  # (n, SIGNALS); NaN too where filled-in values would distort one
    phi: Floats  # (n,)
    expected: Floats  # (n, r) in input units
    blame: Singles  # (n, r) each channel's recent part in the evidence
    usual: Floats  # (n, r) the value that would have cleared the channel, in input units
    ahead: Singles  # (n, ≥ horizon·m) observables times the forecast matrix


class _Scratch(NamedTuple):
    g: Singles
    head: Singles
    next_row: Singles
    layers: Singles
    row: Floats
    errors: Floats
    offsets: Floats


def measure(
    compiled: CompiledModel,
    buffers: Buffers,
    slots: Ints,
    values: Floats,
    gaps: Ints,
    flags: NDArray[np.uint8],
    ahead: Singles,
) -> Measured:
    """Take the samples in order. Adds Flag.MISSING to `flags`. `ahead` is a tiled forecast matrix."""
    count, channels = values.shape
    measured = Measured(
        signals=np.full((count, len(SIGNALS)), np.nan),
        phi=np.full(count, np.nan),
        expected=np.full((count, channels), np.nan),
        blame=np.empty((count, channels), np.float32),
        usual=np.empty((count, channels)),
        ahead=np.full((count, len(ahead) // compiled.forward.observables), np.nan, np.float32),
    )
    singles = aligned_zeros(5 * compiled.forward.room).reshape(5, -1)
    row, blocks = np.zeros(channels), np.zeros((2, BLOCK_ROWS, channels))
    scratch = _Scratch(singles[0], singles[1], singles[2], singles[3:].ravel(), row, blocks[0], blocks[1])
    _measure(compiled, buffers, slots, values, gaps, flags, ahead, measured, scratch)
    return measured


@kernel
def _measure(
    compiled: CompiledModel,
    buffers: Buffers,
    slots: Ints,
    values: Floats,
    gaps: Ints,
    flags: NDArray[np.uint8],
    ahead: Singles,
    out: Measured,
    scratch: _Scratch,
) -> None:
    model = compiled.forward
    for sample in range(len(slots)):
        if flags[sample] & _LEFT_OUT:
            continue
        slot = slots[sample]
        window, memory = buffers.windows[slot], buffers.memory[slot]
        if flags[sample] & _RESTARTED:
            buffers.seen[slot] = 0
        for rows_to_bridge in range(gaps[sample], -1, -1):
            for c in range(model.channels):
                scratch.row[c] = math.nan
                if not rows_to_bridge and math.isfinite(values[sample, c]):
                    scaled = (values[sample, c] - compiled.centre[c]) / compiled.scale[c]
                    scratch.row[c] = min(max(scaled, -LARGEST), LARGEST)
                elif not rows_to_bridge:
                    flags[sample] |= _MISSING
            seen = buffers.seen[slot]
            if seen >= compiled.delay and not rows_to_bridge:
                _compare(compiled, memory, scratch)
                _weigh_row(compiled, memory, scratch, out, sample)
            push(compiled, seen, window, memory, scratch.row, scratch.errors[DEVIATION])
            buffers.seen[slot] = seen + 1
            if seen + 1 >= compiled.delay:
                forward(model, window, scratch.g, scratch.head, scratch.next_row, scratch.layers)
                for c in range(model.channels):
                    memory[EXPECTED, c] = scratch.next_row[c]
        if buffers.seen[slot] > compiled.delay:
            _weigh_window(compiled, window, memory, scratch, out, sample)
            multiply(scratch.g, 0, model.observables, ahead, 0, out.ahead[sample], 0, out.ahead.shape[1])


@inlined
def _compare(compiled: CompiledModel, memory: Singles, scratch: _Scratch) -> None:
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
        value, expected, slack = scratch.row[c], float(memory[EXPECTED, c]), compiled.slack[c]
        if math.isnan(value):
            errors[DEVIATION, c], offsets[DEVIATION, c] = 0, expected - compiled.level[c]
            errors[SLACK, c] = offsets[SLACK, c] = math.inf
            continue
        error = abs(value - expected)
        size = math.sqrt(compiled.forecast_error[0, c] ** 2 + added_variance[c])
        extreme, target = compiled.error_squeeze[c, 0], compiled.error_squeeze[c, 1]
        errors[DEVIATION, c] = math.copysign(squeeze(error / size, extreme, target), value - expected)
        errors[SLACK, c] = squeeze(slack / size, extreme, target) if slack else 0
        offsets[DEVIATION, c], offsets[SLACK, c] = value - compiled.level[c], slack


@inlined
def _weigh_row(compiled: CompiledModel, memory: Singles, scratch: _Scratch, out: Measured, sample: int) -> None:
    """The signals that come from the new row, and each channel's part in them."""
    error = mahalanobis(compiled.error_precision, scratch.errors)
    level = mahalanobis(compiled.level_precision, scratch.offsets)
    known, stuck = 0, 0.0
    for c in range(compiled.forward.channels):
        value, usual = scratch.row[c], float(memory[EXPECTED, c])
        out.expected[sample, c] = usual * compiled.scale[c] + compiled.centre[c]
        out.blame[sample, c] = 0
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
            out.blame[sample, c] = memory[BLAME, c]
        out.usual[sample, c] = usual * compiled.scale[c] + compiled.centre[c]
    if known:
        out.signals[sample, ERROR] = math.sqrt(error / known)
        out.signals[sample, LEVEL] = math.sqrt(level / known)
        out.signals[sample, STUCK] = stuck


@inlined
def _weigh_window(
    compiled: CompiledModel, window: Singles, memory: Singles, scratch: _Scratch, out: Measured, sample: int
) -> None:
    """φ, and the signals that come from the whole window."""
    channels, head = compiled.forward.channels, scratch.head
    at = compiled.forward.lead_size
    real, imaginary, sure = float(head[at]), float(head[at + 1]), True
    for c in range(channels):
        kept_out = scratch.row[c] - window[(compiled.delay - 1) * channels + c]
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
