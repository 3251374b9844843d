"""The Santa Fe far-infrared laser (Weigend and Gershenfeld, 1993), with its collapses labelled by a rule.

The laser pulses with growing strength and then collapses. Labels serve for marking results, never for detecting.
"""

from importlib.util import find_spec
from pathlib import Path

import numpy as np

from lkis_stream.arrays import Bools, Floats
from lkis_stream.errors import LkisError

TRAINING_ROWS = 5000

_BIG_PEAK = 150
_DROP = 0.7
_PEAKS_AFTER = 3
_LABELLED_ROWS = 20
_SLIGHT_DROP = 0.92
RUN_UP_ROWS = 21  # three pulses


def load_series() -> Floats:
    """All 10,093 samples, shape (T,)."""
    # Importing reservoirpy for one of its files would take seconds.
    package = find_spec("reservoirpy")
    if package is None or package.origin is None:
        raise LkisError("the laser series comes with reservoirpy, which is not installed: pip install reservoirpy")
    return np.load(Path(package.origin).parent / "datasets" / "santafe_laser.npy").astype(np.float64).ravel()


def find_collapses(series: Floats, drop: float = _DROP) -> list[range]:
    """The labelled rows of each collapse: the 20 after the first of a run of big peaks followed by three small ones."""
    peaks = 1 + np.flatnonzero((series[1:-1] > series[:-2]) & (series[1:-1] >= series[2:]))
    heights = series[peaks]
    falls = [
        index
        for index in range(len(peaks) - _PEAKS_AFTER)
        if heights[index] >= _BIG_PEAK and heights[index + 1 : index + 1 + _PEAKS_AFTER].max() < drop * heights[index]
    ]
    starts = [int(peaks[index]) + 1 for index in falls if index - 1 not in falls]
    return [range(start, min(start + _LABELLED_ROWS, len(series))) for start in starts]


def label_collapses(series: Floats) -> Bools:
    """True in the labelled rows of every collapse, shape (T,)."""
    labels = np.zeros(len(series), dtype=bool)
    for rows in find_collapses(series):
        labels[rows.start : rows.stop] = True
    return labels


def known_incidents(history: Floats) -> Bools:
    """The rows that the demo names to the trainer: every collapse, also the slight ones, with its run-up."""
    known = np.zeros(len(history), dtype=bool)
    for rows in find_collapses(history, _SLIGHT_DROP):
        known[max(rows.start - RUN_UP_ROWS, 0) : rows.stop] = True
    return known
