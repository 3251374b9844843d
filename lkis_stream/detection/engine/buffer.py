"""Moves a stream's delay buffer on by one row.

A missing value enters as the model's own prediction. So does a wild one, for a few rows: a glitch then counts once, and
does not spoil the forecasts for as long as it stays in the window.
"""

import math

from lkis_stream.arrays import Floats, Singles
from lkis_stream.detection.engine.compiled import (
    EXPECTED,
    FILLED,
    FOLLOWING,
    LARGEST,
    LAST,
    MEMORY_ROWS,
    UNSURE,
    CompiledModel,
)
from lkis_stream.kernels.jit import inlined
from lkis_stream.kernels.lanes import LANES, load, store

WILD = 300.0  # times the usual error
LONGEST_GLITCH = 4
_FARTHEST_GUESS, _BLIND_DOUBT = 6.0, 1.5  # in scaled units
_FADED_PER_WINDOW = 5.0  # in natural logs


@inlined
def push(compiled: CompiledModel, seen: int, window: Singles, memory: Singles, row: Floats, error: Floats) -> None:
    """Add `row` (scaled, NaN where missing) to a buffer that has `seen` rows. `error` counts once it is warm."""
    channels, delay, steps = compiled.forward.channels, compiled.delay, len(compiled.forecast_error)
    newest, warm = (delay - 1) * channels, seen >= delay
    for index in range(0, newest, LANES):
        store(window, index, load(window, index + channels))
    fading = max(0.8, 1 - _FADED_PER_WINDOW / delay)
    for c in range(channels):
        if seen == 0:
            for index in range(MEMORY_ROWS):
                memory[index, c] = 0
            memory[LAST, c] = compiled.level[c]
        value, filled = row[c], int(memory[FILLED, c])
        last = float(memory[LAST, c])
        # Forecasts that feed on forecasts can run away, so they stay near the last real value.
        guess = min(max(memory[EXPECTED, c], last - _FARTHEST_GUESS), last + _FARTHEST_GUESS) if warm else last
        guess = min(max(guess, min(compiled.fill_range[0, c], last)), max(compiled.fill_range[1, c], last))
        doubt = compiled.forecast_error[filled, c] if warm and filled < steps else _BLIND_DOUBT
        growth = max(doubt / compiled.forecast_error[0, c], 1.0)
        memory[UNSURE, c] = memory[UNSURE, c] * fading if memory[UNSURE, c] > 1e-6 else 0
        memory[FOLLOWING, c] = max(memory[FOLLOWING, c] - 1, 0)

        glitch = warm and compiled.guards_buffer and abs(error[c]) > WILD * growth
        if glitch and (filled >= LONGEST_GLITCH or memory[FOLLOWING, c] > 0):
            glitch = False  # it lasts, so it is the new state of things
            memory[FOLLOWING, c] = LONGEST_GLITCH
        if math.isnan(value) or glitch:
            window[newest + c] = guess
            memory[FILLED, c] = min(filled + 1, LARGEST)
        else:
            # Bend the filled rows towards the real one: a kink would upset the next forecasts.
            miss = (value - guess) * (1 - 1 / growth**2)
            for lag in range(1, min(filled, delay - 1) + 1):
                window[newest - lag * channels + c] += miss * (1 if filled == seen else 1 - lag / (filled + 1))
            if filled > steps:
                # The window is guesswork until it has filled again, so the doubt must outlast it.
                memory[UNSURE, c] = math.exp(_FADED_PER_WINDOW)
            window[newest + c] = value
            memory[FILLED, c] = 0
            memory[LAST, c] = value
        if math.isnan(value):
            memory[UNSURE, c] = max(memory[UNSURE, c], doubt)
