"""The smoothings that every baseline gets, so that none loses for want of one."""

from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from lkis_stream.detection.engine.fusion import Scoring
from lkis_stream.detection.profile import ERROR, MEASURES

SPANS = (1, 8, 64)
WEIGHTS = {4: 0.5, 16: 1.0, 64: 0.55}  # by span


def like_ours(scores: np.ndarray, training_scores: np.ndarray) -> np.ndarray:
    """The moving root mean squares that our detector takes of its forecast error, as a weighted length."""
    if np.isnan(training_scores).all():
        return np.full(len(scores), np.nan)
    zero = min(np.nanmin(training_scores), 0)  # squaring must not turn a low score into a high one
    signal, span, weight = np.full(len(WEIGHTS), ERROR), np.array([*WEIGHTS]), np.array([*WEIGHTS.values()])
    usual = np.full(len(span), np.sqrt(np.nanmean((training_scores - zero) ** 2)))
    unused = np.zeros(len(span))
    scoring = Scoring(signal, span.astype(float), usual, unused, weight, unused)

    def averages(values: np.ndarray) -> np.ndarray:
        signals = np.repeat(np.maximum(values - zero, 0)[:, None], len(MEASURES), axis=1)
        return scoring.averages(
            scoring.new_state(1), np.zeros(len(values), np.int64), np.zeros(len(values), np.uint8), signals
        )

    median, high = np.nanpercentile(averages(training_scores), [50, 95], axis=0)
    return replace(scoring, centre=median, joint=weight / np.maximum(high - median, 1e-9)).score(averages(scores))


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
