"""Decides how a history's values become rows, and makes them so with the code that scoring uses."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lkis_stream.arrays import Bools, Floats
from lkis_stream.errors import ConfigError
from lkis_stream.preparation.counters import COUNTER
from lkis_stream.preparation.rules import LAST, MAX_FILL, MEAN, RAREST, Preparation, rules_for
from lkis_stream.preparation.tables import channel_steps, is_regular, join_series, scan_period
from lkis_stream.times import format_duration
from lkis_stream.training.data.episodes import readings_of
from lkis_stream.training.options import TrainOptions

_ROUND_SECONDS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200, 86_400)
_VALUES_JUDGED = 2_000_000
_FEWEST_STEPS = 20
_LEAST_FILL = 20
_HELD_GAPS = 3  # times the channel's longest usual gap
_SPIKE = 2.0  # times what all but one bucket in a hundred stay within
_MAX_CELLS = 1 << 28


class Episode(NamedTuple):
    times: Floats
    values: Floats
    excluded: Bools


class Resampled(NamedTuple):
    episodes: list[Episode]
    preparation: Preparation
    bucket: float | None


def resample(
    episodes: list[Episode], channels: Sequence[str], options: TrainOptions, preparation: Preparation
) -> Resampled:
    """`preparation` has the codes and words, which the episodes are already read by. The rest is found here."""
    bucket = options.bucket
    steps, repeats = _steps(episodes)
    if not any(map(len, steps)):
        if bucket:
            raise ConfigError("resample needs to know when each sample was taken; give the history a time column")
        return Resampled(episodes, preparation, None)
    scan, busiest = options.period or scan_period(steps), max(steps, key=len)
    if options.resample == "auto" and scan is None and len(busiest) >= _FEWEST_STEPS:
        bucket = _round_up(float(np.mean(np.minimum(busiest, np.quantile(busiest, 0.99)))))
    summary = np.where(readings_of([each.values for each in episodes], channels, options) == COUNTER, LAST, MEAN)
    summary[[bool(words) for words in preparation.words]] = RAREST
    hold = [_hold(own, share, len(busiest), bool(bucket)) for own, share in zip(steps, repeats, strict=True)]
    hold = [0 if how == LAST and is_regular(own) else x for x, how, own in zip(hold, summary, steps, strict=True)]
    preparation = replace(
        preparation,
        bucketed=bool(bucket),
        fill=min(max(math.ceil(_HELD_GAPS * busiest.max() / bucket), _LEAST_FILL), MAX_FILL) if bucket else 0,
        hold=np.array(hold) * 1.0 if options.resample != "off" else preparation.hold,
        reach=np.array([_reach(episodes, column, bucket) for column in range(len(channels))]),
        summary=summary,
    )
    if bucket:
        _refuse_endless_rows(episodes, bucket, preparation)
    elif not any(np.isnan(episode.values).any() for episode in episodes):
        return Resampled(episodes, preparation, None)
    # The period is yet to be estimated from these rows, so none of them may be taken for too fast.
    rules = rules_for(len(channels), bucket or scan, preparation)._replace(may_bucket=bool(bucket))
    joined = []
    for times, values, excluded in episodes:
        rows = join_series(rules, times, values)
        marked = np.r_[0, np.cumsum(excluded)]
        since = np.minimum(np.r_[0, rows.origins[:-1] + 1], rows.origins)
        joined.append(Episode(rows.times, rows.values, marked[rows.origins + 1] > marked[since]))
    return Resampled(joined, preparation, bucket)


def _steps(episodes: list[Episode]) -> tuple[list[Floats], Floats]:
    """For each channel, the times between its values, and the share of them that equal the one before."""
    width = episodes[0].values.shape[1]
    most = max(_VALUES_JUDGED // (width * len(episodes)), 1000)
    steps, repeats = [], np.zeros(width)
    for column in range(width):
        own, same = [], 0
        for times, values, _ in episodes:
            given = np.flatnonzero(~np.isnan(values[:, column]) & (np.abs(times) < 1e15))[:most]
            zeros = np.zeros(len(given), np.int64)
            own += channel_steps(zeros, zeros, times[given])
            same += int(np.sum(values[given[1:], column] == values[given[:-1], column]))
        steps.append(np.concatenate(own))
        repeats[column] = same / max(len(steps[-1]), 1)
    return steps, repeats


def _round_up(seconds: float) -> float:
    if seconds < 1:
        return next(step * 10.0**power for power in range(-9, 1) for step in (1, 2, 5) if step * 10.0**power >= seconds)
    return float(next((size for size in _ROUND_SECONDS if size >= seconds), math.ceil(seconds / 86_400) * 86_400))


def _hold(steps: Floats, repeats: float, most_steps: int, bucketed: bool) -> float:
    """A channel that keeps no beat and never repeats itself is sent on change, so its value stands until the next."""
    has_beat = is_regular(steps)
    if not bucketed and (has_beat or 2 * len(steps) > most_steps):
        return 0
    if not len(steps) or (not has_beat and repeats < 0.01):
        return math.inf
    return _HELD_GAPS * float(np.quantile(steps, 0.99))


def _reach(episodes: list[Episode], column: int, bucket: float | None) -> float:
    """From how far values usually lie from their bucket's mean or, where buckets hold one each, from one another."""
    within, between = [np.empty(0)], [np.empty(0)]
    for times, values, _ in episodes:
        given = (np.abs(values[:, column]) < 1e100) & (np.abs(times) < 1e15)
        own = values[given, column]
        between.append(np.abs(np.diff(own)))
        if bucket and len(own):
            starts = np.flatnonzero(np.diff(np.floor(times[given] / bucket), prepend=np.nan))
            counts = np.diff(starts, append=len(own))
            means = np.add.reduceat(own, starts) / counts
            within.append(np.maximum.reduceat(np.abs(own - np.repeat(means, counts)), starts)[counts > 1])
    usual = np.concatenate(within) if sum(map(len, within)) >= _FEWEST_STEPS else np.concatenate(between)
    return _SPIKE * float(np.quantile(usual, 0.99)) if len(usual) else math.inf


def _refuse_endless_rows(episodes: list[Episode], bucket: float, preparation: Preparation) -> None:
    gaps = np.concatenate([np.diff(episode.times) / bucket for episode in episodes])
    rows = int(gaps[(gaps > 0) & (gaps <= preparation.fill + 1)].sum())
    if rows * len(preparation.hold) > _MAX_CELLS:
        raise ConfigError(f"buckets of {format_duration(bucket)} would make {rows:,} rows; give resample a longer time")
