"""Hotelling's T² of each row. The score is its square root, so that smoothing sees a distance as for the others."""

import numpy as np

from bench.baselines.windows import Scorer, mahalanobis, standardiser

TITLE = "Hotelling T²"


def fit(training: np.ndarray) -> Scorer:
    scale = standardiser(training)
    distance = mahalanobis(scale(training))
    return lambda series: distance(scale(series))
