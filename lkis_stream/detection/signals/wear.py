"""Each channel's slow average against the history's level.

Every other threshold follows the stream, and would follow slow wear too. This one stays where it is, apart from the
trend that the history had.
"""

import math

import numpy as np

from lkis_stream.arrays import Floats, Singles
from lkis_stream.detection.adaptation import SCATTER
from lkis_stream.detection.signals.signal import CALENDAR_OFFSET, READING, ROWS, VALUE, Past, Row, Signal, Track
from lkis_stream.kernels.jit import inlined

_SPAN = 200
_MOST = 1.3  # allowances. A large fault must not linger in so long an average.
_ALLOWANCE, _TREND = range(2)
_SCATTERS, _SWINGS, _TRENDS = 5.0, 12.0, 1.5


@inlined
def _measure(row: Row, parameters: Floats, memory: Singles, out: Singles) -> None:
    for c in range(row.channels.shape[1]):
        allowance = parameters[_ALLOWANCE, c] + parameters[_TREND, c] * row.clock[ROWS]
        offset = row.channels[CALENDAR_OFFSET, c]
        # A stream that is back at the history's level has not worn, whatever normal it has accepted since.
        unscaled = offset + row.channels[READING, c] - row.channels[VALUE, c]
        offset = (unscaled if abs(unscaled) < abs(offset) else offset) / allowance
        out[c] = math.copysign(_MOST, offset) if abs(offset) > _MOST else offset


def _fit(past: Past) -> Floats:
    """A channel that swung slowly in the history may swing much further."""
    rows, stop = max(past.lengths), int(np.cumsum(past.lengths)[np.argmax(past.lengths)])  # of the longest episode
    means, variance = np.zeros((min(6, rows), past.values.shape[1])), np.zeros(past.values.shape[1])
    for c, (values, offsets) in enumerate(past.by_channel()):
        parts = np.array_split(np.ma.masked_invalid(offsets[stop - rows : stop]), len(means))
        means[:, c], variance[c] = [part.mean() or 0.0 for part in parts], np.nanvar(values)
    trend = np.abs(means[-1] - means[0]) / (rows * (1 - 1 / len(means)))
    scatter = past.least(1).clip(min=past.channels[SCATTER])
    course = np.sqrt(np.maximum(variance - scatter**2, 0))
    return np.array([_SCATTERS * scatter + _SWINGS * means.std(axis=0) + course, _TRENDS * trend])


SIGNAL = Signal(
    "wear",
    _measure,
    (Track(_SPAN, 0.9, lambda past: 1.0, in_units=False, of_level=True, adapts=False, kind="slow drift"),),
    fit=_fit,
)
