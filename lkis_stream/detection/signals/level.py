"""Each channel against its own range. Many are lopsided, so the two ends have a threshold each."""

from lkis_stream.arrays import Floats, Singles
from lkis_stream.detection.adaptation import SCATTER
from lkis_stream.detection.signals.signal import LEVEL_OFFSET, Past, Row, Signal, Track
from lkis_stream.kernels.jit import inlined


@inlined
def _measure(row: Row, parameters: Floats, memory: Singles, out: Singles) -> None:
    channels = row.channels.shape[1]
    for c in range(channels):
        out[c] = out[channels + c] = row.channels[LEVEL_OFFSET, c]


def _floor(past: Past) -> Floats:
    return past.least(1).clip(min=past.channels[SCATTER])


SIGNAL = Signal(
    "level", _measure, (Track(1, 0.41, _floor, "up", of_level=True), Track(1, 0.45, _floor, "down", of_level=True))
)
