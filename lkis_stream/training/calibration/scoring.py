"""Scales the Koopman model's measures by what they were on held-out rows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_dilation, maximum_filter1d

from lkis_stream.arrays import Bools, Floats, Ints
from lkis_stream.detection.engine.fusion import Scoring
from lkis_stream.detection.profile import ERROR, FAST, LEVEL, NOVELTY, PHI
from lkis_stream.training.calibration.tails import highest_below_gap, outlier_limit, return_level
from lkis_stream.training.data.screening import is_routine


class Smoother(NamedTuple):
    signal: int
    span: float
    weight: float


SMOOTHERS = (
    Smoother(ERROR, 4, 0.35),
    Smoother(ERROR, 16, 1.0),
    Smoother(ERROR, 64, 0.9),
    Smoother(NOVELTY, 1, 0.5),
    Smoother(NOVELTY, 16, 0.3),
    Smoother(FAST, 4, 0.15),
    Smoother(LEVEL, 1, 0.45),
    Smoother(LEVEL, 128, 0.2),
)
# A history without noise must not make rounding errors look like news.
LEAST_USUAL = {ERROR: 0.3, LEVEL: 0.3, FAST: 0.3, NOVELTY: 0.01, PHI: 1e-9}
BUDGET_SHARE = 0.4  # the rest covers the error of the tail fit
SEVERITY_SCALE = 0.4
APART = 50  # rows between peaks that count as two incidents
MIN_BLOCKS = 16
FEW_SUSPECTS, MAX_SUSPECT_SHARE, MAX_RECURRING_SHARE = 10, 0.3, 0.12


def _peaks(score: Floats, apart: int) -> Ints:
    tops = np.flatnonzero(score == maximum_filter1d(score, 2 * apart + 1))
    return tops[np.diff(tops, prepend=-apart - 1) > apart]


def _threshold(score: Floats, budget: float, least_scale: float) -> float:
    """The level that `score` crosses `budget` times per row."""
    apart = int(np.clip(min(0.1 / budget, len(score) / 24), 1, APART))
    return return_level(score[_peaks(score, apart)], budget * len(score), least_scale)


def _averages(scoring: Scoring, signals: Floats) -> Floats:
    count = len(signals)
    return scoring.averages(scoring.new_state(1), np.zeros(count, np.int64), np.zeros(count, np.uint8), signals)


def _usual(values: Floats, least: float) -> float:
    known = values[~np.isnan(values)]
    return max(float(np.sqrt(np.mean(np.minimum(known, np.quantile(known, 0.99)) ** 2))), least) if len(known) else 1.0


def _uncalibrated(signals: Floats, smoothers: tuple[Smoother, ...]) -> Scoring:
    signal, span, weight = (np.array(column) for column in zip(*smoothers, strict=True))
    usual = np.array([_usual(signals[:, index], LEAST_USUAL[index]) for index in signal])
    return Scoring(signal, span.astype(np.float64), usual, np.zeros(len(signal)), weight, np.zeros(len(signal)))


def _standardised(signals: Floats, channels: int, high_share: float = 0.95) -> tuple[Scoring, Floats]:
    """A scoring in which each average's median counts 0 and a high quantile its weight, and the averages."""
    scoring = _uncalibrated(signals, SMOOTHERS)
    averages = _averages(scoring, signals)
    centre, high = np.quantile(averages, [0.5, high_share], axis=0)
    centre = np.maximum(centre, [LEAST_USUAL[signal] for signal in scoring.signal])
    independent = scoring.span * np.where(scoring.signal == NOVELTY, 4, channels)
    spread = np.maximum(high - centre, 0.3 * scoring.usual / np.sqrt(independent))
    # The more channels there are, the likelier it is that one of them wanders off for no reason.
    wandering = np.where((scoring.signal == LEVEL) & (scoring.span > 1), channels, 1)
    return replace(scoring, centre=centre, joint=scoring.joint / wandering / spread), averages


def suspect_rows(signals: Floats, channels: int) -> Bools:
    """The rows around peaks of the score that are too high to belong to the tail of the others.

    Peaks that come at even intervals are normal however high they are.
    """
    scoring, averages = _standardised(signals, channels, 0.8)
    score = scoring.score(averages) + 1
    suspect, starts = np.zeros(len(score), bool), np.arange(0, len(score), APART)
    heights = np.maximum.reduceat(score, starts)
    peaks = _peaks(score, APART)
    peaks = peaks[score[peaks] > min(outlier_limit(heights, 0.7, 0.35), highest_below_gap(score[peaks]))]
    if len(heights) >= MIN_BLOCKS and len(peaks) and not is_routine(peaks):
        suspect[peaks] = True
        suspect = binary_dilation(suspect, iterations=0, mask=suspect | (score > np.quantile(heights, 0.65)))
        suspect = binary_dilation(suspect, iterations=4)
    # What takes up much of the history, or keeps recurring and takes up a fair part, is how the system behaves.
    most = MAX_SUSPECT_SHARE if len(peaks) <= FEW_SUSPECTS else MAX_RECURRING_SHARE
    return suspect if suspect.mean() <= most else np.zeros_like(suspect)


def severity(signals: Floats, channels: int) -> Scoring:
    scoring = _standardised(signals, channels)[0]
    return replace(scoring, joint=SEVERITY_SCALE * scoring.joint)


def phi_alone(signals: Floats, budget: float) -> Scoring:
    """A score that is |φ| over its threshold, unsmoothed."""
    scoring = _uncalibrated(signals, (Smoother(PHI, 1, 1.0),))
    phi = _averages(scoring, signals)[:, 0]
    return replace(
        scoring, joint=scoring.joint / max(_threshold(phi, BUDGET_SHARE * budget, 0.02 * scoring.usual[0]), 1e-6)
    )
