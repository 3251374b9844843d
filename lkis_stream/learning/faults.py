"""Faults to inject into a backtest. They are sized by the stream's own steps, and are the same for every model."""

from collections.abc import Iterator, Sequence

import numpy as np

from lkis_stream.arrays import Floats

FAULT_ROWS = 16
_SIZES, _GROSS = (2.0, 6.0), 30.0  # times a step that comes once in a hundred rows


def fault_sizes(values: Floats, is_counter: Sequence[bool]) -> Floats:
    """For each channel. NaN for one without values."""
    sizes = np.full(values.shape[1], np.nan)
    for c, column in enumerate(values.T):
        known = column[np.isfinite(column)]
        if len(known) > 2:
            step = np.quantile(np.abs(np.diff(known, 2 if is_counter[c] else 1)), 0.99)
            sizes[c] = step or np.ptp(known) or 0.1 * abs(known[0]) or 1.0
    return sizes


def with_faults(values: Floats, channel: int, size: float, is_counter: bool, seed: int) -> Iterator[Floats]:
    """Copies of these rows, with a spike, a shift or a burst of noise in one channel."""
    rows = np.flatnonzero(np.isfinite(values[:, channel]))
    noise = np.random.default_rng(seed).normal(size=len(rows)) / 2
    shapes, known = (1.0 * (np.arange(len(rows)) == 0), np.full(len(rows), 0.75), noise), values[rows, channel]
    level = np.abs(np.diff(known) if is_counter else known).max(initial=0)
    gross = np.full(len(rows), max(_GROSS * size, 2 * level))  # a host's erratic channels react to nothing less
    for change in (*(factor * size * shape for shape in shapes for factor in _SIZES), gross):
        faulty = values.copy()
        faulty[rows, channel] += np.cumsum(np.abs(change)) if is_counter else change
        yield faulty
