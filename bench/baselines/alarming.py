"""Turns a baseline's raw scores into incidents: a threshold from its own past, and the engine's hysteresis."""

import numba
import numpy as np

from bench.incidents import Alarms

BUDGET_QUANTILE = 1 - 1 / 10_000  # our own default false-alarm budget
MEMORY, REFRESH, LEAST_PAST = 20_000, 25, 50  # rows
CALM, WAIT, RELAPSE_WITHIN, LONGEST_WAIT = 0.8, 12, 100, 200


def against_own_past(score: np.ndarray, quantiles: tuple[float, ...]) -> np.ndarray:
    """(quantiles, T): 0 at the median of the earlier scores, and 1 at each quantile of them."""
    ratios = np.full((len(quantiles), len(score)), np.nan)
    for start in range(0, len(score), REFRESH):
        past, rows = score[max(start - MEMORY, 0) : start], slice(start, start + REFRESH)
        past = past[~np.isnan(past)]
        if len(past) >= LEAST_PAST:
            levels = np.quantile(past, (0.5, *quantiles))
            # A tie alarms, as in River's QuantileFilter, or a score with a ceiling would go deaf on reaching it.
            ratios[:, rows] = (score[rows] - levels[0]) / np.maximum(levels[1:, None] - levels[0], 1e-9)
    return ratios


def incidents(score: np.ndarray) -> Alarms:
    """The threshold is 1. A row without a score changes nothing."""
    alarm = _hysteresis(score)
    return Alarms(alarm & ~np.append(False, alarm[:-1]), alarm)


@numba.njit
def _hysteresis(scores: np.ndarray) -> np.ndarray:
    """Resolves after WAIT calm rows, or after more if the score keeps coming back."""
    alarm = np.zeros(len(scores), np.bool_)
    is_open, quiet, wait, watch = False, 0, 0, 0
    for row, score in enumerate(scores):
        if score >= 1:
            if is_open or watch:
                wait = min(max(wait, 2 * quiet), LONGEST_WAIT)
            is_open, quiet = True, 0
        elif score < 1 and is_open:
            quiet = quiet + 1 if score < CALM else 0
            if quiet >= max(WAIT, wait):
                is_open, watch = False, RELAPSE_WITHIN
        elif score < 1:
            quiet, watch = quiet + 1, max(watch - 1, 0)
            wait = wait if watch else 0
        alarm[row] = is_open
    return alarm
