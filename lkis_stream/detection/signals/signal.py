"""What a signal is: a measure of each row, and the tracks along which it is averaged and judged."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from lkis_stream.arrays import Floats, Singles
from lkis_stream.detection.adaptation import ERROR_SIZE, RESOLUTION, Calendar

# Rows of `Row.channels`, in scaled units. All are NaN for a channel that is missing.
VALUE = 0
FORECAST_ERROR = 1  # before a stream is warm, the step from the row before stands in
LEVEL_OFFSET = 2  # from the stream's slow average
CALENDAR_OFFSET = 3  # from what the history says of this time
RESIDUAL = 4  # from what this stream usually does at this time, less what it also did a week ago
RELATION_OFFSET = 5  # from the level that the other channels imply; NaN before the stream is warm
READING = 6  # the value before the stream's own level and scale were taken out
ROW_FIELDS = 7

# Entries of `Row.clock`.
ROWS = 0  # since the stream began
NEW_HOUR = 1  # the hour of the week that this row begins, or −1
HOURS_UNBROKEN = 2  # whole hours that have passed without a gap
ECHO = 3  # rows for which the window still holds an event that a channel's own tracks have judged
LENIENCY = 4  # by which the whole row's error is to be divided, as each channel's has been

# Rows of a fitted signal's table of tracks. Models store them, so their order is fixed.
RATE, WEIGHT, FLOOR, SIGN, CHANNEL, SLACK, BY_CALENDAR, OF_LEVEL, ADAPTS, KIND, TRACK_ROWS = range(11)


class Row(NamedTuple):
    """What a signal is shown."""

    channels: Floats  # (ROW_FIELDS, r)
    measures: Floats  # the Koopman model's, in the order of MEASURES; NaN where there is none
    clock: Floats


def by_channel(values: Floats, courses: Iterator[Floats]) -> Iterator[tuple[Floats, Floats]]:
    """Each channel's values and their offsets from the calendar. A history may be too large to hold all of those."""
    for column, course in zip(values.T, courses, strict=True):
        yield (channel := column.astype(np.float64)), channel - course


@dataclass(frozen=True)
class Past:
    """What a signal is fitted to: the history in scaled units."""

    values: Floats  # (T, r); NaN where missing or suspect
    courses: Callable[[], Iterator[Floats]]  # for each channel, what the calendar says of each row
    times: Floats  # (T,) local seconds, or NaN
    lengths: list[int]  # of the episodes
    channels: Floats  # see `Adaptation.channels`
    calendar: Calendar

    def by_channel(self) -> Iterator[tuple[Floats, Floats]]:
        return by_channel(self.values, self.courses())

    def least(self, resolutions: float, errors: float = 1.0) -> Floats:
        """For each channel, the larger of so many of its smallest changes and of its forecast errors."""
        return np.maximum(resolutions * self.channels[RESOLUTION], errors * self.channels[ERROR_SIZE])


@dataclass(frozen=True)
class Track:
    """A moving average of one of a signal's outputs, with a threshold that follows the stream's own past."""

    span: float  # in rows
    weight: float  # 0.5 raises an alarm at twice the stream's usual peaks
    floor: Callable[[Past], Floats | float]  # those peaks count as at least this
    way: Literal["either", "up", "down", "size"] = "either"  # a size has no sign
    joint: bool = False  # one for the whole row, not one for each channel
    in_units: bool = True  # of its channel, so that `min_deviation` applies
    by_calendar: bool = False  # so that it is not excused by what the dynamics do at this hour
    of_level: bool = False  # an alarm then gives the usual level as the expected value, not the forecast
    adapts: bool = True  # otherwise the floor is all there is to the threshold
    kind: str | None = None  # of KINDS, where the track by itself says what is wrong


def _nothing(past: Past) -> Floats:
    return np.zeros((0, past.values.shape[1]))


@dataclass(frozen=True)
class Signal:
    """`measure(row, parameters, memory, out)` is compiled with `inlined`.

    It writes to `out` the input of each track in turn: one number for each channel, or one for a joint track. NaN means
    no evidence. `parameters` (any, r) come from `fit`, and `memory` (memory_rows, r) is saved with the stream.
    """

    name: str
    measure: Callable[[Row, Floats, Singles, Singles], None]
    tracks: tuple[Track, ...]
    fit: Callable[[Past], Floats] = _nothing
    memory_rows: int = 0
    applies: Callable[[Past], bool] = lambda past: True
