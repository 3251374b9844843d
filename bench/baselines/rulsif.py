"""Change-point detection by relative density-ratio estimation (Liu, Yamada, Collier and Sugiyama, 2013).

Two adjacent sets of `samples` delay windows are compared by the α-relative Pearson divergence, taken in both
directions and summed. The score goes to the newest row used, so it is causal and peaks about `look_ahead()` rows
after a change. Liu et al. give it to the boundary between the sets: `centred()` moves it there.
"""

import math

import numpy as np
from scipy.spatial.distance import pdist, squareform

from bench.baselines.windows import Scorer, default_delay, standardiser, windows

TITLE = "RuLSIF"
ALPHA = 0.1
WIDTH_FACTORS = np.array([0.6, 0.8, 1.0, 1.2, 1.4])  # times the median distance between samples
REGULARISERS = np.array([1e-3, 1e-2, 1e-1, 1.0, 10.0])
FOLDS = 5
MOST_COMPARISONS = 12_000  # a longer series is compared at an even stride, and each score is held until the next


def fit(training: np.ndarray, delay: int | None = None, samples: int = 25, retune: int = 100) -> Scorer:
    """The training rows give the channels' scales. Cross-validation is repeated every `retune` comparisons."""
    span = delay or default_delay(training, longest=10)
    scale = standardiser(training)

    def score(series: np.ndarray) -> np.ndarray:
        points = windows(scale(series), span)
        stride = math.ceil(len(series) / MOST_COMPARISONS)
        scores = np.full(len(series), np.nan)
        for count, stop in enumerate(range(2 * samples, len(points) + 1, stride)):
            distances = _both_directions(points[stop - 2 * samples : stop])
            if count % retune == 0:
                width, regulariser = cross_validate(distances)
            scores[stop + span - 2 :][:stride] = divergence(distances, width, regulariser).sum()
        return scores

    return score


def look_ahead(delay: int, samples: int) -> int:
    """Rows from the middle of the data that one comparison uses to its newest row."""
    return samples + delay // 2 - 1


def centred(scores: np.ndarray, delay: int, samples: int) -> np.ndarray:
    """Scores moved back to the boundary between the two sets. They are no longer causal."""
    shift = look_ahead(delay, samples)
    return np.r_[scores[shift:], np.full(shift, np.nan)]


def divergence(distances: np.ndarray, width: np.ndarray, regulariser: np.ndarray) -> np.ndarray:
    """The α-relative Pearson divergence of each problem in a batch.

    `distances` is (problems, 2, n, n): squared distances from the numerator's samples, then from the denominator's,
    to the kernel centres, which are the numerator's samples. `width` and `regulariser` are (problems,).
    """
    kernels = np.exp(distances / (-2 * width[:, None, None, None] ** 2))
    return -_loss(kernels, ratio_weights(kernels, regulariser)) - 0.5


def ratio_weights(kernels: np.ndarray, regulariser: np.ndarray) -> np.ndarray:
    """The kernel weights θ of the ratio estimate, (..., centres), from kernels of shape (..., 2, n, centres)."""
    grams = kernels.swapaxes(-1, -2) @ kernels / kernels.shape[-2]
    system = ALPHA * grams[..., 0, :, :] + (1 - ALPHA) * grams[..., 1, :, :]
    system = system + regulariser[..., None, None] * np.eye(kernels.shape[-1])
    return np.maximum(np.linalg.solve(system, kernels[..., 0, :, :].mean(axis=-2)[..., None])[..., 0], 0)


def cross_validate(distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The kernel width and regulariser with the least held-out loss, for each problem."""
    kernels = np.exp(distances[:, None, None] / (-2 * WIDTH_FACTORS[:, None, None, None, None] ** 2))
    fold = np.arange(distances.shape[2]) % FOLDS
    losses = np.sum(
        [
            _loss(kernels[..., fold == held, :], ratio_weights(kernels[..., fold != held, :], REGULARISERS))
            for held in range(FOLDS)
        ],
        axis=0,
    )
    width, regulariser = np.unravel_index(losses.reshape(len(losses), -1).argmin(axis=1), losses.shape[1:])
    return WIDTH_FACTORS[width], REGULARISERS[regulariser]


def _loss(kernels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    ratios = (kernels @ weights[..., None, :, None])[..., 0]
    numerator, denominator = ratios[..., 0, :], ratios[..., 1, :]
    return (ALPHA / 2 * numerator**2 + (1 - ALPHA) / 2 * denominator**2 - numerator).mean(axis=-1)


def _both_directions(points: np.ndarray) -> np.ndarray:
    """The two problems that the halves of `points` pose, with distances in units of their median."""
    pairs = pdist(points, "sqeuclidean")
    apart = pairs[pairs > 0]
    unit = np.partition(apart, len(apart) // 2)[len(apart) // 2] if len(apart) else 1.0
    table, half = squareform(pairs / unit), len(points) // 2
    return np.array([[table[:half, :half], table[half:, :half]], [table[half:, half:], table[:half, half:]]])
