"""Averages each track, and judges it against the peaks of the stream's own past."""

import math

import numpy as np

from lkis_stream.arrays import Singles
from lkis_stream.detection.engine.adaptive.layout import (
    AVERAGE,
    BLOCKS,
    EXCUSE,
    GAIN,
    HELD,
    HIGH,
    HOT_ROWS,
    LARGEST,
    LAST_PEAK,
    LATEST,
    PEAK,
    PROBATION,
    RECENT,
    RECORD,
    THRESHOLD,
    USUAL,
    Reference,
    Stream,
)
from lkis_stream.detection.signals.signal import ADAPTS, CHANNEL, FLOOR, KIND, RATE, SIGN, SLACK, WEIGHT
from lkis_stream.kernels.jit import inlined

BLOCK = 12  # rows
_ZERO, _ONE, _ANY = np.float32(0), np.float32(1), np.float32(np.inf)
_SEEN = np.float32(1e-30)  # tells a peak of nothing from no evidence
_CLIP = np.float32(4)  # thresholds: the most that one row adds to an average, so that a spike leaves no tail
_QUICK = 0.3  # the rate of a track that shows a fault within a few rows
_RECENT_FADE, _LARGEST_FADE, _USUAL_RATE = 0.92, 0.997, 0.004
_RELEASE, _LATEST_RATE, _RELEASED = np.float32(2), np.float32(0.4), np.float32(0.7)
_PACE_AT_REST = 0.1
_HASTE = 0.15  # over the number of blocks: the least rate at which a young track forgets
_FIRST_BLOCKS = 4
_PROBATION_MARGIN = 4.0
_NEWS_ELSEWHERE = 0.55  # of the rise that supersedes an incident, on a channel that has had no part in the incident


@inlined
def judge(reference: Reference, stream: Stream, inputs: Singles, ratios: Singles) -> None:
    """Move the averages on, and give each as a share of its threshold."""
    tracks = stream.tracks
    averages, peaks, thresholds, excuses = tracks[AVERAGE], tracks[PEAK], tracks[THRESHOLD], tracks[EXCUSE]
    rates, signs, latest = reference.tracks[RATE], reference.tracks[SIGN], tracks[LATEST]
    for track in range(len(ratios)):
        rate, sign, threshold = rates[track], signs[track], thresholds[track] / excuses[track]
        known, most = inputs[track] == inputs[track], _CLIP * threshold if rate < _ONE else _ANY
        given = min(max(inputs[track], -most), most) if known else _ZERO
        # An average near its threshold lets go as soon as the latest rows no longer bear it out.
        latest[track] += _LATEST_RATE * (abs(given) - latest[track])
        most = max(_RELEASE * latest[track], _RELEASED * threshold) if rate < _ONE else _ANY
        average = averages[track] = min(max(averages[track] + rate * (given - averages[track]), -most), most)
        size = (abs(average) if sign == _ZERO else max(sign * average, _ZERO)) * excuses[track]
        peaks[track] = max(peaks[track], size + _SEEN if known else _ZERO)
        ratios[track] = size / thresholds[track]


@inlined
def strongest(reference: Reference, stream: Stream, ratios: Singles, by_group: Singles) -> float:
    """The highest ratio, with some support from other sorts of track and other channels. Fills in `by_group`."""
    channels = stream.levels.shape[1]
    for group in range(len(by_group)):
        by_group[group] = 0
    for track in range(len(ratios)):
        own = np.uintp(reference.groups[track])
        by_group[own] = max(by_group[own], ratios[track])
    support, dynamics, calendar = 0.0, 0.0, 0.0
    for c in range(channels):
        dynamics, calendar = max(dynamics, by_group[c]), max(calendar, by_group[channels + c])
        support += _support(max(by_group[c], by_group[channels + c]))
    support = reference.policy.support * (support - _support(max(dynamics, calendar))) * reference.support_share
    dynamics = max(dynamics, by_group[2 * channels])
    together = max(dynamics, calendar) + reference.policy.agreement * min(dynamics, calendar) + support
    return max(together, by_group[2 * channels + 1])


@inlined
def _support(ratio: float) -> float:
    return min(max(ratio, 0.3), 1.5) - 0.3


@inlined
def is_news(reference: Reference, stream: Stream, ratios: Singles, least: float) -> bool:
    """Whether a track over `least` has jumped far above what the open incident has lately shown on it."""
    for track in range(len(ratios)):
        if ratios[track] >= least:
            channel = int(reference.tracks[CHANNEL, track])
            elsewhere = channel >= 0 and not stream.levels[HOT_ROWS, channel]
            rise = ratios[track] * stream.tracks[THRESHOLD, track] / (stream.tracks[RECENT, track] + _SEEN)
            quick = reference.tracks[RATE, track] >= _QUICK and reference.tracks[KIND, track] < 0
            if rise >= reference.policy.supersede * (_NEWS_ELSEWHERE if elsewhere else 1) and (quick or elsewhere):
                return True
    return False


@inlined
def end_block(reference: Reference, stream: Stream, in_incident: bool, learns: bool) -> None:
    """Learn from the peaks of the block before this one, and set the thresholds."""
    tracks, policy = stream.tracks, reference.policy
    for track in range(tracks.shape[1]):
        peak = float(tracks[LAST_PEAK, track])
        tracks[RECENT, track] = max(_RECENT_FADE * tracks[RECENT, track], peak)
        tracks[LAST_PEAK, track], tracks[PEAK, track] = tracks[PEAK, track] * learns, 0
        if not (peak and reference.tracks[WEIGHT, track]):
            continue
        if not reference.tracks[ADAPTS, track]:
            tracks[BLOCKS, track] = 1e6
        elif tracks[BLOCKS, track] < 0:
            _on_probation(tracks, track, peak)
        elif peak > policy.hold * tracks[THRESHOLD, track] if in_incident else _is_still_rising(tracks, track, peak):
            tracks[HELD, track] = max(tracks[HELD, track], peak)
        else:
            if not in_incident:  # an incident counts once, when it is over
                peak, tracks[HELD, track] = max(peak, tracks[HELD, track]), 0
            _learn(reference, tracks, track, peak, in_incident or peak > policy.calm * tracks[THRESHOLD, track])
        set_threshold(reference, stream, track)


@inlined
def _is_still_rising(tracks: Singles, track: int, peak: float) -> bool:
    """A threshold that learned from a fault as it grew would stay ahead of it."""
    return tracks[HIGH, track] < peak < abs(tracks[AVERAGE, track]) * tracks[EXCUSE, track]


@inlined
def _on_probation(tracks: Singles, track: int, peak: float) -> None:
    """Whatever the track shows is usual."""
    for field in (HIGH, RECORD, LARGEST):
        tracks[field, track] = max(tracks[field, track], peak)
    tracks[USUAL, track] = max(tracks[USUAL, track], 0.6 * peak)
    tracks[BLOCKS, track] = tracks[BLOCKS, track] + 1 or _FIRST_BLOCKS


@inlined
def _learn(reference: Reference, tracks: Singles, track: int, peak: float, is_fault: bool) -> None:
    policy, high, record = reference.policy, float(tracks[HIGH, track]), float(tracks[RECORD, track])
    # A machine at rest must not forget what it does when it runs.
    pace = policy.pace * (1.0 if peak >= policy.rest * reference.tracks[FLOOR, track] else _PACE_AT_REST)
    peak = max(peak, reference.tracks[FLOOR, track])
    tracks[BLOCKS, track] += 1
    youth = 1 / tracks[BLOCKS, track]
    capped = min(peak, max(policy.first_cap * math.sqrt(high * record), tracks[LARGEST, track]))
    tracks[LARGEST, track] = max(_LARGEST_FADE * tracks[LARGEST, track], peak)
    step = min(capped, 2 * high) - high
    tracks[USUAL, track] += pace * max(youth, _USUAL_RATE) * (high + step - tracks[USUAL, track])
    haste = min(max(1.0, _HASTE * youth / policy.high_fall), 1 / policy.high_rise)
    # A fault that keeps coming back must not become usual as quickly as noise does.
    rise = policy.high_rise * (policy.fault_pace if is_fault else haste)
    high += pace * step * (rise if step > 0 else haste * policy.high_fall)
    record += (
        pace * (capped - record) * (policy.record_rise if capped > record else max(policy.record_fall, _HASTE * youth))
    )
    tracks[HIGH, track], tracks[RECORD, track] = high, max(record, high)


@inlined
def set_threshold(reference: Reference, stream: Stream, track: int) -> None:
    """Between the usual high and the record, and further out the heavier the tail and the less has been seen."""
    tracks, weight = stream.tracks, reference.tracks[WEIGHT, track]
    high, blocks, channel = float(tracks[HIGH, track]), tracks[BLOCKS, track], int(reference.tracks[CHANNEL, track])
    tail = min(max(high / tracks[USUAL, track], 1.0), 6.0) / 2
    above = math.sqrt(tracks[RECORD, track] / high)
    # high · (record / high)^(3/8) · tail^(1/8)
    threshold = high * math.sqrt(above * math.sqrt(above * math.sqrt(tail))) / weight
    if blocks > 0:
        threshold *= 1 + reference.policy.youth / blocks
    else:
        threshold *= _PROBATION_MARGIN if channel >= 0 and reference.tracks[RATE, track] == 1 else math.inf
    if reference.tracks[SLACK, track]:
        threshold = max(threshold, high + reference.tracks[SLACK, track] / stream.scaling[GAIN, channel])
    tracks[THRESHOLD, track] = threshold


@inlined
def put_on_probation(reference: Reference, stream: Stream, track: int) -> None:
    """For a few blocks, the track learns all that it sees and raises an alarm only on something enormous."""
    tracks = stream.tracks
    tracks[AVERAGE, track] = tracks[PEAK, track] = tracks[LAST_PEAK, track] = tracks[HELD, track] = 0
    tracks[BLOCKS, track] = PROBATION
    set_threshold(reference, stream, track)
