"""A model's numbers and its streams' buffers, laid out for the compiled loop."""

from typing import Any, NamedTuple

import numpy as np

from lkis_stream.arrays import Floats, Ints, Singles
from lkis_stream.detection.engine.forward import Forward, compile_forward
from lkis_stream.detection.engine.state import Block
from lkis_stream.detection.profile import STATE_SIZE, NormalProfile
from lkis_stream.kernels.lanes import LANES
from lkis_stream.kernels.tiles import aligned, padded, tile
from lkis_stream.koopman.dynamics import Dynamics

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


class CompiledModel(NamedTuple):
    """The head of `forward` gives [next row, φ (2), fast modes, state]."""

    forward: Forward
    delay: int
    columns: Ints  # those of the stream's channels that it covers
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
    direction: Floats  # 1 or −1 where only that way matters
    fill_range: Floats  # (2, r) a filled-in value stays within these, or at the last real one
    newest_phi: Floats  # (r, 2) weight of the newest row in φ
    guards_buffer: bool  # whether wild values are kept out of the buffer


class Buffers(NamedTuple):
    """The loop of a model that follows its streams has one more axis after the slot, for the group."""

    seen: Ints  # (slots,) rows since the warm-up began
    windows: Singles  # (slots, delay·r + LANES), oldest row first
    memory: Singles  # (slots, MEMORY_ROWS, r)


def compile_model(
    dynamics: Dynamics,
    normal: NormalProfile,
    centre: Floats,
    scale: Floats,
    facts: np.ndarray | None = None,
    columns: Ints | None = None,
    remembered: int = 0,
) -> CompiledModel:
    """`facts` are the `Adaptation.facts` of a model that has them. Its states are repeated to be `remembered` many."""
    columns = np.arange(len(centre)) if columns is None else columns.copy()
    centre, scale, facts = centre[columns], scale[columns], None if facts is None else facts[columns]
    channels, left = len(centre), dynamics.spectrum.left[:, 0]
    phi = np.column_stack([left.real, -left.imag])
    states = np.resize(normal.states, (padded(remembered or len(normal.states)), STATE_SIZE))
    pooled = len(dynamics.bins) * channels
    shared: dict[str, Any] = {
        name: np.array(value, order="C") for name, value in vars(normal).items() if name in CompiledModel._fields
    }
    shared["states"] = aligned(tile(states.T))
    return CompiledModel(
        forward=compile_forward(dynamics, channels, np.hstack([phi, normal.fast_modes, normal.embedding])),
        delay=dynamics.delay,
        columns=columns,
        centre=centre,
        scale=scale,
        newest_phi=phi[pooled - channels : pooled].copy() if pooled else np.zeros((channels, 2)),
        # Only the linear path says what a value that was kept out would have done to φ.
        guards_buffer=pooled > 0,
        direction=np.zeros(channels) if facts is None else facts["direction"].copy(),
        fill_range=np.outer([-np.inf, np.inf], np.ones(channels))
        if facts is None
        else np.array([facts["lowest"], facts["highest"]]),
        **shared,
    )


def buffer_blocks(delay: int, channels: int, *groups: int) -> tuple[Block, ...]:
    return (
        Block("seen", np.int64, groups),
        Block("window", np.float32, (*groups, delay * channels + LANES)),
        Block("memory", np.float32, (*groups, MEMORY_ROWS, channels)),
    )


def new_buffers(compiled: CompiledModel, slots: int) -> Buffers:
    blocks = buffer_blocks(compiled.delay, compiled.forward.channels)
    return Buffers(*(np.zeros((slots, *block.shape), block.dtype) for block in blocks))
