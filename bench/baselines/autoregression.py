"""A linear vector autoregression, which is Hankel DMD's one-step prediction, scored by its whitened residual."""

import numpy as np
from sklearn.linear_model import RidgeCV

from bench.baselines.windows import Scorer, default_delay, mahalanobis, score_windows, standardiser, windows

TITLE = "Linear AR"


def fit(training: np.ndarray, delay: int | None = None) -> Scorer:
    span = (delay or default_delay(training)) + 1
    channels = training.shape[1]
    scale = standardiser(training)
    known = windows(scale(training), span)
    regression = RidgeCV(alphas=np.logspace(-6, 2, 9)).fit(known[:, :-channels], known[:, -channels:])

    def residual(rows: np.ndarray) -> np.ndarray:
        return rows[:, -channels:] - regression.predict(rows[:, :-channels]).reshape(-1, channels)

    distance = mahalanobis(residual(known))
    return lambda series: score_windows(scale(series), span, lambda rows: distance(residual(rows)))
