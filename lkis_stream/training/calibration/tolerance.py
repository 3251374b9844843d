"""Says how large a deviation must be before the judge is asked, in channels that break their records all the time.

On a host, some series does what it never did every few seconds. Rare is then no evidence, and large and lasting is.
"""

from dataclasses import replace

import numpy as np

from lkis_stream.arrays import Bools, Floats
from lkis_stream.detection.adaptation import LIVELY
from lkis_stream.detection.model import Model
from lkis_stream.preparation.local_time import DAY
from lkis_stream.training.data.episodes import Episodes
from lkis_stream.training.data.related import WIDEST

_GAUSSIAN_TAIL, _HEAVY_TAIL = 3.2, 4.5  # a channel's largest steps over their upper quartile: 2.7 in Gaussian noise
_MANY, _YOUNG_ROWS = 12, 2_000  # a narrower stream needs this only if its history is short
_MATURE_ROWS = 10_000
_LEAST, _MOST, _UNIT_ROWS = 1.5, 6.0, 8_000
_WANDERS, _COARSE = 0.65, 0.5  # of its scatter lies between the parts of the history, or in its smallest step
_SELDOM = 0.05  # of the rows differ from the one before
_MOST_ROWS = 20_000
_FEW_COUNTS, _FEW_CHANNELS = 10.0, 3


def find_tolerance(history: Episodes, facts: np.ndarray, is_restless: bool | None = None) -> Floats | None:
    """For each channel, a factor on its record residual. 0 leaves it to the judge, and None all of them.

    `is_restless` is given for channels that join a model. Otherwise it is whether most lively ones have heavy tails.
    """
    rows, width = history.values.shape
    is_young = rows < _YOUNG_ROWS and rows * (history.period or DAY) < DAY
    if is_restless is None and width <= WIDEST and not (width >= _MANY and is_young):
        return None
    known, liveliness, tails = np.array([_character(channel) for channel in history.values.T]).T
    is_lively: Bools = liveliness >= LIVELY
    usual_tail = float(np.median(tails[is_lively])) if is_lively.any() else 0.0
    if is_restless is None:
        is_restless = usual_tail > _HEAVY_TAIL
        if width <= WIDEST and not is_restless:
            return None
    # The range of a channel that wanders grows with the root of the time.
    tolerance = np.clip(np.sqrt(_UNIT_ROWS / known), _LEAST, _MOST)
    if not is_restless:
        is_steady = (facts["swing"] < _WANDERS * facts["scatter"]) & (facts["resolution"] < _COARSE * facts["scatter"])
        has_tail = (tails > _HEAVY_TAIL) | (usual_tail > _GAUSSIAN_TAIL)  # one channel's rows say little of its tail
        return np.where(is_lively & is_steady, 1.0 * has_tail, tolerance)
    # A level that has hardly moved has not shown what a large move would be.
    return np.where((liveliness < _SELDOM) & (history.readings == 0) & (known < _MATURE_ROWS), np.inf, tolerance)


def with_tolerance(model: Model, history: Episodes) -> Model:
    """Where several counts that seldom move have taken a lasting step, the next one to do so is no news."""
    if not model.adaptation or (tolerance := find_tolerance(history, model.adaptation.facts)) is None:
        return model
    facts = model.adaptation.facts.copy()
    is_count = (facts["is_whole"] > 0) & (facts["liveliness"] < _SELDOM)
    ends = (channel[~np.isnan(channel)][[0, -1]] for channel in history.values.T[is_count])
    if sum(0 < abs(last - first) <= _FEW_COUNTS for first, last in ends) >= _FEW_CHANNELS:
        facts["slack"][is_count & (facts["slack"] + facts["slack_share"] == 0)] = _FEW_COUNTS
    return replace(model, tolerance=tolerance, adaptation=replace(model.adaptation, facts=facts))


def _character(channel: Floats) -> tuple[int, float, float]:
    """Its number of values, the share of them that are a change, and the tail of its steps."""
    known = channel[~np.isnan(channel)]
    steps = np.abs(np.diff(known[-_MOST_ROWS:], prepend=known[-_MOST_ROWS:][:1]))
    moves = steps[steps > 1e-6 * np.abs(known[-_MOST_ROWS:])]
    usual, largest = np.quantile(moves, [0.75, 0.998]) if len(moves) else (1, 0)
    return max(len(known), 1), len(moves) / max(len(steps), 1), float(largest / usual)
