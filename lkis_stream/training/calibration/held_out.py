"""Runs each fold's model over the rows that it never saw."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lkis_stream.arrays import Bools, Floats, Ints
from lkis_stream.detection.engine.compiled import CompiledModel
from lkis_stream.detection.engine.frozen import measure_series
from lkis_stream.detection.profile import ERROR, MEASURES
from lkis_stream.training.data.split import Fold, Split, thin

MAX_ROWS_PER_STRETCH = 40_000
BAND_STEPS = 64
BAND_WINDOWS, BAND_VALUES = 4_000, 4_000_000
SKILL_STEPS = (1, 10)


def held_out_measures(
    values: Callable[[slice], Floats], folds: list[Fold], models: list[CompiledModel]
) -> tuple[Ints, Floats]:
    """The held-out rows in time order, and their measures. `values` gives rows scaled, with NaN where missing."""
    rows, measures = [np.empty(0, np.int64)], [np.empty((0, len(MEASURES)))]
    for fold, compiled in zip(folds, models, strict=True):
        for ends in np.split(fold.held_out, np.flatnonzero(np.diff(fold.held_out) > 1) + 1):
            ends = ends[-MAX_ROWS_PER_STRETCH:]
            rows.append(ends + 1)
            stretch = values(slice(ends[0] - compiled.delay + 1, ends[-1] + 2))
            measures.append(measure_series(compiled, stretch)[compiled.delay :])
    joined_rows, joined = np.concatenate(rows), np.concatenate(measures)
    order = np.argsort(joined_rows)
    order = order[~np.isnan(joined[order, ERROR])]
    return joined_rows[order], joined[order]


@dataclass(frozen=True)
class Forecasts:
    """Of held-out windows, in scaled units. Past the end of an episode they are NaN."""

    rows: Ints  # the first that each forecasts
    next_row: Floats  # (T, r) the forecast for it
    errors: Floats  # (T, BAND_STEPS, r)
    changes: Floats  # (T, some steps, r) the errors of repeating the last value

    @property
    def _steps(self) -> int:
        return max(1, int(np.sum(np.sum(~np.isnan(self.errors[:, :, 0]), axis=0) >= 20)))

    def band(self, noise: Floats, is_rate: Bools) -> Floats:
        """(2, steps, r): the 5% and 95% quantiles, once each window's errors are divided by its `noise` (T, r)."""
        errors = self.errors / noise[:, None]
        errors[:, :, is_rate] = np.cumsum(errors[:, :, is_rate], axis=1)
        counts = np.sum(~np.isnan(errors[:, :, 0]), axis=0)
        # Sorting whole rows is several times quicker than letting `quantile` search columns. NaN comes last.
        ordered = np.sort(np.ascontiguousarray(errors.transpose(1, 2, 0)))
        ends = [np.quantile(ordered[step, :, : counts[step]], [0.05, 0.95], axis=1) for step in range(self._steps)]
        return np.stack(ends, axis=1)

    def skill(self) -> dict[int, float]:
        skill = {}
        for step in (step for step in SKILL_STEPS if step <= self._steps):
            known = ~np.isnan(self.errors[:, step - 1, 0])
            ours, naive = (np.sqrt(np.mean(part[known, step - 1] ** 2, axis=0)) for part in (self.errors, self.changes))
            if (moving := naive > 0).any():
                skill[step] = float(1 - np.mean(ours[moving] / naive[moving]))
        return skill


def held_out_forecasts(split: Split, folds: list[Fold]) -> Forecasts:
    parts = []
    for fold in folds:
        ends = thin(fold.held_out, min(BAND_WINDOWS, BAND_VALUES // (BAND_STEPS * split.channels)))
        future = split.futures(ends, BAND_STEPS)
        forecast = fold.dynamics.forecast(split.windows(ends, fold.dynamics.delay), BAND_STEPS)
        parts.append(
            (ends + 1, forecast[:, 0], future - forecast, future[:, : max(SKILL_STEPS)] - split.rows[ends, None])
        )
    return Forecasts(*map(np.concatenate, zip(*parts, strict=True)))
