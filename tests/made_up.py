"""Engine output written by hand, for the code that only shows it: metrics and the report."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from lkis_stream.detection.outcomes import Band, Blame, Scored, Transition


def model(channels=("temp",), id="0123456789ab"):
    def band(horizon):
        return np.full((horizon, len(channels)), -1.0), np.full((horizon, len(channels)), 2.0)

    return SimpleNamespace(
        id=id,
        channels=tuple(channels),
        period=1.0,
        warmup=10,
        preparation=None,
        eigenvalues=np.array([0.1, 0.6 + 0.7j, 0.6 - 0.7j]),
        band=band,
        verdict=lambda: [f"It forecasts {channels[0]} well."],
    )


def scored(score, channels=1, flags=0, error=1.0, transitions=(), drift=False):
    """A batch that is in alarm wherever its score reaches 1. Every channel is expected to be 20."""
    score = np.asarray(score, float)
    count = len(score)
    expected = np.where(np.isnan(score)[:, None], np.nan, np.full((count, channels), 20.0))
    return Scored(
        flags=np.full(count, flags, np.uint8),
        score=score,
        phi=score * 2,
        alarm=score >= 1,
        expected=expected,
        band=Band(np.full((1, channels), -1.0), np.full((1, channels), 2.0), np.full(channels, -np.inf)),
        error=np.where(np.isnan(score), np.nan, error),
        forecast=np.empty((count, 0, channels)),
        transitions=list(transitions),
        drift=np.full(count, drift),
    )


def every_ending(summary="temp is stuck."):
    """400 rows with three incidents: one superseded at row 100, one accepted at row 200, and one that recovers."""
    score, transitions = np.full(400, 0.2), []
    for first, last, peak, kind, text, resolution in (
        (50, 100, 3.0, "level shift", "temp shifted up.", "superseded"),
        (100, 200, 120.0, "stuck", summary, "new_normal"),
        (300, 310, 2.0, "spike", "temp spiked.", "recovered"),
    ):
        score[first:last] = peak
        blame = (Blame("temp", 30.0, 20.0, 1.0, kind),)
        opened = Transition(first, 0, "firing", "anomaly", np.nan, first, np.nan, peak, peak, 0, blame, text)
        transitions += [opened, replace(opened, row=last, status="resolved", resolution=resolution)]
    return scored(score, transitions=transitions)


def backtest(report, stream, score, values, *, channel="temp", times=None, labels=None, chunk=50_000):
    """Feed a report as `detect` would. Incidents follow the score and blame `channel`, the first column."""
    stamps = np.full(len(score), np.nan) if times is None else times
    changes = np.diff((score >= 1).astype(int), prepend=0)
    for start in range(0, len(score), chunk):
        rows = slice(start, start + chunk)
        transitions = []
        for at in np.flatnonzero(changes[rows]).tolist():
            row = start + at
            status = "firing" if changes[row] > 0 else "resolved"
            blame = (Blame(channel, float(values[row, 0]), 20.0, 0.9),)
            time = float(stamps[row])
            transitions.append(Transition(at, 0, status, "anomaly", time, row, time, score[row], score[row], 0, blame))
        batch = scored(score[rows], values.shape[1], transitions=transitions)
        report.add(stream, stamps[rows], values[rows], batch, None if labels is None else labels[rows])
