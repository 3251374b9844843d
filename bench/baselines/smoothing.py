"""The one smoothing that every baseline gets, so that none loses for want of it."""

import numpy as np
from scipy.signal import lfilter

SPANS = (1, 8, 64)


def ewma(scores: np.ndarray, span: float, start: float) -> np.ndarray:
    """An exponential average that begins at `start` and steps over NaN."""
    weight, known = 2 / (span + 1), ~np.isnan(scores)
    averaged = np.full(len(scores), np.nan)
    averaged[known] = lfilter([weight], [1, weight - 1], scores[known], zi=[(1 - weight) * start])[0]
    return averaged


def multi_scale(scores: np.ndarray, training_scores: np.ndarray) -> np.ndarray:
    """The maximum over the spans of the average, each scaled by its training median (0) and 95th percentile (1)."""
    start = float(np.nanmedian(training_scores))
    scaled = []
    for span in SPANS:
        median, high = np.nanpercentile(ewma(training_scores, span, start), [50, 95])
        scaled.append((ewma(scores, span, start) - median) / max(high - median, 1e-9))
    return np.max(scaled, axis=0)
