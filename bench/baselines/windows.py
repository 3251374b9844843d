"""Scaling, delay windows and whitening, shared by the baselines."""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

Scorer = Callable[[np.ndarray], np.ndarray]
CHUNK_ROWS = 4096


def default_delay(training: np.ndarray, longest: int = 48) -> int:
    """The longest window that leaves ten training rows for each of its values."""
    rows, channels = training.shape
    return int(np.clip(rows // (10 * channels), 1, longest))


def standardiser(training: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    centre, spread = training.mean(axis=0), training.std(axis=0)
    spread = np.where(np.ptp(training, axis=0) > 0, spread, 1.0)
    return lambda series: (series - centre) / spread


def windows(series: np.ndarray, delay: int) -> np.ndarray:
    """A view whose row i is rows i..i+delay-1 of a (T, r) series, oldest first."""
    channels = series.shape[1]
    return sliding_window_view(np.ascontiguousarray(series).ravel(), delay * channels)[::channels]


def score_windows(series: np.ndarray, delay: int, score: Scorer) -> np.ndarray:
    """Score every window in bounded memory, and give each score to the window's newest row."""
    scores = np.full(len(series), np.nan)
    for start in range(0, len(series) - delay + 1, CHUNK_ROWS):
        chunk = windows(series[start : start + CHUNK_ROWS + delay - 1], delay)
        scores[start + delay - 1 :][: len(chunk)] = score(chunk.copy())
    return scores


def mahalanobis(samples: np.ndarray) -> Scorer:
    """Distance from the mean of standardised `samples`, in units of their covariance."""
    centre = samples.mean(axis=0)
    variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(samples.T)))
    whitener = directions / np.sqrt(np.maximum(variances, 1e-10))
    return lambda rows: np.linalg.norm((rows - centre) @ whitener, axis=1)
