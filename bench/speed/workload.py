"""Seeded streams of eight channels with occasional faults, and what the offline detector makes of them."""

import json
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bench.chaos.workload import START, channel_names
from lkis_stream.detection.model import Model
from lkis_stream.preparation.local_time import DAY

CHANNELS = channel_names(8)
SOME_STREAMS = 1000
PERIOD = 60.0
TRAINING_ROWS = 10_000  # a week, so that the model has a calendar

# Streams take turns at this many different signals, so that every output can be checked without scoring it twice.
_SIGNALS = 50
_SAMPLES_PER_FAULT = 1000
_FAULT_ROWS = 5


class WrongOutput(Exception):
    """A timing counts only if the work was done."""


def require(condition: object, what: str) -> None:
    if not condition:
        raise WrongOutput(what)


def time_of(rows: np.ndarray) -> np.ndarray:
    return START + PERIOD * rows


def with_daily_course(rows: int, channels: int, rng: np.random.Generator) -> np.ndarray:
    phases = 2 * np.pi * time_of(np.arange(rows))[:, None] / DAY + np.arange(channels)
    # Neither of the quick cycles divides a day, or the calendar would expect them at fixed times.
    turns = (np.arange(rows)[:, None] + rng.integers(1000)) / np.resize([23, 31], channels)
    return np.sin(phases) + np.sin(2 * np.pi * turns + np.arange(channels)) + rng.normal(0, 0.05, turns.shape)


@dataclass(frozen=True)
class Sizes:
    streams: tuple[int, ...]
    engine_samples: int
    daemon_samples: int
    peer_samples: int
    latency_seconds: int
    training_rows: int


FULL = Sizes((1, SOME_STREAMS, 100_000), 1_000_000, 200_000, 80_000, 6, 2000)
QUICK = Sizes((1, 10_000), 200_000, 50_000, 30_000, 2, 1000)


class Workload:
    """Sample i belongs to stream i % streams, so with many streams a poll holds one sample for each of many keys."""

    def __init__(self, model: Model, streams: int, rows: int) -> None:
        self.model, self.streams, self.rows = model, streams, rows
        self.keys = [b"stream-%d" % stream for stream in range(streams)]
        rng = np.random.default_rng(1)
        signals = np.stack([with_daily_course(rows, len(CHANNELS), rng) for _ in range(min(streams, _SIGNALS))])
        for signal, row in np.argwhere(rng.random(signals.shape[:2]) < 1 / _SAMPLES_PER_FAULT):
            signals[signal, row : row + _FAULT_ROWS, rng.integers(len(CHANNELS))] += 3
        self.signals = signals.round(4)

    def samples(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The stream, signal and row of each."""
        rows, streams = np.divmod(indices, self.streams)
        return streams, streams % len(self.signals), rows

    def records(self, indices: range) -> tuple[list[bytes], list[bytes]]:
        streams, signals, rows = (column.tolist() for column in self.samples(np.arange(indices.start, indices.stop)))
        payloads = self._payloads
        return [self.keys[stream] for stream in streams], [payloads[s][r] for s, r in zip(signals, rows, strict=True)]

    @cached_property
    def _payloads(self) -> list[list[bytes]]:
        def encode(row: int, values: list[float]) -> bytes:
            return json.dumps({"timestamp": START + PERIOD * row, **dict(zip(CHANNELS, values, strict=True))}).encode()

        return [[encode(*each) for each in enumerate(signal.tolist())] for signal in self.signals]

    @cached_property
    def expected(self) -> tuple[np.ndarray, np.ndarray]:
        """Scores, and how many incidents open or resolve, both as (signal, row)."""
        results = [self.model.detect(signal, 0, time_of(np.arange(self.rows))) for signal in self.signals]
        rows = [np.array([change.row for change in result.transitions], int) for result in results]
        changes = np.stack([np.bincount(each, minlength=self.rows) for each in rows])
        return np.stack([result.score for result in results]), changes

    def check_scores(self, indices: np.ndarray, scores: np.ndarray) -> None:
        _, signals, rows = self.samples(indices)
        require(rows.min() >= self.model.warmup, "streams were still warming up")
        require(np.allclose(scores, self.expected[0][signals, rows], rtol=1e-6), "scores differ from detect's")

    def transitions(self, indices: range) -> int:
        _, signals, rows = self.samples(np.arange(indices.start, indices.stop))
        return int(self.expected[1][signals, rows].sum())
