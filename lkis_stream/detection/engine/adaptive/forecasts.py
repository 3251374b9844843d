"""Sets each channel of a row against its forecast, which comes from its group's Koopman model or from its own past."""

import math

import numpy as np

from lkis_stream.arrays import Floats, Record, Singles
from lkis_stream.detection import profile
from lkis_stream.detection.engine.adaptive.normal import moved
from lkis_stream.detection.engine.adaptive.signals import FAST_MODES, JOINT_ERROR, NOVELTY
from lkis_stream.detection.engine.batch import Batch
from lkis_stream.detection.engine.compiled import BLAME, EXPECTED, LARGEST, LAST, Buffers, CompiledModel
from lkis_stream.detection.engine.distances import PULL
from lkis_stream.detection.engine.groups import Groups
from lkis_stream.detection.engine.measure import CENTRE, PLAIN_ERROR, ROW, SCALE, Measured, Scratch, take_sample
from lkis_stream.detection.outcomes import Flag
from lkis_stream.kernels.jit import inlined

_MISSING = int(Flag.MISSING)


@inlined
def by_koopman_model(
    model: CompiledModel,
    buffers: Buffers,
    group: int,
    channels: np.ndarray,
    readings: np.ndarray,
    is_blind: bool,
    batch: Batch,
    forecast_matrix: Singles,
    out: Measured,
    scratch: Scratch,
    sample: int,
) -> bool:
    """True if the window is full. `out` keeps the measures and φ of the group that is taken last."""
    columns, measures, memory = model.columns, out.signals[sample], buffers.memory[group]
    for place, c in enumerate(columns):
        scratch.channels[CENTRE, place], scratch.channels[SCALE, place] = channels[c].centre, channels[c].scale
    for index in range(len(measures)):
        measures[index] = math.nan
    gap = batch.gaps[sample]
    warm = take_sample(model, buffers, group, batch.values, gap, batch.flags, forecast_matrix, out, scratch, sample)
    trusted, most = warm and not is_blind, 1e-30
    for part in memory[BLAME]:
        most = max(most, part)
    for place, c in enumerate(columns):
        reading, given = readings[c], readings[c].input
        reading.value, reading.forecast = scratch.channels[ROW, place], memory[EXPECTED, place]
        reading.share = memory[BLAME, place] / most
        reading.error = reading.implied_offset = given[JOINT_ERROR] = given[NOVELTY] = given[FAST_MODES] = math.nan
        if trusted:
            given[JOINT_ERROR], given[NOVELTY] = measures[profile.ERROR], measures[profile.NOVELTY]
            given[FAST_MODES] = measures[profile.FAST]
        if trusted and not math.isnan(reading.value):
            reading.error, precision = scratch.channels[PLAIN_ERROR, place], model.level_precision[place, place]
            reading.implied_offset = scratch.offsets[PULL, place] / precision * (len(columns) > 1)
    return warm


@inlined
def by_own_past(
    facts: Record, channel: Record, reading: Record, persistence: float, c: int, batch: Batch, sample: int
) -> float:
    """What is usual at this time, and a share of the last residual. Returns the forecast for this row."""
    value, given = (batch.values[sample, c] - channel.centre) / channel.scale, reading.input
    reading.value = min(max(value, -LARGEST), LARGEST) if math.isfinite(value) else math.nan
    batch.flags[sample] |= _MISSING * math.isnan(reading.value)
    usual = channel.level if math.isnan(reading.expected) else reading.expected
    expected = usual + persistence * (channel.previous - usual)
    reading.error, reading.implied_offset, reading.share = reading.value - expected, 0 * reading.value, 1
    if facts.direction * reading.error < 0:
        reading.error = 0
    # In a model of one channel, a surprising step shows in all three.
    given[JOINT_ERROR] = given[NOVELTY] = given[FAST_MODES] = abs(reading.error) / facts.error_size
    expected = usual if math.isnan(expected) else expected
    reading.forecast = usual + persistence * ((expected if math.isnan(reading.value) else reading.value) - usual)
    return float(expected)


@inlined
def fade_ahead(channel: Record, reading: Record, persistence: float, ahead: Floats, first: int, stride: int) -> None:
    usual = channel.level if math.isnan(reading.expected) else reading.expected
    residual = reading.forecast - usual
    for index in range(first, len(ahead), stride):
        ahead[index] = channel.centre + channel.scale * (usual + residual)
        residual *= persistence


@inlined
def rescale_windows(groups: Groups, buffers: Buffers, channels: np.ndarray, readings: np.ndarray) -> None:
    """Carry the latest rows of each channel that has a new centre or scale over to those."""
    members = groups.models.columns
    for group in range(len(members)):
        window, memory = buffers.windows[group], buffers.memory[group]
        for place, c in enumerate(members[group]):
            channel, reading = channels[c], readings[c]
            if reading.centre == channel.centre and reading.scale == channel.scale:
                continue
            factor, shift = reading.scale / channel.scale, (reading.centre - channel.centre) / channel.scale
            for index in range(place, len(window), members.shape[1]):
                window[index] = moved(window[index], factor, shift)
            for row in (EXPECTED, LAST):
                memory[row, place] = moved(memory[row, place], factor, shift)
            reading.centre, reading.scale = channel.centre, channel.scale
