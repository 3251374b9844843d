"""libsvm's one-class SVM on standardised delay windows: RBF kernel, γ = 1 / features (its default), ν = 0.05."""

import math

import numpy as np
from scipy.special import logsumexp
from sklearn.metrics.pairwise import euclidean_distances
from sklearn.svm import OneClassSVM

from bench.baselines.windows import Scorer, default_delay, score_windows, standardiser, windows

TITLE = "OC-SVM"
MOST_WINDOWS = 10_000  # fitting is quadratic, so a longer history is thinned evenly


def fit(training: np.ndarray, delay: int | None = None) -> Scorer:
    span = delay or default_delay(training)
    scale = standardiser(training)
    known = windows(scale(training), span)
    gamma = 1 / known.shape[1]
    machine = OneClassSVM(gamma=gamma, nu=0.05).fit(known[:: math.ceil(len(known) / MOST_WINDOWS)])
    log_weights = np.log(machine.dual_coef_[0])

    def novelty(rows: np.ndarray) -> np.ndarray:
        # The logarithm ranks rows as libsvm's decision value does, but does not flatten out far from the data.
        distances = euclidean_distances(rows, machine.support_vectors_, squared=True)
        return -logsumexp(log_weights - gamma * distances, axis=1)

    return lambda series: score_windows(scale(series), span, novelty)
