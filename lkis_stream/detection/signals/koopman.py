"""The Koopman model's view of the whole row: the joint error, the novelty of the window's shape, and φ's fast modes."""

import math
from collections.abc import Callable

from lkis_stream.arrays import Floats, Singles
from lkis_stream.detection.adaptation import ERROR_SIZE, RESOLUTION
from lkis_stream.detection.profile import ERROR, FAST, NOVELTY
from lkis_stream.detection.signals.signal import ECHO, LENIENCY, Past, Row, Signal, Track
from lkis_stream.kernels.jit import inlined


@inlined
def _measure(row: Row, parameters: Floats, memory: Singles, out: Singles) -> None:
    out[0] = out[1] = out[2] = row.measures[ERROR] / row.clock[LENIENCY]
    out[3], out[4] = (math.nan, math.nan) if row.clock[ECHO] else (row.measures[NOVELTY], row.measures[FAST])


def _joint(span: float, weight: float, floor: Callable[[Past], float]) -> Track:
    return Track(span, weight, floor, "size", joint=True, in_units=False)


def _coarsest(past: Past) -> float:
    """Where one count is a large step, a few of them make a shape that the history lacks."""
    return float(past.channels[RESOLUTION].max())


def _least_novelty(past: Past) -> float:
    """Noise that no forecast explains has no shape to depart from."""
    return max(0.1, _coarsest(past), 0.3 * float(past.channels[ERROR_SIZE].min()))


SIGNAL = Signal(
    "Koopman state",
    _measure,
    (
        _joint(4, 0.53, lambda past: 1.0),
        _joint(16, 0.53, lambda past: 0.7),
        _joint(64, 0.46, lambda past: 0.5),
        _joint(3, 0.33, _least_novelty),
        _joint(4, 0.27, lambda past: max(0.7, _coarsest(past))),
    ),
)
