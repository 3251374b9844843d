"""A model's adaptation and its streams' memories, laid out for the compiled loop.

A track belongs to a group: its channel's dynamics (0 to r − 1), its channel's calendar (r to 2r − 1), or the whole row
(2r). Habits are kept for each of those. Tracks with a fixed threshold are in one more group, which no habit excuses.
"""

from typing import NamedTuple

import numpy as np

from lkis_stream.arrays import Floats, Ints, Singles
from lkis_stream.detection.adaptation import Adaptation, Experience, Policy
from lkis_stream.detection.engine.fusion import Scoring
from lkis_stream.detection.engine.state import Block, StateStore
from lkis_stream.detection.signals import SIGNALS
from lkis_stream.detection.signals.signal import ADAPTS, BY_CALENDAR, CHANNEL, FLOOR, RATE, TRACK_ROWS
from lkis_stream.errors import ModelFileError
from lkis_stream.kernels.tiles import padded

# All of these rows are stored with a stream, so their order is fixed.
# `Stream.tracks`. The first five are touched by every row, and the others once in a block of rows.
AVERAGE = 0
PEAK = 1  # in this block
THRESHOLD = 2
EXCUSE = 3  # what is left of the track once this hour's habits are allowed for
LATEST = 4  # the size of the last few inputs
LAST_PEAK = 5  # in the block before. Learning lags by a block, so that the onset of a fault is not learned.
USUAL = 6  # the mean peak of a block
HIGH = 7  # a high quantile of those peaks
RECORD = 8  # the highest, fading
LARGEST = 9  # the same without a cap, fading sooner
BLOCKS = 10  # learned from; negative on probation
RECENT = 11  # the peak of the last few blocks, incidents included
HELD = 12  # the peak that waits for the incident, or the track's rise, to end
TRACK_FIELDS = 13

# `Stream.levels`, for each channel.
BASE = 0  # slow average of the offset from the calendar
SPREAD = 1  # mean size of the residual
BAND = 2  # factor that keeps the band's coverage
NEXT_NOISE = 3  # size of the noise at the next row's forecast
PREVIOUS = 4  # the last value, or NaN
HOUR_SUM, HOUR_ROWS = 5, 6  # of this hour's residuals
WEEK_LOW, WEEK_HIGH = 7, 8  # of the residuals around this hour a week ago
WAKE = 9  # forecast errors are divided by 1 and this, while a large fault is in the window
# In the open incident:
HOT_ROWS, FAR_ROWS = 10, 11  # near the threshold; far from the expected value
FARTHEST, DEVIATION_SUM, DISTANCE_SUM, STEP_SUM = 12, 13, 14, 15
NAMED = 16  # 1 while its kind is one that a track names
LEVEL_FIELDS = 17

# `Stream.scaling`, for each channel. The stream's own value is OFFSET + GAIN · the value that the model sees.
OFFSET, GAIN = 0, 1
LEARNING = 2  # rows for which the channel has been learning its own level and scale, or 0
FORMER_GAIN, FORMER_OFFSET = 3, 4  # before the last new normal; the gain is 0 if there is none to return to
MISFIT, FORMER_MISFIT = 5, 6  # mean square of the latest residuals, as they are and as they would have been then
SEEN, MEAN, VARIANCE, USUAL_MEAN, USUAL_VARIANCE, COVARIANCE, STEP, USUAL_STEP = range(7, 15)  # of the rows gathered
SCALING_FIELDS = 15

# `Stream.clock`, after the entries of `Row.clock`.
BLOCK_ROWS = 5
DAMPING = 6  # added to the factor of 1 on all thresholds
MEAN_SEVERITY = 7
WEEKLY_EXCUSE = 8  # the part of every EXCUSE that the weekly habits give
UNFIT = 9  # 1 if a row of this block must not be learned from
TELLING = 10  # how plainly the row that the incident's blame comes from showed the fault
HOUR = 11  # local hours since 1970 at the last row, or NaN
CLOCK_FIELDS = 12

PROBATION = -3
HABIT_DAYS, HABIT_WEEKS = 5, 2
UNKNOWN = 255  # a habit that has not been seen


class Reference(NamedTuple):
    """What all streams of a model share."""

    policy: Policy
    period: float
    support_share: float  # the more channels there are, the less each one's support counts
    channels: Floats
    start_ranges: Floats
    daily: Singles
    weekly: Singles
    noise_by_level: Floats
    noise_by_hour: Floats
    tracks: Singles  # (TRACK_ROWS, N)
    groups: Ints  # (N,)
    leaders: Ints  # (groups,) a track of each
    first_thresholds: Singles  # those that a new stream starts with
    first_base: Singles  # (r,) and its BASE
    places: Ints  # (SIGNALS, 2, 3): where each signal's tracks, parameters and memory start and stop
    parameters: Floats
    measures: Ints  # this and the rest are the model's Scoring
    rates: Floats
    usual: Floats
    centre: Floats
    joint: Floats


class Stream(NamedTuple):
    """What a stream has learned. Outside the compiled loop, each has a row for every slot."""

    clock: Floats
    tracks: Singles  # (TRACK_FIELDS, N)
    levels: Singles  # (LEVEL_FIELDS, r)
    scaling: Floats  # (SCALING_FIELDS, r)
    signals: Singles  # (any, r) the signals' own memories
    hour_peaks: Singles  # (groups + 1,) in thresholds; the last is of the whole stream, after the daily habits
    daily: Singles  # (24, r) what the stream adds to the model's calendar; NaN until an hour has been seen
    weekly: np.ndarray  # (168, r) the residuals of a week ago, in a byte each
    day_habits: np.ndarray  # (24, HABIT_DAYS + 1, groups) each hour's latest peaks, in a byte each
    week_habits: np.ndarray  # (168, HABIT_WEEKS + 1, 1)
    averages: Floats  # of the model's Scoring


def track_table(adaptation: Adaptation) -> Singles:
    """All signals' tracks side by side, then idle ones up to a whole number of vectors."""
    tracks = np.hstack([signal.tracks for signal in adaptation.signals])
    idle = np.zeros((TRACK_ROWS, padded(tracks.shape[1]) - tracks.shape[1]), np.float32)
    idle[FLOOR], idle[RATE], idle[CHANNEL] = 1, 1, -1
    return np.ascontiguousarray(np.hstack([tracks, idle]), np.float32)


def _places(adaptation: Adaptation) -> Ints:
    names = [signal.name for signal in SIGNALS]
    places, at = np.zeros((len(SIGNALS), 2, 3), np.int64), np.zeros(3, np.int64)
    for fitted in adaptation.signals:
        if fitted.name not in names:
            raise ModelFileError(f"the model uses the signal {fitted.name!r}, which is new; upgrade lkis-stream")
        index = names.index(fitted.name)
        sizes = fitted.tracks.shape[1], len(fitted.parameters), SIGNALS[index].memory_rows
        places[index] = at, at + sizes
        at += sizes
    return places


def compile_reference(adaptation: Adaptation, scoring: Scoring, period: float | None) -> Reference:
    tracks, channels = track_table(adaptation), adaptation.channels.shape[1]
    groups = np.where(tracks[CHANNEL] < 0, 2 * channels, tracks[CHANNEL] + channels * tracks[BY_CALENDAR])
    groups[(tracks[ADAPTS] == 0) & (tracks[CHANNEL] >= 0)] = 2 * channels + 1
    return Reference(
        policy=Policy(*map(float, adaptation.policy)),
        period=period or np.nan,
        support_share=min(10 / channels, 1.0) ** 0.3,
        channels=np.array(adaptation.channels, order="C"),
        start_ranges=np.array(adaptation.start_ranges, order="C"),
        daily=np.array(adaptation.calendar.daily, np.float32, order="C"),
        weekly=np.array(adaptation.calendar.weekly, np.float32, order="C"),
        noise_by_level=np.array(adaptation.noise.by_level, order="C"),
        noise_by_hour=np.array(adaptation.noise.by_hour, order="C"),
        tracks=tracks,
        groups=groups.astype(np.int64),
        leaders=np.argmax(groups == np.arange(2 * channels + 1)[:, None], axis=1),
        first_thresholds=_experience(adaptation).thresholds.copy(),
        first_base=_experience(adaptation).levels[BASE].copy(),
        places=_places(adaptation),
        parameters=np.array(np.vstack([signal.parameters for signal in adaptation.signals]), order="C"),
        measures=np.array(scoring.signal),
        rates=2 / (scoring.span + 1),
        usual=np.array(scoring.usual),
        centre=np.array(scoring.centre),
        joint=np.array(scoring.joint),
    )


def _experience(adaptation: Adaptation) -> Experience:
    """The model's, or that of a stream that has seen nothing."""
    if adaptation.experience:
        return adaptation.experience
    floors, channels, timed = track_table(adaptation)[FLOOR], adaptation.channels.shape[1], bool(adaptation.timezone)
    thresholds = np.zeros((TRACK_FIELDS, len(floors)), np.float32)
    thresholds[[USUAL, HIGH, RECORD, LARGEST]] = floors
    thresholds[THRESHOLD], thresholds[EXCUSE], thresholds[BLOCKS] = np.inf, 1, PROBATION
    levels = np.zeros((LEVEL_FIELDS, channels), np.float32)
    levels[[BAND, NEXT_NOISE]], levels[PREVIOUS] = 1, np.nan
    return Experience(
        thresholds,
        levels,
        np.full((24 * timed, channels), np.nan, np.float32),
        np.zeros((168 * timed, channels), np.int8),
        np.full((24 * timed, HABIT_DAYS + 1, 2 * channels + 1), UNKNOWN, np.uint8),
        np.full((168 * timed, HABIT_WEEKS + 1, 1), UNKNOWN, np.uint8),
    )


def experience_of(state: Stream, slot: int) -> Experience:
    """What a new stream can take over from this one: what it has learned, and nothing of its last rows."""
    thresholds, levels = state.tracks[slot].copy(), state.levels[slot].copy()
    thresholds[[AVERAGE, PEAK, LATEST, LAST_PEAK, RECENT, HELD]], thresholds[EXCUSE] = 0, 1
    levels[HOUR_SUM:], levels[[BAND, NEXT_NOISE]], levels[PREVIOUS] = 0, 1, np.nan
    kept = (array[slot].copy() for array in (state.daily, state.weekly, state.day_habits, state.week_habits))
    return Experience(thresholds, levels, *kept)


def scaling_block(channels: int) -> Block:
    initial = np.zeros((SCALING_FIELDS, channels))
    initial[GAIN] = 1
    return Block("scaling", np.float64, initial.shape, initial=initial)


def stream_blocks(adaptation: Adaptation) -> list[Block]:
    known, channels = _experience(adaptation), adaptation.channels.shape[1]
    clock = np.zeros(CLOCK_FIELDS)
    clock[HOUR], clock[WEEKLY_EXCUSE] = np.nan, 1
    initial: dict[str, np.ndarray] = {
        "progress": clock,
        "tracks": known.thresholds,
        "levels": known.levels,
        "signals": np.zeros((_places(adaptation)[:, 1, 2].max(), channels), np.float32),
        "hour_peaks": np.zeros(2 * channels + 2, np.float32),
        "daily": known.daily,
        "weekly": known.weekly,
        "day_habits": known.daily_habits,
        "week_habits": known.weekly_habits,
    }
    blocks = [Block(name, array.dtype, array.shape, initial=array) for name, array in initial.items()]
    return [*blocks, scaling_block(channels)]


def streams_of(state: StateStore) -> Stream:
    return Stream(state["progress"], *(state[name] for name in Stream._fields[1:]))
