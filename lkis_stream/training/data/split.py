"""Scaled history, divided into rows to fit and rows held out."""

from dataclasses import dataclass

import numpy as np

from lkis_stream.arrays import Bools, Floats, Ints
from lkis_stream.koopman.dynamics import Dynamics
from lkis_stream.koopman.windows import delay_windows, window_ends

_MOST_DOUBLES = 1 << 24


def thin(rows: Ints, most: int) -> Ints:
    """At most `most` of the rows, in order. Drawn at random, since a fixed stride can lock on to a cycle."""
    if len(rows) <= most:
        return rows
    return np.sort(np.random.default_rng(0).choice(rows, most, replace=False))


def scaled_array(rows: int, channels: int) -> Floats:
    """Room for scaled values. A very large history makes do with single precision, in which it is scored too."""
    return np.empty((rows, channels), np.float32 if rows * channels > _MOST_DOUBLES else np.float64)


@dataclass(frozen=True)
class Fold:
    """A model, the windows that it was fitted to, and windows that it never saw."""

    dynamics: Dynamics
    fitted: Ints
    held_out: Ints

    def without(self, rows: Ints) -> "Fold":
        """Leave out the windows that lead up to these rows."""
        return Fold(self.dynamics, np.setdiff1d(self.fitted, rows - 1), np.setdiff1d(self.held_out, rows - 1))


@dataclass(frozen=True)
class Split:
    """Episodes joined end to end. A window is named by the index of its newest row."""

    rows: Floats  # (T, r) scaled, with missing values filled
    lengths: list[int]
    holdout: float

    @property
    def channels(self) -> int:
        return self.rows.shape[1]

    def windows(self, ends: Ints, delay: int) -> Floats:
        return delay_windows(self.rows, delay)[ends - (delay - 1)].astype(np.float64, copy=False)

    def futures(self, ends: Ints, steps: int) -> Floats:
        """(len(ends), steps, r): the rows after each window; NaN past the end of its episode."""
        stops = np.cumsum(self.lengths)
        last = stops[np.searchsorted(stops, ends, side="right")][:, None] - 1
        targets = ends[:, None] + np.arange(1, steps + 1)
        futures: Floats = self.rows.take(np.minimum(targets, last), axis=0).astype(np.float64, copy=False)
        futures[targets > last] = np.nan
        return futures

    def held_out(self, delay: int) -> Bools:
        """True for the tail of the history: the `holdout` share of all rows that follow a full window."""
        targets = window_ends(self.lengths, delay)
        return np.arange(len(self.rows)) >= targets[int(len(targets) * (1 - self.holdout))]

    def pairs(self, delay: int) -> tuple[Ints, Ints]:
        """The windows to fit and those held out. Each has a successor in its own episode."""
        ends = window_ends(self.lengths, delay - 1, 1)
        held = self.held_out(delay)[ends + 1]
        return ends[~held], ends[held]
