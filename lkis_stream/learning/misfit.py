"""Whether a model fits a stream badly, found at a small part of the cost of training another."""

import math

import numpy as np

from lkis_stream.arrays import Floats
from lkis_stream.detection.model import Model
from lkis_stream.learning.trial import STEPS, Case, Run, error_ratio, forecast_errors, openings

_LAGS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_MISFIT = 1.15  # times the errors of a linear forecast from the stream's own past
_FEWEST_INCIDENTS, _BUDGETS = 3, 5.0
_MOST_ROWS, _MOST_CHANNELS = 10_000, 24


def fits_badly(model: Model, case: Case, start: int = 0) -> bool:
    """On the rows from the case's cut. The linear forecast is fitted from the row `start` up to those."""
    run, start = Run(model, case), max(start, len(case.muted) - _MOST_ROWS)
    run.score(slice(max(start - _MOST_ROWS, 0), start))
    earlier, later = run.score(slice(start, case.cut)), run.score(slice(case.cut, None))
    if not earlier or not later:
        return False
    errors = forecast_errors(later)
    if openings(later) >= max(_FEWEST_INCIDENTS, _BUDGETS * model.assessment.incidents_per_sample * errors.shape[2]):
        return True
    values = np.concatenate([step.samples.values for step in (*earlier, *later)])
    channels = np.unique(np.linspace(0, len(errors) - 1, _MOST_CHANNELS).astype(int))
    logs = [error_ratio(errors[c], _linear_errors(values[:, c], errors.shape[2])) for c in channels]
    known = [each for each in logs if not math.isnan(each)]
    return bool(known) and math.exp(np.mean(known)) > _MISFIT


def _linear_errors(values: Floats, tested: int) -> Floats:
    """(STEPS, tested) on the last rows, from an autoregression on those before."""
    errors, reach = np.full((len(STEPS), tested), np.nan), max(_LAGS)
    for place, ahead in enumerate(STEPS):
        rows = np.arange(reach, len(values) - ahead)
        steps = values[rows[:, None] - np.array(_LAGS)] - values[rows, None]
        known = np.column_stack([steps, values[rows], np.ones(len(rows))])
        wanted, is_test = values[rows + ahead] - values[rows], rows + ahead >= len(values) - tested
        fitted = ~is_test & np.isfinite(known).all(axis=1) & np.isfinite(wanted)
        if fitted.sum() > 4 * known.shape[1]:
            known[:, -2] -= known[fitted, -2].mean()
            weights = np.linalg.lstsq(known[fitted], wanted[fitted], rcond=None)[0]
            errors[place, tested - is_test.sum() :] = np.abs(known[is_test] @ weights - wanted[is_test])
    return errors
