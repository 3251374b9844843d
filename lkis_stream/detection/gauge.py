"""A model's numbers and its streams' buffers, laid out for the compiled loop."""

from typing import Any, NamedTuple

import numpy as np

from lkis_stream.detection.normal import STATE_SIZE, Normal
from lkis_stream.koopman.arrays import Floats, Ints, Singles
from lkis_stream.koopman.compiled import Forward, compile_forward
from lkis_stream.koopman.dynamics import Dynamics
from lkis_stream.koopman.lanes import LANES
from lkis_stream.koopman.tiles import aligned, padded, tile

LARGEST = 1e6  # scaled values are clamped here, so that single precision never overflows

# Rows of a stream's per-channel memory. They are stored with its state, so their order is fixed.
EXPECTED = 0  # the forecast for the next row
LAST = 1  # the last real value
STILL = 2  # rows for which that has not changed
FILLED = 3  # rows in a row that were filled in
UNSURE = 4  # how wrong those may be, fading as they age
FOLLOWING = 5  # rows for which wild values are let into the buffer
BLAME = 6  # recent part in the evidence
MEMORY_ROWS = 7


class Gauge(NamedTuple):
    """The head of `forward` gives [next row, φ (2), fast modes, state]."""

    forward: Forward
    delay: int
    centre: Floats
    scale: Floats
    forecast_error: Floats
    error_squeeze: Floats
    error_precision: Floats
    level: Floats
    level_precision: Floats
    states: Singles  # tiled
    longest_still: Floats
    sensitivity: Floats
    slack: Floats
    newest_phi: Floats  # (r, 2) weight of the newest row in φ
    guards_buffer: bool  # whether wild values are kept out of the buffer


class Buffers(NamedTuple):
    seen: Ints  # (slots,) rows since the warm-up began
    windows: Singles  # (slots, delay·r + LANES), oldest row first
    memory: Singles  # (slots, MEMORY_ROWS, r)


def build_gauge(dynamics: Dynamics, normal: Normal, centre: Floats, scale: Floats) -> Gauge:
    channels, left = len(centre), dynamics.spectrum.left[:, 0]
    phi = np.column_stack([left.real, -left.imag])
    states = np.resize(normal.states, (padded(len(normal.states)), STATE_SIZE))
    pooled = len(dynamics.bins) * channels
    shared: dict[str, Any] = {
        name: np.array(value, order="C") for name, value in vars(normal).items() if name in Gauge._fields
    }
    shared["states"] = aligned(tile(states.T))
    return Gauge(
        forward=compile_forward(dynamics, channels, np.hstack([phi, normal.fast_modes, normal.embedding])),
        delay=dynamics.delay,
        centre=np.array(centre),
        scale=np.array(scale),
        newest_phi=phi[pooled - channels : pooled].copy() if pooled else np.zeros((channels, 2)),
        # Only the linear path says what a value that was kept out would have done to φ.
        guards_buffer=pooled > 0,
        **shared,
    )


def new_buffers(gauge: Gauge, slots: int) -> Buffers:
    channels = len(gauge.centre)
    return Buffers(
        np.zeros(slots, np.int64),
        np.zeros((slots, gauge.delay * channels + LANES), np.float32),
        np.zeros((slots, MEMORY_ROWS, channels), np.float32),
    )
