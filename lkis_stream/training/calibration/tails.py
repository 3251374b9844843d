"""The upper tail of a sample: where its outliers begin, and what it will rarely exceed."""

import math

import numpy as np
from scipy.special import boxcox

from lkis_stream.arrays import Floats

MARGIN = 1.5
WIDE_GAP, MOST_ABOVE_GAP = 2.0, 10
MIN_PEAKS, MAX_PEAKS = 12, 80
SHAPE_PRIOR, PRIOR_WEIGHT, MAX_SHAPE = 0.1, 15, 0.6


def outlier_limit(sizes: Floats, wide: float, narrow: float) -> float:
    """The size above which the sample is fatter than a power law through its `wide` and `narrow` upper shares.

    Normal data can be heavy-tailed, but its tail thins at least as fast as that law. Infinite if all is well.
    """
    low, high = np.quantile(sizes, [1 - wide, 1 - narrow])
    if high <= 0:
        return 0.0
    power = min(math.log(high / max(low, 1e-9 * high)) / math.log(wide / narrow), 1.0)
    top = np.sort(sizes[sizes > high])[::-1]
    rank = np.arange(1, len(top) + 1)
    luck = 1 + 20 / rank**1.5  # the largest few of any sample scatter widely
    envelope = MARGIN * high * (luck * narrow * len(sizes) / rank) ** power
    beyond = np.flatnonzero(top > envelope)
    return float(envelope[beyond[-1]]) if len(beyond) else math.inf


def highest_below_gap(peaks: Floats) -> float:
    """The peak under the lowest wide gap among the top few. Infinite if there is no such gap."""
    top = np.sort(peaks)[::-1][: min(len(peaks) // 4, MOST_ABOVE_GAP) + 1]
    gaps = np.flatnonzero(top[:-1] > WIDE_GAP * top[1:])
    return float(top[gaps[-1] + 1]) if len(gaps) else math.inf


def return_level(peaks: Floats, exceedances: float, least_scale: float) -> float:
    """The level that a sample like `peaks` exceeds `exceedances` times on average, which may be far less than once.

    A generalised Pareto tail, fitted by probability-weighted moments (Hosking and Wallis, 1987). Few peaks say little
    about its shape, so that is drawn towards a slightly heavy one, and is never lighter than exponential.
    """
    peaks = np.sort(peaks)
    # The lower peaks are the body of the distribution, and say nothing about its tail.
    count = min(max(min(len(peaks) // 3, MAX_PEAKS), MIN_PEAKS, math.ceil(2 * exceedances)), len(peaks) - 1)
    base = peaks[-count - 1]
    excess = peaks[len(peaks) - count :] - base
    mean = max(float(excess.sum()) / max(count, 1), least_scale)
    weighted = np.sum(excess * (1 - (np.arange(count) + 0.65) / max(count, 1))) / max(count, 1)
    shape = 2 - mean / max(mean - 2 * weighted, 1e-9 * mean)
    shape = (count * max(shape, -0.2) + PRIOR_WEIGHT * SHAPE_PRIOR) / (count + PRIOR_WEIGHT)
    shape = min(max(shape, 1e-3), MAX_SHAPE)
    return float(base + mean * (1 - shape) * boxcox(max(max(count, 1) / exceedances, 1), shape))
