"""Describes the history in the terms that the engine needs to follow a stream."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import uniform_filter1d

from lkis_stream.arrays import Floats, Singles
from lkis_stream.detection.adaptation import (
    CHANNEL_ROWS,
    DIFFERS,
    DIRECTION,
    ERROR_SIZE,
    HIGHEST,
    LARGE_STEP,
    LOWEST,
    RESOLUTION,
    SCATTER,
    START_CHECKS,
    STEP_SIZE,
    FittedSignal,
    Policy,
)
from lkis_stream.detection.outcomes import KINDS
from lkis_stream.detection.signals import SIGNALS
from lkis_stream.detection.signals.signal import (
    ADAPTS,
    BY_CALENDAR,
    CHANNEL,
    FLOOR,
    KIND,
    OF_LEVEL,
    RATE,
    SIGN,
    SLACK,
    TRACK_ROWS,
    WEIGHT,
    Past,
    Track,
    by_channel,
)
from lkis_stream.preparation.local_time import DAY, HOUR

USUAL_BUDGET, _BUDGET_POWER = 1e-4, 0.15
_CHANNELS_POWER = 0.24  # the more channels there are, the likelier it is that one of them stirs for no reason
_WAYS = {"either": 0, "size": 0, "up": 1, "down": -1}
_LEVEL_ROWS, _FEWEST_LEVEL_ROWS = 2_000, 100
_OWN_LEVEL_ROWS = 200  # beyond the warm-up
_START_MARGIN, _STEP_MARGIN = 0.25, 1.6


def channel_facts(
    values: Floats,
    courses: Iterator[Floats],
    error_size: Floats,
    resolution: Floats,
    direction: Floats,
    differs: Floats,
) -> Floats:
    """The rows of `Adaptation.channels`, apart from the band."""
    facts = np.zeros((CHANNEL_ROWS, values.shape[1]))
    for c, (channel, offset) in enumerate(by_channel(values, courses)):
        known = ~np.isnan(channel)
        facts[LOWEST, c], facts[HIGHEST, c] = channel[known].min(), channel[known].max()
        steps = np.abs(np.diff(channel[known], prepend=channel[known][0]))
        facts[STEP_SIZE, c], facts[LARGE_STEP, c] = steps.mean(), np.quantile(steps, 0.999)
        facts[SCATTER, c] = offset[known].std()
    facts[ERROR_SIZE], facts[RESOLUTION], facts[DIRECTION], facts[DIFFERS] = error_size, resolution, direction, differs
    facts[STEP_SIZE] = np.maximum(facts[STEP_SIZE], 0.5 * error_size)
    facts[LARGE_STEP] = np.maximum(facts[LARGE_STEP], 3 * error_size)
    return facts


def start_ranges(past: Past) -> Floats:
    """What the first rows of a stream like the history's can look like, with a margin."""
    ranges, least = np.zeros((len(START_CHECKS), 4, past.values.shape[1])), past.least(1, 3)
    for c, (channel, offset) in enumerate(past.by_channel()):
        known = ~np.isnan(channel)
        offset, steps = offset[known], np.abs(np.diff(channel[known], append=channel[known][-1]))
        for check, rows in enumerate(START_CHECKS):
            means, mean_steps = uniform_filter1d(offset, rows), uniform_filter1d(steps, max(rows - 1, 1))
            margin = _START_MARGIN * np.ptp(means) + least[c] / np.sqrt(rows)
            slowest = mean_steps.min() / _STEP_MARGIN - least[c] / rows
            fastest = mean_steps.max() * _STEP_MARGIN + least[c] / rows
            ranges[check, :, c] = means.min() - margin, means.max() + margin, slowest, fastest
    return ranges


def _table(track: Track, past: Past, slack: Floats, boldness: float) -> Singles:
    channels, direction = past.values.shape[1], past.channels[DIRECTION]
    table = np.zeros((TRACK_ROWS, 1 if track.joint else channels), np.float32)
    table[RATE], table[FLOOR], table[SIGN] = 2 / (track.span + 1), track.floor(past), _WAYS[track.way]
    table[BY_CALENDAR], table[OF_LEVEL], table[ADAPTS] = track.by_calendar, track.of_level, track.adapts
    table[KIND] = KINDS.index(track.kind) if track.kind else -1
    table[WEIGHT], table[CHANNEL] = track.weight * boldness, -1
    if not track.joint:
        table[CHANNEL], table[SLACK] = np.arange(channels), slack * (track.in_units or track.of_level)
        table[WEIGHT] /= channels ** (_CHANNELS_POWER * track.adapts)
        # Holding one value goes neither way.
        table[WEIGHT, (direction * table[SIGN] < 0) | ((direction != 0) & (track.kind == "stuck"))] = 0
        if track.way == "either":
            table[SIGN] = direction
    return table


def fit_signals(past: Past, slack: Floats, budget: float) -> tuple[FittedSignal, ...]:
    boldness = (budget / USUAL_BUDGET) ** _BUDGET_POWER
    return tuple(
        FittedSignal(
            signal.name, signal.fit(past), np.hstack([_table(track, past, slack, boldness) for track in signal.tracks])
        )
        for signal in SIGNALS
        if signal.applies(past)
    )


def choose_policy(
    patience: tuple[float, float], period: float | None, local: Floats, delay: int, has_course: bool
) -> Policy:
    day = DAY / period if period else np.inf
    level_rows = max(min(2 * day, _LEVEL_ROWS), _FEWEST_LEVEL_ROWS)
    own_level_rows = max(delay + _OWN_LEVEL_ROWS, day) if has_course else delay + _OWN_LEVEL_ROWS
    hours = (0, 0) if np.isnan(local).all() else (np.nanmin(local) // HOUR, np.nanmax(local) // HOUR)
    return Policy(*map(float, (*patience, level_rows, own_level_rows, *hours)))
