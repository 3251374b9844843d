"""Situations of days and weeks: traffic, scheduled jobs and holidays."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from bench.situations.script import MONDAY, SATURDAY, TUESDAY, WEDNESDAY, Script, kind


@kind
def _growing_traffic(s: Script) -> None:
    """Daily traffic grows a few percent a week for months, then halves for two hours."""
    weeks, peak = s.whole(9, 13), s.rng.uniform(11, 19)
    s.in_days((15, 20), 14, 7 * weeks)
    shape = s.daily(peak, s.rng.uniform(0.15, 0.35)) * s.rng.uniform(1.02, 1.04) ** (s.days / 7)
    first = s.at(14 + 7 * weeks - s.whole(3, 6), peak + s.rng.uniform(-3, 1))
    shape[s.fault(first, s.hours(2), within=s.hours(2), grace=40)] *= s.rng.uniform(0.4, 0.5)
    s.channels = {"requests": s.traffic(shape)}


@kind
def _weekday_like_sunday(s: Script) -> None:
    """A working day has a Sunday's traffic."""
    s.in_days((10, 15), 21, 14, weekday=MONDAY)
    day, peak = 28 + WEDNESDAY + s.whole(-1, 1), s.rng.uniform(11.5, 14)
    s.allow(s.at(day), s.hours(26))
    s.fault(s.at(day), s.hours(12), within=s.hours(12), grace=0)
    s.channels = {"requests": s.working_week((s.days % 7 >= SATURDAY) | (s.days // 1 == day), peak)}


@kind
def _unseen_weekend(s: Script) -> None:
    """A history of three working days lacks the weekend, which is an incident at first and normal from the third on."""
    s.in_days((5, 10), 3, 31, weekday=TUESDAY)
    for week in range(2):
        s.allow(s.at(7 * week + SATURDAY - TUESDAY), s.hours(84))  # the return to work is a change too
    s.fault(s.at(SATURDAY - TUESDAY), s.hours(15), within=s.hours(15), grace=0)
    s.channels = {"requests": s.working_week((s.days + TUESDAY) % 7 >= SATURDAY, s.rng.uniform(11.5, 14))}


@kind
def _nightly_job(s: Script) -> None:
    """A punctual job is skipped one night, and also runs in the afternoon on another day."""
    s.in_days((2, 5), 9, 9)
    hour, rows, skipped = s.rng.uniform(1, 6), s.hours(s.rng.uniform(0.5, 1)), s.whole(11, 13)
    extra = s.at(skipped + 3, s.rng.uniform(13, 18))
    for first in (s.at(skipped, hour), extra):
        s.fault(first, rows, within=rows, grace=s.hours(4))
    s.channels = {"cpu": s.job([extra, *(s.at(day, hour) for day in range(18) if day != skipped)], rows)}


@kind
def _wandering_job(s: Script) -> None:
    """A nightly job starts up to an hour early or late. It is skipped once, and later runs at a wrong hour."""
    s.in_days((5, 10), 12, 14)
    hour, rows, skipped = s.rng.uniform(2, 5), s.hours(s.rng.uniform(0.5, 1)), s.whole(19, 21)
    starts = [s.at(day, hour + s.rng.uniform(-1, 1)) for day in range(26) if day != skipped]
    extra = s.at(skipped + 3, s.rng.uniform(12, 18))
    s.fault(s.at(skipped, hour), rows, within=s.hours(4), grace=s.hours(4))
    s.fault(extra, rows, within=rows, grace=s.hours(4))
    s.channels = {"cpu": s.job([extra, *starts], rows)}


@kind
def _daylight_saving(s: Script) -> None:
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


@kind
def _weekly_job(s: Script) -> None:
    """A job runs once a week, which is normal, until a week in which it does not."""
    s.in_days((15, 20), 28, 36)
    day, hour, rows = s.whole(1, 6), s.rng.uniform(0, 20), s.hours(s.rng.uniform(2, 4))
    starts = [s.at(day + 7 * week, hour) for week in range(9)]
    s.fault(starts.pop(), rows, within=s.hours(4), grace=s.hours(6))
    s.channels = {"disk_io": s.job(starts, rows)}


@kind
def _new_nightly_job(s: Script) -> None:
    """A job that the history lacks is an incident on its first night, and normal from its fifth."""
    s.in_days((5, 10), 5, 16)
    hour, rows = s.rng.uniform(0.5, 5), s.hours(s.rng.uniform(0.5, 1.2))
    starts = [s.at(day, hour) for day in range(s.whole(7, 9), 21)]
    s.fault(starts[0], rows, within=rows, grace=s.hours(4))
    for start in starts[1:4]:
        s.allow(start, rows + s.hours(4))
    s.channels = {"cpu": s.job(starts, rows)}


@kind
def _night_outage(s: Script) -> None:
    """Noise grows with the level, and traffic stops for an hour at its lowest."""
    s.in_days((4, 5), 8, 7)
    peak = s.rng.uniform(13, 16)
    mean = s.size(2_000, 20_000) * s.daily(peak, s.rng.uniform(0.025, 0.05))
    requests = s.rng.poisson(mean * (1 + s.noise(s.size(0.03, 0.06))))
    requests[s.fault(s.at(s.whole(11, 13), peak - 12), s.hours(1), within=s.hours(0.5), grace=s.hours(5))] = 0
    s.channels = {"requests": requests}


@kind
def _low_counts(s: Script) -> None:
    """About ten orders a sample at the peak, then none for two hours."""
    s.in_days((4, 5), 10, 7)
    peak = s.rng.uniform(11, 19)
    orders = s.rng.poisson(s.rng.uniform(9, 14) * s.daily(peak, s.rng.uniform(0.01, 0.05)))
    orders[s.fault(s.at(s.whole(13, 15), peak - 1), s.hours(2), within=s.hours(1), grace=s.hours(5))] = 0
    s.channels = {"orders": orders}


def _daily_load_with_spike(s: Script, row: int) -> None:
    amplitude = s.size(5, 500)
    load = amplitude * (s.daily(s.rng.uniform(0, 24), s.rng.uniform(0.2, 0.5)) + s.noise(s.size(0.01, 0.03)))
    height = s.rng.uniform(1.5, 3) * amplitude
    if s.rng.random() < 0.5:  # a flat day with one job, which may be as high as the spike
        runs = (s.row - row + s.hours(s.rng.uniform(5, 19))) % s.hours(24) < s.hours(s.rng.uniform(0.5, 1))
        load = amplitude * (0.3 + s.noise(0.03)) + s.rng.uniform(0.4, 1) * height * runs
    load[s.fault(row, s.whole(1, 2), within=2, grace=100)] += height
    s.channels = {"load": load}


@kind
def _spike_after_gap(s: Script) -> None:
    """A daily pattern, a gap of hours, and a large spike ten rows after it."""
    s.in_days((4, 5), 7, 5)
    gap, rows = s.later(0.3, 0.6), s.hours(s.rng.uniform(2.5, 6))
    s.sent[gap : gap + rows] = False
    _daily_load_with_spike(s, gap + rows + 10)


@kind
def _spike_after_start(s: Script) -> None:
    """A daily pattern, and a large spike ten rows after the stream starts."""
    s.in_days((5, 10), 7, 5)
    _daily_load_with_spike(s, s.history + 10)


@kind
def _daily_outage(s: Script) -> None:
    """One row a day, with weekends, is at about half for a week or two."""
    s.in_days((1_440,), s.whole(250, 450), s.whole(190, 240), weekday=MONDAY)
    rows = s.traffic(np.where(s.days % 7 >= SATURDAY, s.rng.uniform(0.3, 0.7), 1))
    rows[s.lasting_fault(s.later(0.5, 0.8), s.whole(6, 14), within=1, grace=10)] *= s.rng.uniform(0.35, 0.55)
    s.channels = {"rows": rows}


def _dip_at_noon(s: Script, requests: np.ndarray, day: int, peak: float) -> None:
    dip = s.fault(s.at(day, peak - 1), s.hours(s.rng.uniform(2, 3)), within=s.hours(1), grace=s.hours(5))
    requests[dip] *= s.rng.uniform(0.35, 0.55)
    s.channels = {"requests": requests}


@kind
def _holiday(s: Script) -> None:
    """A quiet working day may alarm, but not the days after it, and a dip a week later is caught."""
    s.in_days((10, 15), 21, 24, weekday=MONDAY)
    day, peak = 28 + s.whole(0, 4), s.rng.uniform(11.5, 14)
    s.allow(s.at(day), s.hours(24))
    _dip_at_noon(s, s.working_week((s.days % 7 >= SATURDAY) | (s.days // 1 == day), peak), day + 7, peak)


@kind
def _weekends_close(s: Script) -> None:
    """A shop that was open every day closes at weekends for good. They are normal from the fourth on."""
    s.in_days((20, 30), 21, 70, weekday=MONDAY)
    peak, closed = s.rng.uniform(11.5, 14), (s.days % 7 >= SATURDAY) & (s.days > 28)
    for week in range(4, 7):
        s.allow(s.at(7 * week + SATURDAY), s.hours(72))
    shape = s.rng.uniform(0.02, 0.1) + s.daily(peak, 0) * ~closed
    _dip_at_noon(s, s.traffic(shape), 77 + s.whole(0, 4), peak)


@kind
def _error_share_at_night(s: Script) -> None:
    """A share of failed requests is wild at night, when there are few. By day it rises several times over."""
    s.in_days((5, 10), s.whole(10, 14), 14)
    peak, failing = s.rng.uniform(11, 15), np.full(s.rows, s.size(0.005, 0.02))
    requests = 1 + s.rng.poisson(s.size(2, 6) + s.size(1_000, 4_000) * s.daily(peak, 0) ** 1.5)
    first = s.at(int(s.days[-1]) - s.whole(1, 4), peak - 1)
    failing[s.fault(first, s.hours(2), within=s.hours(1), grace=s.hours(6))] *= s.rng.uniform(6, 10)
    s.channels = {"errors": 100 * s.rng.binomial(requests, failing) / requests}


@kind
def _channel_absent(s: Script) -> None:
    """One of two busy counts is not sent for hours."""
    s.in_days((5, 10), s.whole(7, 14), 7)
    peak = s.rng.uniform(11, 17)
    shape = s.daily(peak, s.rng.uniform(0.05, 0.3))
    visits, orders = (s.rng.poisson(s.size(100, 5_000) * shape).astype(float) for _ in range(2))
    first = s.at(int(s.days[-1]) - s.whole(1, 4), peak + s.rng.uniform(-4, 2))
    orders[s.fault(first, s.hours(s.rng.uniform(2, 4)), within=12, grace=s.hours(5))] = np.nan
    s.channels = {"visits": visits, "orders": orders}
