"""The timeline on which a kind of situation is written.

A seed sets the noise, and also the sample rate, the lengths, the levels and the shapes.
"""

import zlib
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

from bench.situations.rule import MAY_BE_OPEN, MUST_BE_OPEN, MUST_OPEN, QUIET, Situation

MINUTE, HOUR, DAY = 60, 3_600, 86_400
MONDAY, TUESDAY, WEDNESDAY, SATURDAY = 0, 1, 2, 5


class Script:
    """A timeline that a kind writes its channels and expectations on. It starts at midnight, UTC."""

    def __init__(self, rng: Generator) -> None:
        self.rng = rng
        self.channels: dict[str, np.ndarray] = {}
        self.options: dict[str, Any] = {}
        self.episodes = 1  # equal parts into which the history is cut

    def in_rows(self, periods: tuple[int, ...], history: int, later: int) -> None:
        history, later = (int(rows * self.rng.uniform(1, 1.3)) for rows in (history, later))
        self._lay_out(self._midnight(None), int(self.rng.choice(periods)), history, history + later)

    def in_days(
        self, minutes: tuple[int, ...], history: int, later: int, weekday: int | None = None, start: float | None = None
    ) -> None:
        """The history runs some hours into day number `history`, so the later rows start at any time of day."""
        period = MINUTE * int(self.rng.choice(minutes))
        cut, rows = int((history + self.rng.uniform(0, 0.9)) * DAY / period), (history + later) * DAY // period
        self._lay_out(start or self._midnight(weekday), period, cut, rows)

    def _midnight(self, weekday: int | None) -> float:
        day = 7 * self.whole(0, 100) + (self.whole(0, 6) if weekday is None else weekday)
        return (datetime(2024, 1, 1, tzinfo=UTC) + timedelta(days=day)).timestamp()  # that date is a Monday

    def _lay_out(self, start: float, period: int, history: int, rows: int) -> None:
        self.period, self.history, self.rows = period, history, rows
        self.row = np.arange(rows)
        self.times, self.days = start + period * self.row, period * self.row / DAY
        self.expect, self.sent = np.full(rows, QUIET, np.int8), np.ones(rows, bool)
        self.faulty = np.zeros(rows, bool)

    def whole(self, lowest: int, highest: int) -> int:
        return int(self.rng.integers(lowest, highest + 1))

    def size(self, lowest: float, highest: float) -> float:
        return float(np.exp(self.rng.uniform(np.log(lowest), np.log(highest))))

    def noise(self, deviation: float | np.ndarray = 1.0) -> np.ndarray:
        return deviation * self.rng.normal(size=self.rows)

    def wander(self, memory: float) -> np.ndarray:
        """Noise of size 1 that keeps this share of itself from row to row."""
        return lfilter([np.sqrt(1 - memory**2)], [1, -memory], self.noise())

    def hours(self, hours: float) -> int:
        return round(hours * HOUR / self.period)

    def at(self, day: int, hour: float = 0) -> int:
        return self.hours(24 * day + hour)

    def later(self, earliest: float, latest: float) -> int:
        """A row between these shares of the way through the later rows."""
        return self.history + int(self.rng.uniform(earliest, latest) * (self.rows - self.history))

    def allow(self, first: int, rows: int) -> None:
        self.expect[first : first + rows] = MAY_BE_OPEN

    def fault(self, first: int, rows: int, within: int, grace: int = 150) -> slice:
        """It must open an incident `within` rows, which may stay open for `grace` rows after the fault."""
        self.allow(first, max(rows, within) + grace)
        self.expect[first : first + within], self.faulty[first : first + rows] = MUST_OPEN, True
        return slice(first, first + rows)

    def lasting_fault(self, first: int, rows: int, within: int, grace: int = 150) -> slice:
        """As `fault`, and the incident must stay open for as long as the fault lasts."""
        span = self.fault(first, rows, within, grace)
        self.expect[first + within : span.stop] = MUST_BE_OPEN
        return span

    def stays(self, shortest: int, longest: int) -> np.ndarray:
        """True and False by turns, each for between so many rows."""
        lengths = self.rng.integers(shortest, longest + 1, self.rows // shortest + 1)
        return np.repeat(np.arange(len(lengths)) % 2 == 0, lengths)[: self.rows]

    def working_week(self, quiet_days: np.ndarray, peak: float) -> np.ndarray:
        trough = self.rng.uniform(0.08, 0.15)
        height = np.where(quiet_days, self.rng.uniform(0.15, 0.3), 1)
        return self.traffic(trough + height * self.daily(peak, 0))

    def daily(self, peak_hour: float, trough: float) -> np.ndarray:
        """A day's traffic, from `trough` up to 1."""
        bump = ((1 + np.cos(2 * np.pi * (self.days - peak_hour / 24))) / 2) ** self.rng.uniform(1, 2.5)
        return trough + (1 - trough) * bump

    def cycle(self) -> np.ndarray:
        """A machine's own rhythm, of amplitude about 1."""
        phase = 2 * np.pi * (self.row / self.rng.uniform(25, 90) + self.rng.random())
        return np.sin(phase) + self.rng.uniform(0, 0.3) * np.sin(2 * phase)

    def flow(self) -> tuple[np.ndarray, float]:
        """A cycling channel, and its amplitude."""
        amplitude = self.size(0.5, 50)
        return amplitude * (self.rng.uniform(6, 15) + self.cycle() + self.noise(self.size(0.04, 0.1))), amplitude

    def steady(self) -> tuple[np.ndarray, float]:
        """A level with noise, and the noise's standard deviation."""
        deviation = self.size(0.1, 10)
        return deviation * (self.rng.uniform(20, 80) + self.noise()), deviation

    def job(self, starts: list[int], rows: int) -> np.ndarray:
        """A steady load, far higher for `rows` from each start."""
        load, deviation = self.steady()
        height = deviation * self.rng.uniform(18, 40)
        for start in starts:
            load[start : start + rows] += height
        return load

    def traffic(self, shape: np.ndarray) -> np.ndarray:
        return self.size(200, 20_000) * shape * (1 + self.noise(self.size(0.02, 0.05)))

    def situation(self, kind: str, seed: int) -> Situation:
        values = np.column_stack(list(self.channels.values())).astype(float)
        later = self.sent & (self.row >= self.history)
        history, times = (np.split(part[: self.history], self.episodes) for part in (values, self.times))
        rest = values[later], self.times[later], self.expect[later]
        return Situation(kind, seed, tuple(self.channels), history, times, *rest, self.options, self.faulty[later])


KINDS: dict[str, Callable[[Script], None]] = {}


def kind(write: Callable[[Script], None]) -> Callable[[Script], None]:
    KINDS[write.__name__.lstrip("_")] = write
    return write


def generate(name: str, seed: int = 0, write: Callable[[Script], None] | None = None) -> Situation:
    """A variant of one of the KINDS, or of what `write` writes."""
    script = Script(np.random.default_rng([zlib.crc32(name.encode()), seed]))
    (write or KINDS[name])(script)
    return script.situation(name, seed)
