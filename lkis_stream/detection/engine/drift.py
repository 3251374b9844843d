"""Tells a model that no longer fits a stream from a passing anomaly.

One-step errors are boiled down to one misfit value for each run of samples: 0 where they are as small as in the
history, 1 where they are twice as large or more. A stream drifts while its latest runs are bad on average, so an
anomaly, however violent, is not enough unless it lasts.
"""

import math

import numpy as np
from numpy.typing import NDArray

from lkis_stream.arrays import Bools, Floats, Ints
from lkis_stream.detection.engine.state import Block
from lkis_stream.detection.outcomes import Flag
from lkis_stream.kernels.jit import kernel

RUN_SAMPLES = 64
MIN_RUNS, KEPT_RUNS = 16, 24
_DRIFTS_ABOVE = 0.6
_FITS_BELOW = 0.3
_FULL_MISFIT = 2.0
_ERROR_CEILING = 4.0  # one wild sample must not spoil its run
_UNTELLING = int(Flag.BRIDGED | Flag.MUTED)

_DRIFTING, _SUM, _SAMPLES, _RUNS, _MISFITS = range(5)  # the last is a ring of KEPT_RUNS
BLOCK = Block("drift", np.float32, (_MISFITS + KEPT_RUNS,))


def is_drifting(state: np.ndarray, slot: int) -> bool:
    return bool(state[slot, _DRIFTING])


def watch(state: np.ndarray, slots: Ints, flags: NDArray[np.uint8], error: Floats, score: Floats) -> Bools:
    """Whether each sample's stream is drifting after it. `error` is 1 on data like the history, or NaN."""
    drifting = np.empty(len(slots), np.bool_)
    _watch(state, slots, flags, error, score, drifting)
    return drifting


@kernel
def _watch(
    state: np.ndarray, slots: Ints, flags: NDArray[np.uint8], errors: Floats, scores: Floats, drifting: Bools
) -> None:
    for sample in range(len(slots)):
        stream, error = state[slots[sample]], errors[sample]
        # A stream that stays in alarm is a misfit too, even if each next step is predictable.
        if scores[sample] >= 1 and not error > _FULL_MISFIT:
            error = _FULL_MISFIT
        # After a gap the error measures the gap, and in a mute the maintenance, not the model.
        if not (math.isnan(error) or flags[sample] & _UNTELLING):
            stream[_SUM] += min(error, _ERROR_CEILING)
            stream[_SAMPLES] += 1
        if stream[_SAMPLES] == RUN_SAMPLES:
            runs = int(stream[_RUNS])
            misfit = (stream[_SUM] / RUN_SAMPLES - 1) / (_FULL_MISFIT - 1)
            stream[_MISFITS + runs % KEPT_RUNS] = min(max(misfit, 0.0), 1.0)
            stream[_SUM] = stream[_SAMPLES] = 0
            stream[_RUNS] = runs + 1 if runs + 1 < 2 * KEPT_RUNS else KEPT_RUNS
            level = 0.0
            for index in range(KEPT_RUNS):
                level += stream[_MISFITS + index] / min(runs + 1, KEPT_RUNS)
            if runs + 1 >= MIN_RUNS:
                stream[_DRIFTING] = level >= _FITS_BELOW if stream[_DRIFTING] else level > _DRIFTS_ABOVE
        drifting[sample] = stream[_DRIFTING] != 0
