"""River's HalfSpaceTrees on delay windows, with the training rows as its reference window."""

import numpy as np
from river.anomaly import HalfSpaceTrees

from bench.baselines.windows import Scorer, default_delay, score_windows, windows

TITLE = "HalfSpaceTrees"


def fit(training: np.ndarray, delay: int | None = None, seed: int = 0) -> Scorer:
    span = delay or default_delay(training, longest=10)
    lowest, extent = training.min(axis=0), np.ptp(training, axis=0)

    def unit(series: np.ndarray) -> np.ndarray:
        return (series - lowest) / np.where(extent > 0, extent, 1.0)

    known = windows(unit(training), span)
    forest = HalfSpaceTrees(window_size=len(known), seed=seed)
    for row in known:
        forest.learn_one(dict(enumerate(row.tolist())))

    def isolation(rows: np.ndarray) -> np.ndarray:
        return np.array([forest.score_one(dict(enumerate(row))) for row in rows.tolist()])

    return lambda series: score_windows(unit(series), span, isolation)
