"""Threshold-free detection metrics. A row without a score (NaN) counts as the lowest score. No point adjustment."""

import numpy as np
from numpy.typing import ArrayLike
from sklearn.metrics import average_precision_score, roc_auc_score

THRESHOLDS = 250  # TSB-AD's default


def roc_auc(labels: ArrayLike, scores: ArrayLike) -> float:
    return float(roc_auc_score(*_checked(labels, scores)))


def average_precision(labels: ArrayLike, scores: ArrayLike) -> float:
    return float(average_precision_score(*_checked(labels, scores)))


def vus_pr(labels: ArrayLike, scores: ArrayLike, window: int) -> float:
    """Volume under the precision-recall surface, as TSB-AD (Liu and Paparrizos) computes it.

    It is the mean, over buffer lengths 0 to `window`, of a range-aware average precision. A flagged row within
    half a buffer of an anomaly earns partial credit, and recall is scaled by the share of anomalies touched.
    Each row is reduced to the first threshold that flags it, so every count is one cumulative histogram.
    """
    anomalous, values = _checked(labels, scores)
    cuts = np.sort(values)[::-1][np.linspace(0, len(values) - 1, THRESHOLDS).astype(int)]
    level = np.searchsorted(-cuts, -values)
    flagged, hits = _cumulative(level), _cumulative(level[anomalous])

    edges = np.flatnonzero(np.diff(anomalous, prepend=False, append=False))
    starts, ends = edges[::2], edges[1::2] - 1
    rows, nearest, second = _margins(anomalous, starts, ends, window // 2)
    margin_level = level[rows]
    first_touch = np.minimum.reduceat(np.where(anomalous, level, THRESHOLDS), starts)

    areas = []
    for buffer in range(window + 1):
        reach = buffer // 2
        for widened in (starts - reach, ends + reach):
            first_touch = np.minimum(first_touch, level[np.clip(widened, 0, len(level) - 1)])
        apart = np.flatnonzero(np.r_[True, ends[:-1] + reach < starts[1:] - reach])
        touched = _cumulative(np.minimum.reduceat(first_touch, apart)) / len(apart)

        count = np.searchsorted(nearest, reach, side="right")
        # One anomaly gives at least √½ and credit is capped at 1, so two within reach give exactly 1.
        credit = np.where(second[:count] <= reach, 1.0, np.sqrt(1 - nearest[:count] / max(buffer, 1)))
        partial = _cumulative(margin_level[:count], credit)
        recall = np.minimum((hits + partial) / (hits[-1] + partial / 2), 1) * touched
        areas.append(np.diff(recall, prepend=0) @ ((hits + partial) / flagged))
    return float(np.mean(areas))


def _checked(labels: ArrayLike, scores: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    anomalous, values = np.asarray(labels).astype(bool), np.asarray(scores, dtype=float)
    if anomalous.ndim != 1 or anomalous.shape != values.shape:
        raise ValueError(f"labels {anomalous.shape} and scores {values.shape} must be vectors of one length")
    if not anomalous.any():
        raise ValueError("the labels mark no anomaly")
    finite = values[np.isfinite(values)]
    lowest, highest = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
    return anomalous, np.nan_to_num(values, nan=lowest, neginf=lowest, posinf=highest)


def _cumulative(levels: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    return np.cumsum(np.bincount(levels, weights, minlength=THRESHOLDS))


def _margins(
    anomalous: np.ndarray, starts: np.ndarray, ends: np.ndarray, reach: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Normal rows within `reach` of an anomaly, nearest first, with their distances to the two nearest anomalies."""
    rows = np.flatnonzero(~anomalous)
    gap = np.searchsorted(starts, rows)
    behind, ahead = np.r_[-np.inf, -np.inf, ends], np.r_[starts, np.inf, np.inf]
    near = np.minimum(rows - behind[gap + 1], ahead[gap] - rows) <= reach
    rows, gap = rows[near], gap[near]
    distances = np.sort([rows - behind[gap], rows - behind[gap + 1], ahead[gap] - rows, ahead[gap + 1] - rows], axis=0)
    order = np.argsort(distances[0], kind="stable")
    return rows[order], distances[0][order], distances[1][order]
