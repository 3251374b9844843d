"""What a model needs to follow its streams. Values are in scaled units, with r channels and N tracks."""

from dataclasses import dataclass
from typing import NamedTuple

from lkis_stream.arrays import Floats, Ints, Singles

# Rows of `Adaptation.channels`. Models store them, so their order is fixed.
LOWEST, HIGHEST = 0, 1  # in the history
ERROR_SIZE = 2  # root mean square of the one-step error
STEP_SIZE = 3  # mean size of the change from one row to the next
SCATTER = 4  # standard deviation around the calendar
RESOLUTION = 5  # the smallest change that the channel makes
DIRECTION = 6  # 1 or −1 if only that way matters
DIFFERS = 7  # 1 if the streams of the history differed in level or scale
BAND_LOW, BAND_HIGH = 8, 9  # of the one-step error, where the noise is as usual
LARGE_STEP = 10  # the change from one row to the next that comes once in a thousand
CHANNEL_ROWS = 11

START_CHECKS = (1, 4, 16, 32)  # rows after which a new stream is compared with the history


class Policy(NamedTuple):
    """The constants of the alarm decision. A model stores them in this order, so new ones go at the end."""

    accept_seconds: float
    accept_rows: float
    level_rows: float  # over which a channel's level is averaged
    own_level_rows: float  # for which a stream unlike the history learns its own level and scale
    first_hour: float  # of the history, in local hours since 1970. What lies inside has been counted for the habits.
    last_hour: float
    high_rise: float = 0.1  # share of the way by which a track's usual high follows a higher peak
    high_fall: float = 0.003  # and a lower one
    record_rise: float = 1.0
    record_fall: float = 0.0003
    pace: float = 1.0  # of all that
    fault_pace: float = 0.3  # of the usual high, where the peak came from an incident
    rest: float = 0.25  # of its floor. A block in which a track stays below this teaches it little.
    first_cap: float = 2.5  # a peak counts for at most this many usual ones, unless its like has been seen before
    youth: float = 2.0  # a threshold from n blocks is raised by this over n
    hold: float = 0.7  # in an incident, a track this near its threshold learns nothing
    support: float = 0.25  # what other channels add to the strongest one
    agreement: float = 0.25  # what the weaker of the dynamics and the calendar adds to the stronger
    calm: float = 0.8  # an incident resolves once the alert has stayed below this
    wait: float = 8.0  # for this many rows
    watch: float = 40.0  # rows after that in which a relapse makes the next wait longer
    longest_wait: float = 40.0
    supersede: float = 3.0  # times a track's recent peak
    damping: float = 0.0  # by which each incident raises all thresholds for a while
    habit: float = 1.5  # margin over what recurs at this hour
    echo: float = 0.4  # share of a large fault that its wake in the window may reach
    echo_fade: float = 1.0  # of that wake, in natural logs for each window


@dataclass(frozen=True)
class Calendar:
    """The usual course of a day, and what each part of the week adds to it. A table without rows says nothing."""

    daily: Singles  # (slots, r)
    weekly: Singles  # (slots, r), from Thursday, as 1970 began


@dataclass(frozen=True)
class Noise:
    """How large forecast errors are, as factors on their usual size."""

    by_level: Floats  # (points, r), evenly from LOWEST to HIGHEST
    by_hour: Floats  # (24, r)


@dataclass(frozen=True)
class FittedSignal:
    name: str
    parameters: Floats  # (any, r)
    tracks: Singles  # (TRACK_ROWS, its tracks): see `signals.signal`


@dataclass(frozen=True)
class Experience:
    """What a stream knows once it has been through the history. Every new stream starts with it."""

    thresholds: Singles
    levels: Singles
    daily: Singles
    weekly: Ints
    daily_habits: Ints
    weekly_habits: Ints


@dataclass(frozen=True)
class Adaptation:
    timezone: str | None  # None if the history had no times
    readings: Ints  # (r,) see `preparation.counters`
    never_negative: Ints  # (r,)
    channels: Floats  # (CHANNEL_ROWS, r)
    start_ranges: Floats  # (START_CHECKS, 4, r): least and most of the mean residual, then of the mean step
    calendar: Calendar
    noise: Noise
    signals: tuple[FittedSignal, ...]
    policy: Policy
    experience: Experience | None
