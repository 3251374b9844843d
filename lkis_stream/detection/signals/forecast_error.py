"""Each channel against the Koopman model's forecast: spikes, jumps and noise."""

import math

from lkis_stream.arrays import Floats, Singles
from lkis_stream.detection.profile import ERROR
from lkis_stream.detection.signals.signal import FORECAST_ERROR, Row, Signal, Track
from lkis_stream.kernels.jit import inlined


@inlined
def _measure(row: Row, parameters: Floats, memory: Singles, out: Singles) -> None:
    channels, warm = row.channels.shape[1], not math.isnan(row.measures[ERROR])
    for c in range(channels):
        out[c] = row.channels[FORECAST_ERROR, c]
        out[channels + c] = abs(out[c]) if warm else math.nan


SIGNAL = Signal(
    "forecast error",
    _measure,
    (Track(1, 0.55, lambda past: past.least(1)), Track(8, 0.55, lambda past: past.least(0.45, 0.6), "size")),
)
