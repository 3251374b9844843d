"""Sets the score's scale and threshold from signals on held-out rows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_dilation, maximum_filter1d

from lkis_stream.detection.evidence import ERROR, FAST, LEVEL, NOVELTY, PHI, STUCK, SURPRISE
from lkis_stream.detection.scoring import Scoring
from lkis_stream.koopman.arrays import Bools, Floats, Ints
from lkis_stream.training.screening import is_routine
from lkis_stream.training.tails import outlier_limit, return_level


class Smoother(NamedTuple):
    signal: int
    span: float
    weight: float


SMOOTHERS = (
    Smoother(ERROR, 4, 0.4),
    Smoother(ERROR, 16, 1.0),
    Smoother(ERROR, 64, 0.4),
    Smoother(SURPRISE, 64, 0.4),
    Smoother(NOVELTY, 1, 0.42),
    Smoother(FAST, 4, 0.3),
    Smoother(LEVEL, 1, 0.3),
    Smoother(LEVEL, 16, 0.2),
    Smoother(STUCK, 1, 0.0),
)
# A history without noise must not make rounding errors look like news.
LEAST_USUAL = {ERROR: 0.3, SURPRISE: 0.3, LEVEL: 0.3, FAST: 0.3, NOVELTY: 0.01, STUCK: 1.0, PHI: 1e-9}
JOINT_SHARE = 0.5  # of the budget; the rest covers the error of the tail fit
ALONE_SHARE = 0.02
ALONE_MARGIN = 1.2
APART = 50  # rows between peaks that count as two incidents
MAX_SUSPECT_SHARE = 0.15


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


def _standardised(signals: Floats, channels: int) -> tuple[Scoring, Floats, Floats]:
    """A scoring in which each average's median counts 0 and its 95th percentile its weight; averages; their spreads."""
    scoring = _uncalibrated(signals, SMOOTHERS)
    averages = _averages(scoring, signals)
    centre, high = np.quantile(averages, [0.5, 0.95], axis=0)
    independent = scoring.span * np.where(scoring.signal == NOVELTY, 4, channels)
    spread = np.maximum(high - centre, 0.3 * scoring.usual / np.sqrt(independent))
    return replace(scoring, centre=centre, joint=scoring.joint / spread), averages, spread


def suspect_rows(signals: Floats, channels: int) -> Bools:
    """The rows around peaks of the score that are too high to belong to the tail of the others."""
    scoring, averages, _ = _standardised(signals, channels)
    score = scoring.score(averages)
    peaks = _peaks(score, APART)
    outlying = peaks[score[peaks] + 1 > outlier_limit(score[peaks] + 1, 0.6, 0.25)] if len(peaks) >= 12 else peaks[:0]
    suspect = np.zeros(len(score), bool)
    if len(outlying) and not is_routine(outlying):
        suspect[outlying] = True
        suspect = binary_dilation(suspect, iterations=0, mask=suspect | (score > np.median(score[peaks])))
        suspect = binary_dilation(suspect, iterations=4)
    return suspect if suspect.mean() <= MAX_SUSPECT_SHARE else np.zeros_like(suspect)


def fused(signals: Floats, channels: int, budget: float) -> Scoring:
    scoring, averages, spread = _standardised(signals, channels)
    joint = scoring.joint / max(_threshold(scoring.score(averages), JOINT_SHARE * budget, 0.1), 1.0)
    excess = (averages - scoring.centre) / spread
    limits = np.array([_threshold(column, ALONE_SHARE * budget, 0.1) for column in excess.T])
    alone = 1 / (ALONE_MARGIN * np.maximum(limits, 2.0) * spread)
    # The limit on holding one value is a rule, not a quantile: it scores 0 halfway there and 1 on reaching it.
    stuck = scoring.signal == STUCK
    return replace(scoring, centre=np.where(stuck, 0.5, scoring.centre), joint=joint, alone=np.where(stuck, 2.0, alone))


def phi_alone(signals: Floats, budget: float) -> Scoring:
    """A score that is |φ| over its threshold, unsmoothed."""
    scoring = _uncalibrated(signals, (Smoother(PHI, 1, 1.0),))
    phi = _averages(scoring, signals)[:, 0]
    return replace(
        scoring, joint=scoring.joint / max(_threshold(phi, JOINT_SHARE * budget, 0.02 * scoring.usual[0]), 1e-6)
    )
