"""For how long a channel has held one value, other than one at which it usually rests."""

import math

import numpy as np

from lkis_stream.arrays import Floats, Singles
from lkis_stream.detection.signals.signal import READING, Past, Row, Signal, Track
from lkis_stream.kernels.jit import inlined

_LAST, _ROWS = range(2)
_MOST_RESTS = 4
_FEWEST_CHANGES = 20  # a channel that changes less often is a setting, and may hold any value
_LONG_RUN, _FEWEST_LONG_RUNS, _COMMON = 12, 3, 0.15


@inlined
def _measure(row: Row, parameters: Floats, memory: Singles, out: Singles) -> None:
    for c in range(row.channels.shape[1]):
        value = row.channels[READING, c]
        out[c] = math.nan
        if not math.isnan(value):
            memory[_ROWS, c] = memory[_ROWS, c] + 1 if np.float32(value) == memory[_LAST, c] else 0
            memory[_LAST, c] = value
            out[c] = memory[_ROWS, c]
            for rest in range(_MOST_RESTS if out[c] else 0):
                if not abs(value - parameters[rest, c]) > 1e-6:
                    out[c] = 0


def _fit(past: Past) -> Floats:
    """The values at which each channel rests. NaN stands for any value, and infinity for none."""
    rests = np.full((_MOST_RESTS, past.values.shape[1]), np.inf)
    for c, channel in enumerate(past.values.T):
        known = channel[~np.isnan(channel)].astype(np.float32)
        starts = np.flatnonzero(np.diff(known, prepend=np.nan) != 0)
        if len(starts) < _FEWEST_CHANGES:
            rests[0, c] = np.nan
            continue
        lengths = np.diff(starts, append=len(known))
        values, which = np.unique(known[starts], return_inverse=True)
        rows, long_runs = np.bincount(which, lengths), np.bincount(which, lengths >= _LONG_RUN)
        resting = np.flatnonzero((long_runs >= _FEWEST_LONG_RUNS) | (rows > _COMMON * len(known)))
        resting = resting[np.argsort(-rows[resting])[:_MOST_RESTS]]
        rests[: len(resting), c] = values[resting]
    return rests


SIGNAL = Signal(
    "stuck",
    _measure,
    (Track(1, 0.33, lambda past: 4.0, "size", in_units=False, kind="stuck"),),
    fit=_fit,
    memory_rows=2,
)
