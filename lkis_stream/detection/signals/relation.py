"""Each channel against the level that the other channels imply."""

import math

from lkis_stream.arrays import Floats, Singles
from lkis_stream.detection.signals.signal import RELATION_OFFSET, Row, Signal, Track
from lkis_stream.kernels.jit import inlined

_RATE = 1 / 2_000  # at which a lasting offset is taken as usual


@inlined
def _measure(row: Row, parameters: Floats, memory: Singles, out: Singles) -> None:
    for c in range(row.channels.shape[1]):
        out[c] = row.channels[RELATION_OFFSET, c] - memory[0, c]
        if not math.isnan(out[c]):
            memory[1, c] += _RATE * (min(abs(out[c]), 3 * memory[1, c] + 0.1) - memory[1, c])
            memory[0, c] += _RATE * min(max(out[c], -3 * memory[1, c]), 3 * memory[1, c])


SIGNAL = Signal(
    "relation",
    _measure,
    (Track(4, 0.48, lambda past: past.least(0.7, 0.5)),),
    memory_rows=2,
    applies=lambda past: past.values.shape[1] > 1,
)
