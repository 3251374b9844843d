"""Each channel against what it usually does at this time of the day and of the week."""

import math

import numpy as np

from lkis_stream.arrays import Floats, Singles
from lkis_stream.detection.adaptation import RESOLUTION
from lkis_stream.detection.signals.signal import CALENDAR_OFFSET, RESIDUAL, VALUE, Past, Row, Signal, Track
from lkis_stream.kernels.jit import inlined

_LOWEST, _PER_POINT, _SCATTERS = range(3)  # rows of the parameters; the last is the first of _POINTS
_POINTS, _GROUPS, _QUIETEST = 64, 8, 0.02


@inlined
def _measure(row: Row, parameters: Floats, memory: Singles, out: Singles) -> None:
    channels = row.channels.shape[1]
    for c in range(channels):
        out[c] = out[channels + c] = row.channels[RESIDUAL, c]
        course = row.channels[VALUE, c] - row.channels[CALENDAR_OFFSET, c]
        if not math.isnan(course):
            # What is small beside the day's peak can be all there is at night.
            point = min(max((course - parameters[_LOWEST, c]) * parameters[_PER_POINT, c] + 0.5, 0), _POINTS - 1)
            out[channels + c] /= parameters[_SCATTERS + int(point), c]


def _fit(past: Past) -> Floats:
    """How far each channel scatters around its course, by the level of that course, as a factor."""
    parameters = np.ones((_SCATTERS + _POINTS, past.values.shape[1]))
    for c, (values, offsets) in enumerate(past.by_channel()):
        known = ~np.isnan(values)
        course, sizes = (values - offsets)[known], np.abs(offsets[known])
        if np.ptp(course) > 1e-6:
            groups = np.array_split(np.argsort(course), _GROUPS)
            scatters = np.array([np.quantile(sizes[group], 0.9) for group in groups])
            scatters = scatters.clip(min=max(past.channels[RESOLUTION, c], _QUIETEST * scatters.max(), 1e-6))
            levels = np.linspace(course.min(), course.max(), _POINTS)
            middles = [np.median(course[group]) for group in groups]
            parameters[_SCATTERS:, c] = np.interp(levels, middles, scatters / scatters.mean())
            parameters[_LOWEST, c], parameters[_PER_POINT, c] = course.min(), (_POINTS - 1) / np.ptp(course)
    return parameters


SIGNAL = Signal(
    "calendar",
    _measure,
    (
        Track(16, 0.48, lambda past: past.least(0.3, 0.4), by_calendar=True, of_level=True),
        Track(4, 0.24, lambda past: past.least(0.6, 0.7), by_calendar=True, of_level=True),
    ),
    fit=_fit,
)
