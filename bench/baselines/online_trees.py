"""River's HalfSpaceTrees as its documentation runs it: behind a MinMaxScaler, scoring and then learning each row."""

import numpy as np
from river.anomaly import HalfSpaceTrees
from river.preprocessing import MinMaxScaler

TITLE = "HalfSpaceTrees, online"


def score(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """River's scores crowd below 1. They are spread as −log(1 − score), in the same order, so hysteresis has room."""
    scaler, forest = MinMaxScaler(), HalfSpaceTrees(seed=0)
    scores, latest = np.empty(len(values)), dict.fromkeys(range(values.shape[1]), 0.0)
    # The steps of River's pipeline, written out so that values may be missing.
    for row, sample in enumerate(values):
        known = {channel: value for channel, value in enumerate(sample.tolist()) if np.isfinite(value)}
        latest |= scaler.transform_one(known)  # a missing value keeps the last one
        scores[row] = forest.score_one(latest)
        scaler.learn_one(known)
        latest |= scaler.transform_one(known)
        forest.learn_one(latest)
    scores[: forest.window_size] = np.nan  # River gives 0 until its first window is full
    return -np.log(np.maximum(1 - scores, 1e-9))
