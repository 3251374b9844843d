"""Judges incidents as the person on call meets them: by where they open and how long they stay open."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from lkis_stream import Result
from lkis_stream.detection.outcomes import Scored

MARGIN = 10  # rows by which a labelled run is widened on each side
STUCK_SHARE = 0.25
NAB_FALSE_WEIGHT = 0.11


class Alarms(NamedTuple):
    opens: np.ndarray  # (T,) bool: an incident opens at this row, even if another was open
    alarm: np.ndarray  # (T,) bool: an incident is open

    @classmethod
    def of(cls, result: Result | Scored) -> "Alarms":
        opens = np.zeros(len(result.alarm), bool)
        opens[[change.row for change in result.transitions if change.status == "firing"]] = True
        return cls(opens, result.alarm)

    @classmethod
    def none(cls, rows: int) -> "Alarms":
        return cls(np.zeros(rows, bool), np.zeros(rows, bool))

    def after(self, rows: int) -> "Alarms":
        return Alarms(self.opens[rows:], self.alarm[rows:])


class Counts(NamedTuple):
    """Of one series, or the total of several."""

    faults: int = 0
    caught: int = 0
    false: int = 0
    normal_rows: int = 0
    alarm_rows: int = 0  # among the normal ones
    stuck: int = 0
    series: int = 0
    nab_sum: float = 0.0
    nab_windows: int = 0

    @property
    def f1(self) -> float:
        return 2 * self.caught / max(self.faults + self.caught + self.false, 1)

    @property
    def time_in_alarm(self) -> float:
        return self.alarm_rows / max(self.normal_rows, 1)

    @property
    def nab_score(self) -> float:
        return 100 * (self.nab_sum + self.nab_windows) / (2 * self.nab_windows)


def total(counts: Iterable[Counts]) -> Counts:
    return Counts(*map(sum, zip(*counts, strict=True)))


def runs(mask: np.ndarray) -> list[tuple[int, int]]:
    """The first and the last row of each run."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return list(zip(edges[::2].tolist(), (edges[1::2] - 1).tolist(), strict=True))


def count(labels: np.ndarray, alarms: Alarms) -> Counts:
    """Both cover only the rows to be judged."""
    faulty = maximum_filter1d(labels, 2 * MARGIN + 1, mode="constant")
    faults, normal = runs(faulty), ~faulty
    normal_rows, alarm_rows = int(normal.sum()), int(alarms.alarm[normal].sum())
    return Counts(
        faults=len(faults),
        caught=sum(bool(alarms.opens[first : last + 1].any()) for first, last in faults),
        false=int(alarms.opens[normal].sum()),
        normal_rows=normal_rows,
        alarm_rows=alarm_rows,
        stuck=int(alarm_rows > STUCK_SHARE * normal_rows),
        series=1,
    )


def nab(labels: np.ndarray, alarms: Alarms) -> Counts:
    """NAB's standard profile, where `labels` marks its windows and each opening is one detection."""
    windows, earned = runs(labels), 0.0
    for first, last in windows:
        hits = np.flatnonzero(alarms.opens[first : last + 1])
        earned += _sigmoid(hits[0] / (last - first + 1) - 1) / _sigmoid(-1) if len(hits) else -1
    for row in np.flatnonzero(alarms.opens & ~labels).tolist():
        before = [(row - last) / max(last - first, 1) for first, last in windows if last < row]
        earned += NAB_FALSE_WEIGHT * (_sigmoid(before[-1]) if before and before[-1] <= 3 else -1)
    return Counts(nab_sum=float(earned), nab_windows=len(windows))


def _sigmoid(position: float) -> float:
    return 2 / (1 + np.exp(5 * position)) - 1
