"""Runs each fold's model over the rows that it never saw."""

from dataclasses import dataclass

import numpy as np

from lkis_stream.arrays import Floats, Ints
from lkis_stream.detection.engine.compiled import compile_model, new_buffers
from lkis_stream.detection.engine.measure import ERROR, SIGNALS, measure
from lkis_stream.detection.profile import NormalProfile
from lkis_stream.kernels.tiles import aligned_zeros
from lkis_stream.training.data.split import Fold, Split, thin

MAX_ROWS_PER_STRETCH = 40_000
BAND_STEPS = 64
BAND_WINDOWS, BAND_VALUES = 4_000, 4_000_000
SKILL_STEPS = (1, 10)


def held_out_signals(values: Floats, folds: list[Fold], normals: list[NormalProfile]) -> tuple[Ints, Floats]:
    """The held-out rows in time order, and their signals. `values` are scaled, with NaN where missing."""
    channels = values.shape[1]
    rows, signals = [np.empty(0, np.int64)], [np.empty((0, len(SIGNALS)))]
    for fold, normal in zip(folds, normals, strict=True):
        compiled = compile_model(fold.dynamics, normal, np.zeros(channels), np.ones(channels))
        for ends in np.split(fold.held_out, np.flatnonzero(np.diff(fold.held_out) > 1) + 1):
            ends = ends[-MAX_ROWS_PER_STRETCH:]
            stretch = values[ends[0] - compiled.delay + 1 : ends[-1] + 2]
            zeros, flags = np.zeros(len(stretch), np.int64), np.zeros(len(stretch), np.uint8)
            measured = measure(compiled, new_buffers(compiled, 1), zeros, stretch, zeros, flags, aligned_zeros(0))
            rows.append(ends + 1)
            signals.append(measured.signals[compiled.delay :])
    joined_rows, joined = np.concatenate(rows), np.concatenate(signals)
    order = np.argsort(joined_rows)
    order = order[~np.isnan(joined[order, ERROR])]
    return joined_rows[order], joined[order]


@dataclass(frozen=True)
class ForecastRecord:
    band: Floats  # (2, steps, r) scaled
    skill: dict[int, float]


def held_out_forecasts(split: Split, folds: list[Fold]) -> ForecastRecord:
    errors, changes = [], []
    for fold in folds:
        ends = thin(fold.held_out, min(BAND_WINDOWS, BAND_VALUES // (BAND_STEPS * split.channels)))
        future = split.futures(ends, BAND_STEPS)
        errors.append(future - fold.dynamics.forecast(split.windows(ends, fold.dynamics.delay), BAND_STEPS))
        changes.append(future[:, : max(SKILL_STEPS)] - split.rows[ends, None])
    error, change = np.concatenate(errors), np.concatenate(changes)
    known = ~np.isnan(error[:, :, 0])
    steps = max(1, int(np.sum(known.sum(axis=0) >= 20)))
    band = np.stack([np.quantile(error[known[:, step], step], [0.05, 0.95], axis=0) for step in range(steps)], axis=1)
    skill = {}
    for step in (step for step in SKILL_STEPS if step <= steps):
        ours, naive = (np.sqrt(np.mean(part[known[:, step - 1], step - 1] ** 2, axis=0)) for part in (error, change))
        if (moving := naive > 0).any():
            skill[step] = float(1 - np.mean(ours[moving] / naive[moving]))
    return ForecastRecord(band, skill)
