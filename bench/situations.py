"""Everyday situations: seeded series with the rows where an incident must, may and must not be.

A seed sets the noise, and also the sample rate, the lengths, the levels and the shapes.
"""

import csv
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from numpy.random import Generator

import lkis_stream
from bench import datasets
from bench.incidents import Alarms, runs

QUIET, MUST_OPEN, MAY_BE_OPEN = 0, 1, 2
MOST_IN_ALARM, ROWS_PER_FALSE_INCIDENT = 0.02, 10_000
MINUTE, HOUR, DAY = 60, 3_600, 86_400
MONDAY, TUESDAY, WEDNESDAY, SATURDAY = 0, 1, 2, 5


@dataclass(frozen=True)
class Situation:
    kind: str
    seed: int | None  # None if it came from a file
    channels: tuple[str, ...]
    histories: list[np.ndarray]  # episodes of (rows, r)
    history_times: list[np.ndarray]
    values: np.ndarray  # (T, r) the later rows
    times: np.ndarray  # (T,) epoch seconds
    expect: np.ndarray  # (T,) QUIET, MUST_OPEN or MAY_BE_OPEN
    options: dict[str, Any] = field(default_factory=dict)  # what its user would tell `train`

    def train(self, **options: Any) -> lkis_stream.Model:
        return lkis_stream.train(
            self.histories, times=self.history_times, channels=self.channels, **(options | self.options)
        )

    def detect(self, model: lkis_stream.Model) -> lkis_stream.Result:
        return model.detect(self.values, horizon=0, times=self.times)


def judge(expect: np.ndarray, result: lkis_stream.Result) -> list[str]:
    """The reasons why the run is wrong, or none. Rows count from the end of the history."""
    opens, alarm = Alarms.of(result)
    reasons = [
        f"no incident opens in rows {first} to {last}"
        for first, last in runs(expect == MUST_OPEN)
        if not opens[first : last + 1].any()
    ]
    quiet = expect == QUIET
    if alarm[quiet].sum() > MOST_IN_ALARM * quiet.sum():
        reasons.append(f"{alarm[quiet].mean():.1%} of the normal rows are in alarm")
    false, allowed = np.flatnonzero(opens & quiet), 1 + quiet.sum() // ROWS_PER_FALSE_INCIDENT
    if len(false) > allowed:
        reasons.append(f"{len(false)} false incidents open, with {allowed} allowed, first at rows {false[:5].tolist()}")
    return reasons


def read_cases(folder: Path) -> list[Situation]:
    """index.csv gives each Parquet `file` and its `history_rows`. A file has `timestamp`, channels and `expect`."""
    cases = []
    with (folder / "index.csv").open(newline="") as lines:
        for row in csv.DictReader(lines):
            channels, values, times, expect = datasets.timed_table(folder / row["file"], "expect")
            kind, cut = Path(row["file"]).stem, int(row["history_rows"])
            cases.append(
                Situation(kind, None, channels, [values[:cut]], [times[:cut]], values[cut:], times[cut:], expect[cut:])
            )
    return cases


class _Script:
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

    def whole(self, lowest: int, highest: int) -> int:
        return int(self.rng.integers(lowest, highest + 1))

    def size(self, lowest: float, highest: float) -> float:
        return float(np.exp(self.rng.uniform(np.log(lowest), np.log(highest))))

    def noise(self, deviation: float | np.ndarray = 1.0) -> np.ndarray:
        return deviation * self.rng.normal(size=self.rows)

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
        self.expect[first : first + within] = MUST_OPEN
        return slice(first, first + rows)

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
        return Situation(kind, seed, tuple(self.channels), history, times, *rest, self.options)


KINDS: dict[str, Callable[[_Script], None]] = {}


def _kind(write: Callable[[_Script], None]) -> Callable[[_Script], None]:
    KINDS[write.__name__.lstrip("_")] = write
    return write


def generate(kind: str, seed: int = 0) -> Situation:
    script = _Script(np.random.default_rng([zlib.crc32(kind.encode()), seed]))
    KINDS[kind](script)
    return script.situation(kind, seed)


@_kind
def _counters(s: _Script) -> None:
    """Uptime and a byte counter, one reboot, then a stretch at several times the rate."""
    s.in_rows((5, 15, 30), 1500, 4000)
    rate, reboot = s.size(1e3, 1e6) * (1 + s.noise(s.size(0.04, 0.12))), s.later(0.2, 0.4)
    rate[s.fault(s.later(0.6, 0.75), s.whole(150, 400), within=30)] *= s.rng.uniform(2.5, 4)
    uptime = s.period * (s.row + s.whole(5_000, 50_000))
    sent = np.cumsum(rate.round()) + round(rate[0]) * s.whole(5_000, 50_000)
    for counter in (uptime, sent):
        counter[reboot:] -= counter[reboot - 1]
    s.allow(reboot, 150)
    s.channels = {"cpu": s.steady()[0], "uptime": uptime, "bytes_sent": sent}


@_kind
def _counter_wraps(s: _Script) -> None:
    """A 32-bit counter wraps many times, which is normal. Then its rate falls to a fraction."""
    s.in_rows((10, 30, 60), 1500, 4000)
    rate = 2**32 / s.rng.uniform(250, 900) * (1 + s.noise(s.size(0.03, 0.07)))
    rate[s.fault(s.later(0.7, 0.8), s.whole(100, 200), within=30)] *= s.rng.uniform(0.05, 0.25)
    s.channels = {"octets": (np.cumsum(rate.round()) + s.whole(0, 2**32)) % 2**32}


@_kind
def _disk_filling(s: _Script) -> None:
    """A disk fills at its usual rate for weeks, then many times as fast for hours."""
    s.in_days((5, 10), 6, s.whole(16, 22))
    growth = np.ones(s.rows)
    fast = s.fault(s.later(0.65, 0.8), s.hours(s.rng.uniform(5, 8)), within=s.hours(3), grace=s.hours(36))
    growth[fast] = s.rng.uniform(20, 40)
    used = np.cumsum(growth * (1 + s.noise(0.3))) + s.noise(s.size(0.3, 1.5))
    s.channels = {"used": s.rng.uniform(10, 40) + s.rng.uniform(25, 50) * used / used[-1]}


@_kind
def _growing_traffic(s: _Script) -> None:
    """Daily traffic grows a few percent a week for months, then halves for two hours."""
    weeks, peak = s.whole(9, 13), s.rng.uniform(11, 19)
    s.in_days((15, 20), 14, 7 * weeks)
    shape = s.daily(peak, s.rng.uniform(0.15, 0.35)) * s.rng.uniform(1.02, 1.04) ** (s.days / 7)
    first = s.at(14 + 7 * weeks - s.whole(3, 6), peak + s.rng.uniform(-3, 1))
    shape[s.fault(first, s.hours(2), within=s.hours(2), grace=40)] *= s.rng.uniform(0.4, 0.5)
    s.channels = {"requests": s.traffic(shape)}


@_kind
def _second_fault(s: _Script) -> None:
    """A harmless lasting shift in temp, a flow fault hours later, and another after days."""
    s.in_days((2, 3), 3, 8)
    (flow, amplitude), (temp, deviation) = s.flow(), s.steady()
    shift = s.at(4, s.rng.uniform(6, 24))
    temp[shift:] += s.rng.choice([-1, 1]) * s.rng.uniform(9, 15) * deviation
    s.fault(shift, s.hours(48), within=20, grace=0)
    for hours in (s.rng.uniform(4, 8), s.rng.uniform(85, 105)):
        flow[s.fault(shift + s.hours(hours), s.whole(15, 30), within=15)] -= s.rng.uniform(2.2, 3) * amplitude
    s.channels = {"flow": flow, "temp": temp}


@_kind
def _fault_after_new_normal(s: _Script) -> None:
    """A level shifts for good. Days later the same channel has a fault, smaller than the shift, either way."""
    s.in_days((3, 5), 3, 9)
    (level, deviation), shift = s.steady(), s.at(4, s.rng.uniform(6, 24))
    level[shift:] += s.rng.uniform(15, 25) * deviation
    s.fault(shift, s.hours(48), within=20, grace=0)
    second = s.fault(shift + s.hours(s.rng.uniform(85, 110)), s.whole(15, 40), within=15)
    level[second] += s.rng.choice([-1, 1]) * s.rng.uniform(9, 13) * deviation
    s.channels = {"latency": level}


@_kind
def _slow_wear(s: _Script) -> None:
    """A bearing that was steady warms by a dozen standard deviations over weeks."""
    days = s.whole(17, 25)
    s.in_days((10, 15), 10, 7 + days)
    (bearing, deviation), first = s.steady(), s.at(17)
    bearing[first:] += np.linspace(0, s.rng.uniform(11, 15) * deviation, s.rows - first)
    s.fault(first, s.rows, within=int(0.8 * (s.rows - first)))
    s.channels = {"bearing": bearing}


def _working_week(s: _Script, quiet_days: np.ndarray, peak: float) -> np.ndarray:
    trough = s.rng.uniform(0.08, 0.15)
    height = np.where(quiet_days, s.rng.uniform(0.15, 0.3), 1)
    return s.traffic(trough + height * s.daily(peak, 0))


@_kind
def _weekday_like_sunday(s: _Script) -> None:
    """A working day has a Sunday's traffic."""
    s.in_days((10, 15), 21, 14, weekday=MONDAY)
    day, peak = 28 + WEDNESDAY + s.whole(-1, 1), s.rng.uniform(11.5, 14)
    s.allow(s.at(day), s.hours(26))
    s.fault(s.at(day), s.hours(12), within=s.hours(12), grace=0)
    s.channels = {"requests": _working_week(s, (s.days % 7 >= SATURDAY) | (s.days // 1 == day), peak)}


@_kind
def _unseen_weekend(s: _Script) -> None:
    """A history of three working days lacks the weekend, which is normal from the third one on."""
    s.in_days((5, 10), 3, 31, weekday=TUESDAY)
    for week in range(2):
        s.allow(s.at(7 * week + SATURDAY - TUESDAY), s.hours(84))  # the return to work is a change too
    s.channels = {"requests": _working_week(s, (s.days + TUESDAY) % 7 >= SATURDAY, s.rng.uniform(11.5, 14))}


@_kind
def _nightly_job(s: _Script) -> None:
    """A punctual job is skipped one night, and also runs in the afternoon on another day."""
    s.in_days((2, 5), 9, 9)
    hour, rows, skipped = s.rng.uniform(1, 6), s.hours(s.rng.uniform(0.5, 1)), s.whole(11, 13)
    extra = s.at(skipped + 3, s.rng.uniform(13, 18))
    for first in (s.at(skipped, hour), extra):
        s.fault(first, rows, within=rows, grace=s.hours(4))
    s.channels = {"cpu": s.job([extra, *(s.at(day, hour) for day in range(18) if day != skipped)], rows)}


@_kind
def _wandering_job(s: _Script) -> None:
    """A nightly job starts up to an hour early or late. It is skipped once, and later runs at a wrong hour."""
    s.in_days((5, 10), 12, 14)
    hour, rows, skipped = s.rng.uniform(2, 5), s.hours(s.rng.uniform(0.5, 1)), s.whole(19, 21)
    starts = [s.at(day, hour + s.rng.uniform(-1, 1)) for day in range(26) if day != skipped]
    extra = s.at(skipped + 3, s.rng.uniform(12, 18))
    s.fault(s.at(skipped, hour), rows, within=s.hours(4), grace=s.hours(4))
    s.fault(extra, rows, within=rows, grace=s.hours(4))
    s.channels = {"cpu": s.job([extra, *starts], rows)}


@_kind
def _daylight_saving(s: _Script) -> None:
    """A punctual job keeps its local time when the clocks change. A week later it is skipped."""
    changes = (
        ("Europe/Berlin", datetime(2024, 3, 31)),
        ("America/New_York", datetime(2024, 11, 3)),
        ("Australia/Sydney", datetime(2024, 10, 6)),
        ("Europe/London", datetime(2025, 10, 26)),
    )
    zone, change = changes[s.whole(0, len(changes) - 1)]
    first_day = change - timedelta(days=s.whole(12, 14))
    s.in_days((5,), 9, 15, start=first_day.replace(tzinfo=UTC).timestamp())
    hour, rows = s.whole(48, 84) / 12, s.hours(s.rng.uniform(0.5, 0.9))
    local = [(first_day + timedelta(days=day, hours=hour)).replace(tzinfo=ZoneInfo(zone)) for day in range(25)]
    starts = [round((moment.timestamp() - s.times[0]) / s.period) for moment in local]
    s.fault(starts.pop(s.whole(20, 22)), rows, within=rows, grace=s.hours(4))
    s.channels, s.options = {"cpu": s.job([start for start in starts if start >= 0], rows)}, {"timezone": zone}


@_kind
def _weekly_job(s: _Script) -> None:
    """A job runs once a week, which is normal, until a week in which it does not."""
    s.in_days((15, 20), 28, 36)
    day, hour, rows = s.whole(1, 6), s.rng.uniform(0, 20), s.hours(s.rng.uniform(2, 4))
    starts = [s.at(day + 7 * week, hour) for week in range(9)]
    s.fault(starts.pop(), rows, within=s.hours(4), grace=s.hours(6))
    s.channels = {"disk_io": s.job(starts, rows)}


@_kind
def _new_nightly_job(s: _Script) -> None:
    """A job that the history lacks is an incident on its first night, and normal from its fifth."""
    s.in_days((5, 10), 5, 16)
    hour, rows = s.rng.uniform(0.5, 5), s.hours(s.rng.uniform(0.5, 1.2))
    starts = [s.at(day, hour) for day in range(s.whole(7, 9), 21)]
    s.fault(starts[0], rows, within=rows, grace=s.hours(4))
    for start in starts[1:4]:
        s.allow(start, rows + s.hours(4))
    s.channels = {"cpu": s.job(starts, rows)}


@_kind
def _night_outage(s: _Script) -> None:
    """Noise grows with the level, and traffic stops for an hour at its lowest."""
    s.in_days((4, 5), 8, 7)
    peak = s.rng.uniform(13, 16)
    mean = s.size(2_000, 20_000) * s.daily(peak, s.rng.uniform(0.025, 0.05))
    requests = s.rng.poisson(mean * (1 + s.noise(s.size(0.03, 0.06))))
    requests[s.fault(s.at(s.whole(11, 13), peak - 12), s.hours(1), within=s.hours(0.5), grace=s.hours(5))] = 0
    s.channels = {"requests": requests}


@_kind
def _low_counts(s: _Script) -> None:
    """About ten orders a sample at the peak, then none for two hours."""
    s.in_days((4, 5), 10, 7)
    peak = s.rng.uniform(11, 19)
    orders = s.rng.poisson(s.rng.uniform(9, 14) * s.daily(peak, s.rng.uniform(0.01, 0.05)))
    orders[s.fault(s.at(s.whole(13, 15), peak - 1), s.hours(2), within=s.hours(1), grace=s.hours(5))] = 0
    s.channels = {"orders": orders}


@_kind
def _rare_errors(s: _Script) -> None:
    """Single errors in a few rows of a thousand are normal. A burst is not."""
    s.in_rows((30, 60), 3000, 6000)
    errors, rows = (s.rng.random(s.rows) < s.rng.uniform(0.002, 0.004)).astype(int), s.whole(8, 15)
    errors[s.fault(s.later(0.7, 0.9), rows, within=rows)] = 3 + s.rng.poisson(s.rng.uniform(3, 9), rows)
    s.channels = {"errors": errors}


def _daily_load_with_spike(s: _Script, row: int) -> None:
    amplitude = s.size(5, 500)
    load = amplitude * (s.daily(s.rng.uniform(0, 24), s.rng.uniform(0.2, 0.5)) + s.noise(s.size(0.01, 0.03)))
    load[s.fault(row, s.whole(1, 2), within=2, grace=100)] += s.rng.uniform(1.5, 3) * amplitude
    s.channels = {"load": load}


@_kind
def _spike_after_gap(s: _Script) -> None:
    """A daily pattern, a gap of hours, and a large spike ten rows after it."""
    s.in_days((4, 5), 7, 5)
    gap, rows = s.later(0.3, 0.6), s.hours(s.rng.uniform(2.5, 6))
    s.sent[gap : gap + rows] = False
    _daily_load_with_spike(s, gap + rows + 10)


@_kind
def _spike_after_start(s: _Script) -> None:
    """A daily pattern, and a large spike ten rows after the stream starts."""
    s.in_days((5, 10), 7, 5)
    _daily_load_with_spike(s, s.history + 10)


@_kind
def _long_stop(s: _Script) -> None:
    """A machine that often stops for hours rests for days."""
    s.in_days((2, 3), 7, 8)
    running, row = np.zeros(s.rows, bool), 0
    while row < s.rows:
        shift = s.hours(s.rng.uniform(2, 7))
        running[row : row + shift] = True
        row += shift + s.hours(s.rng.uniform(2, 7))
    stops = np.flatnonzero(~running)
    rest = stops[stops >= s.later(0.2, 0.3)][0]
    running = np.insert(running, rest, np.zeros(s.hours(s.rng.uniform(60, 84)), bool))[: s.rows]
    rpm, power = s.size(500, 3_000) * (1 + s.noise(0.007)), s.size(5, 200) * (1 + s.noise(s.size(0.015, 0.04)))
    s.channels = {"rpm": running * rpm, "power": running * power}


@_kind
def _constant_channel_lost(s: _Script) -> None:
    """A channel that never changed stops being sent."""
    s.in_rows((1, 10, 60), 1500, 3000)
    state = np.where(s.row < s.later(0.2, 0.5), s.whole(1, 9), np.nan)
    s.channels = {"flow": s.flow()[0], "state": state}


@_kind
def _slow_channel(s: _Script) -> None:
    """One channel is polled only every so many rows, which is normal. Then another has a fault."""
    s.in_rows((1, 5), 2000, 5000)
    flow, amplitude = s.flow()
    pressure = s.size(0.1, 10) * (np.roll(flow, s.whole(0, 8)) / amplitude + s.noise(0.08))
    temp = np.where(s.row % s.whole(6, 15) == 0, s.steady()[0], np.nan)
    flow[s.fault(s.later(0.7, 0.9), s.whole(15, 30), within=15)] -= s.rng.uniform(2.2, 3) * amplitude
    s.channels = {"flow": flow, "pressure": pressure, "temp": temp}


@_kind
def _rounding_step(s: _Script) -> None:
    """A constant moves by a rounding error, and later by about a tenth."""
    s.in_rows((10, 60), 600, 2000)
    limit = np.full(s.rows, s.size(0.1, 1e5))
    limit[s.later(0.15, 0.4) :] *= 1 + s.size(1e-15, 1e-7)  # from double to single precision
    limit[s.fault(s.later(0.65, 0.8), s.whole(10, 30), within=10)] *= 1 + s.rng.choice([-1, 1]) * s.size(0.08, 0.15)
    s.channels = {"limit": limit}


@_kind
def _flat_line(s: _Script) -> None:
    """A noisy sensor repeats one ordinary value."""
    s.in_rows((10, 60, 300), 1500, 3000)
    sensor, deviation = s.steady()
    sensor += s.rng.uniform(0, 2) * deviation * s.cycle()
    sensor[s.fault(s.later(0.5, 0.7), s.whole(150, 400), within=60)] = np.quantile(sensor, s.rng.uniform(0.3, 0.7))
    s.channels = {"sensor": sensor, "flow": s.flow()[0]}


@_kind
def _fleet(s: _Script) -> None:
    """Members share a rhythm but differ in level and scale. A new one has a fault that is large for its own scale."""
    s.in_rows((10, 60), 2400, 3000)
    s.episodes = s.whole(3, 5)
    s.history -= s.history % s.episodes
    member = np.minimum(s.row // (s.history // s.episodes), s.episodes)
    shape = s.cycle() + s.noise(s.size(0.05, 0.1))
    shape[s.fault(s.later(0.6, 0.8), s.whole(15, 30), within=15)] += s.rng.uniform(2.2, 3)
    scales = s.size(0.1, 10) * s.rng.permutation(np.geomspace(1, s.rng.uniform(8, 20), s.episodes + 1))
    levels = scales.max() * s.rng.permutation(np.linspace(3, s.rng.uniform(15, 30), s.episodes + 1))
    s.allow(s.history, 200)  # two cycles or more, in which to learn the new member's level and scale
    s.channels = {"load": levels[member] + scales[member] * shape}
